"""What the driver's parts hand to each other. SI units and radians."""

import math
from typing import NamedTuple

from ...status import Status


class Measured(NamedTuple):
    """What one call of `Driver.step` was given. NaN stands for a value that was not."""

    x: float
    y: float
    yaw: float
    speed: float
    steering: float = math.nan
    yaw_rate: float = math.nan
    slip: float = math.nan
    time: float = math.nan
    applied_speed: float = math.nan  # what the motor and servo really got
    applied_steering: float = math.nan

    @property
    def pose(self) -> tuple[float, float, float]:
        return self.x, self.y, self.yaw


class State(NamedTuple):
    """An estimate of the car, at its centre of gravity."""

    x: float = 0.0
    y: float = 0.0
    yaw: float = 0.0
    speed: float = 0.0
    steering: float = 0.0
    yaw_rate: float = 0.0
    slip: float = 0.0
    grip: float = 1.0  # times the car's friction
    # The servo: the wheels go to gain * command + trim, with a first-order lag.
    gain: float = 1.0
    trim: float = 0.0
    lag: float = 0.0


class Place(NamedTuple):
    """Where a pose is on the line."""

    progress: float  # m along the line
    lateral: float  # m to its left
    heading: float  # rad from its direction
    distance: float  # m from it, which past an open end is more than `lateral`
    curvature: float


class Obeyed(NamedTuple):
    """Whether the car follows the commands, as far as the measurements show."""

    motor: bool = True
    steering: bool = True
    seconds: float = math.inf  # for which the car has been ours to steer
    undriven_for: float = 0.0  # s for which the motor has not obeyed


class Demand(NamedTuple):
    """What the car should do, before its limits and its speed loop are allowed for."""

    acceleration: float | None  # None means brake
    steering_rate: float
    status: Status
    top_speed: float = math.inf  # that may be commanded


class Command(NamedTuple):
    """What the driver tells the car to do until the next step.

    It holds one command in two forms. Send `speed` and `steering_angle` to a car that has its own
    speed loop and servo, or `acceleration` and `steering_rate` to a plant that takes those. Send
    every command, whatever its status.

    Attributes:
        speed: The speed to ask of the motor controller, in m/s.
        steering_angle: The angle to ask of the servo, in rad, positive to the left.
        acceleration: The acceleration along the car's path, in m/s^2.
        steering_rate: The rate at which to turn the front wheels, in rad/s.
        status: `Status.OK`, or the reason why this command brakes to a stop.
    """

    speed: float
    steering_angle: float
    acceleration: float
    steering_rate: float
    status: Status


def clip(value: float, low: float, high: float) -> float:
    return low if value < low else high if value > high else value
