"""`python -m sim.raceline`: find the fastest line round a ROS map, and write it with a picture.

docs/raceline.md describes the options.
"""

from __future__ import annotations

import argparse
import shlex
from pathlib import Path
from typing import TYPE_CHECKING

from runtime import InputError
from runtime.arguments import between
from runtime.errors import run_command
from runtime.vehicle import Car
from runtime.vehicle.track import ros_map
from runtime.version import versioned_parser

from .. import command_line
from . import curve
from .limits import Limits

if TYPE_CHECKING:
    from .raceline import Raceline

# Whether each value of --direction means clockwise.
IS_CLOCKWISE = {"clockwise": True, "cw": True, "anticlockwise": False, "ccw": False}


def _parser() -> argparse.ArgumentParser:
    parser = versioned_parser(
        prog="python -m sim.raceline", description="Find the fastest line round a map's circuit."
    )
    add = parser.add_argument
    add("map", type=Path, metavar="MAP.yaml", help="a ROS map")
    add("--out", type=Path, metavar="LINE.csv", help="default: raceline.csv; LINE.csv.png shows it")
    add("--centreline", "--centerline", type=Path, metavar="FILE", help="or a logged lap")
    add("--car", type=Path, metavar="CAR.toml", help="default: F1TENTH Gym's")
    add("--clearance", type=between(0.01, 5.0), help="m from the car's centre to the walls")
    add("--speed", type=between(0.2, 100.0), help="the top speed in m/s (default: 8)")
    add("--grip", type=between(0.1, 100.0), help="m/s^2 sideways (default: the car's grip_use)")
    add("--direction", choices=IS_CLOCKWISE)
    add("--speck", type=between(0.0, 1.0), help="m^2: ignore lone blobs up to this (default: 0.01)")
    add("--force", action="store_true", help="replace files that exist")
    add("--json", action="store_true", help="print one JSON object")
    parser.set_defaults(out=Path("raceline.csv"))
    return parser


def _check_file_types(arguments: argparse.Namespace) -> None:
    if arguments.out.is_dir() or arguments.out.suffix.lower() not in (".csv", ".txt"):
        raise InputError(f"--out must name a .csv file, not {arguments.out}")
    if arguments.map.suffix.lower() in (".png", ".pgm"):
        raise InputError(f"{arguments.map} is a map's image. Give its YAML file")


def _check_may_write(arguments: argparse.Namespace, *outputs: Path) -> None:
    """Refuse to replace an input, or to replace any other file without --force."""
    named_inputs = (arguments.map, arguments.centreline, arguments.car)
    inputs = [path for path in named_inputs if path and path.exists()]
    for output in outputs:
        if not output.exists():
            continue
        if any(output.samefile(path) for path in inputs):
            raise InputError(f"{output} is one of the inputs. Give another --out")
        if not arguments.force:
            raise InputError(f"{output} exists. Give another --out, or --force to replace it")


def _read_limits(arguments: argparse.Namespace) -> Limits:
    """Return the limits that the options ask for, and say where the car will not reach them."""
    car = Car.load(arguments.car) if arguments.car else Car()
    limits = Limits.for_car(car, arguments.speed, arguments.grip, arguments.clearance)
    if limits.clearance <= car.width / 2:
        raise InputError(
            f"--clearance is from the car's centre, so it must be over {car.width / 2:g} m"
        )
    if arguments.speed and arguments.speed > car.max_speed:
        command_line.print_progress(f"The top speed is the car's max_speed, {car.max_speed:g} m/s.")
    if car.tyre_saturation and limits.grip > car.planned_grip:
        command_line.print_progress(
            f"The driver will keep to {car.planned_grip:.2f} m/s^2 unless you raise grip_use too."
        )
    return limits


def _summary_lines(
    arguments: argparse.Namespace, line: Raceline, limits: Limits, picture: Path, borders: Path
) -> list[str]:
    """Return what is printed below the title. `borders` is the map to give to the driver."""
    lines = [
        f"Speeds: {line.speed.min():.1f} to {line.speed.max():.1f} m/s, at {limits.grip:.2f} m/s^2",
        f"Nearest wall: {line.clearance:.2f} m from the line",
        *line.notes,
    ]
    if len(line.specks):
        lines.append(f"Map without its specks, for the driver's borders: {borders}")
    drive_options = ["--track", str(arguments.out), "--borders", str(borders)]
    if arguments.car:
        drive_options += ["--car", str(arguments.car)]
    lines.append(f"Line: {arguments.out}")
    lines.append(f"Picture: {picture}")
    lines.append(f"Drive it: python -m sim.vehicle {shlex.join(drive_options)}")
    return lines


def main() -> int:
    """Run the command, and return its exit status."""
    arguments = _parser().parse_args()
    # These need Matplotlib and scikit-image, which --help can do without.
    from . import output_files
    from .free_space import DEFAULT_SPECK_AREA, FreeSpace
    from .raceline import make_raceline

    out = arguments.out
    picture = Path(f"{out}.png")
    _check_file_types(arguments)
    _check_may_write(arguments, out, picture)
    limits = _read_limits(arguments)
    speck_area = DEFAULT_SPECK_AREA if arguments.speck is None else arguments.speck
    space = FreeSpace(ros_map.read(arguments.map), speck_area)
    line = make_raceline(space, limits, arguments.centreline, IS_CLOCKWISE.get(arguments.direction))

    direction = "clockwise" if curve.is_clockwise(line.points) else "anticlockwise"
    title = f"Predicted flying lap: {line.seconds:.2f} s for {line.length:.1f} m {direction}"
    contents = {
        out: output_files.raceline_csv(line, title),
        picture: output_files.picture(space.map, line, title),
    }
    borders = arguments.map
    # The driver takes every occupied cell for a wall, so it needs a map without the specks.
    if len(line.specks):
        borders = Path(f"{out}.map.yaml")
        image = Path(f"{out}.map.png")
        contents[image] = output_files.map_image(space.map)
        contents[borders] = output_files.map_yaml(space.map, image.name)
    _check_may_write(arguments, *contents)
    for path, content in contents.items():
        output_files.write_atomically(path, content)

    report = {
        "lap_time_s": line.seconds,
        "length_m": line.length,
        "direction": direction,
        "top_speed": float(line.speed.max()),
        "grip": limits.grip,
        "clearance_m": line.clearance,
        "notes": line.notes,
        "line": str(out),
        "picture": str(picture),
        "borders": str(borders),
    }
    summary = _summary_lines(arguments, line, limits, picture, borders)
    command_line.print_result(arguments, report, [title, *summary])
    return 0


if __name__ == "__main__":
    run_command(main)
