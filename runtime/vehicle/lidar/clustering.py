"""Group the returns that are not walls into objects, and estimate each object's hidden side.

A rectangle is fitted to each group. The scanner sees only an object's near faces, so the rectangle
is extended away from the scanner before a disc is drawn round it. Points in the plane are complex
numbers, x + iy, in metres.
"""

import math
from typing import NamedTuple

import numpy as np

from ..car import Car

LINK = 0.3  # m: neighbouring returns that are nearer belong to one object
FEWEST = 3  # returns: fewer are dust, or a beam that caught an edge
PROUD = 0.04  # m beyond the tolerance, that one of them must be: else it is a rough wall
LONG = 0.85  # m: a group that is wider than this, a box's diagonal, is cut into pieces
PIECE = 0.45  # m: the widest of those pieces
DEPTH = 0.5  # m: a face is taken to hide as much as it is wide, up to this
PAD = 0.01  # m, for the ranges' noise
_SHARES = np.linspace(0, 1, 12)  # of a group's returns, that a rectangle is fitted to
_TURNS = np.exp(-1j * np.linspace(0, np.pi / 2, 15, endpoint=False))
_AXES = np.array([[_TURNS.real, _TURNS.imag], [-_TURNS.imag, _TURNS.real]]).reshape(2, -1)


class Span(NamedTuple):
    """The interval that a rectangle covers along one of its axes, in metres from the scanner."""

    low: float
    high: float

    def grown(self, size: float) -> "Span":
        """To at least `size`, away from the scanner."""
        low, high = self
        more = max(size - (high - low), 0.0)
        share = 1.0 if low > 0 else 0.0 if high < 0 else 0.5
        return Span(low - more * (1 - share), high + more * share)


class Shape(NamedTuple):
    """What one scan shows of an object: some of its returns, and the rectangle that fits them."""

    scanner: complex
    rays: list[complex]  # some of its returns, from the scanner
    axis: complex  # of the rectangle that fits them best
    spans: tuple[Span, Span]
    whole: bool  # and not a piece of something long
    pad: float  # m that may lie between two beams

    def _disc(self, axis: complex, along: Span, across: Span) -> tuple[complex, float]:
        centre = complex(along.low + along.high, across.low + across.high) / 2
        radius = math.hypot(along.high - along.low, across.high - across.low) / 2
        return self.scanner + centre * axis, radius + self.pad

    def as_box(self) -> tuple[complex, float]:
        one, other = self.spans
        side = min(max(one.high - one.low, other.high - other.low) + self.pad, DEPTH)
        return self._disc(self.axis, one.grown(side), other.grown(side))

    def as_car(self, car: Car, velocity: complex) -> tuple[complex, float]:
        """What moves is at least as large as our own car, and points roughly where it goes."""
        along, across = self.spans
        axis = self.axis
        local = velocity / axis
        sizes = (car.length, car.width)[:: 1 if abs(local.real) > abs(local.imag) else -1]
        return self._disc(axis, along.grown(sizes[0]), across.grown(sizes[1]))

    def beyond(self, centre: complex, radius: float) -> float:
        """How far all its returns are outside a disc."""
        centre -= self.scanner
        return min([abs(ray - centre) for ray in self.rays]) - radius


def _groups(rays: np.ndarray, excess: np.ndarray) -> list[tuple[int, int, bool]]:
    """The first and last index of each, and whether it is a whole object."""
    cuts = (np.flatnonzero(abs(rays[1:] - rays[:-1]) > LINK) + 1).tolist()
    found = []
    for first, end in zip([0, *cuts], [*cuts, len(rays)], strict=True):
        if end - first < FEWEST or excess[first:end].max() < PROUD:
            continue
        start = rays.item(first)
        middle = rays.item((first + end) // 2)
        last = rays.item(end - 1)
        if max(abs(last - start), abs(middle - start), abs(last - middle)) <= LONG:
            found.append((first, end - 1, True))
            continue
        while first < end - 1:
            beyond = abs(rays[first:end] - rays[first]) > PIECE
            stop = first + int(beyond.argmax()) - 1 if beyond.any() else end - 1
            found.append((first, stop, False))
            first = stop
    return found


def shapes(rays: np.ndarray, excess: np.ndarray, scanner: complex, increment: float) -> list[Shape]:
    """`rays` run from the scanner to the returns, in the map's frame and the beams' order.

    `excess` is how much further each is from a wall than a wall's own returns may be.
    """
    groups = _groups(rays, excess)
    if not groups:
        return []
    ends = np.array(groups)
    picked = rays.take(
        (ends[:, 0] + 0.5 + _SHARES[:, None] * (ends[:, 1] - ends[:, 0])).astype(int)
    )
    # (returns, groups, axis, turn). The best turn has the returns nearest to the rectangle's sides.
    local = (picked.view(float).reshape(-1, 2) @ _AXES).reshape(*picked.shape, 2, -1)
    low = local.min(0)
    high = local.max(0)
    inside = np.minimum(local - low, high - local)
    best = np.minimum(inside[:, :, 0], inside[:, :, 1]).sum(0).argmin(1)
    rows = np.arange(len(groups))
    columns = (picked.T, _TURNS[best].conj(), low[rows, :, best], high[rows, :, best])
    return [
        Shape(
            scanner,
            own,
            axis,
            (Span(lows[0], highs[0]), Span(lows[1], highs[1])),
            group[2],
            PAD + abs(own[0] * increment),
        )
        for group, own, axis, lows, highs in zip(
            groups, *(one.tolist() for one in columns), strict=True
        )
    ]
