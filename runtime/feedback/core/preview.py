"""Find the references for the time when a control will act, among the rows that are to come."""

import numpy as np

from .design import SetpointDesign
from .system import wrap


def rows_after(rows: np.ndarray, delay: np.ndarray, setpoints: SetpointDesign) -> np.ndarray:
    """Return the (batch, rows, references) as they will be after the (batch,) `delay`, in rows.

    The last row is held. A set-point is interpolated, since at speed a part of a row is a large
    error. Any other reference is that of the nearest row, since it may be a flag.
    """
    plants = np.arange(len(rows))[:, None]
    last = rows.shape[1] - 1
    places = (np.arange(last + 1) + delay[:, None]).clip(max=last)
    whole = places.astype(int)
    targets = rows[..., setpoints.reference]
    earlier = targets[plants, whole]
    change = wrap(targets[plants, np.minimum(whole + 1, last)] - earlier, setpoints.turn)
    result = rows[plants, places.round().astype(int)]
    result[..., setpoints.reference] = earlier + (places - whole)[..., None] * change
    return result
