"""Read a tensor at places that depend on the inputs: by number, by position or by value."""

import itertools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

from train.table import MAX_STORED_CELLS

from ..graph import Cells, Node
from ..tensor_nodes import Shadows
from . import scalar_functions as f
from .operators import each
from .sorting import check_short

_BILINEAR, _NEAREST = 0, 1  # torch's numbers for the modes of grid_sample
_ZEROS = 0
_REFLECTION = 2


class Step(NamedTuple):
    """A whole number of strides along one axis. Past an end it counts as that end."""

    number: Node
    size: int
    stride: int


def strides(tensor: Tensor) -> list[int]:
    """Of the flattened tensor."""
    return [math.prod(tensor.shape[axis + 1 :]) for axis in range(tensor.dim())]


class Lookup:
    """A constant tensor becomes a table. Any other is chosen from, entry by entry."""

    def __init__(self, shadows: Shadows, tensor: Tensor) -> None:
        self.graph = shadows.graph
        self._read = ""
        if shadows.symbolic(tensor):
            self._entries = shadows.nodes(tensor).ravel()
        elif tensor.numel() > MAX_STORED_CELLS:
            raise NotImplementedError(
                f"its table has {tensor.numel():,} cells, and the limit is {MAX_STORED_CELLS:,}"
            )
        else:
            self._read = self.graph.reader(Cells(tensor.detach().float().numpy().flatten()))

    def at(self, start: int, steps: Sequence[Step]) -> Node:
        """The entry that lies `steps` on from entry `start` of the flattened tensor."""
        if not self._read:
            check_short(math.prod(step.size for step in steps))
            return self._choose(start, steps)
        number = self.graph.constant(start)
        for index, size, stride in steps:
            number = index.call("max", 0.0).call("min", size - 1).call("fma", stride, number)
        return number.call(self._read)

    def _choose(self, start: int, steps: Sequence[Step]) -> Node:
        if not steps:
            return self._entries[start]
        index, size, stride = steps[0]

        def among(low: int, high: int) -> Node:
            if high - low == 1:
                return self._choose(start + low * stride, steps[1:])
            middle = (low + high) // 2
            return index.call("if_lt", middle, among(low, middle), among(middle, high))

        return among(0, size)


def searchsorted(
    shadows: Shadows, edges: Tensor, values: Any, right: bool = False, **options: Any
) -> Any:
    if options.get("sorter") is not None:
        raise NotImplementedError("it is given a sorter; sort the sequence instead")
    passed = "if_lt" if right or options.get("side") == "right" else "if_le"
    size = edges.shape[-1]
    values = shadows.nodes(values) if isinstance(values, Tensor) else shadows.graph.constant(values)
    if shadows.symbolic(edges):
        check_short(size)
        rows = shadows.nodes(edges)[..., None, :]
        beyond = each(
            lambda x, edge: x.call(passed, edge, 0.0, 1.0), np.expand_dims(values, -1), rows
        )
        return np.array([f.total(list(row)) for row in beyond.reshape(-1, size)])
    table = Lookup(shadows, edges)

    def bisect(x: Node, start: int) -> Node:
        count = shadows.graph.zero
        for power in reversed(range(size.bit_length())):
            edge = table.at(start, [Step(count + (2**power - 1), size, 1)])
            count = x.call(passed, edge, count, count + 2**power)
        return count.call("min", size)

    rows = values.reshape(edges.numel() // size, -1)
    return np.array([bisect(x, at * size) for at, row in enumerate(rows) for x in row])


def _neighbours(
    x: Node, size: int, mode: int, padding: int, corners: bool
) -> list[tuple[Node, Node]]:
    """Along one axis, the cells that a position from -1 to 1 is mixed from, with their weights."""
    span, low = (size - 1, 0.0) if corners else (size, -0.5)
    place = (x + 1.0) * (span / 2) + low
    if padding == _REFLECTION and span:
        folded = f.POINTWISE["remainder"](place - low, x.graph.constant(2 * span))
        place = (span + low) - (folded - span).call("abs")
    if padding != _ZEROS:
        place = place.call("max", 0.0).call("min", size - 1)
    if mode == _NEAREST:
        found = [(f.round_to_even(place), x.graph.constant(1.0))]
    else:
        below = place.call("floor")
        found = [(below, 1.0 - (place - below)), (below + 1.0, place - below)]
    if padding != _ZEROS:
        return found
    return [
        (cell, cell.call("if_lt", 0.0, 0.0, cell.call("if_lt", size, weight, 0.0)))
        for cell, weight in found
    ]


def grid_sample(
    shadows: Shadows, image: Tensor, grid: Tensor, mode: int, padding: int, corners: bool
) -> Any:
    if mode not in (_BILINEAR, _NEAREST):
        raise NotImplementedError('its mode must be "bilinear" or "nearest"')
    if len(grid) != len(image) or grid.shape[-1] != image.dim() - 2:
        raise ValueError("the grid does not fit the image")
    table = Lookup(shadows, image)
    sizes = image.shape[2:]
    per_image, per_channel, *per_cell = strides(image)
    points = shadows.nodes(grid).reshape(len(grid), -1, len(sizes))
    result = np.empty((*image.shape[:2], points.shape[1]), dtype=object)
    shadows.graph.expect(result.size * 2 ** len(sizes))
    for batch, channel, point in np.ndindex(result.shape):
        axes = zip(points[batch, point, ::-1], sizes, strict=True)  # the grid has x first
        terms = []
        for corner in itertools.product(
            *(_neighbours(*axis, mode, padding, corners) for axis in axes)
        ):
            cells, weights = zip(*corner, strict=True)
            steps = list(map(Step, cells, sizes, per_cell))
            value = table.at(batch * per_image + channel * per_channel, steps)
            terms.append(value * f.fold(Node.__mul__, weights))
        result[batch, channel, point] = f.total(terms)
    return result
