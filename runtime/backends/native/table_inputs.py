"""Give the bundle's C new content for the lookup tables that change on the robot.

A table is a regular grid that the dynamics or the cost read by position, such as a costmap. C keeps
a pointer to the caller's array, so replacing a table takes the same time at any size.
"""

import ctypes
import logging
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ...bundle import Bundle
from ...errors import InputError, unknown_name_error
from ...resolution import origin_fault
from ...warn_once import WarnOnce
from .library import Library

MAX_CELLS = 1 << 24  # the most that controller.c accepts
MIN_SPACING = 1e-30  # between cells. Its reciprocal is still finite in float32

log = logging.getLogger(__name__)


class TableData(NamedTuple):
    """A table's content, in the float32 arrays that C takes."""

    cells: np.ndarray  # in C order
    origin: np.ndarray  # (axes,) position of the first cell
    spacing: np.ndarray  # (axes,) distance between neighbouring cells


class Tables:
    """The replaceable tables of one controller object in C.

    Attributes:
        given: The content of each table that has been set, by name.
    """

    def __init__(self, bundle: Bundle, library: Library, controller: ctypes.c_void_p) -> None:
        self._declarations = bundle.manifest["tables"]
        self._names = bundle.names("tables")
        self._set_in_c = library.function("set_table", ctypes.c_int) if self._names else None
        self._library = library
        self._controller = controller
        self._once = WarnOnce(log)
        self.contents: dict[str, TableData] = {}
        # The arrays must last for as long as C can be called. Everything that can call it holds
        # the controller's handle, so they are attached to that.
        controller.tables = self.contents  # type: ignore[attr-defined]

    def address(self) -> int:
        """Return where C keeps the tables, for a feedback loop to read. It needs format 3."""
        return self._library.function("tables", ctypes.c_void_p)(self._controller)

    def set(self, name: str, values: ArrayLike, origin: Any = 0.0, spacing: Any = 1.0) -> None:
        """Replace the named table, or raise `InputError`. See `Controller.set_table`."""
        if self._set_in_c is None or name not in self._names:
            raise unknown_name_error("table", name, self._names)
        index = self._names.index(name)
        axes = self._declarations[index]["axes"]
        table = TableData(
            cells=_checked_cells(name, values, axes),
            origin=_checked_origin(name, origin, axes),
            spacing=_checked_spacing(name, spacing, axes),
        )
        fault = origin_fault(np.full(axes, origin, np.float64), table.spacing)
        if fault:
            raise InputError(f"the origin of {name} {fault}")
        was_copied = isinstance(values, np.ndarray) and not np.may_share_memory(table.cells, values)
        if was_copied:
            self._once.warn(
                name,
                "The table %s is not float32 in C order, so it was copied. Changes to your array "
                "count only when you set it again.",
                name,
            )
        shape = np.array(table.cells.shape, np.intc)
        arrays = (table.cells, shape, table.origin, table.spacing)
        pointers = [ctypes.c_void_p(array.ctypes.data) for array in arrays]
        self._set_in_c(self._controller, index, *pointers)
        self.contents[name] = table


def _checked_cells(name: str, values: ArrayLike, axes: int) -> np.ndarray:
    """Return the values as float32 in C order. They are copied only if they are not so already."""
    try:
        cells = np.require(values, np.float32, ["C_CONTIGUOUS", "ALIGNED"])
    except (TypeError, ValueError):
        raise InputError(f"the table {name} must be an array of numbers") from None
    if cells.ndim != axes or not 0 < cells.size <= MAX_CELLS:
        raise InputError(
            f"the table {name} has shape {cells.shape}; it must be {axes}-D, with 1 to "
            f"{MAX_CELLS:,} cells"
        )
    return cells


def _checked_origin(name: str, value: Any, axes: int) -> np.ndarray:
    origin = _one_per_axis(value, axes)
    if not np.isfinite(origin).all():
        raise InputError(
            f"the origin of {name} must be a finite number, or one for each axis: {value!r}"
        )
    return origin


def _checked_spacing(name: str, value: Any, axes: int) -> np.ndarray:
    spacing = _one_per_axis(value, axes)
    if not np.isfinite(spacing).all() or spacing.min() < MIN_SPACING:
        raise InputError(
            f"the spacing of {name} must be a number above 0, or one for each axis: {value!r}"
        )
    return spacing


def _one_per_axis(value: Any, axes: int) -> np.ndarray:
    """Broadcast the value to (axes,) float32. The result is NaN if that cannot be done."""
    numbers = np.empty(axes, np.float32)
    try:
        numbers[:] = value
    except (TypeError, ValueError):
        numbers[:] = np.nan
    return numbers
