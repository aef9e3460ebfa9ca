"""What a simulated car must offer, and the built-in one, which integrates `single_track`."""

import math
from collections.abc import Sequence
from typing import Protocol

from runtime.vehicle import Car, Command

from . import single_track
from .single_track import GRAVITY, KINEMATIC_BELOW

STEP = 0.01  # s by which every plant advances at a time
# The most that a substep times the fastest decay rate may be. RK4 is stable up to about 2.78.
RK4_STABILITY_LIMIT = 2.5

# Where some values are in a plant's state.
YAW = 2
SPEED = 3
STEERING = 5


class Plant(Protocol):
    """A simulated car.

    Attributes:
        state: x, y, yaw, speed, yaw rate, steering angle and slip angle, in SI units and radians.
        crashed: Whether the plant's own collision check has found a contact.
    """

    state: Sequence[float]
    crashed: bool

    def step(self, command: Command) -> None:
        """Advance by STEP under this command."""


class SingleTrack:
    """The built-in plant: the single-track equations, integrated by Runge-Kutta (RK4).

    Args:
        car: The car to simulate.
        pose: The x, y and yaw at which it starts, standing still.
        takes_rates: Whether it obeys a command's acceleration and steering rate, and not the
            speed and steering angle, as a real car does.
    """

    crashed = False  # it knows of no walls; `lap.drive` looks for contact afterwards

    def __init__(self, car: Car, pose: Sequence[float], takes_rates: bool) -> None:
        self.car = car
        self.takes_rates = takes_rates
        self.state: Sequence[float] = [*pose, 0.0, 0.0, 0.0, 0.0]

    def step(self, command: Command) -> None:
        """Advance by STEP under this command."""
        acceleration = self._acceleration(command)
        steering_rate = self._steering_rate(command)
        substeps = self._substep_count()
        for _ in range(substeps):
            self.state = self._runge_kutta(acceleration, steering_rate, STEP / substeps)

    def _acceleration(self, command: Command) -> float:
        speed = self.state[SPEED]
        if self.takes_rates:
            requested = command.acceleration
        else:
            requested = single_track.speed_loop_acceleration(self.car, speed, command.speed, STEP)
        return single_track.limit_acceleration(self.car, speed, requested)

    def _steering_rate(self, command: Command) -> float:
        """Return a rate that the servo can make, and that does not take it past full lock."""
        car = self.car
        steering = self.state[STEERING]
        rate_to_target = (command.steering_angle - steering) / STEP
        requested = command.steering_rate if self.takes_rates else rate_to_target
        lowest = max(-car.max_steering_rate, (car.min_steering - steering) / STEP)
        highest = min(car.max_steering_rate, (car.max_steering - steering) / STEP)
        return min(max(requested, lowest), highest)

    def _substep_count(self) -> int:
        """Return how many substeps keep the integration stable.

        Slip and yaw rate settle at a rate that grows with the tyres' stiffness and with 1 / speed.
        One substep is enough for the gym's car, but stiffer tyres need more when the car is slow.
        """
        car = self.car
        stiffness = car.friction * GRAVITY * max(car.front_stiffness, car.rear_stiffness)
        stiffness *= max(1, car.mass / car.inertia * car.front_length * car.rear_length)
        speed = max(self.state[SPEED], KINEMATIC_BELOW)
        return math.ceil(STEP * stiffness / speed / RK4_STABILITY_LIMIT)

    def _runge_kutta(self, acceleration: float, steering_rate: float, dt: float) -> list[float]:
        """Return the state after one RK4 step of `dt` seconds."""
        start = self.state
        slopes = [self._derivative(start, acceleration, steering_rate)]
        for seconds in (dt / 2, dt / 2, dt):
            pairs = zip(start, slopes[-1], strict=True)
            trial_state = [value + seconds * slope for value, slope in pairs]
            slopes.append(self._derivative(trial_state, acceleration, steering_rate))
        columns = zip(start, *slopes, strict=True)
        return [value + dt / 6 * (k1 + 2 * k2 + 2 * k3 + k4) for value, k1, k2, k3, k4 in columns]

    def _derivative(
        self, state: Sequence[float], acceleration: float, steering_rate: float
    ) -> list[float]:
        if state[SPEED] < KINEMATIC_BELOW:
            return single_track.kinematic_derivative(self.car, state, acceleration, steering_rate)
        return single_track.dynamic_derivative(self.car, state, acceleration, steering_rate)
