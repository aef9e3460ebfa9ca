"""Fit the training problem to the car of a TOML file, the same file that the runtime's `Car` reads.

`read` gives the file's values. `parameters` and `controls` turn those into the problem's variables.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from ..errors import TrainError
from ..problem import Variable
from ..settings import read_toml, unknown_key
from .variables import CAR_PARAMETERS, CONTROLS, DRIVER_ONLY_ENTRIES, PARAMETERS

# The entries that a car file may have: the model's parameters by name, and those that are skipped.
MODEL_ENTRIES = {variable.name: variable for variable in CAR_PARAMETERS}
# The entry that limits each control.
CONTROL_LIMITS = {"acceleration": "max_acceleration", "steering_rate": "max_steering_rate"}
# A value outside its usual training range is trained for within this factor of it, either way.
RANGE_FACTOR = 1.25


def read(path: Path) -> dict[str, float]:
    """Return the file's entries that are parameters of the model, by name.

    The entries may be grouped under any headings.

    Raises:
        TrainError: If the file is empty, or an entry is unknown, given twice or out of range.
    """
    document = read_toml(path)
    if not document:
        raise TrainError(f"{path}: it has no entries")
    values: dict[str, float] = {}
    for heading, content in document.items():
        group = content if isinstance(content, dict) else {heading: content}
        for name, value in group.items():
            if name in DRIVER_ONLY_ENTRIES:
                continue
            _check_entry(path, name, value)
            if name in values:
                raise TrainError(f"{path}: {name} is given twice")
            values[name] = float(value)
    return values


def _check_entry(path: Path, name: str, value: Any) -> None:
    if name not in MODEL_ENTRIES:
        raise unknown_key(name, [*MODEL_ENTRIES, *DRIVER_ONLY_ENTRIES], str(path))
    low = MODEL_ENTRIES[name].low
    high = MODEL_ENTRIES[name].high
    is_number = type(value) in (int, float) and math.isfinite(value)
    if not (is_number and low <= value <= high):
        raise TrainError(f"{path}: {name} must be from {low:g} to {high:g}, not {value!r}")


def parameters(car: Mapping[str, float]) -> Sequence[Variable]:
    """Return the problem's parameters, with this car's values as their defaults.

    A training range that does not contain the car's value is replaced by one around that value.
    """
    variables = []
    for variable in PARAMETERS:
        value = car.get(variable.name, variable.default or 0.0)
        trained = variable.trained
        if trained and not trained[0] <= value <= trained[1]:
            # Sorted, because the value may be negative.
            low, high = sorted((value / RANGE_FACTOR, value * RANGE_FACTOR))
            trained = (max(low, variable.low), min(high, variable.high))
        variables.append(replace(variable, default=value, trained=trained))
    return variables


def controls(car: Mapping[str, float]) -> Sequence[Variable]:
    """Return the problem's controls, with their bounds widened if this car can do more."""
    variables = []
    for variable in CONTROLS:
        car_limit = car.get(CONTROL_LIMITS[variable.name], 0)
        bound = max(variable.high, car_limit)
        variables.append(replace(variable, low=-bound, high=bound))
    return variables
