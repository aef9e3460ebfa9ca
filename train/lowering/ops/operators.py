"""Lowering rules for torch's basic operators: arithmetic, matrix products and rearrangements.

A rule takes the operator's arguments, with a NumPy array of nodes in place of each tensor, and
returns the nodes of the result. The tracer gives the result its shape.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from ..graph import Node
from .node_arrays import NodeArray, Rule, elementwise
from .scalar_functions import (
    POINTWISE,
    clamp_max,
    clamp_min,
    dot,
    expm1,
    floor_divide,
    round_to_even,
    softplus,
    trunc,
)

# These operators only move entries about, so the tracer lowers them by running them on tensors of
# node ids. Each is listed with the positions of the arguments that hold data. Any other tensor
# argument is an index, and must be constant.
REARRANGEMENTS: dict[str, tuple[int, ...]] = {
    "cat": (0,),
    "stack": (0,),
    "clone": (0,),
    "_unsafe_view": (0,),
    "index": (0,),
    "index_select": (0,),
    "gather": (0,),
    "flip": (0,),
    "roll": (0,),
    "repeat": (0,),
    "tril": (0,),
    "triu": (0,),
    "diag_embed": (0,),
    "block_diag": (0,),
    "slice_scatter": (0, 1),
    "select_scatter": (0, 1),
    "index_put": (0, 2),
    "index_copy": (0, 3),
    "scatter": (0, 3),
}


def _pointwise_rule(function: Callable[..., Node]) -> Rule:
    """Make the rule that applies a scalar function to every entry."""

    # These operators' keywords only say how the result is stored, which the tracer handles.
    def rule(*operands: NodeArray | float, **_: Any) -> NodeArray:
        return elementwise(function, *operands)

    return rule


def _divide(a: NodeArray, b: NodeArray, rounding_mode: str | None = None) -> NodeArray:
    if rounding_mode == "floor":
        return elementwise(floor_divide, a, b)
    quotient = elementwise(Node.__truediv__, a, b)
    if rounding_mode == "trunc":
        return elementwise(trunc, quotient)
    return quotient


def _round(x: NodeArray, decimals: int = 0) -> NodeArray:
    scale = 10.0**decimals
    return elementwise(lambda node: round_to_even(node * scale) / scale, x)


def _clamp(x: NodeArray, low: NodeArray | None = None, high: NodeArray | None = None) -> NodeArray:
    if low is not None:
        x = elementwise(clamp_min, x, low)
    if high is not None:
        x = elementwise(clamp_max, x, high)
    return x


def _hardtanh(x: NodeArray, low: float = -1, high: float = 1) -> NodeArray:
    """Clamp, but with no gradient at the bounds."""
    return elementwise(lambda node: node.clamp(low, high), x)


def _hardsigmoid(x: NodeArray) -> NodeArray:
    return _hardtanh(elementwise(Node.__add__, x, 3), 0, 6) / 6


def _elu(x: NodeArray, alpha: float = 1, scale: float = 1, input_scale: float = 1) -> NodeArray:
    """Return scale * x above zero, and else scale * alpha * (exp(input_scale * x) - 1)."""

    def of_entry(node: Node) -> Node:
        # An exponential that overflowed would spoil the gradient, even where it is not selected.
        exponent = node.if_at_most(0.0, then=node * input_scale, otherwise=0.0)
        return node.if_at_most(0.0, then=expm1(exponent) * alpha, otherwise=node) * scale

    return elementwise(of_entry, x)


def _softplus(x: NodeArray, beta: float = 1, threshold: float = 20) -> NodeArray:
    """Return log(1 + exp(beta x)) / beta, or x itself where beta x is above the threshold."""

    def of_entry(node: Node) -> Node:
        scaled = node * beta
        return scaled.if_at_most(threshold, then=softplus(scaled) / beta, otherwise=node)

    return elementwise(of_entry, x)


def _matmul(a: NodeArray, b: NodeArray) -> NodeArray:
    """Multiply (..., rows, inner) by (..., inner, columns).

    A vector counts as one row on the left, and as one column on the right. Constant zeros cost
    nothing, so a large matrix fits within the graph's limit if it is sparse.
    """
    a = np.atleast_2d(a)
    if b.ndim == 1:
        b = b[:, None]
    graph = a.flat[0].graph
    shape = (*a.shape[:-1], b.shape[-1])
    a_nonzero = a != graph.zero
    b_nonzero = b != graph.zero
    multiplications = int((a_nonzero.sum(-2) * b_nonzero.sum(-1)).sum())
    graph.check_size(max(math.prod(shape), multiplications))

    result = np.full(shape, graph.zero)
    for *batch, row, column in np.ndindex(shape):
        row_of_a = (*batch, row)
        column_of_b = (*batch, slice(None), column)
        both_nonzero = a_nonzero[row_of_a] & b_nonzero[column_of_b]
        if both_nonzero.any():
            entry = dot(a[row_of_a][both_nonzero], b[column_of_b][both_nonzero])
            result[(*batch, row, column)] = entry
    return result


def _add_matmul(
    bias: NodeArray, a: NodeArray, b: NodeArray, beta: float = 1, alpha: float = 1
) -> NodeArray:
    """Return alpha * (a @ b) + beta * bias."""
    product = _matmul(a, b)
    if b.ndim == 1:
        product = product[:, 0]
    return product * alpha + bias * beta


def _cross(a: NodeArray, b: NodeArray, dim: int = -1) -> NodeArray:
    """Return the cross product: entry i is a[i + 1] b[i - 1] - a[i - 1] b[i + 1], cyclically."""
    added = np.roll(a, -1, dim) * np.roll(b, 1, dim)
    subtracted = np.roll(a, 1, dim) * np.roll(b, -1, dim)
    return added - subtracted


def _scatter_add(x: NodeArray, dim: int, index: NodeArray, source: NodeArray) -> NodeArray:
    """Add each entry of `source` to `x`, at the position along `dim` that `index` holds for it."""
    result = x.copy()
    for position in np.ndindex(index.shape):
        constant_index = index[position].value
        if constant_index is None:
            raise NotImplementedError("its index depends on the inputs")
        target = list(position)
        target[dim] = int(constant_index)
        result[tuple(target)] += source[position]
    return result


def _index_add(
    x: NodeArray, dim: int, index: NodeArray, source: NodeArray, alpha: float = 1
) -> NodeArray:
    """Add `alpha` times slice i of `source` to slice `index[i]` of `x`, along `dim`."""
    along_dim = [1] * x.ndim
    along_dim[dim] = -1
    index_of_each_entry = np.broadcast_to(index.reshape(along_dim), source.shape)
    return _scatter_add(x, dim, index_of_each_entry, source * alpha)


def _pad(x: NodeArray, amounts: Sequence[int], value: float = 0) -> NodeArray:
    """Pad with a constant. `amounts` holds a before and an after per axis, the last axis first."""
    if min(amounts) < 0:
        raise NotImplementedError("it pads by a negative amount; use a slice")
    before_and_after = list(zip(amounts[::2], amounts[1::2], strict=True))
    unpadded_axes = [(0, 0)] * (x.ndim - len(before_and_after))
    padded = np.pad(x, unpadded_axes + before_and_after[::-1], constant_values=value)
    numbers_to_nodes = np.vectorize(x.flat[0].graph.constant, otypes="O")
    return numbers_to_nodes(padded)


# By torch's name for the operator.
RULES: dict[str, Rule] = {
    **{name: _pointwise_rule(function) for name, function in POINTWISE.items()},
    "add": lambda a, b, alpha=1: elementwise(lambda x, y: x + y * alpha, a, b),
    "sub": lambda a, b, alpha=1: elementwise(lambda x, y: x - y * alpha, a, b),
    "rsub": lambda a, b, alpha=1: elementwise(lambda x, y: y - x * alpha, a, b),
    "div": _divide,
    "round": _round,
    "clamp": _clamp,
    "softplus": _softplus,
    "hardtanh": _hardtanh,
    "hardsigmoid": _hardsigmoid,
    "hardswish": lambda x: x * _hardsigmoid(x),
    "elu": _elu,
    "celu": lambda x, alpha=1: _elu(x, alpha, input_scale=1 / alpha),
    "linalg_cross": _cross,
    **dict.fromkeys(["mm", "bmm", "mv", "dot"], _matmul),
    **dict.fromkeys(["addmm", "addmv", "baddbmm"], _add_matmul),
    "scatter_add": _scatter_add,
    "index_add": _index_add,
    "constant_pad_nd": _pad,
}
