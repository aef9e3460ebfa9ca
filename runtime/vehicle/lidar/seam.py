"""Keep an object whole when it lies on the seam of a scan of the full circle.

The seam cuts it into a tail, in the scan's last beams, and a head, in its first. A spinning scanner
measures those a whole sweep apart, in which an opponent moves by its own length. So the head is
joined to the tail of the scan before, which was measured just before it.
"""

import math

import numpy as np

from .beams import PlacedScan
from .clustering import MAX_GAP, Returns

ON_THE_SEAM = math.radians(2)  # from the first or the last beam: a few may have been dropped
MAX_PAUSE = 0.25  # of a sweep's time: after a longer pause, a scan does not continue the last one


def _tail_start(returns: Returns, beam_count: int) -> int:
    """Return the index at which the last run of returns starts."""
    is_gap = abs(np.diff(returns.offsets)) > MAX_GAP
    is_gap |= np.diff(returns.beams) > beam_count / 2  # a head and a tail are near each other
    gaps = is_gap.nonzero()[0]
    return gaps.item(-1) + 1 if len(gaps) else 0


class SeamJoiner:
    """Moves the tail of each scan to the front of the next, or of the same if it is one instant."""

    def __init__(self) -> None:
        # The last scan's tail. Its beams count back from the seam, and its offsets are from the
        # map's origin.
        self._tail: Returns | None = None
        self._ended_at = -math.inf

    def join(self, returns: Returns, scan: PlacedScan) -> Returns:
        """Return the returns of a full circle, with an object on the seam in one run."""
        count = scan.layout.count
        position = scan.scanner.position
        sweep_time = count * scan.time_increment
        continues_last_scan = abs(scan.time - self._ended_at) < MAX_PAUSE * sweep_time
        last_tail = self._tail
        self._ended_at = scan.time + sweep_time
        self._tail = None
        if not len(returns.beams):
            return returns

        margin = ON_THE_SEAM / abs(scan.layout.increment) + 1  # beams
        has_head = returns.beams[0] < margin
        has_tail = returns.beams[-1] >= count - margin
        start = _tail_start(returns, count) if has_tail else len(returns.beams)
        if has_tail:
            tail = Returns(*(column[start:] for column in returns))
            self._tail = tail._replace(beams=tail.beams - count, offsets=tail.offsets + position)
        if not has_head or start == 0:
            return returns

        rest = Returns(*(column[:start] for column in returns))
        front = last_tail if continues_last_scan else self._tail
        if front is None:  # the object has only just reached the seam, and its tail comes next time
            return rest
        front = front._replace(offsets=front.offsets - position)
        return Returns(*(np.concatenate(columns) for columns in zip(front, rest, strict=True)))
