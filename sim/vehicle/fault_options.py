"""The command line's options for `Faults`."""

import argparse
from dataclasses import fields

from runtime.arguments import between

from .faults import Faults

_OPTIONS = {
    "held": (0.0, 600.0, "S", "the mux sends zeros for this long"),
    "by_hand": (0.0, 600.0, "S", "a person drives for this long"),
    "hand_speed": (0.1, 20.0, "M_S", "at this speed (default: 1.5)"),
    "hand_offset": (-2.0, 2.0, "M", "and this far to the left of the line (default: 0.2)"),
    "wheel_spin": (0.0, 600.0, "S", "the wheels report twice the speed for this long"),
    "start": (0.0, 600.0, "S", "when those begin (default: 0)"),
    "speed_factor": (-10.0, 10.0, "FACTOR", "on the reported speed, such as -1, 0 or 1.3"),
    "motor_factor": (0.1, 3.0, "FACTOR", "on the commanded speed"),
    "steering_lag": (0.0, 0.5, "S", "the servo's, in place of the car file's"),
    "steering_gain": (-5.0, 5.0, "FACTOR", "likewise; -1 is inverted"),
    "steering_trim": (-0.3, 0.3, "RAD", "likewise"),
    "pose_rate": (1.0, 1000.0, "HZ", "of new poses (default: one at each step)"),
}


def add(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group(
        "faults", "The driver is not told. With any, it gets pose and speed alone, as with --noise."
    )
    for name, (low, high, unit, text) in _OPTIONS.items():
        flag = "--fault-start" if name == "start" else "--" + name.replace("_", "-")
        group.add_argument(flag, dest=name, type=between(low, high), metavar=unit, help=text)


def read(arguments: argparse.Namespace) -> Faults:
    given = {entry.name: getattr(arguments, entry.name) for entry in fields(Faults)}
    return Faults(**{name: value for name, value in given.items() if value is not None})
