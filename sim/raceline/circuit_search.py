"""Find the circuit in a map, for when the user gives no centreline.

The walls are first thickened by the clearance. What stays free falls into regions. A hole in a
region is an island, and a region that surrounds a large island (the infield) is a ring. The circuit
is the cheapest way round the likeliest ring, along the middle of its free space.
"""

from typing import NamedTuple

import numpy as np
from scipy import ndimage
from skimage.graph import MCP
from skimage.measure import block_reduce, label, regionprops

from runtime import InputError
from runtime.vehicle.track.ros_map import format_point

from . import curve, skeleton
from .free_space import FreeSpace

SEARCH_RESOLUTION = 0.05  # m: finer maps are searched with cells of about this size
SMOOTHING_LENGTH = 0.25  # m: the standard deviation of the filter on the cells' staircase
MIN_WALL_DISTANCE = 0.01  # m, so that the cost of a narrow place stays finite

MAX_EDGE_SHARE = 0.5  # A region that has this share of the image's edge is the outside.
MIN_REGION_CELLS = 3  # across, since a thinner region cannot have a hole
MIN_RING_DIAGONAL = 1  # m, of a ring's bounding box
# An island with less than this share of the largest island's area is just an obstacle.
MIN_ISLAND_SHARE = 0.1
# An island that spans less than this share of its region's diagonal is a box in a room.
MIN_INFIELD_SPAN = 0.25
# A ring with less than this share of another's infield area is no alternative to it.
MIN_INFIELD_SHARE = 0.3

NARROWER_CLEARANCES = (0.6, 0.25, 0.0)  # shares that are tried, to tell a narrow gap from no loop
WIDER_CLEARANCES = (1.5, 2.0)  # multiples that are tried, to close holes in the outer wall

OUTSIDE_LABEL = 1  # that `_label_holes` gives to what surrounds a region
ISLAND_COST = 1e-6  # Crossing an island's cell costs this much, against 1 for a free cell.
IMPASSABLE = -1  # the cost with which scikit-image bars a cell


class Region(NamedTuple):
    """A connected part of the free space."""

    free: np.ndarray  # bool, within its bounding box
    box: tuple[int, int, int, int]  # the first row and column, then those beyond the last
    infield_area: int = 0  # cells in its largest island, if it is a ring

    def surrounds(self, other: "Region") -> bool:
        """Return whether the other's bounding box is strictly within this one's."""
        margins = np.subtract(other.box, self.box) * (1, 1, -1, -1)
        return bool((margins > 0).all())


class Island(NamedTuple):
    """A hole in a region."""

    area: int  # cells
    diagonal: float  # of its bounding box, in cells
    first_cell: tuple[int, int]  # the row and column of one of its cells, in the region's box


def _label_holes(free: np.ndarray) -> np.ndarray:
    """Number the connected parts of what is not free. The result has a frame of one more cell."""
    return label(np.pad(~free, 1, constant_values=True), connectivity=2)


def _large_islands(free: np.ndarray) -> list[Island]:
    """Return the islands that the circuit must go round, largest first."""
    islands = []
    for hole in regionprops(_label_holes(free))[1:]:  # the first is the outside
        row = hole.bbox[0] - 1
        column = hole.bbox[1] - 1 + int(hole.image[0].argmax())
        islands.append(Island(int(hole.image.sum()), np.hypot(*hole.image.shape), (row, column)))
    islands.sort(key=lambda island: -island.area)
    return [island for island in islands if island.area >= MIN_ISLAND_SHARE * islands[0].area]


def _join_islands(free: np.ndarray, islands: list[Island]) -> np.ndarray:
    """Return the region with thin walls between its islands, which close the short cuts."""
    holes = _label_holes(free)[1:-1, 1:-1]
    cost = np.where(holes, ISLAND_COST, 1)
    cost[holes == OUTSIDE_LABEL] = IMPASSABLE
    paths = MCP(cost, offsets=None, fully_connected=False)
    paths.find_costs([islands[0].first_cell])
    free = free.copy()
    for island in islands[1:]:
        rows, columns = np.transpose(paths.traceback(island.first_cell))
        free[rows, columns] = False
    return free


class _SearchGrid:
    """The map's walls at about SEARCH_RESOLUTION, and the searches that run on them."""

    def __init__(self, space: FreeSpace) -> None:
        self._space = space
        # How many of the map's cells lie along one of ours. The small term allows for rounding.
        self._scale = max(1, int(SEARCH_RESOLUTION / space.map.resolution + 1e-6))
        self.resolution = self._scale * space.map.resolution
        self._walls = space.solid.walls
        if self._scale > 1:
            self._walls = block_reduce(self._walls, self._scale, np.max)
        self._wall_surface = np.argwhere(self._walls & ~ndimage.minimum_filter(self._walls, 3))

    def rings(self, clearance: float) -> list[Region]:
        """Return the rings that are `clearance` m from the walls, the likeliest circuit first."""
        rings = []
        for region in self._enclosed_regions(clearance):
            diagonal = np.hypot(*region.free.shape)
            if diagonal * self.resolution <= MIN_RING_DIAGONAL:
                continue
            islands = _large_islands(region.free)
            if islands and islands[0].diagonal >= MIN_INFIELD_SPAN * diagonal:
                rings.append(region._replace(infield_area=islands[0].area))
        if not rings:
            return []
        rings.sort(key=lambda ring: -ring.infield_area)
        least_infield = MIN_INFIELD_SHARE * rings[0].infield_area
        rings = [ring for ring in rings if ring.infield_area >= least_infield]
        # A track inside a larger room leaves a second ring around its outside. That goes last.
        return sorted(rings, key=lambda ring: any(ring.surrounds(other) for other in rings))

    def path_round(self, ring: Region) -> np.ndarray:
        """Return (count, 2) positions along a ring's middle, round all of its large islands."""
        islands = _large_islands(ring.free)
        free = _join_islands(ring.free, islands) if len(islands) > 1 else ring.free
        cells = skeleton.skeleton_cells(free)
        points = self._to_world(cells, ring)
        # The path is short, but takes the wider gap where there is a choice.
        cost = 1 + self._space.wall_distance(points).clip(MIN_WALL_DISTANCE) ** -2
        return points[skeleton.cheapest_cycle(cells, cost, islands[0].first_cell)]

    def describe_dead_ends(self, clearance: float) -> str:
        """Return a sentence that says where the free space ends, for a map that has no ring."""
        regions = self._enclosed_regions(clearance)
        if not regions:
            return "No space that the car fits in is enclosed by walls"
        largest = max(regions, key=lambda region: region.free.sum())
        ends = skeleton.far_ends(skeleton.skeleton_cells(largest.free))
        one_end, other_end = self._to_world(ends, largest)
        return (
            f"The largest enclosed space ends at {format_point(one_end)} "
            f"and at {format_point(other_end)}"
        )

    def _to_world(self, cells: np.ndarray, region: Region) -> np.ndarray:
        """Convert rows and columns within a region's box to the x and y of those cells' centres."""
        return self._space.map.to_world((cells + region.box[:2] + 0.5) * self._scale)

    def _free_cells(self, clearance: float) -> np.ndarray:
        """Return a mask of the cells that are more than `clearance` m from every wall."""
        # A disc is stamped on each cell of the walls' surface. That takes time in proportion to
        # the walls' length, where a distance transform would take it in proportion to the area.
        reach = int(clearance / self.resolution)
        free = np.pad(~self._walls, reach)
        for shift in np.argwhere(np.ones((2 * reach + 1, 2 * reach + 1))):
            in_disc = np.hypot(*(shift - reach)) * self.resolution <= clearance
            if in_disc:
                rows, columns = (self._wall_surface + shift).T
                free[rows, columns] = False
        height, width = self._walls.shape
        return free[reach : reach + height, reach : reach + width]

    def _enclosed_regions(self, clearance: float) -> list[Region]:
        """Return the regions that are `clearance` m from the walls, except for the outside."""
        labels = label(self._free_cells(clearance), connectivity=1)
        image_edge = np.concatenate([labels[0], labels[-1], labels[:, 0], labels[:, -1]])
        regions = []
        for part in regionprops(labels):
            is_enclosed = np.mean(image_edge == part.label) < MAX_EDGE_SHARE
            if is_enclosed and min(part.image.shape) >= MIN_REGION_CELLS:
                regions.append(Region(part.image, part.bbox))
        return regions


def too_narrow_error(points: np.ndarray, wall_distance: np.ndarray, clearance: float) -> InputError:
    """Return the error that names the narrowest place on a path, given each point's room."""
    narrowest = points[wall_distance.argmin()]
    room = max(wall_distance.min(), 0)
    return InputError(
        f"the gap at {format_point(narrowest)} is too narrow: it leaves {room:.2f} m to the walls, "
        f"and the clearance is {clearance:.2f} m. Mend the map there, or lower --clearance"
    )


def _rings_with_holes_closed(grid: _SearchGrid, clearance: float, notes: list[str]) -> list[Region]:
    """Look for rings with thicker walls, which close the holes in an outer wall."""
    for factor in WIDER_CLEARANCES:
        rings = grid.rings(factor * clearance)
        if rings:
            notes.append(f"Openings narrower than {2 * factor * clearance:.1f} m count as closed.")
            return rings
    return []


def find_circuit(space: FreeSpace, clearance: float, notes: list[str]) -> np.ndarray:
    """Return (count, 2) points along the middle of the circuit, in either direction.

    Whatever had to be guessed is appended to `notes`, as sentences for the user.

    Raises:
        InputError: If the map has no loop, or the loop has a gap that is too narrow.
    """
    grid = _SearchGrid(space)
    rings = grid.rings(clearance) or _rings_with_holes_closed(grid, clearance, notes)

    # If thinner walls reveal a far larger ring, that is the circuit, and a gap in it is too narrow.
    infield_area = rings[0].infield_area if rings else 0
    for share in NARROWER_CLEARANCES:
        narrow_rings = grid.rings(share * clearance)
        if narrow_rings and MIN_INFIELD_SHARE * narrow_rings[0].infield_area > infield_area:
            # The grid's cells may close a gap that just fits. The optimiser measures it exactly.
            rings = grid.rings(max(0, clearance - grid.resolution))
            if rings and rings[0].infield_area >= MIN_INFIELD_SHARE * narrow_rings[0].infield_area:
                infield_area = rings[0].infield_area
                continue
            points = grid.path_round(narrow_rings[0])
            raise too_narrow_error(points, space.wall_distance(points), clearance)
    if not rings:
        raise InputError(
            f"the map has no loop. {grid.describe_dead_ends(clearance)}. Open the track where it "
            "is blocked, close any hole in its walls, or give a --centreline"
        )

    if len(rings) > 1:
        notes.append(f"The map has {len(rings)} separate loops. --centreline chooses another.")
    island_count = len(_large_islands(rings[0].free))
    if island_count > 1:
        notes.append(
            f"The loop goes round {island_count} islands. --centreline chooses another way."
        )
    points = curve.resample(grid.path_round(rings[0]), SEARCH_RESOLUTION)
    deviation = SMOOTHING_LENGTH / SEARCH_RESOLUTION
    return ndimage.gaussian_filter1d(points, deviation, axis=0, mode="wrap")
