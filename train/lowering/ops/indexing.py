"""Indexing and assignment by indices and masks that depend on the inputs.

Torch's rules for which entry goes where are not written again here. The operator is run on
tensors of positions, with a harmless stand-in for each index that is not known.
"""

import itertools
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..graph import Node
from ..tensor_nodes import Shadows
from . import scalar_functions as f
from .lookup import Lookup, Step, strides
from .sorting import check_short

# Reads a tensor by an index for each of some axes.
Take = Callable[[Tensor, Mapping[int, Tensor]], Tensor]
Place = tuple[int, list[Step]]
# By operator, the argument that holds its indices.
INDEX_ARGUMENT = {
    **dict.fromkeys(["index", "index_put", "take", "embedding"], 1),
    **dict.fromkeys(["gather", "index_select", "scatter", "scatter_add"], 2),
}
VARYING_SHAPE = (
    "the shape of x[mask] depends on the inputs, so it can only be assigned under the same mask, "
    "as in y[mask] = 2 * x[mask]. Otherwise use torch.where(mask, x, 0)"
)


def stand_in(index: Tensor) -> Tensor:
    """Valid whatever the example's values are: a mask that takes all, or indices of 0."""
    return torch.full_like(index, index.dtype == torch.bool)


def _advanced(x: Tensor, indices: Mapping[int, Tensor]) -> Tensor:
    return x[tuple(indices.get(axis, slice(None)) for axis in range(x.dim()))]


def _positions(x: Tensor) -> Tensor:
    return torch.arange(x.numel()).view(x.shape)


class Indexing:
    def __init__(self, shadows: Shadows, line: Callable[[], str]) -> None:
        self.shadows = shadows
        self.graph = shadows.graph
        self._line = line
        # x[mask] is traced as all of x. Each value made from it is only valid under some entries
        # of the mask, until it is assigned under them.
        self._valid_under: dict[Node, frozenset[Node]] = {}
        self._followed = 0
        self._taken_at: dict[Node, str] = {}

    def lower(self, name: str, args: Sequence[Any], options: Mapping[str, Any]) -> Any:
        x = args[0]
        index = args[INDEX_ARGUMENT[name]]
        if name in ("index", "index_put"):
            given = {axis: entry for axis, entry in enumerate(index) if entry is not None}
            if any(entry.dtype == torch.bool for entry in given.values()):
                return self._masked(x, given, *args[2:])
            shape, places = self._places(_advanced, x, given)
        elif name in ("take", "embedding"):
            shape, places = self._places(
                _advanced, x.flatten() if name == "take" else x, {0: index}
            )
        else:
            axis = args[1] % max(x.dim(), 1)
            take = torch.index_select if name == "index_select" else torch.gather
            shape, places = self._places(lambda y, at: take(y, axis, at[axis]), x, {axis: index})
        if name == "index_put":
            return self._put(x, places, args[2].expand(shape), any(args[3:]))
        if name.startswith("scatter"):
            if "reduce" in options:
                raise NotImplementedError("it accumulates; use scatter_add")
            source = torch.as_tensor(args[3])
            source = source[tuple(map(slice, shape))] if source.dim() else source.expand(shape)
            return self._put(x, places, source, name == "scatter_add")
        table = Lookup(self.shadows, x)
        return np.array([table.at(*place) for place in places], dtype=object)

    def _places(
        self, take: Take, x: Tensor, indices: Mapping[int, Tensor]
    ) -> tuple[torch.Size, list[Place]]:
        """The shape that `take` gives, and where in `x` each of its entries lies."""
        unknown = {axis: index for axis, index in indices.items() if self.shadows.symbolic(index)}
        fixed = {**indices, **{axis: stand_in(index) for axis, index in unknown.items()}}
        starts = take(_positions(x), fixed)
        self.graph.expect(starts.numel())
        columns = []
        for axis, index in unknown.items():
            # Lay the index's own entries along its axis, to see which one each result uses.
            size = x.shape[axis]
            stride = strides(x)[axis]
            line = torch.arange(index.numel()).view(-1, *[1] * (x.dim() - axis - 1))
            spread = line.expand(*x.shape[:axis], -1, *x.shape[axis + 1 :])
            used = take(spread, {**fixed, axis: _positions(index)}).flatten().numpy()
            nodes = self.shadows.nodes(index).ravel()[used]
            columns.append([Step(i.call("if_lt", 0.0, i + size, i), size, stride) for i in nodes])
        rows = zip(starts.flatten().tolist(), *columns, strict=True)
        return starts.shape, [(start, steps) for start, *steps in rows]

    def _put(self, x: Tensor, places: Sequence[Place], source: Tensor, add: bool) -> Any:
        result = self.shadows.nodes(x).ravel()
        for (start, steps), value in zip(places, self.shadows.nodes(source).flat, strict=True):
            check_short(int(np.prod([step.size for step in steps])))
            for choice in itertools.product(*(range(step.size) for step in steps)):
                pairs = list(zip(steps, choice, strict=True))
                at = start + sum(step.stride * number for step, number in pairs)
                new = result[at] + value if add else value
                for step, number in pairs:
                    new = step.number.call("if_eq", number, new, result[at])
                result[at] = new
        return result

    def _masked(
        self, x: Tensor, given: Mapping[int, Tensor], source: Any = None, add: bool = False
    ) -> Any:
        if len(given) > 1:
            raise NotImplementedError("it mixes a mask with another index; use torch.where")
        ((axis, mask),) = given.items()
        after = axis + mask.dim()
        if x.shape[axis:after] != mask.shape:
            raise IndexError("the mask does not fit the tensor")
        shape = (*x.shape[:axis], mask.numel(), *x.shape[after:])
        entries = self.shadows.nodes(x).ravel()
        column = self.shadows.nodes(mask).reshape(-1, *[1] * (x.dim() - after))
        masks = np.broadcast_to(column, shape).ravel()
        if source is None:
            self._taken_at.update(dict.fromkeys(masks, self._line()))
            return np.array(list(map(self._take, masks, entries)), dtype=object)
        values = np.broadcast_to(self.shadows.nodes(source), shape)
        self._follow()
        alike = values == values.take([0], axis)
        if not alike.all() and not all(value in self._valid_under for value in values.flat):
            raise NotImplementedError(VARYING_SHAPE)
        written = entries + values.ravel() if add else values.ravel()
        return np.array(list(map(self._assign, masks, written, entries)), dtype=object)

    def _take(self, mask: Node, entry: Node) -> Node:
        # Selecting here keeps the gradient of an entry that is left out from being 0 * inf. The
        # filler is any number but 0 and 1, which `where` would take for a truth value.
        return self._select(mask, entry, self.graph.constant(0.5), taken=True)

    def _assign(self, mask: Node, value: Node, old: Node) -> Node:
        if not self._valid_under:
            return f.where(mask, value, old)
        return self._select(mask, value, old, taken=False)

    def _select(self, mask: Node, yes: Node, no: Node, taken: bool) -> Node:
        """A node that is shared with no other use, so that what it is valid under is its own."""
        self._follow()
        node = Node(self.graph, "if_eq", (mask, self.graph.zero, no, yes))
        self._followed += 1
        under = self._under(yes) | {mask} if taken else self._under(yes) - {mask}
        if under := under | self._under(mask, no):
            self._valid_under[node] = under
        return node

    def _under(self, *nodes: Node) -> frozenset[Node]:
        return frozenset().union(*(self._valid_under.get(node, ()) for node in nodes))

    def _follow(self) -> None:
        for node in self.graph.nodes[self._followed :] if self._valid_under else ():
            if under := self._under(*node.args):
                self._valid_under[node] = under
        self._followed = len(self.graph.nodes)

    def misuse(self, outputs: Sequence[Node]) -> str | None:
        """The line of an x[mask] that reaches the outputs other than under its mask."""
        self._follow()
        masks = self._under(*outputs)
        return self._taken_at[min(masks, key=lambda mask: mask.id)] if masks else None
