"""The command `python -m sim.calibrate`, which makes a car file and a report from logs."""

import argparse
from pathlib import Path
from typing import Any

import numpy as np

from runtime import Controller, InputError
from runtime.arguments import new_file, output_folder
from runtime.errors import run_command
from runtime.files.text import read_toml
from runtime.vehicle import Car
from runtime.version import versioned_parser

from .. import command_line
from . import car_file_writer, logs
from .calibration import Calibration, PredictionErrors, calibrate, outside_training
from .recording import Recording


def _parser() -> argparse.ArgumentParser:
    parser = versioned_parser(
        prog="python -m sim.calibrate", description="Make a car file from a drive."
    )
    add = parser.add_argument
    add("logs", nargs="+", type=Path, metavar="LOG", help="drive logs, ROS bags or CSV files")
    add("--car", type=Path, metavar="START.toml", help="with at least the mass, lengths and limits")
    add("--out", type=new_file, required=True, metavar="CAR.toml")
    add("--force", action="store_true", help="replace the file at --out")
    add("--report", type=output_folder, default=Path("reports/calibrate"), help="the page's folder")
    add("--bundle", help="whose dynamics to fit (default: the shipped policy's)")
    add("--degrees", action="store_true", help="the steering commands are in degrees")
    add("--json", action="store_true", help="print one JSON object")
    logs.add_options(parser)
    return parser


def _check_output_path(arguments: argparse.Namespace) -> None:
    """Refuse to replace a log, or to replace any other file without --force."""
    out = arguments.out
    if out.is_dir() or any(out.resolve() == log.resolve() for log in arguments.logs):
        raise InputError(f"{out} is a folder or one of the logs. Give another --out")
    if out.exists() and not arguments.force:
        raise InputError(f"{out} exists. Give another --out, or add --force to replace it")


def _steering_to_radians(drive: Recording) -> Recording:
    values = drive.command.values * (1, np.pi / 180)
    return drive._replace(command=drive.command._replace(values=values))


def _gives_tyre_saturation(car_file: Path | None) -> bool:
    """Return whether the file has that entry. A loaded `Car` cannot tell it from its default."""
    if car_file is None:
        return False
    document = read_toml(car_file.expanduser())
    sections = [value for value in document.values() if isinstance(value, dict)]
    return any("tyre_saturation" in section for section in [document, *sections])


def _write_atomically(path: Path, text: str) -> None:
    draft = path.with_name(f".{path.name}.partial")
    draft.write_text(text, encoding="utf-8")
    draft.replace(path)


def _summary(calibration: Calibration, untrained: list[str], car_file: Path) -> list[str]:
    """Say how good the fit is. `untrained` is how the car differs from what the policy knows."""
    before = calibration.before
    after = calibration.after
    quality = (
        f"The fit is {calibration.verdict}. Half a second ahead, on parts that it did not use, its "
        f"error goes from {before.position_error_cm:.1f} cm and {before.yaw_error_deg:.1f}° "
        f"to {after.position_error_cm:.1f} cm and {after.yaw_error_deg:.1f}°."
    )
    if calibration.distrusted:
        coverage = "A poor fit cannot tell whether the policy covers this car."
        if untrained:
            coverage += f" As the file stands, it does not: {'; '.join(untrained)}."
    elif untrained:
        coverage = (
            f"The policy does not cover this car: {'; '.join(untrained)}. Try it in sim.vehicle, "
            f"or train for it: python -m train.vehicle --car {car_file}"
        )
    else:
        coverage = "The policy covers this car."
    if not calibration.unknown:
        return [quality, coverage]
    unknown = f"Unknown, since this drive does not show them: {', '.join(calibration.unknown)}."
    return [quality, unknown, coverage]


def _value_lines(calibration: Calibration) -> list[str]:
    lines = []
    for name in calibration.estimates:
        value = getattr(calibration.car, name)
        description = car_file_writer.describe_entry(calibration, name)
        lines.append(f"  {name:16} {value:8.3g}  {description}")
    return lines


def _errors_as_json(errors: PredictionErrors) -> dict[str, float]:
    return {"position_error_cm": errors.position_error_cm, "yaw_error_deg": errors.yaw_error_deg}


def _as_json(calibration: Calibration) -> dict[str, Any]:
    values = {}
    for name, estimate in calibration.estimates.items():
        values[name] = {
            "value": estimate.value,
            "low": estimate.low,
            "high": estimate.high,
            "fitted": estimate.identified,
            "unknown": name in calibration.unknown,
        }
    return {
        "before": _errors_as_json(calibration.before),
        "after": _errors_as_json(calibration.after),
        "verdict": calibration.verdict,
        "values": values,
        "notes": calibration.notes,
        "warnings": calibration.warnings,
    }


def main() -> int:
    arguments = _parser().parse_args()
    from ..report import calibration_page  # Imported late, so that --help needs no Matplotlib.

    _check_output_path(arguments)
    start = Car.load(arguments.car) if arguments.car else Car()
    drives = logs.read(arguments.logs, arguments)
    if arguments.degrees:
        drives = [_steering_to_radians(drive) for drive in drives]
    bundle = command_line.bundle_for("vehicle", arguments.bundle)
    model = Controller.load(bundle.folder, samples=1).model

    assume_saturation = not _gives_tyre_saturation(arguments.car)
    calibration = calibrate(model, start, drives, assume_saturation)
    if not arguments.car:
        calibration.warnings.append(
            "With no --car, the mass, lengths and limits are F1TENTH Gym's."
        )
    for note in calibration.notes:
        command_line.print_progress(note)
    for warning in calibration.warnings:
        command_line.print_progress(f"Warning: {warning}")

    car_file = arguments.out
    _write_atomically(car_file, car_file_writer.format_car_file(calibration))
    untrained = outside_training(model, calibration.car)
    summary = _summary(calibration, untrained, car_file)
    page = arguments.report / "index.html"
    calibration_page.write(calibration, summary, page)

    result = _as_json(calibration)
    is_covered = not untrained and not calibration.distrusted
    result |= {"covered": is_covered, "car": str(car_file), "page": str(page)}
    lines = [*_value_lines(calibration), *summary, f"Wrote {car_file}", f"Report: {page}"]
    command_line.print_result(arguments, result, lines)
    return 0


if __name__ == "__main__":
    run_command(main, "train,onnxruntime,bags")
