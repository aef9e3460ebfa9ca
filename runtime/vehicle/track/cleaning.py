"""Remove the flaws of a recorded path: duplicate points, outliers and the localiser's steps back.

Points are (count, 2) arrays in metres. The functions return row numbers rather than points, so that
the caller can select the same rows of the speeds and widths.
"""

import math

import numpy as np

from .polyline import arc_lengths, interpolate_points, norms, tangents

MIN_STEP = 0.03  # m: closer points are duplicates, or the jitter of a standing car
MAX_JUMP = 0.8  # m: the furthest that a localiser is taken to jump back along the path

# A spike is one point far off the path. Its neighbours are closer to each other than to it.
SPIKE_GAP_SHARE = 0.5  # their largest gap, as a share of the spike's shorter segment
LONG_SPIKE_STEPS = 2  # median segments: the search for reversals ignores spikes longer than this

# These are cosines of the angle by which the path turns at a point: -1 is straight back.
JUMP_COSINE = -0.3  # a sharper turn beside a segment under MAX_JUMP is a localiser's jump
RETRACE_COSINE = -0.97  # a sharper turn is removed, however long its segments are
REVERSAL_COSINE = -0.9  # a sharper turn between two long stretches is reversing, and no corner

REVERSAL_REACH = 0.25  # m before and after a point, over which a reversal's angle is measured
REVERSAL_LEG = 1.1 * MAX_JUMP  # m before and after it, over which the path must really move away
TREND_REACH = 1.5 * MAX_JUMP  # m: a direction taken over this is not turned round by a jump
MAX_PASSES = 100  # the most passes that remove sharp turns; each pass can uncover more


def distinct_rows(points: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """Thin out `rows`, so that each point is at least MIN_STEP from the one before it."""
    candidates = points[rows].tolist()
    selected = [0]
    previous = candidates[0]
    for index, point in enumerate(candidates):
        if math.dist(point, previous) >= MIN_STEP:
            selected.append(index)
            previous = point
    return rows[selected]


def _are_spikes(moves: np.ndarray, shorter_step: np.ndarray) -> np.ndarray:
    """Return whether each inner point is a spike, given the shorter of its two segments."""
    neighbour_gap = norms(moves[1:] + moves[:-1])
    return neighbour_gap < SPIKE_GAP_SHARE * shorter_step


def _without_long_spikes(points: np.ndarray, rows: np.ndarray) -> np.ndarray:
    moves = np.diff(points[rows], axis=0)
    steps = norms(moves)
    shorter_step = np.minimum(steps[1:], steps[:-1])
    is_long = shorter_step > LONG_SPIKE_STEPS * np.median(steps)
    spikes = _are_spikes(moves, shorter_step) & is_long
    return np.delete(rows, np.flatnonzero(spikes) + 1)


def first_reversal(points: np.ndarray) -> int | None:
    """Return the first row at which the path turns back for further than a localiser jumps."""
    rows = distinct_rows(points, np.arange(len(points)))
    if len(rows) < 3:
        return None
    rows = _without_long_spikes(points, rows)
    path = points[rows]
    arc = arc_lengths(path)

    def chords(reach: float) -> np.ndarray:
        """Return the vector from each point to the one `reach` metres further along."""
        return interpolate_points(arc + reach, arc, path) - path

    backward = chords(-REVERSAL_REACH)
    forward = chords(REVERSAL_REACH)
    cosine = -(backward * forward).sum(1) / (norms(backward) * norms(forward)).clip(1e-12)
    shorter_leg = np.minimum(norms(chords(-REVERSAL_LEG)), norms(chords(REVERSAL_LEG)))
    reversals = np.flatnonzero((cosine < REVERSAL_COSINE) & (shorter_leg > MAX_JUMP))
    if not len(reversals):
        return None
    # Several neighbouring points pass the test at one reversal. The sharpest is its tip.
    neighbours = reversals[arc[reversals] < arc[reversals[0]] + REVERSAL_REACH]
    tip = neighbours[cosine[neighbours].argmin()]
    return int(rows[tip])


def _without_sharp_turns(points: np.ndarray, rows: np.ndarray) -> np.ndarray:
    for _ in range(MAX_PASSES):
        moves = np.diff(points[rows], axis=0)
        steps = norms(moves)
        shorter_step = np.minimum(steps[1:], steps[:-1])
        # Spikes go first, since each also makes the path turn sharply at its two good neighbours.
        unwanted = _are_spikes(moves, shorter_step)
        if not unwanted.any():
            cosine = (moves[1:] * moves[:-1]).sum(1) / (steps[1:] * steps[:-1])
            jumps = (cosine < JUMP_COSINE) & (shorter_step < MAX_JUMP)
            unwanted = jumps | (cosine < RETRACE_COSINE)
        if not unwanted.any():
            break
        rows = np.delete(rows, np.flatnonzero(unwanted) + 1)
        rows = distinct_rows(points, rows)
    return rows


def _without_backsliding(points: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """Keep the rows that are at least as far along the path's trend as all earlier ones.

    A localiser may slide back over many small steps, with no sharp turn among them.
    """
    path = points[rows]
    trend = tangents(path, arc_lengths(path), TREND_REACH)
    moves = np.diff(path, axis=0)
    advances = (moves * (trend[1:] + trend[:-1])).sum(1) / 2
    # A segment that is too long to be a jump always counts as going forwards.
    advances = np.where(norms(moves) < MAX_JUMP, advances, MAX_JUMP)
    progress = np.cumsum(advances)
    is_furthest = progress >= np.maximum.accumulate(progress)
    return rows[np.append(True, is_furthest)]


def forward_rows(points: np.ndarray) -> np.ndarray:
    """Return the rows that are left without duplicates, spikes and stretches that double back."""
    rows = distinct_rows(points, np.arange(len(points)))
    rows = _without_sharp_turns(points, rows)
    return _without_backsliding(points, rows)
