"""Lead a given lap round whatever the map has in its way."""

import numpy as np
from scipy.ndimage import gaussian_filter1d

from . import curve
from .free_space import Ground

STEP, LANE, LANES = 0.1, 0.05, 30  # m along the lap, m across it, and lanes to each side
SHIFTS = np.arange(-2, 3)  # lanes per step
# Costs, against 1 for a step that is 1 m from the given lap.
TIGHT, BARRED, SWERVE = 1e3, 1e6, 0.1  # per m of missing clearance, in a wall, per lane squared


def cleared(ground: Ground, points: np.ndarray, clearance: float) -> np.ndarray:
    """The optimiser moves each point to the nearer side of a box, and neighbours may disagree."""
    if ground.room(points).min() >= clearance:
        return points
    points = curve.resampled(points, STEP)
    first = int(ground.room(points).argmax())
    points = np.roll(points, -first, 0)
    lanes = np.arange(2 * LANES + 1)
    offsets = (lanes - LANES) * LANE
    probes = points[:, None] + curve.normals(points)[:, None] * offsets[:, None]
    room = ground.room(probes)
    folded = curve.curvature(points)[:, None] * offsets > 1
    cost = offsets**2 + TIGHT * ((clearance - room).clip(0) + folded) + BARRED * (room < STEP)

    sources = (lanes + SHIFTS[:, None]).clip(0, 2 * LANES)
    total = np.where(lanes == LANES, 0, np.inf)
    before = np.zeros(cost.shape, int)
    for row in [*range(1, len(points)), 0]:
        options = total[sources] + SWERVE * SHIFTS[:, None] ** 2
        before[row], total = sources[options.argmin(0), lanes], options.min(0) + cost[row]
    lane = LANES
    for row in range(len(points), 0, -1):
        lane = before[row % len(points), lane]
        points[row - 1] = probes[row - 1, lane]
    return np.roll(gaussian_filter1d(points, 2, axis=0, mode="wrap"), first, 0)
