"""How hard the car plans to brake, and what follows from braking at a constant rate.

At a deceleration b, a car at speed v stops within the braking distance v^2 / (2 b). The driver
and the raceline optimiser both take these formulas from here. All values are in SI units.
"""

import math
from typing import TypeVar

import numpy as np

# Braking harder than these shares unloads the rear tyres until the car is hard to hold.
MOTOR_SHARE = 0.7  # a share of the car's largest acceleration
GRIP_SHARE = 0.8  # a share of the sideways acceleration that the plan allows

Seconds = TypeVar("Seconds", float, np.ndarray)


def planned_deceleration(max_acceleration: float, grip: float) -> float:
    """Return the hardest braking to plan with. An infinite `grip` leaves only the motor's limit."""
    return min(MOTOR_SHARE * max_acceleration, GRIP_SHARE * grip)


def stopping_headway(speed: float, deceleration: float) -> float:
    """Return the time in which a car that keeps its speed covers its braking distance."""
    return speed / (2 * deceleration)


def speed_to_stop_within(distance: float, deceleration: float) -> float:
    """Return the speed whose braking distance is `distance`, or 0 if that is negative."""
    return math.sqrt(2 * deceleration * max(distance, 0.0))


def speed_after_braking(speed: float, deceleration: float, seconds: Seconds) -> Seconds:
    """Return the speed after braking for `seconds`. It is negative once the car has stopped."""
    return speed - deceleration * seconds
