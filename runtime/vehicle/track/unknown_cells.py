"""Tell what a SLAM map's unknown cells are: unmapped areas, faded walls, or floor.

A thin wall fades to unknown when beams from both of its sides disagree on where it is. Floor stays
unknown in specks, and in rays between a lidar's beams. Walls and rays are both thin strips, and
differ in how they meet the rest of the map: a faded wall goes on from where a wall ends, and a ray
ends in the open or against a wall's side.

Strips are judged on cells of about CELL_SIZE. As in `strips`, positions are column + i row.
"""

from enum import IntEnum
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from . import strips
from .strips import EIGHT_NEIGHBOURS, SEGMENT_CELLS, End, Strip, look_up

CELL_SIZE = 0.05  # m: finer maps are coarsened to about this
MIN_AREA_WIDTH = 0.15  # m: unknown cells that fill a square of this side are never floor
MAX_WALL_WIDTH = 0.55  # m: an unknown area that is narrower, and touches a wall, is part of it
MAX_DOT_CELLS = 4  # So few occupied cells are a dot, such as a faded wall has along it.
MIN_WALL_DOTS = 3  # A strip with this many occupied cells is a wall, wherever it lies.

TOUCH_CELLS = 4  # A strip touches what lies this far beyond its end.
REACH_CELLS = 14  # It continues a wall across a gap of up to this, which no car would fit through.
FAR_CELLS = 40  # It may do so across a gap of up to this, if it is in line with the wall.
BESIDE_CELLS = 4  # It may start this far to the wall's side, and its direction is not exact.
# Where a wall is looked for, ahead of the end and to its left. The search starts behind the end,
# since a strip may run a little past the wall that it leaves.
PROBES = np.add.outer(
    np.arange(-TOUCH_CELLS, FAR_CELLS, 0.5),
    1j * np.arange(-BESIDE_CELLS, BESIDE_CELLS + 0.5, 0.5),
).ravel()
END_RADIUS = 10  # cells round the place where a strip meets a wall, in which the wall is looked at
MAX_END_ANGLE = np.radians(125)  # A wall's end or outer corner fills less of that circle.
MAX_KINK = np.radians(25)  # between a wall's face and a strip that is in line with it

MIN_DOUBTFUL_LENGTH = 10  # cells: a shorter strip is a ragged edge
MAX_RAY_WIDTH = 1.6  # cells, on average, for a ray that is not in a fan
# Rays that are too dense to tell apart make a patch: more than this share of a square is unknown.
MIN_PATCH_DENSITY = 0.25
PATCH_WINDOW = 21  # cells along that square, so that a wall five cells wide does not fill it so far
MAX_STRIP_WIDTH = 4.5  # cells, on average: a wider strip in a patch is the patch itself
FAN_RADIUS = 14  # cells from a ray's middle, within which its neighbours pass
FAN_ANGLE = np.radians(20)  # by which their directions differ at most
MIN_FAN_NEIGHBOURS = 2  # A wall that was mapped twice has one.


class UnknownCells(NamedTuple):
    """Masks of the unknown cells that are not floor."""

    areas: np.ndarray  # too wide to be floor between beams
    faded: np.ndarray  # walls
    doubtful: np.ndarray  # strips that may be walls or rays


class _Contact(IntEnum):
    """What the end of a strip meets, from the weakest sign of a wall to the strongest."""

    NOTHING = 0
    SIDE = 1  # of a wall or of an unknown area
    FAR_WALL_END = 2  # in line with the strip, but beyond a gap that may be a passage
    AREA_END = 3
    WALL_CORNER = 4  # a wall's end or a post, which the strip leaves at an angle
    WALL_END = 5  # which the strip leaves in line with the wall


def _grown(mask: np.ndarray, cells: int) -> np.ndarray:
    return ndimage.maximum_filter(mask, 2 * cells + 1)


def _wide_parts(mask: np.ndarray, width: float, resolution: float) -> np.ndarray:
    """Return the parts of a mask that hold a square of `width` m, by a morphological opening."""
    radius = max(1, round(width / 2 / resolution - 0.5))
    radius = min(radius, max(mask.shape))
    return _grown(~_grown(~mask, radius), radius)


def _count_in_blocks(mask: np.ndarray, side: int) -> np.ndarray:
    """Return the number of set cells in each square block of a mask."""
    if side == 1:
        return mask
    for axis in (0, 1):
        mask = np.add.reduceat(mask, np.arange(0, mask.shape[axis], side), axis, np.int32)
    return mask


def _mark(mask: np.ndarray, strip: Strip) -> None:
    mask[strip.cells.imag.astype(int), strip.cells.real.astype(int)] = True


def _contact(end: End, solid: np.ndarray, walls: np.ndarray) -> _Contact:
    """Return what lies beyond a strip's end. `solid` has the walls and the unknown areas."""
    hits = end.position + PROBES * end.outwards
    hits = hits[look_up(solid, hits)]
    if not len(hits):
        return _Contact.NOTHING
    met = hits[np.abs(hits - end.position).argmin()]

    # Walk round a circle about the place that was met, and note the angles at which it is solid.
    # The angle is 0 back along the strip, pi straight ahead, and 2 pi at the strip again:
    #   a wall that the strip continues crosses the circle once, near pi;
    #   an outer corner spans about pi / 2, and is in line if its first or last angle is near pi;
    #   a wall's side crosses at pi / 2 and 3 pi / 2, a span of pi;
    #   an inner corner has a wall on each side of the strip, and spans more still.
    # No wall lies across the strip itself, so a span never wraps round from 2 pi to 0.
    angles = np.linspace(0, 2 * np.pi, 16 * END_RADIUS, endpoint=False)
    radii = END_RADIUS + np.array([[-1], [0], [1]])  # three, so that no thin wall slips through
    circle = met - radii * end.outwards * np.exp(1j * angles)
    filled = angles[look_up(solid, circle).any(0)]
    is_post = not len(filled)  # too small to reach the circle
    is_side = not is_post and np.ptp(filled) > MAX_END_ANGLE
    is_in_line = not is_post and np.abs(filled[[0, -1]] - np.pi).min() < MAX_KINK
    is_occupied = look_up(
        walls, hits[np.abs(hits - met) <= TOUCH_CELLS] if is_post else circle
    ).any()

    gap = abs(met - end.position)
    if is_side:
        return _Contact.SIDE if gap <= TOUCH_CELLS else _Contact.NOTHING
    if gap > REACH_CELLS:
        return _Contact.FAR_WALL_END if is_in_line and is_occupied else _Contact.NOTHING
    if not is_occupied:
        return _Contact.AREA_END
    return _Contact.WALL_END if is_in_line else _Contact.WALL_CORNER


def _neighbours(strip: Strip, others: list[Strip]) -> list[Strip]:
    """Return the other strips that run beside this one."""
    middle = strip.middle
    direction = strip.span / abs(strip.span)
    neighbours = []
    for other in others:
        if abs((other.span / direction).imag) >= np.sin(FAN_ANGLE) * abs(other.span):
            continue
        nearest = other.cells[np.abs(other.cells - middle).argmin()] - middle
        is_beside = abs((nearest / direction).imag) > strips.MAX_SIDESTEP
        if is_beside and abs(nearest) < FAN_RADIUS:
            neighbours.append(other)
    return neighbours


def _is_in_patch(strip: Strip, density: np.ndarray) -> bool:
    return bool(look_up(density, strip.cells).mean() > MIN_PATCH_DENSITY)


def _is_in_fan(strip: Strip, others: list[Strip], density: np.ndarray) -> bool:
    """Return whether a strip is one of several that run side by side, as a lidar's rays do."""
    if _is_in_patch(strip, density):
        return True
    # The outermost ray has only one neighbour, but that one has more.
    members = [strip, *_neighbours(strip, others)]
    return any(len(_neighbours(member, others)) >= MIN_FAN_NEIGHBOURS for member in members)


def _may_be_wall(strip: Strip, solid: np.ndarray, walls: np.ndarray) -> bool:
    """Return whether a strip closes a passage, may continue something, or is a wide branch."""
    if strip.length < MIN_DOUBTFUL_LENGTH:
        return False
    weaker, stronger = sorted(_contact(end, solid, walls) for end in strip.ends)
    is_wide_branch = stronger == _Contact.SIDE and strip.width > MAX_RAY_WIDTH
    return weaker >= _Contact.SIDE or stronger > _Contact.SIDE or is_wide_branch


def _judge_strips(
    walls: np.ndarray, areas: np.ndarray, thin: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return masks of the strips among the `thin` cells that are walls, and that may be."""
    dots = strips.small_parts(walls, MAX_DOT_CELLS)
    walls = walls & ~dots
    solid = walls | areas
    # The blurred edge of a wall would join every strip that touches it.
    marked = (thin | dots) & ~_grown(solid, 1)
    found = strips.find(marked)
    if not found:
        return np.zeros_like(walls), np.zeros_like(walls)
    density = ndimage.uniform_filter(marked.astype(np.float32), PATCH_WINDOW)
    undecided = [s for s in found if s.width <= MAX_STRIP_WIDTH or not _is_in_patch(s, density)]
    beside_wall = _grown(walls, BESIDE_CELLS)
    # This is judged first, since a faded wall beside a strip can hide what the strip continues.
    suspects = [strip for strip in undecided if _may_be_wall(strip, solid, walls)]

    def is_wall(strip: Strip) -> bool:
        if look_up(dots, strip.cells).sum() >= MIN_WALL_DOTS:
            return True
        ends = list(strip.ends)
        # A strip may run beside a wall before it goes on from that wall's end.
        clear = strip.cells[~look_up(beside_wall, strip.cells)]
        if strips.MIN_STRIP_CELLS <= len(clear) < len(strip.cells):
            ends += strips.through(clear).ends
        contact = max(_contact(end, solid, walls) for end in ends)
        if contact == _Contact.WALL_CORNER:  # Some of a fan's rays end at a corner by chance.
            return not _is_in_fan(strip, undecided, density)
        return contact == _Contact.WALL_END

    # A strip that is found to be a wall may be continued by the next, round a corner or a gap.
    faded = np.zeros_like(walls)
    while any(verdicts := [is_wall(strip) for strip in undecided]):
        for strip, verdict in zip(undecided, verdicts, strict=True):
            if verdict:
                for mask in (faded, walls, solid):
                    _mark(mask, strip)
        undecided = [s for s, verdict in zip(undecided, verdicts, strict=True) if not verdict]

    doubtful = np.zeros_like(walls)
    suspects += [strip for strip in undecided if _may_be_wall(strip, solid, walls)]
    for strip in suspects:
        if not _is_in_fan(strip, undecided, density):
            _mark(doubtful, strip)
    return faded, doubtful


def _wide_faded_walls(
    walls: np.ndarray, unknown: np.ndarray, areas: np.ndarray, resolution: float
) -> np.ndarray:
    """Return the unknown areas that are no wider than a wall, and that touch one."""
    unmapped = _wide_parts(unknown | walls, MAX_WALL_WIDTH, resolution)
    # Only parts of a slanted or ragged strip are areas. Growing them takes in the rest.
    narrow = _grown(areas & ~_grown(unmapped, 2), SEGMENT_CELLS) & unknown & ~unmapped
    return ndimage.binary_propagation(narrow & _grown(walls, 3), EIGHT_NEIGHBOURS, narrow)


def _padding(candidates: np.ndarray, unknown: np.ndarray, floor: np.ndarray) -> np.ndarray:
    """Return the parts of `candidates` that touch no floor, and lie in the grey round the map.

    The image's edge may cut that grey as narrow as a wall, but no beam has reached it.
    """
    edge = np.ones_like(unknown)
    edge[1:-1, 1:-1] = False
    outside = ndimage.binary_propagation(edge & unknown, mask=unknown)
    beside_floor = candidates & ndimage.binary_dilation(floor)
    return candidates & outside & ~ndimage.binary_propagation(beside_floor, mask=candidates)


def classify(
    walls: np.ndarray, unknown: np.ndarray, resolution: float, faint: np.ndarray | None = None
) -> UnknownCells:
    """Sort a map's unknown cells, given masks of those and of its walls, and a cell's side in m.

    `faint` marks cells with an occupancy between the map's thresholds, if its mode keeps those
    apart from the unknown ones. They can be part of a strip too.
    """
    nothing = np.zeros_like(walls)
    uncertain = unknown if faint is None else unknown | faint
    if not uncertain.any():
        return UnknownCells(nothing, nothing, nothing)
    areas = _wide_parts(unknown, MIN_AREA_WIDTH, resolution)
    thin = uncertain & ~areas

    side = max(1, round(CELL_SIZE / resolution))
    coarse_masks = _judge_strips(
        _count_in_blocks(walls, side) > 0,
        _count_in_blocks(areas, side) > 0,
        _count_in_blocks(thin, side) > side // 2,  # more than a speck, as a line through it gives
    )

    def thin_cells_near(coarse: np.ndarray) -> np.ndarray:
        """Return a mask's strips in the map's own cells, with their ragged edges and ends."""
        if not coarse.any():
            return nothing
        rows, columns = (np.arange(count) // side for count in walls.shape)
        return thin & _grown(coarse, 2)[np.ix_(rows, columns)]

    faded, doubtful = map(thin_cells_near, coarse_masks)
    if areas.any():
        faded = faded | _wide_faded_walls(walls | faded, unknown, areas, resolution)
    if faded.any() or doubtful.any():
        padding = _padding(thin | faded, unknown, floor=~walls & ~uncertain)
        areas = areas | padding
        faded = faded & ~padding
        doubtful = doubtful & ~padding
    return UnknownCells(areas & ~faded, faded, doubtful & ~faded)
