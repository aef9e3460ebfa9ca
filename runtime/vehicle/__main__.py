"""Say how a track file is read."""

import argparse
import json

from ..errors import run_command
from ..version import versioned_parser
from .car import Car
from .driver.planning.plan import plan
from .track import Track


def _parse_arguments() -> argparse.Namespace:
    parser = versioned_parser(prog="python -m runtime.vehicle", description=__doc__)
    parser.add_argument("track")
    parser.add_argument("--borders", help="a centreline with widths, or a ROS map's YAML file")
    parser.add_argument(
        "--columns", help="the columns in order, as in x,y,_,speed, or a unit, as in speed_kmh"
    )
    parser.add_argument("--car", metavar="FILE.toml", help="the car to plan speeds for")
    parser.add_argument("--json", action="store_true", help="print one JSON object")
    return parser.parse_args()


def main() -> int:
    """Load a track, and print its description and the range of the speeds planned for the car."""
    arguments = _parse_arguments()
    car = Car.load(arguments.car) if arguments.car else Car()
    track = Track.load(arguments.track, arguments.borders, columns=arguments.columns, car=car)
    speeds = plan(track.line, car).extras["speed"]
    lowest_speed = float(speeds.min())
    highest_speed = float(speeds.max())
    if arguments.json:
        report = {
            "description": track.description,
            "length_m": track.length,
            "closed": track.closed,
            "lowest_speed": lowest_speed,
            "highest_speed": highest_speed,
        }
        print(json.dumps(report))
    else:
        print(track.description)
        print(f"Planned speeds: {lowest_speed:.1f} to {highest_speed:.1f} m/s")
    return 0


if __name__ == "__main__":
    run_command(main)
