"""NumPy arrays of graph nodes, which stand for tensors in the lowering rules."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from ..graph import Node, Value

# An array of dtype `object` that holds nodes. NumPy's type annotations cannot follow these.
NodeArray = Any

# A rule takes the arguments of a torch operator, with a `NodeArray` for each tensor. It returns the
# result's nodes in row-major order and in any shape, or a tuple of those if there are several
# results. To refuse its arguments, it raises `NotImplementedError` with the reason.
Rule = Callable[..., Any]


def elementwise(function: Callable[..., Node], *operands: NodeArray | float) -> NodeArray:
    """Apply a function of single nodes with broadcasting. Plain numbers become constants."""
    first_array = next(operand for operand in operands if isinstance(operand, np.ndarray))
    graph = first_array.flat[0].graph
    result_shape = np.broadcast_shapes(*map(np.shape, operands))
    graph.check_size(math.prod(result_shape))

    def on_nodes(*values: Value) -> Node:
        return function(*map(graph.constant, values))

    broadcasting = np.frompyfunc(on_nodes, len(operands), 1)
    return np.asarray(broadcasting(*operands), dtype=object)
