"""The options of `python -m sim.vehicle` that inject faults: one for each field of `Faults`."""

import argparse
from dataclasses import fields
from typing import NamedTuple

from runtime.arguments import between
from runtime.vehicle.car import ENTRY_RANGES

from .faults import Faults


class _Option(NamedTuple):
    """One numeric option."""

    bounds: tuple[float, float]  # the least and the greatest value
    metavar: str
    help: str


_TIME_BOUNDS = (0.0, 600.0)  # s
_OPTIONS = {
    "held": _Option(_TIME_BOUNDS, "S", "the mux sends zeros for this long"),
    "by_hand": _Option(_TIME_BOUNDS, "S", "a person drives for this long"),
    "hand_speed": _Option((0.1, 20.0), "M_S", "at this speed (default: 1.5)"),
    "hand_offset": _Option((-2.0, 2.0), "M", "and this far to the left of the line (default: 0.2)"),
    "wheel_spin": _Option(_TIME_BOUNDS, "S", "the wheels report twice the speed for this long"),
    "start": _Option(_TIME_BOUNDS, "S", "when those begin (default: 0)"),
    "speed_factor": _Option((-10.0, 10.0), "FACTOR", "on the reported speed, such as -1, 0 or 1.3"),
    "motor_factor": _Option((0.1, 3.0), "FACTOR", "on the commanded speed"),
    "steering_lag": _Option(
        ENTRY_RANGES["steering_lag"], "S", "the servo's, in place of the car file's"
    ),
    "steering_gain": _Option(ENTRY_RANGES["steering_gain"], "FACTOR", "likewise; -1 is inverted"),
    "steering_trim": _Option(ENTRY_RANGES["steering_trim"], "RAD", "likewise"),
    "pose_rate": _Option((1.0, 1000.0), "HZ", "of new poses (default: one at each step)"),
    "frozen": _Option(_TIME_BOUNDS, "S", "the pose freezes for this long, and its stamps go on"),
    "frozen_at": _Option(_TIME_BOUNDS, "S", "when it freezes (default: 0)"),
    "grip": _Option((0.1, 2.0), "FACTOR", "on the floor's friction, such as 0.6"),
    "speed_limit": _Option((0.1, 100.0), "M_S", "given to the driver as its speed_limit"),
    "limited_at": _Option(_TIME_BOUNDS, "S", "when that limit is set (default: 0)"),
    "limited": _Option(_TIME_BOUNDS, "S", "how long it holds (default: to the end)"),
}
_SWITCHES = {
    "frozen_jitter": "the frozen pose still jitters with --noise",
    "frozen_speed": "the reported speed freezes with the pose",
    "no_speed_sensor": "the driver takes the speed from the poses",
}


def add_options(parser: argparse.ArgumentParser) -> None:
    """Add the group of fault options to a parser."""
    group = parser.add_argument_group(
        "faults",
        "The driver is told only of --speed-limit and --no-speed-sensor. With any fault, it gets "
        "pose and speed alone, as with --noise.",
    )
    for name, option in _OPTIONS.items():
        flag = "--fault-start" if name == "start" else "--" + name.replace("_", "-")
        low, high = option.bounds
        number = between(float(low), float(high))  # integer bounds would admit only integers
        group.add_argument(flag, dest=name, type=number, metavar=option.metavar, help=option.help)
    for name, text in _SWITCHES.items():
        group.add_argument("--" + name.replace("_", "-"), action="store_true", help=text)


def read_faults(arguments: argparse.Namespace) -> Faults:
    """Return the faults that the parsed options ask for."""
    values = {entry.name: getattr(arguments, entry.name) for entry in fields(Faults)}
    return Faults(**{name: value for name, value in values.items() if value is not None})
