"""Find the references for the time when a control will act, among the rows that are to come."""

import numpy as np

from .system import common_part


def rows_after(rows: np.ndarray, delay: np.ndarray) -> np.ndarray:
    """Return the (batch, rows, references) as they will be after the (batch,) `delay`, in rows.

    The last row is held. At speed, a part of a row is a large error, so a reference that moves
    steadily is interpolated. One that jumps, as a flag or a wrapped angle does, is not.
    """
    plants = np.arange(len(rows))[:, None]
    last = rows.shape[1] - 1
    places = (np.arange(last + 1) + delay[:, None]).clip(max=last)
    nearest = places.round().astype(int)
    # The first row has no change before it, and so has the two after it compared.
    middle = np.maximum(nearest, min(1, last))
    change_before = rows[plants, middle] - rows[plants, np.maximum(middle - 1, 0)]
    change_after = rows[plants, np.minimum(middle + 1, last)] - rows[plants, middle]
    slope = common_part(change_before, change_after)
    return rows[plants, nearest] + (places - nearest)[..., None] * slope
