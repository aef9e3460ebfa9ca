"""Choose the points that make one pass along a path, and tell a lap from an open path."""

import math
from collections.abc import Iterator

import numpy as np
from scipy.spatial import cKDTree

MIN_STEP = 0.03  # m: closer points are duplicates, or the jitter of a standing car
MAX_JUMP = 0.8  # m: a localiser's jump, which the path then retraces
SAME_LINE = 1.0  # m: two laps of one log lie this close
SAME_LANE = 0.25  # m: passes that keep further apart may be two lanes of one circuit
REVERSAL = -0.9  # the cosine of a turn on the spot that is no corner


def distances(points: np.ndarray) -> np.ndarray:
    return np.concatenate([[0], np.cumsum(np.hypot(*np.diff(points, axis=0).T))])


def spaced(points: np.ndarray, rows: np.ndarray) -> np.ndarray:
    listed = points[rows].tolist()
    kept = [0]
    last = listed[0]
    for index, point in enumerate(listed):
        if math.dist(point, last) >= MIN_STEP:
            kept.append(index)
            last = point
    return rows[kept]


def first_cusp(points: np.ndarray) -> int | None:
    """The row at which the path turns back, for further than a localiser jumps."""
    rows = spaced(points, np.arange(len(points)))
    if len(rows) < 3:
        return None
    moves = np.diff(points[rows], axis=0)
    steps = np.hypot(*moves.T)
    shorter = np.minimum(steps[1:], steps[:-1])
    strays = (np.hypot(*(moves[1:] + moves[:-1]).T) < shorter / 2) & (
        shorter > 2 * np.median(steps)
    )
    rows = np.delete(rows, np.flatnonzero(strays) + 1)
    kept = points[rows]
    along = distances(points[rows])

    def chord(reach: float) -> np.ndarray:
        return np.column_stack([np.interp(along + reach, along, axis) for axis in kept.T]) - kept

    before = chord(-SAME_LANE)
    after = chord(SAME_LANE)
    cosine = -(before * after).sum(1) / (np.hypot(*before.T) * np.hypot(*after.T)).clip(1e-12)
    legs = np.minimum(*(np.hypot(*chord(side * 1.1 * MAX_JUMP).T) for side in (-1, 1)))
    cusps = np.flatnonzero((cosine < REVERSAL) & (legs > MAX_JUMP))
    if not len(cusps):
        return None
    cusps = cusps[along[cusps] < along[cusps[0]] + SAME_LANE]
    return int(rows[cusps[cosine[cusps].argmin()]])


def forward_rows(points: np.ndarray) -> np.ndarray:
    """The rows that are left without duplicates, spikes and stretches that double back."""
    rows = spaced(points, np.arange(len(points)))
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
        rows = spaced(points, np.delete(rows, np.flatnonzero(cusps) + 1))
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


def _gaps(points: np.ndarray, along: np.ndarray, lap: int) -> np.ndarray:
    """How far the path after row `lap` is from where it ran the same way before."""
    even = np.linspace(0, along[-1], min(50_000, math.ceil(along[-1] / 0.05)))
    dense = np.column_stack([np.interp(even, along, axis) for axis in points.T])
    keys = np.hstack([dense, _directions(dense, even) * SAME_LINE])
    split = int(np.searchsorted(even, along[lap]).clip(1, len(even) - 1))
    nearest = cKDTree(keys[:split]).query(keys[split:])[1]
    same_way = (keys[split:, 2:] * keys[nearest, 2:]).sum(1) > 0
    return np.where(same_way, np.hypot(*(dense[split:] - dense[nearest]).T), 2 * SAME_LINE)


def _returns(points: np.ndarray, along: np.ndarray) -> Iterator[tuple[int, int]]:
    """Rows (early, later) where the path passes beside its start again, heading the same way."""
    heading = _directions(points, along)
    # A log may start in the pit.
    for probe in np.unique(np.searchsorted(along[:-1], [0, 2, 5, 10])).tolist():
        gap = np.hypot(*(points - points[probe]).T)
        left = np.maximum.accumulate((gap > 1.2 * SAME_LINE) & (along > along[probe]))
        ahead = (points - points[probe]) @ heading[probe] > -1e-6
        beside = left & ahead & (gap < SAME_LINE) & (heading @ heading[probe] > 0.7)
        for lap in np.flatnonzero(beside[1:] & ~beside[:-1])[:6].tolist():
            yield probe, lap + 1


def _overlap(points: np.ndarray, along: np.ndarray, closes: bool) -> tuple[int, int] | None:
    """Rows (first, again) where a path that runs over its own start meets it best."""
    found = None
    for probe, lap in _returns(points, along):
        gaps = _gaps(points, along, lap)
        if np.mean(gaps < SAME_LINE) < 0.8:
            continue
        if np.percentile(gaps, 85) < SAME_LANE:
            found = probe, lap
            break
        # A lane beside the first is no second lap if the whole closes, or if the two never meet.
        apart = gaps.min() > SAME_LANE and along[-1] > 1.25 * along[lap]
        if not (found or closes or apart):
            found = probe, lap
    if found is None:
        return None
    probe, lap = found
    window = min(10.0, (along[lap] - along[probe]) / 3)
    start = points[probe : np.searchsorted(along, along[probe] + window) + 1]
    gaps, rows = cKDTree(start).query(points[lap : np.searchsorted(along, along[lap] + window)])
    best = int(np.argmin(gaps.round(3)))
    return int(probe + rows[best]), int(lap + best)


def _closes(points: np.ndarray, along: np.ndarray) -> bool:
    gap = points[0] - points[-1]
    size = math.hypot(*gap)
    heading = _directions(points, along)
    reach = max(1.5 * np.percentile(np.diff(along), 90), min(1.5, 0.05 * along[-1]))
    onward = min(gap @ heading[-1], gap @ heading[0]) > -0.1 * size - MIN_STEP
    return bool(size <= reach and size < 0.4 * along[-1] and onward)


def one_lap(points: np.ndarray) -> tuple[np.ndarray, bool]:
    """The rows of one pass, and whether they close."""
    along = distances(points)
    rows = np.arange(len(points))
    if len(points) < 4:
        return rows, False
    closes = _closes(points, along)
    seam = _overlap(points, along, closes)
    if seam is None and math.dist(points[0], points[-1]) < MIN_STEP:
        seam = 0, len(points) - 1
    if seam:
        first, again = seam
        # Leave room to cross smoothly from the second lap's line to the first's.
        room = 3 * math.dist(points[first], points[again])
        rows = rows[first : max(first + 3, min(again, np.searchsorted(along, along[again] - room)))]
        return np.roll(rows, -np.argmin(np.hypot(*(points[rows] - points[0]).T))), True
    return rows, closes
