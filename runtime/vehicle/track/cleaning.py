"""Choose the points that make one pass along a path, and tell a lap from an open path."""

import math

import numpy as np
from scipy.spatial import cKDTree

MIN_STEP = 0.03  # m: closer points are duplicates, or the jitter of a standing car
MAX_JUMP = 0.8  # m: a localiser's jump, which the path then retraces
SAME_LINE = 1.0  # m: two laps of one log lie this close


def distances(points: np.ndarray) -> np.ndarray:
    return np.concatenate([[0], np.cumsum(np.hypot(*np.diff(points, axis=0).T))])


def _spaced(points: np.ndarray, rows: np.ndarray) -> np.ndarray:
    listed = points[rows].tolist()
    kept, last = [0], listed[0]
    for index, point in enumerate(listed):
        if math.dist(point, last) >= MIN_STEP:
            kept.append(index)
            last = point
    return rows[kept]


def forward_rows(points: np.ndarray) -> np.ndarray:
    """The rows that are left without duplicates, spikes and stretches that double back."""
    rows = _spaced(points, np.arange(len(points)))
    for _ in range(100):
        moves = np.diff(points[rows], axis=0)
        steps = np.hypot(*moves.T)
        cosine = (moves[1:] * moves[:-1]).sum(1) / (steps[1:] * steps[:-1])
        shorter = np.minimum(steps[1:], steps[:-1])
        cusps = (cosine < -0.3) & (shorter < MAX_JUMP) | (cosine < -0.97)
        # One point far off the line turns the path twice more, on either side of it.
        bridge = np.hypot(*(moves[1:] + moves[:-1]).T)
        spikes = bridge < 0.5 * shorter
        cusps = spikes if spikes.any() else cusps
        if not cusps.any():
            break
        rows = _spaced(points, np.delete(rows, np.flatnonzero(cusps) + 1))
    # A localiser may also slide back over many small steps, with no cusp among them.
    kept = points[rows]
    onward = _directions(kept, distances(kept), 1.5 * MAX_JUMP)
    moves = np.diff(kept, axis=0)
    gains = (moves * (onward[1:] + onward[:-1])).sum(1) / 2
    progress = np.cumsum(np.where(np.hypot(*moves.T) < MAX_JUMP, gains, MAX_JUMP))
    return rows[np.append(True, progress >= np.maximum.accumulate(progress))]


def _directions(points: np.ndarray, along: np.ndarray, reach: float = 0.3) -> np.ndarray:
    """Unit vectors, over enough of the path to see past its jitter."""
    ends = [
        [np.interp(along + shift, along, axis) for axis in points.T] for shift in (reach, -reach)
    ]
    moves = np.subtract(ends[0], ends[1]).T
    return moves / np.maximum(np.hypot(*moves.T), 1e-9)[:, None]


def _overlap(points: np.ndarray, along: np.ndarray, near: float) -> tuple[int, int] | None:
    """Rows (first, again) where a path that runs over its own start meets it best."""
    heading = _directions(points, along)
    for probe in np.unique(
        np.searchsorted(along[:-1], [0, 2, 5, 10])
    ):  # a log may start in the pit
        gap = np.hypot(*(points - points[probe]).T)
        left = np.maximum.accumulate((gap > 1.2 * near) & (along > along[probe]))
        ahead = (points - points[probe]) @ heading[probe] > -1e-6
        returns = np.flatnonzero(left & ahead & (gap < near) & (heading @ heading[probe] > 0.7))
        if not len(returns):
            continue
        lap = returns[0]
        if np.mean(cKDTree(points[:lap]).query(points[lap:])[0] < near) < 0.8:
            continue
        window = min(10.0, (along[lap] - along[probe]) / 3)
        start = points[probe : np.searchsorted(along, along[probe] + window) + 1]
        gaps, rows = cKDTree(start).query(points[lap : np.searchsorted(along, along[lap] + window)])
        best = int(np.argmin(gaps.round(3)))
        return int(probe + rows[best]), int(lap + best)
    return None


def one_lap(points: np.ndarray) -> tuple[np.ndarray, bool]:
    """The rows of one pass, and whether they close."""
    along, rows = distances(points), np.arange(len(points))
    steps = np.diff(along)
    if len(points) < 4:
        return rows, False
    seam = _overlap(points, along, SAME_LINE)
    if seam is None and math.dist(points[0], points[-1]) < MIN_STEP:
        seam = 0, len(points) - 1
    if seam:
        first, again = seam
        # Leave room to cross smoothly from the second lap's line to the first's.
        room = 3 * math.dist(points[first], points[again])
        rows = rows[first : max(first + 3, min(again, np.searchsorted(along, along[again] - room)))]
        return np.roll(rows, -np.argmin(np.hypot(*(points[rows] - points[0]).T))), True
    gap = points[0] - points[-1]
    size, heading = math.hypot(*gap), _directions(points, along)
    reach = max(1.5 * np.percentile(steps, 90), min(1.5, 0.05 * along[-1]))
    onward = min(gap @ heading[-1], gap @ heading[0]) > -0.1 * size - MIN_STEP
    return rows, bool(size <= reach and size < 0.4 * along[-1] and onward)
