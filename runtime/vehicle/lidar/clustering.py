"""Group the returns that are not walls into objects, and estimate each object's hidden side.

A rectangle is fitted to each group. The scanner sees only an object's near faces, so the rectangle
is extended away from the scanner before a disc is drawn round it.
"""

import cmath
import math
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from ..car import Car
from .beams import BeamLayout, PlacedScan

MAX_GAP = 0.3  # m: neighbouring returns that are nearer belong to one object
MIN_RETURNS = 3  # fewer are dust
MIN_WIDTH = 0.025  # m across the beams: less is dust too, close to the scanner
MIN_EXCESS = 0.04  # m that one return must be beyond a wall's tolerance: else it is a rough wall
# An object that has this many returns, and stands this clear of the walls, is no trick of one scan.
DISTINCT_RETURNS = 8
DISTINCT_EXCESS = 0.1  # m
# A wire on the car shortens a few beams, which makes a faint object that travels beside the car.
WIRE_RANGE = 1.2  # m within which a faint object is taken for that, unless it is ahead
WIRE_BEARING = math.radians(70)  # either side of the heading, which counts as ahead
MAX_COMPACT_WIDTH = 0.85  # m: a group that is wider than this, a box's diagonal, is cut into pieces
PIECE_WIDTH = 0.45  # m: the widest of those pieces
MAX_HIDDEN_DEPTH = 0.5  # m: a face is taken to hide as much as it is wide, up to this
RANGE_PADDING = 0.01  # m, for the ranges' noise

# A rectangle is fitted to 12 returns that are spread over a group, by trying 15 orientations.
_SAMPLE_SHARES = np.linspace(0, 1, 12)[:, None]
_ORIENTATIONS = np.exp(1j * np.linspace(0, np.pi / 2, 15, endpoint=False))
# (x, y) times this matrix gives the coordinates along every orientation, and then across each.
_PROJECTIONS = np.array(
    [[_ORIENTATIONS.real, -_ORIENTATIONS.imag], [_ORIENTATIONS.imag, _ORIENTATIONS.real]]
).reshape(2, -1)


class Returns(NamedTuple):
    """The returns of a scan that end in free space, in the order of their beams."""

    beams: np.ndarray  # the index of each in the scan
    rays: np.ndarray  # from the scanner, in its own frame
    offsets: np.ndarray  # from the scanner, in the map's frame
    excess: np.ndarray  # m further from a wall than a wall's own returns may be

    def take(self, indices: np.ndarray) -> "Returns":
        return Returns(*[column.take(indices) for column in self])


class Group(NamedTuple):
    """A run of neighbouring returns."""

    first: int  # an index into `Returns`
    last: int
    is_compact: bool  # and not something long, or a piece of that
    is_distinct: bool  # see DISTINCT_RETURNS

    @property
    def span(self) -> slice:
        return slice(self.first, self.last + 1)


class Disc(NamedTuple):
    centre: complex
    radius: float


class Span(NamedTuple):
    """The interval that a rectangle covers along one of its axes, measured from the scanner."""

    low: float
    high: float

    @property
    def size(self) -> float:
        return self.high - self.low

    def grown(self, size: float, blind_side: float) -> "Span":
        """Return it grown to at least `size`, on the side that the scanner cannot see.

        That is the side of the sign of `blind_side`, or if that is 0, the far side.
        """
        growth = max(size - self.size, 0.0)
        if (blind_side or max(self.low, 0)) > 0:
            return Span(self.low, self.high + growth)
        if (blind_side or self.high) < 0:
            return Span(self.low - growth, self.high)
        return Span(self.low - growth / 2, self.high + growth / 2)


class Shape(NamedTuple):
    """What one scan shows of an object: some of its returns, and the rectangle that fits them."""

    group: Group
    time: float  # when the beams swept over it
    scanner: complex  # the position from which `offsets` and the spans are measured
    offsets: np.ndarray  # of some of its returns
    axis: complex  # the unit vector along the rectangle
    along: Span
    across: Span
    padding: float  # m of the object that may lie between two beams
    # If it runs into a sector where the scanner is blind, the direction in which it does. Else 0.
    into_blind_sector: complex

    def as_box(self) -> Disc:
        """Return the disc round a still object, which is taken to be as deep as it is wide."""
        side = min(max(self.along.size, self.across.size) + self.padding, MAX_HIDDEN_DEPTH)
        return self._disc(side, side)

    def as_car(self, car: Car, velocity: complex) -> Disc:
        """Return the disc round a moving one: as large as our car, and pointing where it goes."""
        local_velocity = velocity / self.axis
        if abs(local_velocity.real) > abs(local_velocity.imag):
            return self._disc(car.length, car.width)
        return self._disc(car.width, car.length)

    def distance_outside(self, disc: Disc) -> float:
        """Return how far the nearest of its returns is outside a disc."""
        return float(abs(self.offsets - (disc.centre - self.scanner)).min()) - disc.radius

    def _disc(self, min_length: float, min_width: float) -> Disc:
        blind = self.into_blind_sector / self.axis
        is_along = abs(blind.real) > abs(blind.imag)
        along = self.along.grown(min_length, blind.real if is_along else 0.0)
        across = self.across.grown(min_width, 0.0 if is_along else blind.imag)
        centre = complex(along.low + along.high, across.low + across.high) / 2
        radius = math.hypot(along.size, across.size) / 2
        return Disc(self.scanner + centre * self.axis, radius + self.padding)


def find_groups(returns: Returns, increment: float) -> list[Group]:
    """Split the returns at their gaps, and leave out dust and rough walls."""
    offsets = returns.offsets
    if len(offsets) < MIN_RETURNS:
        return []
    starts = [0, *((abs(offsets[1:] - offsets[:-1]) > MAX_GAP).nonzero()[0] + 1).tolist()]
    largest_excess = np.maximum.reduceat(returns.excess, starts).tolist()
    groups = []
    for (start, end), excess in zip(pairwise([*starts, len(offsets)]), largest_excess, strict=True):
        first = offsets.item(start)
        middle = offsets.item((start + end) // 2)
        beams_width = (end - start) * abs(middle * increment)
        if end - start < MIN_RETURNS or beams_width < MIN_WIDTH or excess < MIN_EXCESS:
            continue
        last = offsets.item(end - 1)
        width = max(abs(last - first), abs(middle - first), abs(last - middle))
        is_compact = width <= MAX_COMPACT_WIDTH
        is_distinct = is_compact and end - start >= DISTINCT_RETURNS and excess >= DISTINCT_EXCESS
        ray = returns.rays.item((start + end) // 2)
        is_beside_the_car = abs(ray) < WIRE_RANGE and abs(cmath.phase(ray)) > WIRE_BEARING
        if is_distinct or not is_compact or not is_beside_the_car:
            groups.append(Group(start, end - 1, is_compact, is_distinct))
    return groups


def _pieces(group: Group, offsets: np.ndarray) -> list[Group]:
    """Cut a long group into pieces, each of which starts at the last return of the one before."""
    if group.is_compact:
        return [group]
    pieces = []
    first = group.first
    while first < group.last:
        is_beyond = abs(offsets[first : group.last + 1] - offsets[first]) > PIECE_WIDTH
        last = first + int(is_beyond.argmax()) - 1 if is_beyond.any() else group.last
        pieces.append(group._replace(first=first, last=last))
        first = last
    return pieces


def _into_blind_sector(
    group: Group, returns: Returns, layout: BeamLayout, hits_body: np.ndarray
) -> complex:
    """Return the direction in which a group runs off the scan or behind the car's body, or 0."""
    for end, step in ((group.first, -1), (group.last, 1)):
        next_beam = returns.beams.item(end) + step
        is_off_the_scan = not (layout.is_full_circle or 0 <= next_beam < layout.count)
        if is_off_the_scan or hits_body.item(next_beam % layout.count):
            return 1j * step * layout.increment * returns.offsets.item(end)
    return 0j


def fit_shapes(
    groups: list[Group], returns: Returns, scan: PlacedScan, hits_body: np.ndarray
) -> list[Shape]:
    """Fit a rectangle to each compact group, and to each piece of a long one.

    `hits_body` says of each beam of the scan whether the car's own body is in its way.
    """
    groups = [piece for group in groups for piece in _pieces(group, returns.offsets)]
    if not groups:
        return []
    firsts = np.array([group.first for group in groups])
    lasts = np.array([group.last for group in groups])
    samples = returns.offsets.take((firsts + 0.5 + _SAMPLE_SHARES * (lasts - firsts)).astype(int))

    # The best orientation is the one whose rectangle has the returns nearest to its sides.
    points = samples.view(float).reshape(-1, 2)
    local = (points @ _PROJECTIONS).reshape(*samples.shape, 2, -1)  # sample, group, axis, turn
    low = local.min(0)
    high = local.max(0)
    to_sides = np.minimum(local - low, high - local)
    best_turns = np.minimum(to_sides[:, :, 0], to_sides[:, :, 1]).sum(0).argmin(1).tolist()

    shapes = []
    for index, (group, turn) in enumerate(zip(groups, best_turns, strict=True)):
        middle_beam = returns.beams.item((group.first + group.last) // 2)
        beam_spacing = abs(samples.item(0, index) * scan.layout.increment)
        shape = Shape(
            group=group,
            time=scan.time + middle_beam * scan.time_increment,
            scanner=scan.scanner.position,
            offsets=samples[:, index],
            axis=_ORIENTATIONS.item(turn),
            along=Span(low.item(index, 0, turn), high.item(index, 0, turn)),
            across=Span(low.item(index, 1, turn), high.item(index, 1, turn)),
            padding=RANGE_PADDING + beam_spacing,
            into_blind_sector=_into_blind_sector(group, returns, scan.layout, hits_body),
        )
        shapes.append(shape)
    return shapes
