"""The driver's own time, from stamps that may be missing, repeated, out of order or reset."""

import math

MAX_GAP = 0.25  # s: over a longer one, a prediction is worth nothing
MAX_SILENCE = 1e6  # s: a stamp further on than this means that the sender's clock was set
MIN_STEP = 1e-4  # s: time always moves on
PERIOD_RANGE = 4  # the period follows the stamps up to this factor from the nominal one
PERIOD_GAIN = 0.1  # so that one late call hardly moves it


class Clock:
    def __init__(self, period: float) -> None:
        self.now = 0.0
        self.period = period  # follows the real rate of calls, where stamps show it
        self._nominal = period
        self._stamp = math.nan  # the newest one
        self._stamped_at = 0.0

    def tick(self, stamp: float) -> bool:
        """Move on by one call. False if the stamp is not newer than the last. NaN is no stamp."""
        gap, step, fresh = stamp - self._stamp, self.period, True
        if -MAX_GAP < gap <= 0:
            fresh = False
        elif math.isfinite(stamp):
            due = self._stamped_at + gap
            if 0 < gap < MAX_SILENCE and due > self.now - MAX_GAP:
                step = max(due - self.now, MIN_STEP)
                usual = min(max(step, self._nominal / PERIOD_RANGE), self._nominal * PERIOD_RANGE)
                self.period += PERIOD_GAIN * (usual - self.period)
            else:  # the first stamp, or the sender's clock was set
                due = self.now + step
            self._stamp, self._stamped_at = stamp, due
        self.now += step
        return fresh
