"""Find the thin lines, straight or curved and perhaps dotted, among a grid's marked cells.

A cell is on a line if a short segment that starts at it is mostly marked, which scattered cells
fail. Such cells join into a strip where they follow one another in about the same direction. So
lines that cross, or that run side by side, stay apart.

Positions and directions are complex numbers, column + i row. Lengths are in cells of about 5 cm.
"""

from typing import NamedTuple

import numpy as np
from scipy import ndimage, sparse
from scipy.sparse.csgraph import connected_components, dijkstra
from scipy.spatial import cKDTree

DIRECTIONS = np.exp(1j * np.pi * np.arange(24) / 24)  # half a turn, in steps of 7.5 degrees
SEGMENT_CELLS = 9  # the length of the segment
MIN_MARKED_CELLS = 4  # of the segment, beyond its start, where there is no speckle
# Speckle lines up by chance, so one more is asked for each such share of the cells that is specks.
SPECKLE_PER_MARKED_CELL = 0.018
SPECKLE_WINDOW = 41  # cells along the square in which that share is measured
MAX_SPECK_CELLS = 2
EIGHT_NEIGHBOURS = np.ones((3, 3), bool)
HALF_WIDTH = 0.3  # cells to each side of the segment, to allow for a slanted line's staircase
MAX_GAP = 6  # cells between two neighbours in a strip
MAX_SIDESTEP = 1.5  # cells by which one neighbour may lie beside the other's line
MAX_BEND = np.radians(25)  # between the directions of two neighbours
MIN_STRIP_CELLS = 4  # fewer are taken for chance
STRAY_DISTANCE = 3  # cells: one with too few others this near may be a speck, so it is not an end
MIN_FILL = 0.5  # cells for each cell of length; a sparser row is taken for chance too


class End(NamedTuple):
    """One end of a strip."""

    position: complex
    outwards: complex  # the unit vector along which the strip would go on


class Strip(NamedTuple):
    """A thin line of cells."""

    cells: np.ndarray  # their positions
    ends: tuple[End, End]
    length: float  # along it

    @property
    def span(self) -> complex:
        """The vector from one end to the other."""
        return self.ends[1].position - self.ends[0].position

    @property
    def middle(self) -> complex:
        """The position of the cell that is nearest to the cells' mean."""
        return self.cells[np.abs(self.cells - self.cells.mean()).argmin()]

    @property
    def width(self) -> float:
        """The mean width. Lines that are very close together make one wide strip."""
        return len(self.cells) / self.length


def look_up(mask: np.ndarray, positions: np.ndarray) -> np.ndarray:
    """Return a mask's values at some positions. Beyond its edge, it has those of the edge."""
    rows = np.rint(positions.imag).astype(int).clip(0, mask.shape[0] - 1)
    columns = np.rint(positions.real).astype(int).clip(0, mask.shape[1] - 1)
    return mask[rows, columns]


def small_parts(mask: np.ndarray, max_cells: int) -> np.ndarray:
    """Return the connected parts of a mask that have at most `max_cells`."""
    labels = ndimage.label(mask, EIGHT_NEIGHBOURS)[0][mask]
    small = np.zeros_like(mask)
    small[mask] = np.bincount(labels)[labels] <= max_cells
    return small


def _steps_in(vector: complex) -> float:
    """Return how many cells a thin line has along a vector. Diagonal steps are longer."""
    return max(abs(vector.real), abs(vector.imag))


def _line_cells(marked: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the position of each marked cell that is on a line, and that line's direction."""
    padded = np.pad(marked, SEGMENT_CELLS + 1)
    width = padded.shape[1]
    indices = np.flatnonzero(padded)
    specks = small_parts(marked, MAX_SPECK_CELLS).astype(np.float32)
    speckle = ndimage.uniform_filter(specks, SPECKLE_WINDOW)[marked]
    needed = MIN_MARKED_CELLS + (speckle / SPECKLE_PER_MARKED_CELL).astype(int)
    needed = needed.clip(max=SEGMENT_CELLS)

    def marked_along(direction: complex, side: float) -> np.ndarray:
        """Return (steps, cells): whether each step of each cell's segment is marked."""
        steps = (np.arange(1, SEGMENT_CELLS + 1) / _steps_in(direction) + 1j * side) * direction
        offsets = (np.rint(steps.imag) * width + np.rint(steps.real)).astype(int)
        return padded.take(indices + offsets[:, None])

    best_score = np.zeros(len(indices))
    best_direction = np.zeros(len(indices), complex)
    for direction in DIRECTIONS:
        score = np.zeros(len(indices))
        is_line = np.zeros(len(indices), bool)
        for way in (direction, -direction):
            left = marked_along(way, HALF_WIDTH)
            right = marked_along(way, -HALF_WIDTH)
            is_line |= (left | right).sum(0) >= needed
            score += left.sum(0) + right.sum(0)
        is_better = is_line & (score > best_score)
        best_score[is_better] = score[is_better]
        best_direction[is_better] = direction

    rows, columns = np.nonzero(marked)
    on_line = best_score > 0
    return (columns + 1j * rows)[on_line], best_direction[on_line]


def _tree(cells: np.ndarray) -> cKDTree:
    return cKDTree(np.column_stack([cells.real, cells.imag]))


def _group(cells: np.ndarray, directions: np.ndarray) -> list[np.ndarray]:
    """Return the positions in each set of cells that follow one another."""
    first, second = _tree(cells).query_pairs(MAX_GAP, output_type="ndarray").T
    step = cells[second] - cells[first]
    linked = np.abs((directions[first] / directions[second]).imag) < np.sin(MAX_BEND)
    for cell in (first, second):
        linked &= np.abs((step / directions[cell]).imag) < MAX_SIDESTEP
    links = (np.ones(linked.sum()), (first[linked], second[linked]))
    _, labels = connected_components(sparse.coo_matrix(links, (len(cells), len(cells))))
    return np.split(cells[labels.argsort()], np.bincount(labels).cumsum()[:-1])


def _end_at(tip: complex, cells: np.ndarray) -> End:
    near = cells[np.abs(cells - tip) <= SEGMENT_CELLS]
    offsets = near - near.mean()
    # Squaring makes opposite offsets agree, so this is the principal axis.
    axis = np.exp(0.5j * np.angle((offsets**2).sum()))
    return End(tip, axis if ((tip - near.mean()) / axis).real > 0 else -axis)


def through(cells: np.ndarray) -> Strip:
    """Return the strip that has these cells."""
    tree = _tree(cells)
    is_stray = tree.query(tree.data, MAX_SPECK_CELLS + 1)[0][:, -1] > STRAY_DISTANCE
    if is_stray.mean() > 0.5:  # a dotted strip
        is_stray[:] = False
    steps = tree.sparse_distance_matrix(tree, MAX_GAP, output_type="coo_matrix")

    def distances_from(start: int) -> np.ndarray:
        return np.where(is_stray, -1, np.nan_to_num(dijkstra(steps, indices=start), posinf=0))

    # Along the strip, the furthest cell from any is one end, and the furthest from that the other.
    first = int(distances_from(len(cells) // 2).argmax())
    distances = distances_from(first)
    body = cells[~is_stray]
    ends = (_end_at(cells[first], body), _end_at(cells[distances.argmax()], body))
    return Strip(cells, ends, distances.max() + 1)


def find(marked: np.ndarray) -> list[Strip]:
    """Return the strips among the cells of a boolean mask."""
    if marked.sum() < MIN_STRIP_CELLS:
        return []
    cells, directions = _line_cells(marked)
    if len(cells) < MIN_STRIP_CELLS:
        return []
    groups = _group(cells, directions)
    strips = [through(group) for group in groups if len(group) >= MIN_STRIP_CELLS]
    return [strip for strip in strips if 0 < MIN_FILL * _steps_in(strip.span) <= len(strip.cells)]
