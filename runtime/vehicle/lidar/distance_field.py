"""The map as a signed distance to its walls, and the alignment of a scan with those walls.

Points in the plane are complex numbers, x + iy, in metres.
"""

import cmath
import math

import numpy as np
from scipy import ndimage

from ..car import Car
from ..track.borders import MAX_WALL_DISTANCE
from ..track.line import Line
from ..track.ros_map import OccupancyMap

AROUND = MAX_WALL_DISTANCE + 1.0  # m round the line: the rest of the map is left out
MOST_CELLS = 16_000_000  # a larger map is coarsened
FITTED = 128  # returns, about, that align a scan
WALL_NOISE = 0.04  # m between a wall and the map's, as a standard deviation
ROUNDS = (1.0, 0.3, 0.0)  # of the fit: the share of the yaw's noise that each still expects
SETTLED = 0.002  # rad: after a smaller turn than this, the fit is done


class Field:
    """A grid over the part of the map that is near the line.

    Attributes:
        resolution: The side of a cell, in metres.
        distance: Each cell's distance to the nearest wall in metres, negative inside a wall. It is
            a flat array, and `cells` gives the indices of points in it.
        normal: The gradient of that distance at each cell, which points away from the wall.
    """

    def __init__(self, grid: OccupancyMap, line: Line, car: Car) -> None:
        corner = complex(*grid.origin[:2])
        turn = cmath.exp(1j * grid.origin[2])
        cells = (line.points @ np.array([1, 1j]) - corner) / turn / grid.resolution
        at = np.array([cells.imag, cells.real])
        spare = AROUND / grid.resolution
        low = (at.min(1) - spare).clip(0).astype(int)
        high = (at.max(1) + spare).astype(int)
        walls = grid.walls[low[0] : high[0], low[1] : high[1]]
        factor = math.ceil(math.sqrt(walls.size / MOST_CELLS))
        for axis in (0, 1) if factor > 1 else ():
            walls = np.logical_or.reduceat(walls, np.arange(0, walls.shape[axis], factor), axis)
        walls = np.pad(walls, 1, constant_values=True)
        self.resolution = grid.resolution * factor
        self._origin = corner + turn * (complex(*low[::-1]) * grid.resolution)
        self._origin -= turn * self.resolution * (1 + 1j)
        self._scale = 1 / (turn * self.resolution)
        self._shape = walls.shape

        # What lies behind a thin wall counts as wall, so that the distance has one sign there.
        rooms = ndimage.label(~walls)[0]
        driven = np.unique(rooms.take(self.cells(line.points @ np.array([1, 1j]))))
        free = np.isin(rooms, driven[driven > 0])
        distance = ndimage.distance_transform_edt(free).astype(np.float32)
        distance -= ndimage.distance_transform_edt(~free) + np.where(free, 0.5, -0.5)
        up, right = np.gradient(ndimage.gaussian_filter(distance, 1.5))
        self.distance = (distance * self.resolution).ravel()  # m, negative in a wall
        self.normal = ((right + 1j * up) * turn).astype(np.complex64).ravel()  # away from it
        self._yaw_noise = car.yaw_noise
        # The fourth unknown is how much thicker the walls are than the map's.
        spreads = car.position_noise, car.position_noise, car.yaw_noise, WALL_NOISE
        self._prior = np.diag(1 / np.array(spreads) ** 2)

    def cells(self, places: np.ndarray) -> np.ndarray:
        local = (places - self._origin) * self._scale
        rows_and_columns = local.imag.astype(np.intp), local.real.astype(np.intp)
        return np.ravel_multi_index(rows_and_columns, self._shape, mode="clip")

    def align(self, rays: np.ndarray, place: complex, yaw: float) -> tuple[complex, float]:
        """The pose near the given one from which `rays`, in the scanner's frame, end on walls."""
        rays = rays[:: max(len(rays) // FITTED, 1)]
        lengths = abs(rays)
        change = np.zeros(4)
        slopes = np.full((4, len(rays)), -1.0)
        for share in ROUNDS:
            x, y, turn, thicker = change.tolist()
            turned = rays * cmath.exp(1j * (yaw + turn))
            cells = self.cells(turned + (place + complex(x, y)))
            miss = self.distance.take(cells) - thicker
            normal = self.normal.take(cells)
            slopes[0] = normal.real
            slopes[1] = normal.imag
            slopes[2] = (normal * turned.conj()).imag
            # Geman-McClure weights: returns from an obstacle hardly pull. A far return stands
            # for more wall than a near one.
            variance = (2 * (WALL_NOISE + share * self._yaw_noise * lengths)) ** 2
            weighted = slopes * (lengths * variance / (variance + miss * miss) ** 2)
            step = np.linalg.solve(
                weighted @ slopes.T + self._prior, weighted @ miss + self._prior @ change
            )
            change -= step
            if abs(step[2]) < SETTLED:
                break
        x, y, turn, _ = change.tolist()
        return place + complex(x, y), yaw + turn
