"""Hand the bundle's C the tables that change on the robot."""

import ctypes
import logging
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ...bundle import Bundle
from ...errors import InputError, unknown
from ...warn_once import Once
from .library import Library

MAX_CELLS = 1 << 24  # as in controller.c
log = logging.getLogger(__name__)


class Given(NamedTuple):
    """A table as C takes it. `origin` and `spacing` have an entry for each axis."""

    cells: np.ndarray
    origin: np.ndarray
    spacing: np.ndarray


def _per_axis(name: str, label: str, value: Any, axes: int) -> np.ndarray:
    found = np.empty(axes, np.float32)
    try:
        found[:] = value
    except (TypeError, ValueError):
        found[:] = np.nan
    if not np.isfinite(found).all() or (label == "spacing" and found.min() < 1e-30):
        wanted = "a number above 0" if label == "spacing" else "a finite number"
        raise InputError(f"the {label} of {name} must be {wanted}, or one for each axis: {value!r}")
    return found


class Tables:
    def __init__(self, bundle: Bundle, library: Library, owner: ctypes.c_void_p) -> None:
        self._declared = bundle.manifest["tables"]
        self._names = bundle.names("tables")
        self._set = library.function("set_table", ctypes.c_int) if self._names else None
        self._owner = owner
        self._once = Once(log)
        self.given: dict[str, Given] = {}
        # C reads the arrays for as long as anything can call it, and all that can holds `owner`.
        owner.tables = self.given  # type: ignore[attr-defined]

    def set(self, name: str, values: ArrayLike, origin: Any = 0.0, spacing: Any = 1.0) -> None:
        if self._set is None or name not in self._names:
            raise unknown("table", name, self._names)
        slot = self._names.index(name)
        axes = self._declared[slot]["axes"]
        try:
            cells = np.require(values, np.float32, ["C_CONTIGUOUS", "ALIGNED"])
        except (TypeError, ValueError):
            raise InputError(f"the table {name} must be an array of numbers") from None
        if cells.ndim != axes or not 0 < cells.size <= MAX_CELLS:
            raise InputError(
                f"the table {name} has shape {cells.shape}; it must be {axes}-D, with 1 to "
                f"{MAX_CELLS:,} cells"
            )
        given = Given(
            cells,
            _per_axis(name, "origin", origin, axes),
            _per_axis(name, "spacing", spacing, axes),
        )
        if isinstance(values, np.ndarray) and not np.may_share_memory(cells, values):
            self._once.warn(
                name,
                "The table %s is not float32 in C order, so it was copied. Changes to your array "
                "count only when you set it again.",
                name,
            )
        shape = np.array(cells.shape, np.intc)
        arrays = (ctypes.c_void_p(array.ctypes.data) for array in (cells, shape, *given[1:]))
        self._set(self._owner, slot, *arrays)
        self.given[name] = given
