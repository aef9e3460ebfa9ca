"""The map as a signed distance to its walls."""

import cmath
import math

import numpy as np
from scipy import ndimage

from ..track.line import Line
from ..track.ros_map import OccupancyMap
from .beams import MAX_RANGE

MAX_CELLS = 16_000_000  # a larger map is coarsened
NORMAL_SMOOTHING = 1.5  # cells, so that a slanted wall's normal does not follow its staircase
OFF_THE_MAP = -100.0  # m: the distance given to points beyond the grid, which no wall explains


def _coarsen(walls: np.ndarray, factor: int) -> np.ndarray:
    """Merge each square of `factor` by `factor` cells into one, which is a wall if any was."""
    for axis in (0, 1):
        starts = np.arange(0, walls.shape[axis], factor)
        walls = np.logical_or.reduceat(walls, starts, axis)
    return walls


class DistanceField:
    """A grid over the part of the map that a scanner on the line can see.

    Attributes:
        resolution: The side of a cell.
        distance: Each cell's distance to the nearest wall, negative in and behind a wall. It is a
            flat array, and `cells` gives the indices of points in it.
        normal: The gradient of that distance at each cell, which points away from the wall.
    """

    def __init__(self, grid: OccupancyMap, line: Line) -> None:
        map_corner = complex(*grid.origin[:2])
        map_rotation = cmath.exp(1j * grid.origin[2])
        line_points = line.points[:, 0] + 1j * line.points[:, 1]

        line_cells = (line_points - map_corner) / map_rotation / grid.resolution
        margin = MAX_RANGE / grid.resolution
        first_row = max(int(line_cells.imag.min() - margin), 0)
        first_column = max(int(line_cells.real.min() - margin), 0)
        end_row = int(line_cells.imag.max() + margin)
        end_column = int(line_cells.real.max() + margin)
        walls = grid.walls[first_row:end_row, first_column:end_column]

        factor = math.ceil(math.sqrt(walls.size / MAX_CELLS))
        if factor > 1:
            walls = _coarsen(walls, factor)
        self.resolution = grid.resolution * factor
        # The map's edge counts as a wall. A second frame takes the points that are beyond it.
        frame = 2
        walls = np.pad(walls, frame, constant_values=True)
        corner = complex(first_column, first_row) * grid.resolution
        corner -= complex(frame, frame) * self.resolution
        self._origin = map_corner + map_rotation * corner
        self._to_cells = 1 / (map_rotation * self.resolution)
        self._shape = walls.shape

        distance = self._signed_distance(walls, line_points)
        slope_up, slope_right = np.gradient(ndimage.gaussian_filter(distance, NORMAL_SMOOTHING))
        self.normal = ((slope_right + 1j * slope_up) * map_rotation).astype(np.complex64).ravel()
        distance *= self.resolution
        distance[[0, -1], :] = OFF_THE_MAP
        distance[:, [0, -1]] = OFF_THE_MAP
        self.distance = distance.ravel()

    def _signed_distance(self, walls: np.ndarray, line_points: np.ndarray) -> np.ndarray:
        """Return the distance, in cells, from each cell's centre to the nearest face of a wall."""
        # What lies behind a thin wall counts as wall, so that the distance has one sign there.
        rooms, _ = ndimage.label(~walls)
        driven_rooms = np.unique(rooms.take(self.cells(line_points)))
        is_free = np.isin(rooms, driven_rooms[driven_rooms > 0])
        distance = ndimage.distance_transform_edt(is_free).astype(np.float32)
        distance -= ndimage.distance_transform_edt(~is_free)
        # Those distances are between centres, and a face is half a cell from a centre.
        distance -= np.where(is_free, 0.5, -0.5)
        return distance

    def cells(self, points: np.ndarray) -> np.ndarray:
        """Return the index of each point's cell in `distance` and `normal`."""
        local = (points - self._origin) * self._to_cells
        rows = local.imag.astype(np.intp)
        columns = local.real.astype(np.intp)
        return np.ravel_multi_index((rows, columns), self._shape, mode="clip")

    def distances(self, points: np.ndarray) -> np.ndarray:
        """Return each point's distance to the nearest wall."""
        return self.distance.take(self.cells(points))
