"""The obstacles of the faults benchmark, and how a drive among them is judged."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from scipy.spatial import cKDTree

from runtime.vehicle import Car
from runtime.vehicle.track.line import Line

from ..vehicle.lap import Lap
from ..vehicle.plant import SPEED
from ..vehicle.scene import BOX_SIDE_RANGE, MAX_BOX_OFFSET, Blinking, Body, Opponent, Scene

CLEAR_ENDS = 6.0  # m after the start and before the finish that have no box
OPPONENT_AHEAD = 6.0  # m along the line at which the opponent starts
CORRIDOR_CELL = 1.0  # m along the line: longer than a rollout's step, so that none is skipped
# The share of each rollout that is left out of the corridor. A rollout starts at the car, so with
# its start the corridor would hold the car wherever it went.
ROLLOUT_START = 0.25


class Traffic(NamedTuple):
    """What is on the track. By default there is nothing."""

    boxes: int = 0  # near the line, each in a stretch of its own
    empty_share: float = 0.0  # of the detector's lists
    opponent_share: float = 0.0  # of the planned speeds. At 0 there is no opponent
    opponent_offset: Callable[[float], float] | None = None  # as for `Opponent`

    def scene(self, line: Line, car: Car, seed: int) -> Scene:
        """Lay this traffic out along a driver's planned line."""
        random = np.random.default_rng([seed, 3])
        boxes = []
        for index in range(self.boxes):
            share = (index + random.uniform(0.25, 0.75)) / self.boxes
            progress = CLEAR_ENDS + share * (line.length - 2 * CLEAR_ENDS)
            row = round(progress / line.spacing) % len(line.points)
            offset = random.uniform(-MAX_BOX_OFFSET, MAX_BOX_OFFSET)
            side = random.uniform(*BOX_SIDE_RANGE)
            x, y = (line.points[row] + offset * line.normals[row]).tolist()
            boxes.append(Body(x, y, line.heading[row], side, side))
        opponent = None
        if self.opponent_share:
            share = self.opponent_share
            opponent = Opponent(line, car, share, OPPONENT_AHEAD, self.opponent_offset)
        blinking = Blinking(self.empty_share, seed=seed) if self.empty_share else None
        return Scene(boxes, opponent, blinking)


def corridor_widths(line: Line, lap: Lap) -> np.ndarray:
    """Return how far from the line passing had asked the car to go, at each of the lap's states.

    That is the furthest that a chosen rollout went at that place, on the side where the car is.
    The lap must have been driven with `record_paths`.
    """
    paths = [view.path for view in lap.obstacle_views if view.path is not None]
    if not paths:
        return np.zeros(len(lap.states))
    tree = cKDTree(line.points)

    def cells_and_offsets(points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        _, rows = tree.query(points)
        offsets = ((points - line.points[rows]) * line.normals[rows]).sum(1)
        return (rows * line.spacing / CORRIDOR_CELL).astype(int), offsets

    asked = np.vstack([path[round(ROLLOUT_START * len(path)) :] for path in paths])
    cells, offsets = cells_and_offsets(asked[np.isfinite(asked).all(1)])
    left = np.zeros(math.ceil(line.length / CORRIDOR_CELL) + 1)
    right = np.zeros_like(left)
    np.maximum.at(left, cells, offsets)
    np.maximum.at(right, cells, -offsets)
    cells, offsets = cells_and_offsets(lap.states[:, :2])
    return np.where(offsets > 0, left[cells], right[cells])


def is_struck_from_behind(scene: Scene, car: Car, state: Sequence[float], now: float) -> bool:
    """Return whether a contact at this state is the opponent running into the back of the car.

    The opponent reacts to nothing, so it does that to any car that slows down in front of it.
    """
    if scene.opponent is None:
        return False
    opponent = scene.opponent.at(now)
    dx = state[0] - opponent.x
    dy = state[1] - opponent.y
    lead = dx * math.cos(opponent.yaw) + dy * math.sin(opponent.yaw)
    is_in_reach = math.hypot(dx, dy) <= math.hypot(car.length, car.width)
    return is_in_reach and lead > car.length / 2 and opponent.speed > state[SPEED]
