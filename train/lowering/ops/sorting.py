"""Lowering rules for sort, topk, kthvalue and median.

Generated code has no branches, so they use a sorting network: a fixed list of pairs of positions,
each of which is compared and put in order.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from ..graph import Node
from .node_arrays import NodeArray, Rule
from .reductions import shared_among_ties
from .scalar_functions import is_less, is_nan, where

# The most values to sort or to choose among. Each costs operations, whether it is chosen or not.
MAX_CHOICES = 256


class _Ranked(NamedTuple):
    """Values from one row in sorted order, and the index that each had in the row."""

    values: list[Node]
    indices: list[Node]


def check_choice_count(count: int) -> None:
    """Refuse to sort, or to choose among, more than `MAX_CHOICES` values."""
    if count > MAX_CHOICES:
        raise NotImplementedError(
            f"it chooses among {count:,} values that depend on the inputs, and the limit is "
            f"{MAX_CHOICES}"
        )


def _sorting_network(length: int) -> Iterator[tuple[int, int]]:
    """Yield the pairs of positions to put in order, by Batcher's merge exchange.

    This is algorithm 5.2.2 M in Knuth's The Art of Computer Programming. His p, q, r and d are
    `bit`, `reach`, `wanted_bit` and `distance`.
    """
    top_bit = (1 << (length - 1).bit_length()) // 2  # the largest power of two below `length`
    bit = top_bit
    while bit:
        reach = top_bit
        wanted_bit = 0
        distance = bit
        while distance:
            for position in range(length - distance):
                if position & bit == wanted_bit:
                    yield position, position + distance
            distance = reach - bit
            reach //= 2
            wanted_bit = bit
        bit //= 2


def _swap_unless(in_order: Node, row: list[Node], i: int, j: int) -> None:
    """Exchange row[i] and row[j] where the truth value `in_order` is false."""
    first = where(in_order, row[i], row[j])
    second = where(in_order, row[j], row[i])
    row[i] = first
    row[j] = second


def _sort_row(row: Sequence[Node], descending: bool) -> _Ranked:
    """Sort one row. As in torch, NaN counts as the largest value, and ties keep their order."""
    check_choice_count(len(row))
    values = list(row)
    proxies = list(row)  # these move with the indices, and take the values' gradients
    indices = [row[0].graph.constant(index) for index in range(len(row))]
    for i, j in _sorting_network(len(row)):
        low = values[i]
        high = values[j]
        if descending:
            low, high = high, low
        values_in_order = low.if_at_most(high, then=1.0, otherwise=is_nan(high))
        # A tie matters only to indices and gradients, so the values alone do not pay for it.
        tie_in_order = is_less(indices[i], indices[j])
        indices_in_order = low.if_equal(high, then=tie_in_order, otherwise=values_in_order)
        _swap_unless(values_in_order, values, i, j)
        _swap_unless(indices_in_order, indices, i, j)
        _swap_unless(indices_in_order, proxies, i, j)
    return _Ranked(list(map(Node.with_gradient_of, values, proxies)), indices)


def _along_axis(
    rank_row: Callable[[NodeArray], _Ranked], x: NodeArray, dim: int
) -> tuple[NodeArray, NodeArray]:
    """Apply `rank_row` to each row along `dim`, and return all the values and all the indices."""
    # In `stacked`, the axis `dim` has become two: values or indices, and then the rank.
    stacked = np.apply_along_axis(rank_row, dim, np.atleast_1d(x))
    values, indices = np.moveaxis(stacked, dim % max(x.ndim, 1), 0)
    return values, indices


def _take_ranks(x: NodeArray, dim: int, descending: bool, ranks: slice) -> Any:
    """Sort along `dim`, and return the values and the indices that have the given ranks."""

    def rank_row(row: NodeArray) -> _Ranked:
        ranked = _sort_row(row, descending)
        return _Ranked(ranked.values[ranks], ranked.indices[ranks])

    return _along_axis(rank_row, x, dim)


def _row_median(row: Sequence[Node]) -> _Ranked:
    """Return the lower median. As in torch, a NaN anywhere in the row is the median."""
    values, indices = _sort_row(row, descending=False)
    middle = (len(row) - 1) // 2
    last = values[-1]  # a NaN is sorted to here, and does not equal itself
    value = last.if_equal(last, then=values[middle], otherwise=last)
    index = last.if_equal(last, then=indices[middle], otherwise=indices[-1])
    return _Ranked([value], [index])


def _median(x: NodeArray, dim: int | None = None, *_: Any) -> Any:
    """Return the values and indices along `dim`, or without one the median of all entries."""
    if dim is not None:
        return _along_axis(_row_median, x, dim)
    entries = list(x.flat)
    return [shared_among_ties(_row_median(entries).values[0], entries)]


# By torch's name for the operator.
RULES: dict[str, Rule] = {
    "sort": lambda x, dim=-1, descending=False, **_: _take_ranks(x, dim, descending, slice(None)),
    "topk": lambda x, k, dim=-1, largest=True, *_: _take_ranks(x, dim, largest, slice(k)),
    "kthvalue": lambda x, k, dim=-1, *_: _take_ranks(x, dim, False, slice(k - 1, k)),
    "median": _median,
}
