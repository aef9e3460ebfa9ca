"""Lower `x[mask]` and `x[mask] = value`, for a mask that depends on the traced inputs.

The shape of `x[mask]` is known only at run time, and generated code has fixed shapes. So it is
traced as if the mask selected all of `x`. Each value that is computed from it is then valid only
where its entry of the mask is true: that entry is a "condition" of the value. Assigning the value
under the same mask, as in `y[mask] = 2 * x[mask]`, removes the condition. A function is refused if
one of its outputs still has a condition.
"""

from collections.abc import Mapping, Sequence

import numpy as np
from torch import Tensor

from ..graph import Node
from ..tensor_nodes import TensorNodes
from ..user_frames import running_user_line
from .node_arrays import NodeArray
from .scalar_functions import where

VARYING_SHAPE_MESSAGE = (
    "the shape of x[mask] depends on the inputs, so it can only be assigned under the same mask, "
    "as in y[mask] = 2 * x[mask]. Otherwise use torch.where(mask, x, 0)"
)
# The value of an entry that the mask leaves out. Any number would do but 0 and 1, which `where`
# would take for the result of a comparison.
_FILLER = 0.5


class BooleanMasks:
    """Lowers the masked reads and writes of one trace, and tracks the conditions of its nodes."""

    def __init__(self, tensors: TensorNodes) -> None:
        self._tensors = tensors
        self._graph = tensors.graph
        self._conditions: dict[Node, frozenset[Node]] = {}  # only of the nodes that have any
        self._propagated_count = 0  # of the graph's nodes, whose conditions are known
        self._line_of_read: dict[Node, str] = {}  # by mask entry, the user's line with x[mask]

    def lower(
        self,
        x: Tensor,
        indices: Mapping[int, Tensor],
        source: Tensor | None = None,
        accumulate: bool = False,
    ) -> NodeArray:
        """Return the flat nodes of `x[mask]`, or with a `source` those of `x` after the write.

        Args:
            x: The tensor that is indexed.
            indices: The mask, keyed by the first axis of `x` that it covers.
            source: What is assigned to `x[mask]`.
            accumulate: Whether `source` is added to the entries instead of replacing them.
        """
        if len(indices) > 1:
            raise NotImplementedError("it mixes a mask with another index; use torch.where")
        ((axis, mask),) = indices.items()
        end_axis = axis + mask.dim()
        if x.shape[axis:end_axis] != mask.shape:
            raise IndexError("the mask does not fit the tensor")
        # This is the shape of x[mask] if the mask selects everything.
        shape = (*x.shape[:axis], mask.numel(), *x.shape[end_axis:])
        entries = self._tensors.read(x).ravel()
        trailing_axes = [1] * (x.dim() - end_axis)
        mask_column = self._tensors.read(mask).reshape(-1, *trailing_axes)
        mask_entries = np.broadcast_to(mask_column, shape).ravel()  # one for each of `entries`

        if source is None:
            self._line_of_read.update(dict.fromkeys(mask_entries, running_user_line()))
            return np.array(list(map(self._read_entry, mask_entries, entries)), dtype=object)

        values = np.broadcast_to(self._tensors.read(source), shape)
        self._check_assignable(values, axis)
        new_entries = entries + values.ravel() if accumulate else values.ravel()
        written = map(self._write_entry, mask_entries, new_entries, entries)
        return np.array(list(written), dtype=object)

    def find_misuse(self, outputs: Sequence[Node]) -> str | None:
        """Return the line of an `x[mask]` that reaches the outputs other than under its mask."""
        self._propagate()
        conditions = self._conditions_of(*outputs)
        if not conditions:
            return None
        earliest = min(conditions, key=lambda mask: mask.id)
        return self._line_of_read[earliest]

    def _check_assignable(self, values: NodeArray, axis: int) -> None:
        """Refuse values whose targets would depend on how many entries the mask selects."""
        self._propagate()
        same_along_mask = (values == values.take([0], axis)).all()
        if same_along_mask:
            return
        from_masked_read = all(value in self._conditions for value in values.flat)
        if not from_masked_read:
            raise NotImplementedError(VARYING_SHAPE_MESSAGE)

    def _read_entry(self, mask: Node, entry: Node) -> Node:
        # Selecting here keeps the gradient of an entry that is left out from being 0 * inf.
        node = self._unshared_where(mask, entry, self._graph.constant(_FILLER))
        self._conditions[node] = self._conditions_of(mask, entry) | {mask}
        return node

    def _write_entry(self, mask: Node, new: Node, old: Node) -> Node:
        if not self._conditions:
            return where(mask, new, old)
        node = self._unshared_where(mask, new, old)
        remaining = self._conditions_of(new) - {mask}
        conditions = remaining | self._conditions_of(mask, old)
        if conditions:
            self._conditions[node] = conditions
        return node

    def _unshared_where(self, mask: Node, then: Node, otherwise: Node) -> Node:
        """Build a selection whose conditions the caller sets.

        It bypasses the graph's reuse of equal expressions, so that no other use inherits them.
        """
        self._propagate()
        node = Node(self._graph, "if_eq", (mask, self._graph.zero, otherwise, then))
        self._propagated_count += 1
        return node

    def _conditions_of(self, *nodes: Node) -> frozenset[Node]:
        """Return the mask entries that must all be true for all of `nodes` to be valid."""
        return frozenset().union(*(self._conditions.get(node, ()) for node in nodes))

    def _propagate(self) -> None:
        """Give each node that was built since the last call the conditions of its arguments."""
        if self._conditions:
            for node in self._graph.nodes[self._propagated_count :]:
                conditions = self._conditions_of(*node.args)
                if conditions:
                    self._conditions[node] = conditions
        self._propagated_count = len(self._graph.nodes)
