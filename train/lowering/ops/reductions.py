"""Lowering rules for the operators that reduce a tensor along axes: sums, extremes and norms.

The tracer reshapes each result to what torch returned, so the rules ignore `keepdim`.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np

from ..graph import Node
from .node_arrays import NodeArray, Rule, elementwise
from .scalar_functions import (
    POINTWISE,
    max_or_min,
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


def shared_among_ties(chosen: Node, nodes: Sequence[Node]) -> Node:
    """Return `chosen`, with its gradient shared evenly among the nodes that equal it."""
    tied = [node.if_equal(chosen, then=node, otherwise=0.0) for node in nodes]
    count = total([node.if_equal(chosen, then=1.0, otherwise=0.0) for node in nodes])
    return chosen.with_gradient_of(total(tied) / count.detach())


def _given_to_first(chosen: Node, nodes: Sequence[Node]) -> Node:
    """Return `chosen`, with all of its gradient going to the first node that equals it."""
    first = nodes[-1]
    for node in reversed(nodes[:-1]):
        first = node.if_equal(chosen, then=node, otherwise=first)
    return chosen.with_gradient_of(first)


def _largest(nodes: Sequence[Node]) -> Node:
    return shared_among_ties(reduce_pairwise(partial(max_or_min, "max"), nodes), nodes)


def _smallest(nodes: Sequence[Node]) -> Node:
    return shared_among_ties(reduce_pairwise(partial(max_or_min, "min"), nodes), nodes)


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
        if dim is None:
            return _reduce(extreme, x)
        values = _reduce(lambda nodes: _given_to_first(extreme(nodes), nodes), x, dim)
        indices = _index_rule(extreme)(x, dim)
        return values, indices

    return rule


def _root(x: Node, order: float = 2) -> Node:
    """Return x ** (1 / order). As in torch's norms and `std`, the gradient at zero is zero."""
    root = power(where(x, x, 1.0), x.graph.constant(1 / order))
    return where(x, root, 0.0)


def _row_norm(nodes: Sequence[Node], order: float) -> Node:
    """Return (sum of |x| ** order) ** (1 / order). Order 0 counts the entries that are not zero."""
    if order == 2:
        return _root(total([node * node for node in nodes]))
    if order == 0:
        return total([where(node, 1.0, 0.0) for node in nodes])
    magnitudes = [node.abs() for node in nodes]
    if order == math.inf:
        return _largest(magnitudes)
    if order == -math.inf:
        return _smallest(magnitudes)
    if order < 1:
        # The slope at zero is infinite, and torch takes it as zero.
        magnitudes = [where(node, node.abs(), 0.0) for node in nodes]
    graph = nodes[0].graph
    powers = [power(magnitude, graph.constant(order)) for magnitude in magnitudes]
    return _root(total(powers), order)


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
    "std": lambda *args, **options: elementwise(_root, _variance(*args, **options)),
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
