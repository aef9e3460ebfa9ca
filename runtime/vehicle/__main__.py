"""Say how a track file is read."""

import argparse
import json

from ..errors import run_command
from .car import Car
from .driver.planning.plan import plan
from .track import Track


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m runtime.vehicle", description=__doc__)
    parser.add_argument("track")
    parser.add_argument("--borders", help="a centreline with widths, or a ROS map's YAML file")
    parser.add_argument(
        "--columns", help="the columns in order, as in x,y,_,speed, or a unit, as in speed_kmh"
    )
    parser.add_argument("--car", metavar="FILE.toml", help="the car to plan speeds for")
    parser.add_argument("--json", action="store_true", help="print one JSON object")
    arguments = parser.parse_args()
    car = Car.load(arguments.car) if arguments.car else Car()
    track = Track.load(arguments.track, arguments.borders, columns=arguments.columns, car=car)
    speeds = plan(track.line, car).extras["speed"]
    report = {"description": track.description, "length_m": track.length, "closed": track.closed}
    report.update(lowest_speed=float(speeds.min()), highest_speed=float(speeds.max()))
    text = "{description}\nPlanned speeds: {lowest_speed:.1f} to {highest_speed:.1f} m/s"
    print(json.dumps(report) if arguments.json else text.format(**report))
    return 0


if __name__ == "__main__":
    run_command(main)
