"""Lower indexing and assignment by symbolic indices: those that depend on the traced inputs.

Torch's rules for which entry goes where are not written again here. Instead, torch indexes a tensor
of positions, with zero in place of each symbolic index. That gives the constant part of each
entry's position, to which the symbolic indices are added at run time.
"""

import itertools
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..tensor_nodes import TensorNodes
from .boolean_masks import BooleanMasks
from .lookup import AxisIndex, Lookup, flat_strides
from .node_arrays import NodeArray
from .sorting import check_choice_count

# For each operator that indexes, the position of the argument that holds its indices. The tensor
# is argument 0, and where the indices are argument 2, argument 1 is the axis.
INDEX_ARGUMENT = {
    "index": 1,
    "index_put": 1,
    "take": 1,
    "embedding": 1,
    "gather": 2,
    "index_select": 2,
    "scatter": 2,
    "scatter_add": 2,
}

# One of torch's ways of indexing. It takes a tensor, and an index for each of some of its axes.
Indexer = Callable[[Tensor, Mapping[int, Tensor]], Tensor]


class _Location(NamedTuple):
    """A position in a flattened tensor: offset + sum(index.number * index.stride)."""

    offset: int
    indices: list[AxisIndex]


class _Selection(NamedTuple):
    """The entries of a tensor that an indexing expression refers to."""

    shape: torch.Size  # of the expression
    locations: list[_Location]  # of its entries, in row-major order


def placeholder_index(index: Tensor) -> Tensor:
    """Return a like index that is always valid: a mask that selects all, or indices of zero."""
    is_mask = index.dtype == torch.bool
    return torch.full_like(index, 1 if is_mask else 0)


def _subscript(x: Tensor, indices: Mapping[int, Tensor]) -> Tensor:
    """Index as `x[i, :, j]` does."""
    return x[tuple(indices.get(axis, slice(None)) for axis in range(x.dim()))]


def _flat_positions(x: Tensor) -> Tensor:
    """Return a tensor shaped like `x` that holds 0, 1, 2 and so on, in row-major order."""
    return torch.arange(x.numel()).view(x.shape)


class Indexing:
    """Lowers the operators of `INDEX_ARGUMENT` when one of their indices is symbolic."""

    def __init__(self, tensors: TensorNodes, masks: BooleanMasks) -> None:
        self._tensors = tensors
        self._masks = masks

    def lower(self, name: str, args: Sequence[Any], options: Mapping[str, Any]) -> NodeArray:
        """Return the flat nodes of the result of the operator `name`, given torch's arguments."""
        if name in ("index", "index_put"):
            return self._lower_subscript(*args)
        x = args[0]
        index = args[INDEX_ARGUMENT[name]]
        if name == "take":
            return self._read(x, self._select(_subscript, x.flatten(), {0: index}))
        if name == "embedding":
            return self._read(x, self._select(_subscript, x, {0: index}))

        axis = args[1] % max(x.dim(), 1)
        along_axis = torch.index_select if name == "index_select" else torch.gather

        def indexer(tensor: Tensor, indices: Mapping[int, Tensor]) -> Tensor:
            return along_axis(tensor, axis, indices[axis])

        selection = self._select(indexer, x, {axis: index})
        if name in ("gather", "index_select"):
            return self._read(x, selection)
        if "reduce" in options:
            raise NotImplementedError("it accumulates; use scatter_add")
        source = _scatter_source(args[3], selection.shape)
        return self._write(x, selection, source, accumulate=name == "scatter_add")

    def _lower_subscript(
        self,
        x: Tensor,
        subscripts: Sequence[Tensor | None],
        source: Tensor | None = None,
        accumulate: bool = False,
    ) -> NodeArray:
        """Lower `x[subscripts]`, or the assignment of `source` to it. None stands for `:`."""
        indices = {axis: index for axis, index in enumerate(subscripts) if index is not None}
        if any(index.dtype == torch.bool for index in indices.values()):
            return self._masks.lower(x, indices, source, accumulate)
        selection = self._select(_subscript, x, indices)
        if source is None:
            return self._read(x, selection)
        return self._write(x, selection, source.expand(selection.shape), accumulate)

    def _select(self, indexer: Indexer, x: Tensor, indices: Mapping[int, Tensor]) -> _Selection:
        """Find where in `x` each entry of `indexer(x, indices)` lies."""
        symbolic_axes = [axis for axis in indices if self._tensors.is_symbolic(indices[axis])]
        constant_indices = dict(indices)
        for axis in symbolic_axes:
            constant_indices[axis] = placeholder_index(indices[axis])
        offsets = indexer(_flat_positions(x), constant_indices)
        self._tensors.graph.check_size(offsets.numel())
        locations = [_Location(offset, []) for offset in offsets.flatten().tolist()]

        for axis in symbolic_axes:
            index = indices[axis]
            # To see which entry of the index each result uses, index a tensor that counts along
            # this axis, by the positions of the index's own entries.
            trailing_axes = [1] * (x.dim() - axis - 1)
            counter = torch.arange(index.numel()).view(-1, *trailing_axes)
            counter = counter.expand(*x.shape[:axis], -1, *x.shape[axis + 1 :])
            used_entries = indexer(counter, {**constant_indices, axis: _flat_positions(index)})
            numbers = self._tensors.read(index).ravel()[used_entries.flatten().numpy()]

            size = x.shape[axis]
            stride = flat_strides(x)[axis]
            for location, number in zip(locations, numbers, strict=True):
                # A negative index counts from the end.
                from_start = number.if_less(0.0, then=number + size, otherwise=number)
                location.indices.append(AxisIndex(from_start, size, stride))
        return _Selection(offsets.shape, locations)

    def _read(self, x: Tensor, selection: _Selection) -> NodeArray:
        lookup = Lookup(self._tensors, x)
        entries = [lookup.at(offset, indices) for offset, indices in selection.locations]
        return np.array(entries, dtype=object)

    def _write(
        self, x: Tensor, selection: _Selection, source: Tensor, accumulate: bool
    ) -> NodeArray:
        """Return the flat nodes of `x` after `source` is written, or added, to the selection.

        Every entry that a write could reach becomes a choice between its new and its old value.
        """
        entries = self._tensors.read(x).ravel()
        values = self._tensors.read(source).flat
        for location, value in zip(selection.locations, values, strict=True):
            sizes = [index.size for index in location.indices]
            check_choice_count(math.prod(sizes))
            for candidate in itertools.product(*map(range, sizes)):
                index_values = list(zip(location.indices, candidate, strict=True))
                target = location.offset + sum(index.stride * at for index, at in index_values)
                old = entries[target]
                new = old + value if accumulate else value
                for index, at in index_values:
                    new = index.number.if_equal(at, then=new, otherwise=old)
                entries[target] = new
        return entries


def _scatter_source(source: Tensor | float, shape: torch.Size) -> Tensor:
    """Return what scatter writes, in its index's shape: a number, or a tensor's leading part."""
    source = torch.as_tensor(source)
    if source.dim() == 0:
        return source.expand(shape)
    return source[tuple(slice(size) for size in shape)]
