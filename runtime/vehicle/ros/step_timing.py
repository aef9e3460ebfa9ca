"""When to step: at once on a pose, since waiting would add unknown delay, and evenly between."""

import logging
import math

from ...warn_once import Once

# In periods.
CROWDED = 0.7  # a pose this soon after the last that was stepped on waits for the next step
GRACE = 0.5  # a step waits this long for a pose that is about to come
FULL_LOAD = 0.9  # the mean time of a step that leaves none for hearing poses
LOAD_GAIN, MAX_LOAD = 0.01, 3.0  # so that a few stalls raise no warning
log = logging.getLogger(__name__)


class Pace:
    def __init__(self, period: float, now: float) -> None:
        self._period = period
        self._once = Once(log)
        self._load = 0.0
        self._next = now + period
        self._heard_at = self._used_at = -math.inf
        self._expected_at = math.inf  # the next pose

    @property
    def due(self) -> float:
        """When to step if no pose comes first."""
        grace = GRACE * self._period
        return self._next + (grace if self._expected_at < self._next + grace else 0.0)

    def pose_arrived(self, now: float) -> bool:
        """Whether to step on it now."""
        self._expected_at = 2 * now - self._heard_at
        self._heard_at = now
        if now - self._used_at < CROWDED * self._period:
            return False
        self._used_at = now
        self._next = now + self._period
        return True

    def tick(self, now: float) -> bool:
        """Whether to step without a pose. The driver counts one period for each such step."""
        if now < self.due:
            return False
        self._next, self._expected_at = self._next + self._period, self._later(now)
        if self._next <= now:
            self._next = now + self._period
        return True

    def _later(self, now: float) -> float:
        """A pose that has not come in time is not waited for again."""
        return self._expected_at if self._expected_at > now else math.inf

    def took(self, seconds: float) -> None:
        self._load += LOAD_GAIN * (min(seconds / self._period, MAX_LOAD) - self._load)
        if self._load > FULL_LOAD:
            message = "This computer cannot step at rate:=%g. Lower it, or use a faster backend."
            self._once.warn("load", message, 1 / self._period)
