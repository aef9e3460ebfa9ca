"""Arrays that a problem reads by position: a path, a lookup curve, a costmap."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .errors import TrainError

MAX_STORED_CELLS = 1 << 20  # the most values of one table that are written into generated code
# How far an origin may be from zero. runtime/resolution.py has the same rule, and explains it.
CENTIMETRE_REACH = 2.0**17
MAX_ORIGIN_CELLS = 2.0**19
MAX_FAR_ORIGIN_CELLS = 2.0**14


class _Neighbours(NamedTuple):
    """The two cells between which a position lies on one axis. Indices are held as floats."""

    lower: Tensor  # the cell at or before the position; without interpolation, the nearest one
    upper: Tensor  # the cell after it, or the same one at the table's end
    fraction: Tensor  # of the way from lower to upper; 0 without interpolation; NaN at NaN


def _find_neighbours(position: Tensor, axis: Tensor, interpolate: bool) -> _Neighbours:
    """Locate positions on an axis, which is a row of `Table.axes`."""
    origin, cells_per_unit, last_index = axis
    index = ((position - origin) * cells_per_unit).clamp(min=0).minimum(last_index)
    # A NaN fails this comparison and so reads cell 0. It reaches the result through `fraction`.
    safe_index = torch.where(index > 0, index, 0.0).detach()
    lower = safe_index.floor() if interpolate else (safe_index + 0.5).floor()
    upper = torch.where(lower < last_index, lower + 1, lower)
    fraction = index - lower if interpolate else index - index
    return _Neighbours(lower, upper, fraction)


class Table:
    """A 1-D or 2-D array whose cell `[i, j]` lies at the position `origin + spacing * (i, j)`.

    Make it an attribute of the `Problem`, and read it with `at`.

    Args:
        values: The cells, as anything that `torch.as_tensor` takes. There may be up to 2^20.
        origin: The position of the first cell: a number, or one for each axis.
        spacing: The distance between cells, above zero: a number, or one for each axis.
        changes: Whether the robot can replace the table, at any size, by giving the attribute's
            name to `Controller.set_table`. Training always sees `values`.

    Raises:
        TrainError: If the values, the origin or the spacing are not as described, or if the
            origin is so far from zero that float32 cannot place the cells.
    """

    def __init__(
        self,
        values: Any,
        origin: float | Sequence[float] = 0.0,
        spacing: float | Sequence[float] = 1.0,
        changes: bool = False,
    ) -> None:
        values = torch.as_tensor(values).detach().float()
        if values.dim() not in (1, 2) or not 0 < values.numel() <= MAX_STORED_CELLS:
            raise TrainError(
                f"a Table takes a 1-D or 2-D array of 1 to {MAX_STORED_CELLS:,} numbers, not one "
                f"of shape {tuple(values.shape)}"
            )
        origins = _for_each_axis(torch.as_tensor(origin, dtype=torch.float64), values.dim())
        spacings = _for_each_axis(spacing, values.dim())
        if (spacings <= 0).any():
            raise TrainError(f"a Table's spacing must be above 0, not {spacing!r}")
        _require_resolved(origins, spacings)
        self.changes = changes
        self.shape = tuple(values.shape)
        self.cells = values.flatten().clone()
        # A row for each axis: the origin, the cells per unit of position, and the last index.
        last_indices = torch.tensor(self.shape) - 1
        self.axes = torch.stack([origins, 1 / spacings, last_indices], dim=1).float()

    def at(self, *position: Tensor, interpolate: bool = True) -> Tensor:
        """Read the table. Past an edge the value is the edge's, and at NaN it is NaN.

        Args:
            *position: `x` for a 1-D table, or `x, y` for a 2-D one, as tensors of one shape.
            interpolate: Whether to interpolate linearly, which has a gradient by the position.
                Otherwise the value is the nearest cell's.

        Returns:
            The values, in the shape of `x`.

        Raises:
            TrainError: If the number of positions is not the table's number of axes.
        """
        if len(position) != len(self.shape):
            raise TrainError(
                f"this Table is {len(self.shape)}-D, and at() was given {len(position)} positions"
            )
        cells = self.cells.to(position[0].device)
        axes = self.axes.to(position[0].device)
        neighbours = [
            _find_neighbours(coordinate, axis, interpolate)
            for coordinate, axis in zip(position, axes, strict=True)
        ]
        column = neighbours[-1]

        def read(flat_index: Tensor) -> Tensor:
            return cells.gather(0, flat_index.long().flatten()).view(flat_index.shape)

        def read_row(row_start: Tensor | float) -> Tensor:
            """Read along the last axis, in the row whose first cell has the index `row_start`."""
            lower_value = read(column.lower + row_start)
            if not interpolate:
                zero_or_nan = sum(axis.fraction for axis in neighbours)
                return lower_value + zero_or_nan
            upper_value = read(column.upper + row_start)
            return lower_value + column.fraction * (upper_value - lower_value)

        if len(position) == 1:
            return read_row(0.0)
        row = neighbours[0]
        row_length = axes[1, 2] + 1
        in_lower_row = read_row(row.lower * row_length)
        if not interpolate:
            return in_lower_row
        in_upper_row = read_row(row.upper * row_length)
        return in_lower_row + row.fraction * (in_upper_row - in_lower_row)


def _for_each_axis(value: float | Sequence[float] | Tensor, num_axes: int) -> Tensor:
    """Validate an origin or a spacing, and return it as (num_axes,) doubles."""
    numbers = torch.as_tensor(value).double().flatten()
    if len(numbers) not in (1, num_axes) or not numbers.isfinite().all():
        raise TrainError("a Table's origin and spacing are each a number, or one for each axis")
    return numbers.expand(num_axes)


def _require_resolved(origins: Tensor, spacings: Tensor) -> None:
    """Raise `TrainError` if an origin is so far from zero that float32 cannot place the cells."""
    for origin, spacing in zip(origins.tolist(), spacings.tolist(), strict=True):
        max_cells = MAX_ORIGIN_CELLS if abs(origin) < CENTIMETRE_REACH else MAX_FAR_ORIGIN_CELLS
        if abs(origin) > max_cells * spacing:
            place = ", ".join(f"{value:.12g}" for value in origins.tolist())
            raise TrainError(
                f"a Table's origin is too far from zero: at {origin:.12g}, float32 cannot place "
                f"cells that are {spacing:g} apart. Choose a local origin, and subtract it in "
                f"double precision from every position. With ({place}) as the local origin, this "
                "table's origin is 0"
            )


def replaceable_tables(problem: object) -> dict[str, Table]:
    """Return the problem's tables that the robot can replace, by name and in the names' order."""
    members: dict[str, Any] = {}
    # Base classes come first, so that a subclass or the instance overrides them.
    for owner in (*reversed(type(problem).__mro__), problem):
        members.update(vars(owner))
    return {
        name: member
        for name, member in sorted(members.items())
        if isinstance(member, Table) and member.changes
    }
