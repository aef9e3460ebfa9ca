"""The exact distance along each of many beams to a map's walls, or to a rectangle.

Positions and directions are complex numbers here, x + 1j * y, so a rotation is a multiplication.
Each beam has an origin of its own, since a scanner moves while it sweeps.
"""

import cmath

import numpy as np
from scipy.ndimage import distance_transform_edt

from runtime.vehicle.track.ros_map import OccupancyMap

from .scene import Body

# A beam advances by its cell's distance from the nearest wall, which is measured between centres.
STRIDE_MARGIN = 1.2  # cells less than that, since the beam may be anywhere in its cell
MIN_STRIDE = 0.3  # cells, so that a beam beside a wall still advances


def ranges_to_body(body: Body, origins: np.ndarray | complex, directions: np.ndarray) -> np.ndarray:
    """Return the distance along each beam to a rectangle, or infinity if the beam misses it.

    This is the slab method: a beam is in the rectangle while it is between both pairs of sides.
    """
    to_body_frame = cmath.exp(-1j * body.yaw)
    starts = (origins - complex(body.x, body.y)) * to_body_frame
    directions = directions * to_body_frame
    enters = np.zeros(len(directions))
    leaves = np.full(len(directions), np.inf)
    for offset, slope, size in (
        (starts.real, directions.real, body.length),
        (starts.imag, directions.imag, body.width),
    ):
        with np.errstate(divide="ignore", invalid="ignore"):  # a beam may be parallel to a side
            to_low_side = (-size / 2 - offset) / slope
            to_high_side = (size / 2 - offset) / slope
        enters = np.fmax(enters, np.fmin(to_low_side, to_high_side))
        leaves = np.fmin(leaves, np.fmax(to_low_side, to_high_side))
    return np.where(enters <= leaves, enters, np.inf)


class WallCaster:
    """Casts beams at the walls of a map."""

    def __init__(self, grid: OccupancyMap) -> None:
        self._grid = grid
        # A frame of wall, one cell thick, stops the beams that leave the map.
        walls = np.pad(grid.walls, 1, constant_values=True)
        wall_distance = distance_transform_edt(~walls)
        # How many cells a beam advances from each cell. It is 0 in a wall.
        self._strides = np.where(walls, 0, np.maximum(wall_distance - STRIDE_MARGIN, MIN_STRIDE))

    def ranges(self, origins: np.ndarray, directions: np.ndarray, reach: float) -> np.ndarray:
        """March every beam until it is in a wall or beyond `reach`, and return how far it went."""
        grid = self._grid
        to_map_frame = cmath.exp(-1j * grid.origin[2])
        starts = (origins - complex(*grid.origin[:2])) * to_map_frame / grid.resolution
        starts += 1 + 1j  # for the frame around the map
        directions = directions * to_map_frame
        max_cells = reach / grid.resolution
        travelled = np.zeros(len(directions))  # in cells
        active = np.arange(len(directions))
        while len(active):
            tips = starts[active] + directions[active] * travelled[active]
            cells = (tips.imag.astype(int), tips.real.astype(int))
            flat_cells = np.ravel_multi_index(cells, self._strides.shape, mode="clip")
            strides = self._strides.take(flat_cells)
            travelled[active] += strides
            active = active[(strides > 0) & (travelled[active] <= max_cells)]
        return travelled * grid.resolution
