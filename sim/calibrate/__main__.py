import argparse
from pathlib import Path
from typing import Any

import numpy as np

from runtime import Controller, InputError
from runtime.arguments import new_file, output_folder
from runtime.errors import run_command
from runtime.files.text import read_toml
from runtime.vehicle import Car

from .. import command_line
from . import calibration, car_file_writer, logs
from .recording import Recording


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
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


def _in_radians(drive: Recording) -> Recording:
    values = drive.command.values * (1, np.pi / 180)
    return drive._replace(command=drive.command._replace(values=values))


def _states_saturation(path: Path | None) -> bool:
    document = read_toml(path.expanduser()) if path else {}
    groups = [document, *(one for one in document.values() if isinstance(one, dict))]
    return any("tyre_saturation" in group for group in groups)


def _as_json(found: calibration.Calibration) -> dict[str, Any]:
    errors = {"before": found.before._asdict(), "after": found.after._asdict()}
    values = {
        name: {"value": one.value, "low": one.low, "high": one.high, "fitted": one.shown}
        for name, one in found.estimates.items()
    }
    return {
        **{
            when: {k: v for k, v in one.items() if k != "predicted"} for when, one in errors.items()
        },
        "verdict": found.verdict,
        "values": values,
        "notes": found.notes,
        "warnings": found.warnings,
    }


def main() -> int:
    arguments = _parser().parse_args()
    from ..report import calibration_page

    out = arguments.out
    if out.is_dir() or any(out.resolve() == log.resolve() for log in arguments.logs):
        raise InputError(f"{out} is a folder or one of the logs. Give another --out")
    if out.exists() and not arguments.force:
        raise InputError(f"{out} exists. Give another --out, or add --force to replace it")
    start = Car.load(arguments.car) if arguments.car else Car()
    drives = logs.read(arguments.logs, arguments)
    drives = [_in_radians(drive) for drive in drives] if arguments.degrees else drives
    model = Controller.load(
        command_line.bundle_for("vehicle", arguments.bundle).folder, samples=1
    ).model
    found = calibration.calibrate(model, start, drives, not _states_saturation(arguments.car))
    if not arguments.car:
        found.warnings.append("With no --car, the mass, lengths and limits are F1TENTH Gym's.")
    for line in [*found.notes, *(f"Warning: {warning}" for warning in found.warnings)]:
        command_line.say(line)

    draft = out.with_name(f".{out.name}.partial")
    draft.write_text(car_file_writer.text(found), encoding="utf-8")
    draft.replace(out)
    before = found.before
    after = found.after
    beyond = calibration.uncovered(model, found.car)
    summary = [
        f"The fit is {found.verdict}. Half a second ahead, on parts that it did not use, its "
        f"error goes from {before.position_error_cm:.1f} cm and {before.yaw_error_deg:.1f}° "
        f"to {after.position_error_cm:.1f} cm and {after.yaw_error_deg:.1f}°.",
        f"The policy does not cover this car: {'; '.join(beyond)}. Try it in sim.vehicle, or train "
        f"for it: python -m train.vehicle --car {out}"
        if beyond
        else "The policy covers this car.",
    ]
    page = arguments.report / "index.html"
    calibration_page.write(found, summary, page)
    lines = [
        f"  {name:16} {getattr(found.car, name):8.3g}  {car_file_writer.comment(found, name)}"
        for name in found.estimates
    ]
    result = {**_as_json(found), "covered": not beyond, "car": str(out), "page": str(page)}
    command_line.finish(arguments, result, [*lines, *summary, f"Wrote {out}", f"Report: {page}"])
    return 0


if __name__ == "__main__":
    run_command(main, "train,onnxruntime,bags")
