"""Lead the user's centreline round whatever the map has in its way.

The optimiser cannot do this itself: it moves each point to the nearer side of an obstacle, and
neighbouring points may disagree. So the track is divided into narrow lanes beside the centreline,
and dynamic programming finds the cheapest sequence of lanes round the lap.
"""

import numpy as np
from scipy.ndimage import gaussian_filter1d

from . import curve
from .free_space import FreeSpace

STEP_LENGTH = 0.1  # m along the lap between two choices of lane
LANE_WIDTH = 0.05  # m
LANES_PER_SIDE = 30
CENTRE_LANE = LANES_PER_SIDE  # the lanes are numbered from the right, starting at 0
LANES = np.arange(2 * LANES_PER_SIDE + 1)
LANE_CHANGES = np.arange(-2, 3)  # that are possible in one step
SMOOTHING_STEPS = 2  # the standard deviation of the filter that smooths the lane changes

# A step costs its squared distance from the centreline in m^2, plus these.
CLEARANCE_COST = 1e3  # m^2 per m of missing clearance
WALL_COST = 1e6  # within one step's length of a wall
LANE_CHANGE_COST = 0.1  # m^2, multiplied by the squared number of lanes changed


def avoid_obstacles(space: FreeSpace, points: np.ndarray, clearance: float) -> np.ndarray:
    """Return a closed curve near `points` that keeps `clearance` m from the walls where it can."""
    if space.wall_distance(points).min() >= clearance:
        return points
    points = curve.resample(points, STEP_LENGTH)
    # The search starts and ends on the centreline, so begin where that has the most room.
    start = int(space.wall_distance(points).argmax())
    points = np.roll(points, -start, 0)

    offsets = (LANES - CENTRE_LANE) * LANE_WIDTH
    lane_points = curve.offset_points(points, offsets)
    wall_distance = space.wall_distance(lane_points)
    missing_clearance = (clearance - wall_distance).clip(0)
    # Beyond a corner's centre a lane runs backwards, which costs like a metre of clearance.
    runs_backwards = curve.curvature(points)[:, None] * offsets > 1
    cost = offsets**2 + CLEARANCE_COST * (missing_clearance + runs_backwards)
    cost += WALL_COST * (wall_distance < STEP_LENGTH)

    detour = lane_points[np.arange(len(points)), _cheapest_lanes(cost)]
    detour = gaussian_filter1d(detour, SMOOTHING_STEPS, axis=0, mode="wrap")
    return np.roll(detour, start, 0)


def _cheapest_lanes(cost: np.ndarray) -> np.ndarray:
    """Return the lane at each step of the cheapest lap from the centre lane back to it.

    `cost` is (steps, lanes).
    """
    step_count = len(cost)
    # Both are by lane change, and then by the lane that it leads to.
    source_lanes = (LANES + LANE_CHANGES[:, None]).clip(0, LANES[-1])
    change_cost = LANE_CHANGE_COST * LANE_CHANGES[:, None] ** 2

    cost_so_far = np.where(LANES == CENTRE_LANE, 0, np.inf)
    previous_lane = np.zeros(cost.shape, int)
    for step in [*range(1, step_count), 0]:
        options = cost_so_far[source_lanes] + change_cost
        previous_lane[step] = source_lanes[options.argmin(0), LANES]
        cost_so_far = options.min(0) + cost[step]

    lanes = np.zeros(step_count, int)
    lane = CENTRE_LANE
    for step in reversed(range(step_count)):
        lane = previous_lane[(step + 1) % step_count, lane]
        lanes[step] = lane
    return lanes
