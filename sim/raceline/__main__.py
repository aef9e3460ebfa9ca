import argparse
import shlex
from pathlib import Path

from runtime import InputError
from runtime.arguments import between
from runtime.errors import run_command
from runtime.vehicle import Car
from runtime.vehicle.car import GRAVITY
from runtime.vehicle.track import ros_map

from .. import command_line
from . import curve
from .limits import Limits

DIRECTIONS = {"clockwise": True, "cw": True, "anticlockwise": False, "ccw": False}


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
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
    add("--direction", choices=DIRECTIONS)
    add("--speck", type=between(0.0, 1.0), help="m^2: ignore lone blobs up to this (default: 0.01)")
    add("--force", action="store_true", help="replace files that exist")
    add("--json", action="store_true", help="print one JSON object")
    parser.set_defaults(out=Path("raceline.csv"))
    return parser


def _check_new(arguments: argparse.Namespace, *paths: Path) -> None:
    inputs = [path for path in (arguments.map, arguments.centreline, arguments.car) if path]
    for path in filter(Path.exists, paths):
        if any(other.exists() and path.samefile(other) for other in inputs):
            raise InputError(f"{path} is one of the inputs. Give another --out")
        if not arguments.force:
            raise InputError(f"{path} exists. Give another --out, or --force to replace it")


def _limits(arguments: argparse.Namespace) -> Limits:
    car = Car.load(arguments.car) if arguments.car else Car()
    limits = Limits.of(car, arguments.speed, arguments.grip, arguments.clearance)
    if limits.clearance <= car.width / 2:
        raise InputError(
            f"--clearance is from the car's centre, so it must be over {car.width / 2:g} m"
        )
    if (arguments.speed or 0) > car.max_speed:
        command_line.say(f"The top speed is the car's max_speed, {car.max_speed:g} m/s.")
    if car.tyre_saturation and limits.grip > (most := car.grip_use * car.friction * GRAVITY):
        command_line.say(f"The driver will keep to {most:.2f} m/s^2 unless you raise grip_use too.")
    return limits


def main() -> int:
    arguments = _parser().parse_args()
    from . import output_files
    from .free_space import SPECK, Ground
    from .raceline import make

    out = arguments.out
    borders = arguments.map
    if out.is_dir() or out.suffix.lower() not in (".csv", ".txt"):
        raise InputError(f"--out must name a .csv file, not {out}")
    if borders.suffix.lower() in (".png", ".pgm"):
        raise InputError(f"{borders} is a map's image. Give its YAML file")
    picture, cleaned, image = (Path(f"{out}.{end}") for end in ("png", "map.yaml", "map.png"))
    _check_new(arguments, out, picture)
    limits = _limits(arguments)
    ground = Ground(ros_map.read(borders), SPECK if arguments.speck is None else arguments.speck)
    line = make(ground, limits, arguments.centreline, DIRECTIONS.get(arguments.direction))

    direction = "clockwise" if curve.is_clockwise(line.points) else "anticlockwise"
    title = f"Predicted flying lap: {line.seconds:.2f} s for {line.length:.1f} m {direction}"
    contents = {
        out: output_files.table(line, title),
        picture: output_files.picture(ground.map, line, title),
    }
    if len(line.specks):  # the driver takes every occupied cell of its borders for a wall
        contents[image] = output_files.map_image(ground.map)
        contents[cleaned] = output_files.map_yaml(ground.map, image.name)
        borders = cleaned
    _check_new(arguments, *contents)
    for path, content in contents.items():
        output_files.write(path, content)

    report = {
        "lap_time_s": line.seconds,
        "length_m": line.length,
        "direction": direction,
        "top_speed": float(line.speed.max()),
        "grip": limits.grip,
        "clearance_m": line.room,
        "notes": line.notes,
        "line": str(out),
        "picture": str(picture),
        "borders": str(borders),
    }
    drive = ["--track", out, "--borders", borders, *["--car", arguments.car] * bool(arguments.car)]
    lines = [
        title,
        f"Speeds: {line.speed.min():.1f} to {line.speed.max():.1f} m/s, at {limits.grip:.2f} m/s^2",
        f"Nearest wall: {line.room:.2f} m from the line",
        *line.notes,
        *[f"Map without its specks, for the driver's borders: {cleaned}"] * (borders == cleaned),
        f"Line: {out}",
        f"Picture: {picture}",
        f"Drive it: python -m sim.vehicle {shlex.join(map(str, drive))}",
    ]
    command_line.finish(arguments, report, lines)
    return 0


if __name__ == "__main__":
    run_command(main)
