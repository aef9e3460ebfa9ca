"""Read the obstacles that `Driver.step` is given."""

import math
from itertools import islice
from typing import Any

import numpy as np

MOST_GIVEN = 1000  # entries in one list
LARGEST = 1e8  # of any number in an entry
NONE = np.zeros((0, 5))
MALFORMED = np.full((1, 5), math.nan)
MALFORMED_WARNING = (
    f"Stopping: obstacles must be up to {MOST_GIVEN} of (x, y, radius) or (x, y, radius, vx, vy), "
    "all finite, and the radius not negative."
)


def parse(obstacles: Any) -> np.ndarray:
    """Return (count, 5) of x, y, radius, vx and vy. What cannot be understood is a row of NaN."""
    try:
        entries = [] if obstacles is None else list(islice(obstacles, MOST_GIVEN + 1))
    except Exception:  # the caller's own iterator may raise anything
        return MALFORMED
    if not entries:
        return NONE
    discs = np.full((len(entries), 5), math.nan)
    for disc, entry in zip(discs, entries[:MOST_GIVEN], strict=False):
        try:
            if len(entry) in (3, 5) and not isinstance(entry, str | bytes | dict | set):
                disc[:] = [*map(float, entry), 0.0, 0.0][:5]
        except (TypeError, ValueError, OverflowError):
            continue
    discs[~(np.abs(discs) < LARGEST).all(1) | (discs[:, 2] < 0)] = math.nan
    return discs
