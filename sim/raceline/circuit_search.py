"""Find the circuit in a map: a ring of free space, and the way round its islands."""

from typing import NamedTuple

import numpy as np
from scipy import ndimage, sparse
from scipy.sparse.csgraph import dijkstra
from scipy.spatial import cKDTree
from skimage.graph import MCP
from skimage.measure import block_reduce, label, regionprops
from skimage.morphology import skeletonize

from runtime import InputError

from . import curve
from .free_space import Ground, where

CELL = 0.05  # m: finer maps are searched at about this size
LARGE = 0.1  # of the largest island's area: a smaller one is an obstacle, passed on either side
SPAN = 0.25  # of a region's diagonal: an island that spans less is a box in a room, not an infield
RIVAL = 0.3  # of a ring's infield: a ring with less is no alternative to it
NARROWER = (0.6, 0.25, 0.0)  # of the clearance: tried, to tell a narrow gap from no loop
WIDER = (1.5, 2.0)  # of the clearance: tried, to close holes in the outer wall
SMOOTHING = 0.25  # m, of the cells' staircase


class Ring(NamedTuple):
    free: np.ndarray  # bool, within the ring's bounding box
    box: tuple[int, int, int, int]  # first row and column, then those beyond the last
    infield: int  # cells in its largest island


class _Search:
    def __init__(self, ground: Ground) -> None:
        self.ground = ground
        self.scale = max(1, int(CELL / ground.map.resolution + 1e-6))
        self.cell = self.scale * ground.map.resolution
        solid = ground.solid.walls
        self.solid = block_reduce(solid, self.scale, np.max) if self.scale > 1 else solid
        self.edge = np.argwhere(self.solid & ~ndimage.minimum_filter(self.solid, 3))

    def place(self, cells: np.ndarray, box: tuple[int, ...]) -> np.ndarray:
        return self.ground.place((cells + box[:2] + 0.5) * self.scale)

    def regions(self, radius: float) -> list[Ring]:
        """The enclosed parts of the space that is `radius` from the walls."""
        # Stamping discs costs by the walls' length, where a distance transform costs by area.
        reach = int(radius / self.cell)
        free = np.pad(~self.solid, reach)
        for shift in np.argwhere(np.ones((2 * reach + 1,) * 2)):
            if np.hypot(*(shift - reach)) * self.cell <= radius:
                free[tuple((self.edge + shift).T)] = False
        height, width = self.solid.shape
        labels = label(free[reach : reach + height, reach : reach + width], connectivity=1)
        rim = np.concatenate([labels[0], labels[-1], labels[:, 0], labels[:, -1]])
        return [
            Ring(region.image, region.bbox, 0)
            for region in regionprops(labels)
            if np.mean(rim == region.label) < 0.5 and min(region.image.shape) > 2
        ]

    def rings(self, radius: float) -> list[Ring]:
        """The likeliest circuit comes first."""
        found = []
        for region in self.regions(radius):
            diagonal = np.hypot(*region.free.shape)
            inside = _islands(region.free) if diagonal * self.cell > 1 else []
            if inside and np.hypot(*inside[0].cells.shape) >= SPAN * diagonal:
                found.append(region._replace(infield=inside[0].area))
        found.sort(key=lambda ring: -ring.infield)
        found = [ring for ring in found if ring.infield >= RIVAL * found[0].infield]
        # A track that stands in a hall leaves a second ring, around the outside of it.
        return sorted(found, key=lambda ring: any(_holds(ring, other) for other in found))

    def way_round(self, ring: Ring) -> np.ndarray:
        inside = _islands(ring.free)
        free = _joined(ring.free, inside) if len(inside) > 1 else ring.free
        cells = np.argwhere(skeletonize(np.pad(free, 1))) - 1
        points = self.place(cells, ring.box)
        # Short, but through the wider gap where there is a choice.
        cost = 1 + self.ground.room(points).clip(0.01) ** -2
        return points[_cycle(cells, cost, inside[0].top)]

    def dead_ends(self, radius: float) -> str:
        regions = self.regions(radius)
        if not regions:
            return "No space that the car fits in is enclosed by walls"
        region = max(regions, key=lambda region: region.free.sum())
        cells = np.argwhere(skeletonize(np.pad(region.free, 1))) - 1
        first, second = _neighbours(cells)
        graph = sparse.csr_matrix((np.ones(len(first)), (first, second)), (len(cells),) * 2)
        ends = [0]
        for _ in range(2):
            far = dijkstra(graph, directed=False, indices=ends[-1])
            ends.append(int(np.nan_to_num(far, posinf=0).argmax()))
        one, other = self.place(cells[ends[1:]], region.box)
        return f"The largest enclosed space ends at {where(one)} and at {where(other)}"


class Island(NamedTuple):
    area: int
    cells: np.ndarray  # bool, within its bounding box
    top: tuple[int, int]  # the row and column of one of its cells


def _islands(free: np.ndarray) -> list[Island]:
    """The large holes in a region, largest first."""
    found = []
    for hole in regionprops(label(np.pad(~free, 1, constant_values=True), connectivity=2))[1:]:
        top = hole.bbox[0] - 1, hole.bbox[1] - 1 + int(hole.image[0].argmax())
        found.append(Island(int(hole.image.sum()), hole.image, top))
    found.sort(key=lambda island: -island.area)
    return [island for island in found if island.area >= LARGE * found[0].area]


def _holds(outer: Ring, inner: Ring) -> bool:
    margins = np.subtract(inner.box, outer.box) * (1, 1, -1, -1)
    return bool((margins > 0).all())


def _joined(free: np.ndarray, islands: list[Island]) -> np.ndarray:
    """With the short cuts between the islands closed."""
    holes = label(np.pad(~free, 1, constant_values=True), connectivity=2)
    # Crossing an island is nearly free, and the outside is barred.
    paths = MCP(np.where(holes == 1, -1, np.where(holes, 1e-6, 1))[1:-1, 1:-1], None, False)
    paths.find_costs([islands[0].top])
    free = free.copy()
    for island in islands[1:]:
        free[tuple(np.transpose(paths.traceback(island.top)))] = False
    return free


def _neighbours(cells: np.ndarray) -> np.ndarray:
    return cKDTree(cells).query_pairs(1.5, output_type="ndarray").T


def _cycle(cells: np.ndarray, cost: np.ndarray, centre: tuple[int, int]) -> np.ndarray:
    """The cheapest closed walk round `centre`.

    There are two copies of the cells, and crossing a ray from the centre leads to the other copy.
    """
    (first, second) = _neighbours(cells)
    count = len(cells)
    right = cells[:, 1] > centre[1]
    above = cells[:, 0] <= centre[0]
    crosses = (right[first] != right[second]) & above[first] & above[second]
    weight = np.hypot(*(cells[first] - cells[second]).T) * (cost[first] + cost[second])
    starts = np.append(first, first + count)
    ends = np.append(second + count * crosses, second + count * ~crosses)
    graph = sparse.csr_matrix((np.tile(weight, 2), (starts, ends)), (2 * count,) * 2)
    start = int(first[crosses][cells[first[crosses], 0].argmax()])
    for _ in range(2):  # the first start may be up a side branch; half way round is not
        before = dijkstra(graph, directed=False, indices=start, return_predecessors=True)[1]
        walk = [start + count]
        while before[walk[-1]] not in (start, -9999):
            walk.append(before[walk[-1]])
        start = walk[len(walk) // 2] % count
    return np.array(walk) % count


def too_narrow(point: np.ndarray, room: float, clearance: float) -> InputError:
    return InputError(
        f"the gap at {where(point)} is too narrow: it leaves {max(room, 0):.2f} m to the walls, "
        f"and the clearance is {clearance:.2f} m. Mend the map there, or lower --clearance"
    )


def find(ground: Ground, clearance: float, notes: list[str]) -> np.ndarray:
    """Points along the middle of the circuit, in either direction."""
    search = _Search(ground)
    rings = search.rings(clearance)
    for share in () if rings else WIDER:
        if rings := search.rings(share * clearance):
            notes.append(f"Openings narrower than {2 * share * clearance:.1f} m count as closed.")
            break
    for share in NARROWER:
        tight = search.rings(share * clearance)
        if tight and (not rings or RIVAL * tight[0].infield > rings[0].infield):
            points = search.way_round(tight[0])
            room = ground.room(points)
            raise too_narrow(points[room.argmin()], room.min(), clearance)
    if not rings:
        raise InputError(
            f"the map has no loop. {search.dead_ends(clearance)}. Open the track where it is "
            "blocked, close any hole in its walls, or give a --centreline"
        )
    if len(rings) > 1:
        notes.append(f"The map has {len(rings)} separate loops. --centreline chooses another.")
    if (count := len(_islands(rings[0].free))) > 1:
        notes.append(f"The loop goes round {count} islands. --centreline chooses another way.")
    points = curve.resampled(search.way_round(rings[0]), CELL)
    return ndimage.gaussian_filter1d(points, SMOOTHING / CELL, axis=0, mode="wrap")
