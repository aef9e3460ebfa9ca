"""Where on a map the car may be, and how far each place is from a wall.

A map from SLAM has two kinds of noise, and both are removed here. A speck is a small, lone group
of occupied cells. A streak is made of unknown cells that the map's reader takes for floor.
"""

from dataclasses import replace

import numpy as np
from scipy import ndimage
from scipy.spatial import cKDTree
from skimage.measure import label

from runtime import InputError
from runtime.vehicle.track.ros_map import OccupancyMap

DEFAULT_SPECK_AREA = 0.01  # m^2: four cells of the usual size
AREA_TOLERANCE = 1.001  # a factor, so that rounding does not keep a speck of exactly that area
GROUPING_RADIUS = 0.1  # m: cells within twice this of each other are one group, like a dotted wall


def _find_specks(grid: OccupancyMap, max_area: float) -> np.ndarray:
    """Return a mask of the occupied cells whose group covers at most `max_area` m^2."""
    window = 2 * max(1, round(GROUPING_RADIUS / grid.resolution)) + 1
    group_of_cell = label(ndimage.maximum_filter(grid.walls, window))[grid.walls]
    group_area = np.bincount(group_of_cell)[group_of_cell] * grid.resolution**2
    specks = np.zeros_like(grid.walls)
    specks[grid.walls] = group_area <= max_area * AREA_TOLERANCE
    return specks


def _boundary_corners(walls: np.ndarray) -> np.ndarray:
    """Return the row and column of each corner at which a free cell meets a wall's.

    The image's edge is a wall too.
    """
    cells = np.pad(walls, 1, constant_values=True)
    # Four cells meet at each corner. Compare one of them with the other three.
    first = cells[1:, 1:]
    mixed = (first != cells[:-1, 1:]) | (first != cells[1:, :-1]) | (first != cells[:-1, :-1])
    return np.argwhere(mixed)


class FreeSpace:
    """A map without its noise, which can say how far any point is from a wall.

    Args:
        grid: The user's map.
        speck_area: The area of the largest lone group of occupied cells that is noise, in m^2.

    Attributes:
        map: The user's map without its specks.
        solid: That map with its unknown areas and doubtful strips as walls too. The car keeps clear
            of these walls.
        specks: The (count, 2) positions of the occupied cells that were taken for noise.
        doubtful: The (count, 2) positions of the unknown cells that may be walls or floor.
        streaks: The (count, 2) positions of the unknown cells that were taken for free.

    Raises:
        InputError: If the map has no walls, or no free cells.
    """

    def __init__(self, grid: OccupancyMap, speck_area: float = DEFAULT_SPECK_AREA) -> None:
        grid = grid.with_faded_walls()
        assert grid.kinds is not None
        specks = _find_specks(grid, speck_area)
        self.map = replace(grid, walls=grid.walls & ~specks)
        self.solid = self.map.solid()
        self.specks = grid.to_world(np.argwhere(specks) + 0.5)
        self.doubtful = grid.to_world(np.argwhere(grid.kinds.doubtful) + 0.5)
        self.streaks = grid.to_world(np.argwhere(grid.unknown & ~self.solid.walls) + 0.5)
        if self.solid.walls.all() or not self.solid.walls.any():
            missing = "free cells" if self.solid.walls.any() else "walls"
            raise InputError(
                " ".join(
                    [f"the map has no {missing}. Check its thresholds and `negate`.", *grid.notes]
                )
            )
        corners = grid.to_world(_boundary_corners(self.solid.walls))
        self._wall_corners = cKDTree(corners, compact_nodes=False)

    def without_doubtful_strips(self) -> "FreeSpace":
        """Return the space that there would be if every doubtful strip were floor."""
        assert self.map.kinds is not None
        kinds = self.map.kinds._replace(doubtful=np.zeros_like(self.map.walls))
        return FreeSpace(replace(self.map, kinds=kinds), speck_area=0)

    def wall_distance(self, points: np.ndarray) -> np.ndarray:
        """Return the distance from (..., 2) points to the nearest wall in m, negative inside it."""
        distances, _ = self._wall_corners.query(points)
        return distances * np.where(self.solid.blocked(points), -1, 1)
