"""Remember obstacles from one list to the next, since detectors lose them for a moment.

Places and velocities are complex numbers, x + iy, in the map's frame.
"""

import math
from collections import deque
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from scipy.spatial import cKDTree

from .obstacles import MOST_GIVEN

# A detector at 10 Hz that loses half of its lists is silent for longer after 1 list in 1,000.
MEMORY = 1.0  # s for which an obstacle is kept after it was last given
# A moving obstacle may be found this much of its travel away from where it was expected.
LIST_AGE = 0.1  # s of travel, as a caller may repeat a list until the next one is made
TURN_SHARE = 0.5  # of its travel while it was lost, as it may have turned or braked
STILL = 0.15  # m/s: any slower is a tracker's noise
# One list's velocity is noisier than that, so a slow one is believed only if its mean bears it out.
SURELY_MOVING = 0.5  # m/s: five deviations of a tracker with 0.1 m/s of noise
AVERAGING_TIME = 0.5  # s over which that mean is taken


class SidewaysSample(NamedTuple):
    """A moving obstacle's motion across the line at one time."""

    time: float  # s
    lateral: float  # m to the left of the line
    speed: float  # m/s to the left


@dataclass(slots=True)
class Obstacle:
    """A disc as it was last given, and what has been seen of it before."""

    place: complex
    radius: float
    velocity: complex
    seen_at: float  # s
    history: deque[SidewaysSample] = field(default_factory=deque)  # oldest first
    mean_velocity: complex = 0j  # of those that were given lately
    follow_until: float = -math.inf  # s: until then, the car stays behind it

    def inherit(self, old: "Obstacle") -> None:
        """Take over what is known of `old`, which is this obstacle in an earlier list."""
        self.history = old.history
        self.follow_until = old.follow_until
        weight = -math.expm1(-abs(self.seen_at - old.seen_at) / AVERAGING_TIME)
        self.mean_velocity = old.mean_velocity + weight * (self.velocity - old.mean_velocity)

    def expected_place(self, now: float) -> complex:
        return self.place + self.velocity * (now - self.seen_at)

    def could_be(self, new: "Obstacle") -> bool:
        """Return whether a newly given disc is near enough to be this one."""
        speed = max(abs(self.velocity), abs(new.velocity))
        travel_doubt = speed * (LIST_AGE + TURN_SHARE * (new.seen_at - self.seen_at))
        distance = abs(new.place - self.expected_place(new.seen_at))
        return distance <= max(self.radius, new.radius) + travel_doubt


class ObstacleMemory:
    """The obstacles of the latest list, and those that it lacks but a recent one had."""

    def __init__(self) -> None:
        self.obstacles: list[Obstacle] = []

    def update(self, discs: np.ndarray, now: float) -> None:
        """Take in a list of (count, 5) finite discs. Each replaces at most one known obstacle."""
        known = [old for old in self.obstacles if now - old.seen_at < MEMORY]
        given = [
            Obstacle(complex(x, y), radius, complex(x_speed, y_speed), now)
            for x, y, radius, x_speed, y_speed in discs.tolist()
        ]
        replaced = set()
        if known and given:
            expected = np.array([old.expected_place(now) for old in known])
            _, nearest = cKDTree(expected.view(float).reshape(-1, 2)).query(discs[:, :2])
            for new, index in zip(given, nearest.tolist(), strict=True):
                if index not in replaced and known[index].could_be(new):
                    new.inherit(known[index])
                    replaced.add(index)
        for new in given:
            if abs(new.velocity) < SURELY_MOVING and abs(new.mean_velocity) < STILL:
                new.velocity = 0j
        missing = [old for index, old in enumerate(known) if index not in replaced]
        self.obstacles = given + missing[:MOST_GIVEN]
