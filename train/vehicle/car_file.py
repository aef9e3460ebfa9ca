"""Train for the car of a TOML file: the same file that the runtime's `Car` reads."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path

from ..errors import TrainError
from ..problem import Variable
from ..settings import read_toml, unknown_key
from .variables import CONTROLS, PARAMETERS

DRIVER_ONLY = (
    "width length wall_margin grip_use max_error sensor_offset delay speed_gain_up speed_gain_down "
    "position_noise yaw_noise speed_noise stray_limit steering_lag steering_gain steering_trim "
    "speed_scale"
).split()
MODEL = {entry.name: entry for entry in PARAMETERS if not entry.name.endswith("_weight")}
SPREAD = 1.25  # each way, about a value that is outside the usual range


def read(path: Path) -> dict[str, float]:
    """The entries that are parameters of the model."""
    found: dict[str, float] = {}
    if not (document := read_toml(path)):
        raise TrainError(f"{path}: it has no entries")
    for heading, content in document.items():
        for name, value in (content if isinstance(content, dict) else {heading: content}).items():
            if name in DRIVER_ONLY:
                continue
            if name not in MODEL:
                raise unknown_key(name, [*MODEL, *DRIVER_ONLY], str(path))
            low = MODEL[name].low
            high = MODEL[name].high
            if type(value) not in (int, float) or not (
                math.isfinite(value) and low <= value <= high
            ):
                raise TrainError(f"{path}: {name} must be from {low:g} to {high:g}, not {value!r}")
            if name in found:
                raise TrainError(f"{path}: {name} is given twice")
            found[name] = float(value)
    return found


def parameters(car: Mapping[str, float]) -> Sequence[Variable]:
    """This car is the default, and each training range that misses it is moved to it."""
    found = []
    for entry in PARAMETERS:
        value = car.get(entry.name, entry.default or 0.0)
        trained = entry.trained
        if trained and not trained[0] <= value <= trained[1]:
            low, high = sorted((value / SPREAD, value * SPREAD))
            trained = max(low, entry.low), min(high, entry.high)
        found.append(replace(entry, default=value, trained=trained))
    return found


def controls(car: Mapping[str, float]) -> Sequence[Variable]:
    limits = car.get("max_acceleration", 0), car.get("max_steering_rate", 0)
    highs = [max(entry.high, limit) for entry, limit in zip(CONTROLS, limits, strict=True)]
    return [
        replace(entry, low=-high, high=high) for entry, high in zip(CONTROLS, highs, strict=True)
    ]
