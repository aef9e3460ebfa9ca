"""The limits that a raceline keeps to, and the speeds and lap time that follow from them."""

from dataclasses import dataclass

import numpy as np

from runtime.vehicle import Car
from runtime.vehicle.braking import planned_deceleration
from runtime.vehicle.driver.planning import speed_profile

from . import curve

EXTRA_CLEARANCE = 0.15  # m beyond the body and its wall_margin, for its slide and tracking errors
CLEARANCE_TOLERANCE = 0.01  # m by which the line may miss the clearance
CHECK_SPACING = 0.02  # m between the points of a line at which its clearance is checked


@dataclass(frozen=True)
class Limits:
    """What the car may do on the raceline."""

    car: Car
    top_speed: float  # m/s
    grip: float  # m/s^2 sideways
    clearance: float  # m from the car's centre to a wall

    @classmethod
    def for_car(
        cls,
        car: Car,
        top_speed: float | None = None,
        grip: float | None = None,
        clearance: float | None = None,
    ) -> "Limits":
        """Return the limits, with the car's own in place of any that are not given."""
        return cls(
            car=car,
            top_speed=min(top_speed or speed_profile.DEFAULT_TOP_SPEED, car.max_speed),
            grip=grip or car.planned_grip,
            clearance=clearance or car.width / 2 + car.wall_margin + EXTRA_CLEARANCE,
        )

    @property
    def braking(self) -> float:
        """The hardest braking on a straight, in m/s^2."""
        return planned_deceleration(self.car.max_acceleration, self.grip)

    @property
    def driving(self) -> float:
        """The hardest acceleration that the tyres allow on a straight, in m/s^2.

        With tyres that saturate, the driver accelerates no harder than it brakes.
        """
        return self.braking if self.car.tyre_saturation else self.grip

    def motor_acceleration(self, speed: float) -> float:
        """Return the motor's limit in m/s^2. Above `switch_speed` its power is constant."""
        return self.car.max_acceleration * min(1, self.car.switch_speed / speed)

    def max_curvature(self, curvature: np.ndarray) -> np.ndarray:
        """Return the size of the curvature at full lock towards each turn's side, in 1/m."""
        return np.tan(self.car.steering_lock(curvature)) / self.car.wheelbase

    def tightness(self, points: np.ndarray) -> np.ndarray:
        """Return a closed curve's curvature over that at full lock. Above 1 no car follows it."""
        curvature = curve.curvature(points)
        return np.abs(curvature) / self.max_curvature(curvature)

    def steering_per_curvature(self, squared_speed: np.ndarray) -> np.ndarray:
        """Return the steering angle per unit of curvature in a steady turn, in rad m."""
        return self.car.wheelbase + self.car.understeer * squared_speed


def squared_speeds(points: np.ndarray, limits: Limits) -> np.ndarray:
    """Return the highest squared speed at each point of a closed curve, on a flying lap."""
    longitudinal = speed_profile.LongitudinalLimits(
        braking=limits.braking, driving=limits.driving, motor=limits.motor_acceleration
    )
    return speed_profile.flying_lap_squared_speeds(
        limits.car,
        curve.curvature(points),
        curve.step_lengths(points),
        limits.top_speed,
        limits.grip,
        longitudinal,
    )


def lap_time(points: np.ndarray, speed: np.ndarray) -> float:
    """Return the time round a closed curve in s, with constant acceleration between its points."""
    step_times = 2 * curve.step_lengths(points) / (speed + np.roll(speed, -1))
    return float(step_times.sum())
