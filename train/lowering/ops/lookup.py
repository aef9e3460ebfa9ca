"""Read a tensor at places that are known only at run time.

`Lookup` reads by index. The lowering rules for `searchsorted`, `bucketize` and `grid_sample` are
built on it. "Symbolic" means that a tensor depends on the traced inputs.
"""

import itertools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

from ...table import MAX_STORED_CELLS
from ..graph import EPISODE_DATA, Node, TableData
from ..tensor_nodes import TensorNodes
from .node_arrays import NodeArray, elementwise
from .scalar_functions import product, remainder, round_to_even, total
from .sorting import check_choice_count

# Torch's numbers for the `mode` and the `padding_mode` of grid_sample.
_MODE_BILINEAR = 0
_MODE_NEAREST = 1
_PADDING_ZEROS = 0
_PADDING_REFLECTION = 2


class AxisIndex(NamedTuple):
    """A run-time index along one axis of a tensor. A read past an end reads that end."""

    number: Node  # a whole number
    size: int  # of the axis
    stride: int  # entries of the flattened tensor from one index to the next


def flat_strides(tensor: Tensor) -> list[int]:
    """Return the stride of each axis once the tensor is flattened in row-major order."""
    return [math.prod(tensor.shape[axis + 1 :]) for axis in range(tensor.dim())]


def _is_run_of_episode_data(entries: NodeArray) -> bool:
    """Whether the flat `entries` are consecutive entries of the input array `EPISODE_DATA`."""
    return len(entries) > 0 and all(
        node.array == EPISODE_DATA and node.position == position
        for position, node in enumerate(entries, entries[0].position)
    )


class Lookup:
    """Reads one tensor at run-time indices.

    A constant tensor becomes a table in the generated code. A symbolic tensor is not stored
    anywhere as an array, so a tree of comparisons selects among its entries. The exception is a
    run of the input array `EPISODE_DATA`, which is read in place.
    """

    def __init__(self, tensors: TensorNodes, tensor: Tensor) -> None:
        self._graph = tensors.graph
        self._read_op: str | None = None  # the primitive that reads the table, if there is one
        self._first_cell = 0
        if tensors.is_symbolic(tensor):
            self._entries = tensors.read(tensor).ravel()
            if _is_run_of_episode_data(self._entries):
                self._first_cell = self._entries[0].position
                # The values only stand for the array's length, up to the end of the run.
                cells = np.zeros(self._entries[-1].position + 1, np.float32)
                self._read_op = self._graph.add_table(TableData(cells, per_episode=True))
        elif tensor.numel() > MAX_STORED_CELLS:
            raise NotImplementedError(
                f"its table has {tensor.numel():,} cells, and the limit is {MAX_STORED_CELLS:,}"
            )
        else:
            values = tensor.detach().float().numpy().flatten()
            self._read_op = self._graph.add_table(TableData(values))

    def at(self, offset: int, indices: Sequence[AxisIndex]) -> Node:
        """Return the flattened tensor's entry at offset + sum(index.number * index.stride)."""
        if self._read_op is None:
            check_choice_count(math.prod(index.size for index in indices))
            return self._select(offset, indices)
        cell_number = self._graph.constant(self._first_cell + offset)
        for index in indices:
            clamped = index.number.clamp(0.0, index.size - 1)
            cell_number = clamped.call("fma", index.stride, cell_number)
        return cell_number.call(self._read_op)

    def _select(self, offset: int, indices: Sequence[AxisIndex]) -> Node:
        """Select an entry by bisecting the first index's axis, and then those of the others."""
        if not indices:
            return self._entries[offset]
        index = indices[0]

        def select_between(start: int, stop: int) -> Node:
            if stop - start == 1:
                return self._select(offset + start * index.stride, indices[1:])
            middle = (start + stop) // 2
            lower_half = select_between(start, middle)
            upper_half = select_between(middle, stop)
            return index.number.if_less(middle, then=lower_half, otherwise=upper_half)

        return select_between(0, index.size)


def searchsorted(
    tensors: TensorNodes, edges: Tensor, values: Any, right: bool = False, **options: Any
) -> NodeArray:
    """Lower `torch.searchsorted`: count the sorted `edges` that come before each value.

    `edges` is (..., count), and `values` is a tensor or a number. With `right`, an edge that
    equals the value comes before it.
    """
    if options.get("sorter") is not None:
        raise NotImplementedError("it is given a sorter; sort the sequence instead")
    counts_equal_edges = right or options.get("side") == "right"
    if_before = Node.if_less if counts_equal_edges else Node.if_at_most
    edge_count = edges.shape[-1]
    if isinstance(values, Tensor):
        value_nodes = tensors.read(values)
    else:
        value_nodes = tensors.graph.constant(values)

    if tensors.is_symbolic(edges):
        # Compare each value with every edge.
        check_choice_count(edge_count)
        edge_nodes = tensors.read(edges)[..., None, :]
        is_past_edge = elementwise(
            lambda value, edge: if_before(value, edge, then=0.0, otherwise=1.0),
            np.expand_dims(value_nodes, -1),
            edge_nodes,
        )
        return np.array([total(list(row)) for row in is_past_edge.reshape(-1, edge_count)])

    table = Lookup(tensors, edges)

    def binary_search(value: Node, row_offset: int) -> Node:
        """Decide the count bit by bit, from the highest, with one table read for each."""
        count = tensors.graph.zero
        for bit in reversed(range(edge_count.bit_length())):
            step = 2**bit
            edge = table.at(row_offset, [AxisIndex(count + (step - 1), edge_count, stride=1)])
            count = if_before(value, edge, then=count, otherwise=count + step)
        return count.call("min", edge_count)

    counts = []
    rows_of_values = value_nodes.reshape(edges.numel() // edge_count, -1)
    for row, row_values in enumerate(rows_of_values):
        counts += [binary_search(value, row * edge_count) for value in row_values]
    return np.array(counts)


def bucketize(tensors: TensorNodes, values: Any, edges: Tensor, **options: Any) -> NodeArray:
    """Lower `torch.bucketize`, which is `searchsorted` with its arguments exchanged."""
    return searchsorted(tensors, edges, values, **options)


class _Neighbour(NamedTuple):
    """Along one axis, a cell that an interpolated value is mixed from."""

    cell: Node  # its index along the axis
    weight: Node


def _cell_position(coordinate: Node, size: int, padding: int, align_corners: bool) -> Node:
    """Convert a grid_sample coordinate, from -1 to 1, to a position in cells along its axis."""
    if align_corners:  # -1 and 1 are the centres of the end cells
        span = size - 1
        start = 0.0
    else:  # they are those cells' outer edges
        span = size
        start = -0.5
    position = (coordinate + 1.0) * (span / 2) + start
    if padding == _PADDING_REFLECTION and span > 0:
        within_period = remainder(position - start, coordinate.graph.constant(2 * span))
        position = (span + start) - (within_period - span).abs()
    if padding != _PADDING_ZEROS:
        position = position.clamp(0.0, size - 1)
    return position


def _neighbours(position: Node, size: int, mode: int, padding: int) -> list[_Neighbour]:
    """Return the one or two cells of an axis that the value at `position` is mixed from."""
    if mode == _MODE_NEAREST:
        neighbours = [_Neighbour(round_to_even(position), position.graph.constant(1.0))]
    else:
        below = position.floor()
        fraction = position - below
        neighbours = [_Neighbour(below, 1.0 - fraction), _Neighbour(below + 1.0, fraction)]
    if padding == _PADDING_ZEROS:
        return [_without_weight_outside(neighbour, size) for neighbour in neighbours]
    return neighbours


def _without_weight_outside(neighbour: _Neighbour, size: int) -> _Neighbour:
    cell, weight = neighbour
    weight = cell.if_less(size, then=weight, otherwise=0.0)
    weight = cell.if_less(0.0, then=0.0, otherwise=weight)
    return _Neighbour(cell, weight)


def grid_sample(
    tensors: TensorNodes, image: Tensor, grid: Tensor, mode: int, padding: int, align_corners: bool
) -> NodeArray:
    """Lower `torch.nn.functional.grid_sample`, in two or three dimensions.

    `image` is (batch, channels, *sizes), and `grid` is (batch, ..., len(sizes)). The result is
    (batch, channels, points): for each point, a weighted sum of the cells around it.
    """
    if mode not in (_MODE_BILINEAR, _MODE_NEAREST):
        raise NotImplementedError('its mode must be "bilinear" or "nearest"')
    if len(grid) != len(image) or grid.shape[-1] != image.dim() - 2:
        raise ValueError("the grid does not fit the image")
    table = Lookup(tensors, image)
    sizes = image.shape[2:]
    batch_stride, channel_stride, *cell_strides = flat_strides(image)

    def interpolate(offset: int, coordinates: Sequence[Node]) -> Node:
        neighbours_by_axis = []
        for coordinate, size in zip(coordinates, sizes, strict=True):
            position = _cell_position(coordinate, size, padding, align_corners)
            neighbours_by_axis.append(_neighbours(position, size, mode, padding))
        terms = []
        for corner in itertools.product(*neighbours_by_axis):
            cell_indices, weights = zip(*corner, strict=True)
            value = table.at(offset, list(map(AxisIndex, cell_indices, sizes, cell_strides)))
            terms.append(value * product(weights))
        return total(terms)

    points = tensors.read(grid).reshape(len(grid), -1, len(sizes))
    result = np.empty((*image.shape[:2], points.shape[1]), dtype=object)
    corners_per_point = 2 ** len(sizes)
    tensors.graph.check_size(result.size * corners_per_point)
    for batch, channel, point in np.ndindex(result.shape):
        offset = batch * batch_stride + channel * channel_stride
        coordinates = points[batch, point, ::-1]  # the grid has x first, and the image has it last
        result[batch, channel, point] = interpolate(offset, coordinates)
    return result
