"""The driver's own time, from stamps that may be missing, repeated, out of order or reset."""

import math

from ..records import clip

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
        self._repeats = 0  # calls since then

    def tick(self, stamp: float) -> bool:
        """Move on by one call. False if the stamp is not newer than the last. NaN is no stamp."""
        gap = stamp - self._stamp
        step = self.period
        fresh = True
        if -MAX_GAP < gap <= 0:
            fresh = False
            self._repeats += 1
        elif math.isfinite(stamp):
            due = self._stamped_at + gap
            if 0 < gap < MAX_SILENCE and due > self.now - MAX_GAP:
                step = max(due - self.now, MIN_STEP)
                self._follow(gap if self._repeats else step)
            else:  # the first stamp, or the sender's clock was set
                due = self.now + step
            self._stamp = stamp
            self._stamped_at = due
            self._repeats = 0
        self.now += step
        return fresh

    def _follow(self, seconds: float) -> None:
        """Move the period towards that of the calls in the `seconds` since the last new stamp."""
        calls = self._repeats + 1
        if self._repeats and abs(seconds - calls * self.period) < self.period:
            return  # the caller keeps to the period, and adds a call when a pose arrives
        usual = clip(seconds / calls, self._nominal / PERIOD_RANGE, self._nominal * PERIOD_RANGE)
        self.period += min(PERIOD_GAIN * calls, 1) * (usual - self.period)
