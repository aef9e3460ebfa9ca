"""Lowering rules for the operators that reduce a tensor along axes: sums, extremes and norms.

The tracer reshapes each result to what torch returned, so the rules ignore `keepdim`.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from ..graph import Node
from .node_arrays import NodeArray, Rule, elementwise
from .scalar_functions import (
    POINTWISE,
    maximum,
    minimum,
    power,
    product,
    reduce_pairwise,
    total,
    where,
)

Reducer = Callable[[Sequence[Node]], Node]  # reduces one row of nodes to one node


def _reduce(reducer: Reducer, x: NodeArray, dim: Any = None) -> NodeArray:
    """Reduce `x` along `dim`: an axis, a list of axes, or None for all. The result is flat."""
    axes = [dim] if isinstance(dim, int) else list(dim or range(x.ndim))
    if x.ndim > 0:
        last_axes = range(-len(axes), 0)
        x = np.moveaxis(x, axes, last_axes)
    row_length = math.prod(x.shape[-len(axes) :])
    rows = x.reshape(-1, row_length)
    return np.array([reducer(list(row)) for row in rows], dtype=object)


def _reduction_rule(reducer: Reducer) -> Rule:
    """Make the rule of an operator whose arguments start with the tensor and `dim`."""

    def rule(x: NodeArray, dim: Any = None, *_: Any, **__: Any) -> NodeArray:
        return _reduce(reducer, x, dim)

    return rule


def _largest(nodes: Sequence[Node]) -> Node:
    return reduce_pairwise(maximum, nodes)


def _smallest(nodes: Sequence[Node]) -> Node:
    return reduce_pairwise(minimum, nodes)


def _mean(nodes: Sequence[Node]) -> Node:
    return total(nodes) / len(nodes)


def _index_rule(extreme: Reducer) -> Rule:
    """Make the rule of argmax or argmin, which give the first index that holds the extreme."""

    def first_index(nodes: Sequence[Node]) -> Node:
        best = extreme(nodes)
        result = nodes[0].graph.zero
        for index in reversed(range(len(nodes))):
            result = nodes[index].if_equal(best, then=float(index), otherwise=result)
        return result

    return _reduction_rule(first_index)


def _extreme_rule(extreme: Reducer) -> Rule:
    """Make the rule of max or min, which also return the indices if they are given a `dim`."""

    def rule(x: NodeArray, dim: Any = None, *_: Any) -> Any:
        values = _reduce(extreme, x, dim)
        if dim is None:
            return values
        indices = _index_rule(extreme)(x, dim)
        return values, indices

    return rule


def _euclidean_norm(nodes: Sequence[Node]) -> Node:
    square = total([node * node for node in nodes])
    # Never taking the root of zero gives the zero vector a zero gradient, as in torch.
    nonzero_square = square.if_equal(0.0, then=1.0, otherwise=square)
    return square.if_equal(0.0, then=0.0, otherwise=nonzero_square.sqrt())


def _row_norm(nodes: Sequence[Node], order: float) -> Node:
    """Return (sum of |x| ** order) ** (1 / order). Order 0 counts the entries that are not zero."""
    if order == 2:
        return _euclidean_norm(nodes)
    if order == 0:
        return total([where(node, 1.0, 0.0) for node in nodes])
    magnitudes = [node.abs() for node in nodes]
    if order == math.inf:
        return _largest(magnitudes)
    if order == -math.inf:
        return _smallest(magnitudes)
    graph = nodes[0].graph
    powers = [power(magnitude, graph.constant(order)) for magnitude in magnitudes]
    return power(total(powers), graph.constant(1 / order))


def vector_norm(x: NodeArray, order: float = 2, dim: Any = None, *_: Any, **__: Any) -> NodeArray:
    """Lower `torch.linalg.vector_norm`."""
    return _reduce(lambda nodes: _row_norm(nodes, order), x, dim)


def _variance_and_mean(
    x: NodeArray, dim: Any = None, *flags: bool, correction: float | None = None, **_: Any
) -> tuple[NodeArray, NodeArray]:
    """Lower `torch.var_mean`. The variance is sum((x - mean) ** 2) / (count - correction)."""
    if flags:
        correction = flags[0]  # torch's older signature, whose next argument is `unbiased`
    elif correction is None:
        correction = 1

    def variance(nodes: Sequence[Node]) -> Node:
        deviations = np.array(nodes, dtype=object) - _mean(nodes)
        return total(list(deviations * deviations)) / (len(nodes) - correction)

    return _reduce(variance, x, dim), _reduce(_mean, x, dim)


def _variance(*args: Any, **options: Any) -> NodeArray:
    variance, _ = _variance_and_mean(*args, **options)
    return variance


# By torch's name for the operator.
RULES: dict[str, Rule] = {
    "sum": _reduction_rule(total),
    "mean": _reduction_rule(_mean),
    "prod": _reduction_rule(product),
    "var_mean": _variance_and_mean,
    "var": _variance,
    "std": lambda *args, **options: elementwise(Node.sqrt, _variance(*args, **options)),
    "amax": _reduction_rule(_largest),
    "amin": _reduction_rule(_smallest),
    "max": _extreme_rule(_largest),
    "min": _extreme_rule(_smallest),
    "argmax": _index_rule(_largest),
    "argmin": _index_rule(_smallest),
    "any": _reduction_rule(lambda nodes: reduce_pairwise(POINTWISE["logical_or"], nodes)),
    "all": _reduction_rule(lambda nodes: reduce_pairwise(POINTWISE["logical_and"], nodes)),
    "cumsum": lambda x, dim, **_: np.add.accumulate(x, dim),
    "linalg_vector_norm": vector_norm,
}
