"""Decide when the node steps the driver.

It steps at once when a pose arrives, since waiting for a timer would add an unknown delay. Between
poses it steps once a period. `now`, and every name that ends in `_at`, is in seconds of a steady
clock.
"""

import logging
import math

from ...warn_once import WarnOnce

MIN_POSE_INTERVAL = 0.7  # periods: a pose this soon after the last that started a step starts none
POSE_WAIT = 0.5  # periods by which a timed step is put off, if a pose is about to come

# The load is a moving average of the time that a step takes, in periods.
OVERLOAD = 0.9  # a higher load leaves no time to receive poses
LOAD_GAIN = 0.01  # the weight of each step in the average
MAX_STEP_LOAD = 3.0  # the most that one step counts as, so that a few stalls raise no warning
log = logging.getLogger(__name__)


class StepScheduler:
    """Keeps the steps about `period` seconds apart, and in phase with the poses."""

    def __init__(self, period: float, now: float) -> None:
        self._period = period
        self._once = WarnOnce(log)
        self._load = 0.0
        self._next_step_at = now + period
        self._last_pose_at = -math.inf
        self._last_pose_step_at = -math.inf
        self._pose_expected_at = math.inf  # infinite while none is expected

    @property
    def due_at(self) -> float:
        """When to step if no pose comes first."""
        postponed = self._next_step_at + POSE_WAIT * self._period
        return postponed if self._pose_expected_at < postponed else self._next_step_at

    def on_pose(self, now: float) -> bool:
        """Note that a pose has arrived, and return whether to step on it now."""
        self._pose_expected_at = 2 * now - self._last_pose_at  # after the same interval again
        self._last_pose_at = now
        if now - self._last_pose_step_at < MIN_POSE_INTERVAL * self._period:
            return False
        self._last_pose_step_at = now
        self._next_step_at = now + self._period
        return True

    def on_timer(self, now: float) -> bool:
        """Return whether to step now without a new pose."""
        if now < self.due_at:
            return False
        if self._pose_expected_at <= now:  # it did not come in time, and is not waited for again
            self._pose_expected_at = math.inf
        # The driver counts one period for each such step, so the schedule keeps its phase unless
        # it has fallen a whole period behind.
        self._next_step_at += self._period
        if self._next_step_at <= now:
            self._next_step_at = now + self._period
        return True

    def record_duration(self, seconds: float) -> None:
        """Note how long a step took, and warn once if the computer cannot keep up."""
        step_load = min(seconds / self._period, MAX_STEP_LOAD)
        self._load += LOAD_GAIN * (step_load - self._load)
        if self._load > OVERLOAD:
            message = "This computer cannot step at rate:=%g. Lower it, or use a faster backend."
            self._once.warn("load", message, 1 / self._period)
