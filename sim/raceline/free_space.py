"""Where on a map the car may be, and how far each place is from a wall.

A map from SLAM has two kinds of noise, and both are removed here. A speck is a small, lone group
of occupied cells. A streak is a thin strip of unknown cells, left between a lidar's beams.

Some 2-D vectors are held as complex numbers, x + iy, so that a product with exp(i a) turns by a.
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
MAX_STREAK_WIDTH = 0.15  # m: a wider strip of unknown cells is not noise


def _find_specks(grid: OccupancyMap, max_area: float) -> np.ndarray:
    """Return a mask of the occupied cells whose group covers at most `max_area` m^2."""
    window = 2 * max(1, round(GROUPING_RADIUS / grid.resolution)) + 1
    group_of_cell = label(ndimage.maximum_filter(grid.walls, window))[grid.walls]
    group_area = np.bincount(group_of_cell)[group_of_cell] * grid.resolution**2
    specks = np.zeros_like(grid.walls)
    specks[grid.walls] = group_area <= max_area * AREA_TOLERANCE
    return specks


def _unknown_areas(grid: OccupancyMap) -> np.ndarray:
    """Return a mask of the unknown cells that are not streaks, by a morphological opening."""
    if not grid.unknown.any():
        return grid.unknown
    window = 2 * max(1, round(MAX_STREAK_WIDTH / 2 / grid.resolution - 0.5)) + 1
    return ndimage.maximum_filter(ndimage.minimum_filter(grid.unknown, window), window)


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
        solid: That map with its unknown areas as walls too. The car keeps clear of these walls.
        specks: The (count, 2) positions of the occupied cells that were taken for noise.
        streaks: The (count, 2) positions of the unknown cells that were taken for free.

    Raises:
        InputError: If the map has no walls, or no free cells.
    """

    def __init__(self, grid: OccupancyMap, speck_area: float = DEFAULT_SPECK_AREA) -> None:
        specks = _find_specks(grid, speck_area)
        unknown_areas = _unknown_areas(grid)
        self.map = replace(grid, walls=grid.walls & ~specks)
        self.solid = replace(grid, walls=self.map.walls | unknown_areas)
        self.specks = self.to_world(np.argwhere(specks) + 0.5)
        self.streaks = self.to_world(np.argwhere(grid.unknown & ~unknown_areas) + 0.5)
        if self.solid.walls.all() or not self.solid.walls.any():
            missing = "free cells" if self.solid.walls.any() else "walls"
            raise InputError(f"the map has no {missing}. Check its thresholds and `negate`")
        corners = self.to_world(_boundary_corners(self.solid.walls))
        self._wall_corners = cKDTree(corners, compact_nodes=False)

    def to_world(self, cells: np.ndarray) -> np.ndarray:
        """Convert (..., 2) rows and columns, counted from the map's corner, to x and y in m."""
        x, y, yaw = self.map.origin
        offsets = (cells[..., 1] + 1j * cells[..., 0]) * self.map.resolution * np.exp(1j * yaw)
        return np.stack([x + offsets.real, y + offsets.imag], axis=-1)

    def wall_distance(self, points: np.ndarray) -> np.ndarray:
        """Return the distance from (..., 2) points to the nearest wall in m, negative inside it."""
        distances, _ = self._wall_corners.query(points)
        return distances * np.where(self.solid.blocked(points), -1, 1)


def format_point(point: np.ndarray) -> str:
    """Return a position as messages give it."""
    return f"x = {point[0]:.1f}, y = {point[1]:.1f} m"
