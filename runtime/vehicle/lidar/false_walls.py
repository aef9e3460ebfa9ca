"""Catch a board that stands before a wall, and that the fit has taken for that wall.

In a bare corridor, such a board looks just like the wall seen by a localiser that lags, and the fit
moves the scanner ahead until the two meet. One scan cannot tell which is true. But the driver goes
by the localiser, so either way the car will hit what the scan shows, if that is on its line. Such
a fit is therefore rejected.
"""

import numpy as np
from scipy.spatial import cKDTree

from ..car import Car
from ..track.line import Line
from .distance_field import DistanceField

# The fit may lead the localiser by this much without doubt, as a small error and a late stamp do.
USUAL_LEAD = 0.1  # m
USUAL_LATENESS = 0.04  # s
USUAL_SPEED = 5.0  # m/s, until two scans give one
ON_A_WALL = 0.15  # m from one, within which a return counts as that wall
NEAR_A_WALL = 0.3  # m from one, within which a fit may have been drawn towards it
ROOM = 0.1  # m beside the car's body, within which a return is in its way


class FalseWallCheck:
    """Judges whether a fit has moved something that blocks the line onto a wall."""

    def __init__(self, field: DistanceField, line: Line, car: Car) -> None:
        self._field = field
        self._line = cKDTree(line.points)
        self._half_way = car.width / 2 + ROOM

    @staticmethod
    def is_doubtful(lead: float, speed: float | None) -> bool:
        """Return whether a fit is unusually far ahead of the localiser."""
        return lead > USUAL_LEAD + USUAL_LATENESS * (USUAL_SPEED if speed is None else speed)

    def hides_an_obstacle(self, points: np.ndarray, lead: complex) -> bool:
        """Return whether any fitted return is a wall, but without the lead would block the line."""
        is_wall = self._field.distances(points) < NEAR_A_WALL
        unled = points[is_wall] - lead
        unled = unled[self._field.distances(unled) >= ON_A_WALL]
        coordinates = unled.view(float).reshape(-1, 2)
        distances, _ = self._line.query(coordinates, distance_upper_bound=self._half_way)
        return bool(np.isfinite(distances).any())
