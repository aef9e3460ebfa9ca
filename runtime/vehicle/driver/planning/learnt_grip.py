"""Plan for the grip that the filter has learnt, when it is clearly less than the car file's.

Until cornering has shown the grip, the speeds are those for the lower end of what it may be.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from ....warn_once import WarnOnce
from ...car import Car
from ...track.line import Line
from ..estimation.filter_design import START
from .speed_profile import driver_speeds


@dataclass(frozen=True)
class _Rules:
    """When the plan follows the estimate. Each grip is a share of the car file's friction."""

    # A straight tells little about the grip, so an unsure estimate counts as a lower one.
    caution: float = 0.5  # deviations taken off it, to decide whether the grip is low
    plan_caution: float = 1.0  # deviations taken off it, to plan the speeds
    low: float = 0.78  # the plan's own margin covers any grip above this
    recovered: float = 0.84  # above `low`, so that noise does not switch the plan to and fro
    least_change: float = 0.03  # a smaller one is not worth new speeds
    unproven: float = 1 - START.grip  # one deviation below the filter's first guess
    proven_deviation: float = 0.12  # half of the first, which takes a corner to reach
    settled_deviation: float = 0.06  # below this, the estimate is worth telling the user
    warning_time: float = 3.0  # s for which it must have been settled and low


_RULES = _Rules()
# Planning takes milliseconds, so it is done beforehand for these grips, and interpolated. A mean of
# two plans' squared speeds is feasible at the same mean of their grips.
PLANNED_SHARES = (0.3, 0.5, 0.7, _RULES.recovered)


def _with_grip(car: Car, share: float) -> Car:
    # Tyres that have been seen to let go do saturate, whatever the car file says.
    return replace(car, friction=share * car.friction, tyre_saturation=1)


class LearntGrip:
    """The grip to drive by.

    Attributes:
        is_low: Whether the car file's grip has been given up for the estimate.
        share: The grip to drive by, as a share of the car file's friction.
        car: The car with that grip.
    """

    def __init__(self, line: Line, car: Car, once: WarnOnce) -> None:
        """`line` has the speeds that were planned for `car`."""
        self.is_low = False
        self.share = 1.0
        self.car = car
        self._file_car = car
        self._file_speeds = line.extras["speed"]
        self._once = once
        self._low_for = 0.0
        # Linear tyres never let go, so a file that declares them leaves nothing to prove.
        self._needs_proof = car.tyre_saturation > 0
        self._awaits_proof = False
        self._squared_speeds = [
            driver_speeds(line, _with_grip(car, share)) ** 2 for share in PLANNED_SHARES
        ]

    def update(self, share: float, deviation: float, period: float) -> bool:
        """Take the estimate and its standard deviation. Return whether the plan has changed."""
        has_changed = self._follow_estimate(share, deviation, period)
        if not self._needs_proof:
            return has_changed
        # At a deviation of 0 nothing is being learnt, so no proof would ever come.
        self._needs_proof = not 0 < deviation < _RULES.proven_deviation
        awaited_proof = self._awaits_proof
        self._awaits_proof = deviation >= _RULES.proven_deviation
        return has_changed or self._awaits_proof != awaited_proof

    def _follow_estimate(self, share: float, deviation: float, period: float) -> bool:
        cautious = share - _RULES.caution * deviation
        if not self.is_low and cautious >= _RULES.low:
            return False
        if cautious >= _RULES.recovered:
            self.is_low = False
            self.share = 1.0
            self.car = self._file_car
            self._low_for = 0.0
            return True
        # The deviation is 0 while the filter learns nothing, as when the car is driven by hand.
        if 0 < deviation < _RULES.settled_deviation:
            self._low_for += period
            if self._low_for > _RULES.warning_time:
                self._warn(share)
        share = max(share - _RULES.plan_caution * deviation, PLANNED_SHARES[0])
        if abs(share - self.share) < _RULES.least_change:
            return False
        self.is_low = True
        self.share = share
        self.car = _with_grip(self._file_car, share)
        return True

    def speeds(self) -> np.ndarray:
        """Return the speed to drive at each sample of the line, in m/s."""
        if not (self.is_low or self._awaits_proof):
            return self._file_speeds
        share = self.share if self.is_low else _RULES.unproven
        position = float(np.interp(share, PLANNED_SHARES, range(len(PLANNED_SHARES))))
        below = min(math.floor(position), len(PLANNED_SHARES) - 2)
        slower = self._squared_speeds[below]
        faster = self._squared_speeds[below + 1]
        return np.sqrt(slower + (position - below) * (faster - slower))

    def _warn(self, share: float) -> None:
        self._once.warn(
            "grip",
            "The floor has less grip than the car file says, so the car has slowed down. "
            "Put friction = %.2f%s in the car file.",
            share * self._file_car.friction,
            "" if self._file_car.tyre_saturation == 1 else " and tyre_saturation = 1",
        )
