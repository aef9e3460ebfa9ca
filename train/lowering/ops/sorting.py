"""Sorting and what follows from it, as a fixed network of comparisons."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from ..graph import Node
from . import scalar_functions as f
from .operators import Rule

MAX_AXIS = 256  # to sort or choose along: every entry costs operations, chosen or not


def check_short(length: int) -> None:
    if length > MAX_AXIS:
        raise NotImplementedError(
            f"it chooses among {length:,} values that depend on the inputs, and the limit is "
            f"{MAX_AXIS}"
        )


def _comparisons(length: int) -> Iterator[tuple[int, int]]:
    """Batcher's merge exchange (Knuth, algorithm 5.2.2 M)."""
    top = bit = 1 << (length - 1).bit_length() >> 1
    while bit:
        reach = top
        wanted = 0
        distance = bit
        while distance:
            yield from ((i, i + distance) for i in range(length - distance) if i & bit == wanted)
            reach, wanted, distance = reach >> 1, bit, reach - bit
        bit >>= 1


def _sorted(nodes: Sequence[Node], descending: bool) -> tuple[list[Node], list[Node]]:
    """The values, and where each was. As in torch, NaN is largest and ties keep their order."""
    check_short(len(nodes))
    values = list(nodes)
    places = [nodes[0].graph.constant(at) for at in range(len(nodes))]
    for i, j in _comparisons(len(nodes)):
        low, high = (values[j], values[i]) if descending else (values[i], values[j])
        ordered = low.call("if_le", high, 1.0, f.POINTWISE["isnan"](high))
        # Only the places mind a tie, so code that uses the values alone does not pay for it.
        stable = low.call("if_eq", high, f.POINTWISE["lt"](places[i], places[j]), ordered)
        for row, keep in ((values, ordered), (places, stable)):
            row[i], row[j] = f.where(keep, row[i], row[j]), f.where(keep, row[j], row[i])
    return values, places


def _along(function: Callable[[Any], Any], x: Any, dim: int) -> Any:
    """`function` takes a row to values and places."""
    both = np.apply_along_axis(function, dim, np.atleast_1d(x))
    return tuple(np.moveaxis(both, dim % max(x.ndim, 1), 0))


def _ranks(x: Any, dim: int, descending: bool, part: slice) -> Any:
    return _along(lambda row: [found[part] for found in _sorted(row, descending)], x, dim)


def _middle(nodes: Sequence[Node]) -> list[list[Node]]:
    values, places = _sorted(nodes, False)
    middle, last = (len(nodes) - 1) // 2, values[-1]  # a NaN is last, and is then the median
    return [[last.call("if_eq", last, row[middle], row[-1])] for row in (values, places)]


def _median(x: Any, dim: int | None = None, *_: Any) -> Any:
    return _along(_middle, x.ravel(), 0)[0] if dim is None else _along(_middle, x, dim)


RULES: dict[str, Rule] = {
    "sort": lambda x, dim=-1, descending=False, **_: _ranks(x, dim, descending, slice(None)),
    "topk": lambda x, k, dim=-1, largest=True, *_: _ranks(x, dim, largest, slice(k)),
    "kthvalue": lambda x, k, dim=-1, *_: _ranks(x, dim, False, slice(k - 1, k)),
    "median": _median,
}
