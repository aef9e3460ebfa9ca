"""A simulated planar lidar, at the car's centre of gravity.

Positions and directions are complex numbers here, x + 1j * y, so a rotation is a multiplication.
"""

import cmath
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from scipy.ndimage import distance_transform_edt

from runtime.vehicle.track.ros_map import OccupancyMap

from .scene import SENSOR_RANGE, Body

BEAM_COUNT = 1081  # as a Hokuyo UST-10LX has
FIELD_OF_VIEW = math.radians(270)  # likewise
RANGE_NOISE = 0.01  # m: the standard deviation of a range
# A beam advances by its cell's distance from the nearest wall, which is measured between centres.
STRIDE_MARGIN = 1.2  # cells less than that, since the beam may be anywhere in its cell
MIN_STRIDE = 0.3  # cells, so that a beam beside a wall still advances


class Scan(NamedTuple):
    """One sweep of the lidar, with the fields of a ROS LaserScan."""

    ranges: np.ndarray  # m for each beam, and infinite where it hit nothing
    angle_min: float  # rad from the car's heading to the first beam
    angle_increment: float  # rad from each beam to the next


# Gives a scan from a plant's state and the time.
ScanSource = Callable[[Sequence[float], float], Scan]


def _ranges_to_body(body: Body, position: complex, directions: np.ndarray) -> np.ndarray:
    """Return the distance along each beam to a rectangle, or infinity if the beam misses it.

    This is the slab method: a beam is in the rectangle while it is between both pairs of sides.
    """
    to_body_frame = cmath.exp(-1j * body.yaw)
    start = (position - complex(body.x, body.y)) * to_body_frame
    directions = directions * to_body_frame
    enters = np.zeros(len(directions))
    leaves = np.full(len(directions), np.inf)
    for offset, slope, size in (
        (start.real, directions.real, body.length),
        (start.imag, directions.imag, body.width),
    ):
        with np.errstate(divide="ignore", invalid="ignore"):  # a beam may be parallel to a side
            to_low_side = (-size / 2 - offset) / slope
            to_high_side = (size / 2 - offset) / slope
        enters = np.fmax(enters, np.fmin(to_low_side, to_high_side))
        leaves = np.fmin(leaves, np.fmax(to_low_side, to_high_side))
    return np.where(enters <= leaves, enters, np.inf)


class Scanner:
    """Casts beams at the walls of a map and at rectangles. `seed` is that of the ranges' noise."""

    def __init__(self, grid: OccupancyMap, seed: int = 0) -> None:
        self._grid = grid
        self._random = np.random.default_rng(seed)
        # A frame of wall, one cell thick, stops the beams that leave the map.
        walls = np.pad(grid.walls, 1, constant_values=True)
        wall_distance = distance_transform_edt(~walls)
        # How many cells a beam advances from each cell. It is 0 in a wall.
        self._strides = np.where(walls, 0, np.maximum(wall_distance - STRIDE_MARGIN, MIN_STRIDE))
        angles = np.linspace(-FIELD_OF_VIEW / 2, FIELD_OF_VIEW / 2, BEAM_COUNT)
        self._directions = np.exp(1j * angles)

    def scan(self, pose: Sequence[float], bodies: Sequence[Body]) -> Scan:
        """Return a noisy scan from a pose, or from a plant's state, which begins with one."""
        x, y, yaw = pose[:3]
        position = complex(x, y)
        directions = self._directions * cmath.exp(1j * yaw)
        ranges = self._ranges_to_walls(position, directions)
        for body in bodies:
            if math.dist(body.centre, (x, y)) < SENSOR_RANGE + body.length + body.width:
                ranges = np.minimum(ranges, _ranges_to_body(body, position, directions))
        ranges[ranges > SENSOR_RANGE] = np.inf
        ranges += RANGE_NOISE * self._random.normal(size=BEAM_COUNT)
        return Scan(ranges, -FIELD_OF_VIEW / 2, FIELD_OF_VIEW / (BEAM_COUNT - 1))

    def _ranges_to_walls(self, position: complex, directions: np.ndarray) -> np.ndarray:
        """March every beam until it is in a wall or out of range, and return how far it went."""
        grid = self._grid
        to_map_frame = cmath.exp(-1j * grid.origin[2])
        start = (position - complex(*grid.origin[:2])) * to_map_frame / grid.resolution
        start += 1 + 1j  # for the frame around the map
        directions = directions * to_map_frame
        max_cells = SENSOR_RANGE / grid.resolution
        travelled = np.zeros(BEAM_COUNT)  # in cells
        active = np.arange(BEAM_COUNT)
        while len(active):
            tips = start + directions[active] * travelled[active]
            cells = (tips.imag.astype(int), tips.real.astype(int))
            flat_cells = np.ravel_multi_index(cells, self._strides.shape, mode="clip")
            strides = self._strides.take(flat_cells)
            travelled[active] += strides
            active = active[(strides > 0) & (travelled[active] <= max_cells)]
        return travelled * grid.resolution
