"""The driver's fourth job: turn a demand into both forms of one command, within the limits."""

import math

from ...status import Status
from ..car import Car
from .records import Command, Demand, clip


class Shaper:
    def __init__(self, car: Car) -> None:
        self._car = car
        self.last = Command(0.0, 0.0, 0.0, 0.0, Status.OK)
        self.speed = 0.0  # expected when the next command acts
        self.steering = 0.0  # the angle that the next command goes on from

    def shape(self, demand: Demand, period: float) -> Command:
        car, (acceleration, rate, status) = self._car, demand
        self.speed = speed = self.speed if math.isfinite(self.speed) else 0.0
        rate = clip(rate, -car.max_steering_rate, car.max_steering_rate) if rate == rate else 0.0
        start = clip(self.steering, car.min_steering, car.max_steering)
        angle = clip(start + rate * period, car.min_steering, car.max_steering)

        # The car's speed loop accelerates in proportion to the gap that the command leaves it.
        up, down = 1 / car.speed_gain_up + period / 2, 1 / car.speed_gain_down + period / 2
        if acceleration is None:
            acceleration = clip(-speed / down, -car.braking, car.braking)
            slower = self.last.speed - car.braking * period
            target = max(0.0, min(speed + acceleration * down, slower))
        else:
            lag = up if acceleration > 0 else down
            target = clip(speed + acceleration * lag, 0.0, car.max_speed)
            acceleration = (target - speed) / (up if target > speed else down)
            acceleration = clip(acceleration, -car.max_acceleration, car.max_acceleration)
        return Command(target, angle, acceleration, (angle - start) / period, status)

    def sent(self, command: Command, period: float) -> None:
        self.last, self.steering = command, command.steering_angle
        self.speed += command.acceleration * period
