"""One car, as its TOML file describes it. docs/car.md explains each entry."""

from __future__ import annotations

import os
from collections.abc import Mapping
from dataclasses import dataclass, field, fields
from numbers import Real
from pathlib import Path
from typing import Any

from ..errors import InputError, unknown
from ..files.text import read_toml

GRAVITY = 9.81
MIN_FACTOR = 0.1


def _entry(default: float, low: float, high: float) -> Any:
    return field(default=default, metadata={"range": (low, high)})


@dataclass(frozen=True, kw_only=True)
class Car:
    """SI units and radians. The defaults are F1TENTH Gym's car."""

    # Parameters of the bundle's model.
    mass: float = _entry(3.74, 0.1, 5000)
    inertia: float = _entry(0.04712, 1e-4, 1e4)
    front_length: float = _entry(0.15875, 0.01, 3)
    rear_length: float = _entry(0.17145, 0.01, 3)
    height: float = _entry(0.074, 0, 2)
    friction: float = _entry(1.0489, 0.01, 5)
    front_stiffness: float = _entry(4.718, 0.1, 500)
    rear_stiffness: float = _entry(5.4562, 0.1, 500)
    tyre_saturation: float = _entry(0.0, 0, 1)
    min_steering: float = _entry(-0.4189, -1.5, -0.01)
    max_steering: float = _entry(0.4189, 0.01, 1.5)
    max_steering_rate: float = _entry(3.2, 0.01, 100)
    max_acceleration: float = _entry(9.51, 0.01, 100)
    switch_speed: float = _entry(7.319, 0.01, 1000)
    max_speed: float = _entry(20.0, 0.01, 100)
    # What only the driver needs.
    width: float = _entry(0.31, 0.01, 3)
    length: float = _entry(0.58, 0.01, 6)
    wall_margin: float = _entry(0.05, 0, 2)
    grip_use: float = _entry(0.65, 0.05, 1)
    max_error: float = _entry(2.0, 0.05, 20)
    stray_limit: float = _entry(0.5, 0.1, 20)
    sensor_offset: float = _entry(0.0, -3, 3)
    delay: float = _entry(0.0, 0, 0.5)
    steering_lag: float = _entry(0.0, 0, 0.5)
    steering_gain: float = _entry(1.0, -5, 5)
    steering_trim: float = _entry(0.0, -0.3, 0.3)
    speed_scale: float = _entry(1.0, -10, 10)
    speed_gain_up: float = _entry(4.755, 0.1, 1000)
    speed_gain_down: float = _entry(19.02, 0.1, 1000)
    position_noise: float = _entry(0.012, 1e-4, 1)
    yaw_noise: float = _entry(0.017, 1e-4, 1)
    speed_noise: float = _entry(0.1, 1e-3, 5)

    def __post_init__(self) -> None:
        for entry in fields(self):
            value = getattr(self, entry.name)
            (low, high) = entry.metadata["range"]
            real = isinstance(value, Real) and not isinstance(value, bool)
            if not (real and low <= value <= high):
                raise InputError(
                    f"{entry.name} must be a number from {low:g} to {high:g}, in SI units and "
                    f"radians, not {value!r}"
                )
            object.__setattr__(self, entry.name, float(value))
        for name in ("steering_gain", "speed_scale"):
            if abs(getattr(self, name)) < MIN_FACTOR:
                raise InputError(
                    f"{name} is a factor, usually near 1, and must be at least {MIN_FACTOR} in "
                    f"size, not {getattr(self, name)!r}"
                )

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> Car:
        """Entries may be grouped under any [headings]. Those left out keep their defaults."""
        document = read_toml(Path(path).expanduser())
        values = {}
        known = [entry.name for entry in fields(cls)]
        try:
            for heading, content in document.items():
                group = content if isinstance(content, dict) else {heading: content}
                for name, value in group.items():
                    if name not in known:
                        raise unknown("setting", name, known)
                    if name in values:
                        raise InputError(f"{name} is given twice")
                    values[name] = value
            if not values:  # the defaults would be a far faster car than most
                raise InputError("it has no entries")
            return cls(**values)
        except InputError as error:
            raise InputError(f"{path}: {error}") from None

    @classmethod
    def from_model(cls, parameters: Mapping[str, float]) -> Car:
        names = [entry.name for entry in fields(cls)]
        return cls(**{name: parameters[name] for name in names if name in parameters})

    @property
    def wheelbase(self) -> float:
        return self.front_length + self.rear_length

    @property
    def understeer(self) -> float:
        """Extra steering per sideways acceleration in a steady turn, in rad s^2/m."""
        compliance = max(0.0, 1 / self.front_stiffness - 1 / self.rear_stiffness)
        return compliance / (self.friction * GRAVITY)

    @property
    def braking(self) -> float:
        """In m/s^2. Harder than this unloads the rear tyres until the car is hard to hold."""
        return min(0.7 * self.max_acceleration, 0.8 * self.grip_use * self.friction * GRAVITY)
