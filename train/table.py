"""Arrays that a problem reads by position: a path, a lookup curve, a costmap."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from .errors import TrainError

MAX_STORED_CELLS = 1 << 20  # of values that are written into the generated code


class Table:
    """A 1-D or 2-D array whose cell `[i, j]` lies at `origin + spacing * (i, j)`.

    Make it an attribute of the `Problem`. With `changes=True` the robot can replace it, at any
    size, by `Controller.set_table` and the attribute's name. Training sees `values`.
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
        given = [torch.as_tensor(part).double().flatten() for part in (origin, spacing)]
        if any(len(part) not in (1, values.dim()) or not part.isfinite().all() for part in given):
            raise TrainError("a Table's origin and spacing are each a number, or one for each axis")
        start, step = (part.expand(values.dim()) for part in given)
        if (step <= 0).any():
            raise TrainError(f"a Table's spacing must be above 0, not {spacing!r}")
        self.changes = changes
        self.shape = tuple(values.shape)
        self.cells = values.flatten().clone()
        # For each axis: the origin, the cells per unit of position, and the last cell's number.
        self.axes = torch.stack([start, 1 / step, torch.tensor(self.shape) - 1], dim=1).float()

    def at(self, *position: Tensor, interpolate: bool = True) -> Tensor:
        """The value at `x`, or at `x, y`, in their shape. Past an edge it is the edge's.

        Interpolation is linear, and has a gradient by the position. Without it the result is the
        nearest cell's. A position that is NaN gives NaN.
        """
        if len(position) != len(self.shape):
            raise TrainError(
                f"this Table is {len(self.shape)}-D, and at() was given {len(position)} positions"
            )
        cells = self.cells.to(position[0].device)
        axes = self.axes.to(position[0].device)
        sides = []
        shares = []
        for value, (origin, density, last) in zip(position, axes, strict=True):
            place = ((value - origin) * density).clamp(min=0).minimum(last)
            known = torch.where(place > 0, place, 0.0).detach()  # never NaN
            below = (known if interpolate else known + 0.5).floor()
            sides.append((below, torch.where(below < last, below + 1, below)))
            shares.append(place - (below if interpolate else place))

        def read(number: Tensor) -> Tensor:
            return cells.gather(0, number.long().flatten()).view(number.shape)

        def along(start: Tensor | float) -> Tensor:
            """Along the last axis, in the row whose first cell has the number `start`."""
            first = read(sides[-1][0] + start)
            if not interpolate:
                return first + sum(shares)  # zero, or NaN
            return first + shares[-1] * (read(sides[-1][1] + start) - first)

        if len(position) == 1:
            return along(0.0)
        width = axes[1, 2] + 1
        first = along(sides[0][0] * width)
        return first + shares[0] * (along(sides[0][1] * width) - first) if interpolate else first


def changing(problem: object) -> dict[str, Table]:
    """The problem's tables that the robot can replace, by name."""
    members: dict[str, Any] = {}
    for owner in (*reversed(type(problem).__mro__), problem):
        members.update(vars(owner))
    found = sorted(members.items())
    return {name: value for name, value in found if isinstance(value, Table) and value.changes}
