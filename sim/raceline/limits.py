"""What the car may do, and the speeds that follow along a line."""

import math
from dataclasses import dataclass

import numpy as np

from runtime.vehicle import Car
from runtime.vehicle.car import GRAVITY
from runtime.vehicle.driver.planning.plan import CRAWL, LOCK_USE, UNKNOWN_TOP_SPEED

from . import curve

SPARE = 0.15  # m beyond the body and its wall_margin: for its slide, and for tracking errors


@dataclass(frozen=True)
class Limits:
    car: Car
    top_speed: float  # m/s
    grip: float  # m/s^2 sideways
    clearance: float  # m from the car's centre to a wall

    @classmethod
    def of(
        cls,
        car: Car,
        top_speed: float | None = None,
        grip: float | None = None,
        clearance: float | None = None,
    ) -> "Limits":
        return cls(
            car,
            min(top_speed or UNKNOWN_TOP_SPEED, car.max_speed),
            grip or car.grip_use * car.friction * GRAVITY,
            clearance or car.width / 2 + car.wall_margin + SPARE,
        )

    @property
    def braking(self) -> float:
        """As `Car.braking`, for this grip."""
        return min(0.7 * self.car.max_acceleration, 0.8 * self.grip)

    @property
    def driving(self) -> float:
        """What the tyres can take. The driver holds those that saturate to their braking."""
        return self.braking if self.car.tyre_saturation else self.grip

    def motor(self, speed: float) -> float:
        return self.car.max_acceleration * min(1, self.car.switch_speed / speed)

    def steering(self, squared: np.ndarray) -> np.ndarray:
        """The steering angle per curvature, at these squared speeds."""
        return self.car.wheelbase + self.car.understeer * squared


def squared_speeds(points: np.ndarray, limits: Limits) -> np.ndarray:
    """The highest on a flying lap, with cornering, braking and driving sharing the tyres."""
    car = limits.car
    signed = curve.curvature(points)
    steps = curve.steps(points).tolist()
    bend = np.abs(signed).clip(1e-6)
    lock = LOCK_USE * np.where(signed > 0, car.max_steering, -car.min_steering)
    steerable = ((lock / bend - car.wheelbase) / max(car.understeer, 1e-4)).clip(CRAWL**2)
    most = np.minimum(np.minimum(limits.grip / bend, steerable), limits.top_speed**2)
    squared = most.tolist()
    use = (bend / limits.grip).tolist()
    count = len(points)
    slowest = int(most.argmin())  # nothing before or after it can slow it further
    for way in (-1, 1):
        for turn in range(count):
            here = (slowest + way * turn) % count
            there = (here + way) % count
            left = math.sqrt(max(0.0, 1 - (squared[here] * use[here]) ** 2))
            if way > 0:
                rate = min(left * limits.driving, limits.motor(math.sqrt(squared[here])))
            else:
                rate = left * limits.braking
            squared[there] = min(squared[there], squared[here] + 2 * steps[here] * rate)
    return np.array(squared)


def lap_time(points: np.ndarray, speed: np.ndarray) -> float:
    return float((2 * curve.steps(points) / (speed + np.roll(speed, -1))).sum())
