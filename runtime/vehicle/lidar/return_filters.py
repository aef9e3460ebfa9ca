"""Recognise returns that show no obstacle: the car's own body, and veiling beams.

A beam that straddles an edge measures a range between the near surface and the far one. Such
veiling beams make a streak of returns in thin air, along the beam. Close to the scanner a beam is
wide, so a post or a cable on the car has a fringe of them that is many beams across.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy.ndimage import maximum_filter1d

from ..car import Car
from .beams import BeamLayout

# A surface that a beam meets at under 14° cannot be told from a veiling streak.
MAX_SURFACE_SLOPE = 4.0  # m of range for each m across the beams
RANGE_JITTER = 0.04  # m between neighbours on one surface: three deviations, with 1 cm of noise


@dataclass(frozen=True)
class BodyLimits:
    """What may be a part of the car. The scanner's place on the car is known only roughly.

    Behind the scanner, all that is within reach is the car, which never reverses. To the sides and
    in front, a part must also be narrow. In front, the reach ends at the nose.
    """

    reach: float = 0.75  # car lengths from the scanner
    front_angle: float = math.radians(45)  # either side of ahead, where the front ends
    rear_angle: float = math.radians(100)  # likewise, where the rear begins
    side_part_width: float = 0.2  # m: a box or a car alongside is wider
    front_part_width: float = 0.1  # m: anything wider in front is about to be hit
    part_gap: float = 0.1  # m between neighbouring returns that are of different parts
    fringe_angle: float = math.radians(8)  # to either side of a part
    # Further out, a fringe is steep enough to be found as veiling.
    fringe_range: float = 3.0  # m
    front_fringe_range: float = 1.2  # m: less, since hiding an obstacle here costs more


BODY = BodyLimits()


def is_veiling(ranges: np.ndarray, beams: np.ndarray, increment: float) -> np.ndarray:
    """Return whether each of the `beams` is far in range from both of its neighbours."""
    own = ranges.take(beams)
    max_step = RANGE_JITTER + MAX_SURFACE_SLOPE * abs(increment) * own
    step_before = abs(ranges.take(beams - 1, mode="wrap") - own)
    step_after = abs(ranges.take(beams + 1, mode="wrap") - own)
    return np.minimum(step_before, step_after) > max_step


class BodyFilter:
    """Finds the returns from the car's own body, in the scans of one layout of beams.

    It judges each scan alone, so it works from the first, and on a cable that swings.

    Attributes:
        inner_radius: Whatever is nearer than this is the car, in any direction.
    """

    def __init__(self, car: Car, layout: BeamLayout) -> None:
        self.inner_radius = car.width / 2
        self._directions = layout.directions
        self._is_in_front = layout.directions.real > math.cos(BODY.front_angle)
        is_behind = layout.directions.real < math.cos(BODY.rear_angle)
        nose = car.length / 2 - max(car.sensor_offset, 0)
        reach = BODY.reach * car.length
        self._reach = max(reach, self.inner_radius)
        self._sure_reach = np.where(is_behind, reach, self.inner_radius)
        self._part_reach = np.where(self._is_in_front, nose, np.where(is_behind, 0, reach))
        self._fringe_range = np.where(self._is_in_front, BODY.front_fringe_range, BODY.fringe_range)
        self._fringe_beams = round(BODY.fringe_angle / abs(layout.increment))
        self._increment = abs(layout.increment)
        self._edge_mode = "wrap" if layout.is_full_circle else "nearest"

    def beams_on_body(self, ranges: np.ndarray, beams: np.ndarray) -> np.ndarray:
        """Return whether each beam of a scan hit the body or its fringe. `beams` hit no wall."""
        is_within_reach = ranges < self._reach
        if not np.count_nonzero(is_within_reach):
            return is_within_reach
        is_part = (ranges > 0) & (ranges < self._sure_reach)
        near = beams[ranges.take(beams) < self._part_reach.take(beams)]
        if len(near):
            is_obstacle = np.zeros(len(ranges), bool)
            is_obstacle[beams] = True
            is_obstacle &= ~is_part
            for part in self._split(near, ranges):
                is_part[part] |= self._is_narrow(part, ranges, is_obstacle)
        in_fringe = maximum_filter1d(is_part, 2 * self._fringe_beams + 1, mode=self._edge_mode)
        return in_fringe & (ranges < self._fringe_range)

    def _split(self, beams: np.ndarray, ranges: np.ndarray) -> list[np.ndarray]:
        rays = self._directions.take(beams) * ranges.take(beams)
        return np.split(beams, (abs(np.diff(rays)) > BODY.part_gap).nonzero()[0] + 1)

    def _is_narrow(self, part: np.ndarray, ranges: np.ndarray, is_obstacle: np.ndarray) -> bool:
        """Return whether these near beams show a post or a cable, and not something's corner."""
        lengths = ranges.take(part)
        beyond_fringe = [part[0] - self._fringe_beams, part[-1] + self._fringe_beams]
        is_as_near = ranges.take(beyond_fringe, mode="wrap") < lengths.max() + 2 * BODY.part_gap
        if (is_as_near & is_obstacle.take(beyond_fringe, mode="wrap")).any():
            return False
        # Along the beams a part has its fringe, so only its width across them counts.
        width = len(part) * self._increment * lengths.min()
        is_in_front = self._is_in_front[part[len(part) // 2]]
        return bool(width <= (BODY.front_part_width if is_in_front else BODY.side_part_width))
