"""The description of one car, and the reader of its TOML file.

The fields of `Car` are the runtime's only list of a car file's entries. Training may not import
this module, so it has its own in train/vehicle/variables.py, and a test holds the two together.
"""

from __future__ import annotations

import os
from collections.abc import Mapping
from dataclasses import dataclass, field, fields
from numbers import Real
from pathlib import Path
from typing import Any

import numpy as np

from ..errors import InputError, unknown_name_error
from ..files.text import read_toml
from .braking import planned_deceleration

GRAVITY = 9.81  # m/s^2
# These entries may be negative, for a reversed servo or sensor, but not close to zero.
FACTOR_ENTRIES = ("steering_gain", "speed_scale")
MIN_FACTOR = 0.1  # the least size of one


def _entry(default: float, low: float, high: float) -> Any:
    """Declare a field of `Car`, with the range of values that is accepted for it."""
    return field(default=default, metadata={"range": (low, high)})


@dataclass(frozen=True, kw_only=True)
class Car:
    """The size, tyres, actuators and sensors of one car, in SI units and radians.

    Every attribute is an optional keyword argument, and the defaults are F1TENTH Gym's car. Those
    from `mass` to `max_speed` are parameters of the bundle's model. Only the driver uses the rest.

    Attributes:
        mass: The mass, in kg.
        inertia: The moment of inertia about the vertical axis, in kg m^2.
        front_length: The distance from the centre of gravity to the front axle, in m.
        rear_length: The distance from the centre of gravity to the rear axle, in m.
        height: The height of the centre of gravity, in m.
        friction: The force that drags the car sideways, divided by its weight.
        front_stiffness: The front tyres' cornering stiffness, per rad of slip.
        rear_stiffness: The rear tyres' cornering stiffness, per rad of slip.
        tyre_saturation: 0 for the gym's linear tyres, up to 1 for tyres that lose grip as real
            ones do.
        min_steering: The steering angle at full right lock, in rad. It is negative.
        max_steering: The steering angle at full left lock, in rad.
        max_steering_rate: The fastest that the steering turns, in rad/s.
        max_acceleration: The hardest that the motor accelerates or brakes, in m/s^2.
        switch_speed: The speed above which the motor's power limits acceleration, in m/s.
        max_speed: The speed that no command exceeds, in m/s.
        width: The width of the body, in m.
        length: The length of the body, in m.
        wall_margin: The room to keep between the body and the borders, in m.
        grip_use: The share of the tyres' grip that planned speeds use.
        max_error: The distance from the line at which the car stops with `OFF_TRACK`, in m.
        stray_limit: How far the car may leave its line before it stops with `STRAYED`, in m.
        sensor_offset: How far the pose's point is ahead of the centre of gravity, in m.
        delay: The time from a pose being true to the wheels starting to move, in s.
        steering_lag: The servo's time constant, in s.
        steering_gain: The wheels go to `steering_gain * command + steering_trim`.
        steering_trim: The wheels' angle for a command of zero, in rad.
        speed_scale: The true speed divided by the reported one.
        speed_gain_up: The gain of the car's own speed loop when it speeds up, in 1/s.
        speed_gain_down: The gain of that loop when it slows down, in 1/s.
        position_noise: The standard deviation of a measured position, in m.
        yaw_noise: The standard deviation of a measured heading, in rad.
        speed_noise: The standard deviation of a measured speed, in m/s.

    Raises:
        InputError: If a value is not a number within its range.
    """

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
        for name, (low, high) in ENTRY_RANGES.items():
            value = getattr(self, name)
            is_number = isinstance(value, Real) and not isinstance(value, bool)
            if not (is_number and low <= value <= high):
                raise InputError(
                    f"{name} must be a number from {low:g} to {high:g}, in SI units and "
                    f"radians, not {value!r}"
                )
            object.__setattr__(self, name, float(value))
        for name in FACTOR_ENTRIES:
            if abs(getattr(self, name)) < MIN_FACTOR:
                raise InputError(
                    f"{name} is a factor, usually near 1, and must be at least {MIN_FACTOR} in "
                    f"size, not {getattr(self, name)!r}"
                )

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> Car:
        """Read a car file.

        Args:
            path: A TOML file whose entries are named like the attributes. They may be grouped
                under any headings.

        Returns:
            The car. Entries that the file leaves out keep their defaults.

        Raises:
            InputError: If the file is not TOML or has no entries, or if an entry is unknown, given
                twice or out of range.
        """
        document = read_toml(Path(path).expanduser())
        try:
            return cls(**_entries_of(document))
        except InputError as error:
            raise InputError(f"{path}: {error}") from None

    @classmethod
    def from_model(cls, parameters: Mapping[str, float]) -> Car:
        """Make the car that a controller's model describes.

        Args:
            parameters: Values by name, such as `Controller.parameters`. Names that are not a
                car's, such as the cost's weights, are ignored.

        Returns:
            The car, with defaults for whatever `parameters` lacks.

        Raises:
            InputError: If a value is out of range.
        """
        return cls(**{name: parameters[name] for name in ENTRY_RANGES if name in parameters})

    @property
    def wheelbase(self) -> float:
        """The distance between the axles, in m."""
        return self.front_length + self.rear_length

    @property
    def understeer(self) -> float:
        """The extra steering per sideways acceleration in a steady turn, in rad s^2/m.

        A turn of curvature k at speed v takes a steering angle of k (wheelbase + understeer v^2).
        A car that oversteers counts as neutral.
        """
        compliance = max(0.0, 1 / self.front_stiffness - 1 / self.rear_stiffness)
        return compliance / (self.friction * GRAVITY)

    @property
    def planned_grip(self) -> float:
        """The highest sideways acceleration that planned speeds use, in m/s^2."""
        return self.grip_use * self.friction * GRAVITY

    @property
    def braking(self) -> float:
        """The hardest that the driver plans to brake, in m/s^2."""
        return planned_deceleration(self.max_acceleration, self.planned_grip)

    def steering_lock(self, curvature: np.ndarray) -> np.ndarray:
        """Find how far the car can steer into each of some turns.

        Args:
            curvature: The turns' curvatures, positive to the left.

        Returns:
            The size of the largest steering angle towards each turn's side, in rad.
        """
        return np.where(curvature > 0, self.max_steering, -self.min_steering)


# The least and the greatest value of each entry of a car file, by name.
ENTRY_RANGES: dict[str, tuple[float, float]] = {
    entry.name: entry.metadata["range"] for entry in fields(Car)
}


def _entries_of(document: Mapping[str, Any]) -> dict[str, Any]:
    """Return a car file's values by name, without the headings that group them."""
    values = {}
    for heading, content in document.items():
        group = content if isinstance(content, dict) else {heading: content}
        for name, value in group.items():
            if name not in ENTRY_RANGES:
                raise unknown_name_error("setting", name, list(ENTRY_RANGES))
            if name in values:
                raise InputError(f"{name} is given twice")
            values[name] = value
    if not values:  # the defaults would be a far faster car than most
        raise InputError("it has no entries")
    return values
