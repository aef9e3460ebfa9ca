"""How far from zero float32 still resolves a table's cells, a state or a reference.

Neighbouring float32 numbers near x are up to |x| / 2^23 apart. At a UTM northing that is half a
metre, which is more than a cell of a costmap or a step's move.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

from .bundle import memory_names

# controller_api.c and train/table.py have the same three numbers.
CENTIMETRE_REACH = 2.0**17  # m. Below this, float32 resolves a centimetre. No UTM easting is below
MAX_ORIGIN_CELLS = 2.0**19  # from zero to a table's origin. float32 resolves 1/16 of a cell there
# The same, past CENTIMETRE_REACH. A table's unit is unknown, and one over pascals must still pass.
MAX_FAR_ORIGIN_CELLS = 2.0**14

CURE = (
    "Choose a local origin, and subtract it in double precision from every position: those of the "
    "states, the references and the tables"
)


def float32_gap(value: float) -> float:
    """Return the distance between neighbouring float32 numbers near the value."""
    return float(np.spacing(np.float32(abs(value))))


def origin_fault(origin: np.ndarray, spacing: np.ndarray) -> str | None:
    """Say why float32 cannot place a table's cells, and the cure, or return None if it can.

    Both arguments are (axes,) and finite.
    """
    distance = np.abs(origin).astype(np.float32)
    max_cells = np.where(distance < CENTIMETRE_REACH, MAX_ORIGIN_CELLS, MAX_FAR_ORIGIN_CELLS)
    is_too_far = distance > max_cells * spacing.astype(np.float32)
    if not is_too_far.any():
        return None
    axis = int(is_too_far.argmax())
    place = ", ".join(f"{value:.12g}" for value in origin)
    return (
        f"is too far from zero: at {origin[axis]:.12g}, float32 numbers are "
        f"{float32_gap(origin[axis]):.2g} apart, and the cells are {spacing[axis]:g} apart. "
        f"{CURE}. With ({place}) as the local origin, this table's origin is 0"
    )


def max_magnitudes(manifest: Mapping[str, Any]) -> np.ndarray:
    """Return the largest magnitude that a step accepts of each packed input before the parameters.

    It is the largest float32 where there is no limit, as in a bundle that records none.
    """
    count = len(manifest["states"]) + len(memory_names(manifest)) + len(manifest["references"])
    recorded = (manifest["ranges"] or {}).get("max_magnitudes", [None] * count)
    return np.array([limit or np.finfo(np.float32).max for limit in recorded], np.float32)
