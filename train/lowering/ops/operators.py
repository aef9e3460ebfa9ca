"""ATen operators on NumPy arrays of nodes."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from ..graph import Node
from . import scalar_functions as f

Rule = Callable[..., Any]

# These only move entries about, so running them on tensors of node ids lowers them. The value
# lists the arguments that hold data; any other tensor is an index, and must be constant.
MOVES: dict[str, tuple[int, ...]] = {
    **dict.fromkeys(
        "cat stack clone _unsafe_view index index_select gather flip roll repeat tril triu "
        "diag_embed block_diag".split(),
        (0,),
    ),
    **dict.fromkeys(["slice_scatter", "select_scatter"], (0, 1)),
    **dict.fromkeys(["index_copy", "scatter"], (0, 3)),
    "index_put": (0, 2),
}


def each(function: Callable[..., Node], *arrays: Any) -> Any:
    """Apply a scalar function with broadcasting. Plain numbers become constants."""
    graph = next(a.flat[0].graph for a in arrays if isinstance(a, np.ndarray))
    graph.expect(math.prod(np.broadcast_shapes(*map(np.shape, arrays))))
    apply = np.frompyfunc(lambda *args: function(*map(graph.constant, args)), len(arrays), 1)
    return np.asarray(apply(*arrays), dtype=object)


def _pointwise(function: Callable[..., Node]) -> Rule:
    # Keywords here only say how the result is stored (dtype, layout), which the tracer handles.
    return lambda *args, **_: each(function, *args)


def _reduce(function: Callable[[Sequence[Node]], Node], x: Any, dim: Any = None) -> Any:
    """The tracer reshapes the result, so `keepdim` needs no care."""
    axes = [dim] if isinstance(dim, int) else list(dim or range(x.ndim))
    x = np.moveaxis(x, axes, range(-len(axes), 0)) if x.ndim else x
    rows = x.reshape(-1, math.prod(x.shape[-len(axes) :]))
    return np.array([function(list(row)) for row in rows], dtype=object)


def _reduction(function: Callable[[Sequence[Node]], Node]) -> Rule:
    return lambda x, dim=None, *_, **__: _reduce(function, x, dim)


def _folded(name: str) -> Callable[[Sequence[Node]], Node]:
    return lambda nodes: f.fold(f.POINTWISE[name], nodes)


def _place_of(name: str) -> Rule:
    def position(nodes: Sequence[Node]) -> Node:
        best = _folded(name)(nodes)
        found = nodes[0].graph.zero
        for index in reversed(range(len(nodes))):
            found = nodes[index].call("if_eq", best, float(index), found)
        return found

    return _reduction(position)


def _extreme(name: str) -> Rule:
    def rule(x: Any, dim: Any = None, *_: Any) -> Any:
        values = _reduce(_folded(name), x, dim)
        return values if dim is None else (values, _place_of(name)(x, dim))

    return rule


def norm(x: Any, order: float = 2, dim: Any = None, *_: Any, **__: Any) -> Any:
    def length(nodes: Sequence[Node]) -> Node:
        if order == 2:
            square = f.total([node * node for node in nodes])
            # The guard gives a zero vector a zero gradient, as in torch.
            return square.call(
                "if_eq", 0.0, 0.0, square.call("if_eq", 0.0, 1.0, square).call("sqrt")
            )
        if order == 0:
            return f.total([f.where(node, 1.0, 0.0) for node in nodes])
        sizes = [node.call("abs") for node in nodes]
        number = nodes[0].graph.constant
        if math.isinf(order):
            return f.fold(f.maximum if order > 0 else f.minimum, sizes)
        return f.power(f.total([f.power(size, number(order)) for size in sizes]), number(1 / order))

    return _reduce(length, x, dim)


def _matmul(a: Any, b: Any) -> Any:
    a = np.atleast_2d(a)
    b = b[:, None] if b.ndim == 1 else b
    graph = a.flat[0].graph
    shape = (*a.shape[:-1], b.shape[-1])
    # Zeros cost nothing, so a large matrix that is sparse still fits.
    left = a != graph.zero
    right = b != graph.zero
    graph.expect(max(math.prod(shape), int((left.sum(-2) * right.sum(-1)).sum())))
    result = np.full(shape, graph.zero)
    for *batch, row, column in np.ndindex(shape):
        across = (*batch, row)
        down = (*batch, slice(None), column)
        used = left[across] & right[down]
        if used.any():
            result[(*batch, row, column)] = f.dot(a[across][used], b[down][used])
    return result


def _add_product(bias: Any, a: Any, b: Any, beta: float = 1, alpha: float = 1) -> Any:
    product = _matmul(a, b)
    return (product[:, 0] if b.ndim == 1 else product) * alpha + bias * beta


def _divide(a: Any, b: Any, rounding_mode: str | None = None) -> Any:
    quotient = each(Node.__truediv__, a, b)
    return each(f.POINTWISE[rounding_mode], quotient) if rounding_mode else quotient


def _clamp(x: Any, low: Any = None, high: Any = None) -> Any:
    x = x if low is None else each(f.maximum, x, low)
    return x if high is None else each(f.minimum, x, high)


def _cross(a: Any, b: Any, dim: int = -1) -> Any:
    return np.roll(a, -1, dim) * np.roll(b, 1, dim) - np.roll(a, 1, dim) * np.roll(b, -1, dim)


def _scatter_add(x: Any, dim: int, index: Any, source: Any) -> Any:
    result = x.copy()
    for place in np.ndindex(index.shape):
        if index[place].value is None:
            raise NotImplementedError("its index depends on the inputs")
        target = list(place)
        target[dim] = int(index[place].value)
        result[tuple(target)] += source[place]
    return result


def _index_add(x: Any, dim: int, index: Any, source: Any, alpha: float = 1) -> Any:
    shape = [1] * x.ndim
    shape[dim] = -1
    return _scatter_add(x, dim, np.broadcast_to(index.reshape(shape), source.shape), source * alpha)


def _pad(x: Any, amounts: Sequence[int], value: float = 0) -> Any:
    if min(amounts) < 0:
        raise NotImplementedError("it pads by a negative amount; use a slice")
    widths = [(0, 0)] * (x.ndim - len(amounts) // 2)
    widths += reversed(list(zip(amounts[::2], amounts[1::2], strict=True)))
    return np.vectorize(x.flat[0].graph.constant, "O")(np.pad(x, widths, constant_values=value))


def _variance_and_mean(
    x: Any, dim: Any = None, *older: bool, correction: float | None = None, **_: Any
) -> Any:
    lost = older[0] if older else 1 if correction is None else correction

    def mean(nodes: Sequence[Node]) -> Node:
        return f.total(nodes) / len(nodes)

    def variance(nodes: Sequence[Node]) -> Node:
        offsets = np.array(nodes, dtype=object) - mean(nodes)
        return f.total(list(offsets * offsets)) / (len(nodes) - lost)

    return _reduce(variance, x, dim), _reduce(mean, x, dim)


def _round(x: Any, decimals: int = 0) -> Any:
    return each(lambda node: f.round_to_even(node * 10.0**decimals) / 10.0**decimals, x)


RULES: dict[str, Rule] = {
    **{name: _pointwise(function) for name, function in f.POINTWISE.items()},
    "add": lambda a, b, alpha=1: each(lambda x, y: x + y * alpha, a, b),
    "sub": lambda a, b, alpha=1: each(lambda x, y: x - y * alpha, a, b),
    "rsub": lambda a, b, alpha=1: each(lambda x, y: y - x * alpha, a, b),
    "div": _divide,
    "round": _round,
    "clamp": _clamp,
    "softplus": lambda x, beta=1, threshold=20: each(
        lambda v: (v * beta).call("if_le", threshold, f.softplus(v * beta) / beta, v), x
    ),
    "sum": _reduction(f.total),
    "mean": _reduction(lambda nodes: f.total(nodes) / len(nodes)),
    "var_mean": _variance_and_mean,
    "var": lambda *args, **options: _variance_and_mean(*args, **options)[0],
    "std": lambda *args, **options: each(f.POINTWISE["sqrt"], RULES["var"](*args, **options)),
    "prod": _reduction(_folded("mul")),
    "amax": _reduction(_folded("maximum")),
    "amin": _reduction(_folded("minimum")),
    "any": _reduction(_folded("logical_or")),
    "all": _reduction(_folded("logical_and")),
    "max": _extreme("maximum"),
    "min": _extreme("minimum"),
    "argmax": _place_of("maximum"),
    "argmin": _place_of("minimum"),
    "cumsum": lambda x, dim, **_: np.add.accumulate(x, dim),
    "linalg_vector_norm": norm,
    "linalg_cross": _cross,
    **dict.fromkeys(["mm", "bmm", "mv", "dot"], _matmul),
    **dict.fromkeys(["addmm", "addmv", "baddbmm"], _add_product),
    "scatter_add": _scatter_add,
    "index_add": _index_add,
    "constant_pad_nd": _pad,
}
