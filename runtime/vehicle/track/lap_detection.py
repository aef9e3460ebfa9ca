"""Tell a lap from an open path, and keep one lap of a log that has more.

A path is a lap if it runs over its own start again, or if it ends just short of its start.
Throughout, `points` is the cleaned (count, 2) path in metres, and `arc` is the distance along it
to each point.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.spatial import cKDTree

from .cleaning import MIN_STEP
from .polyline import arc_lengths, interpolate_points, norms, tangents

SAME_LINE = 1.0  # m: two laps of one log lie this close
SAME_LANE = 0.25  # m: passes that keep further apart may be two lanes of one circuit

# Finding where the path comes back to its start.
START_PROBES = (0, 2, 5, 10)  # m along the path, tried as the start: a log may begin in the pit
DEPARTURE_DISTANCE = 1.2 * SAME_LINE  # m that the path must get away before it can come back
SAME_HEADING_COSINE = 0.7  # it must come back within about 45 degrees of its first heading
MAX_RETURNS = 6  # that are examined for each probe

# Deciding whether what follows such a return is a second lap.
COMPARISON_SPACING = 0.05  # m between the samples at which the two passes are compared
MAX_COMPARISON_SAMPLES = 50_000  # which bounds the time on a long path
MIN_OVERLAP_SHARE = 0.8  # this share of the second pass must be within SAME_LINE of the first
# A second lap is certain if this percentile of the gaps is under SAME_LANE.
SAME_LANE_PERCENTILE = 85
SECOND_LANE_LENGTH = 1.25  # first passes: only a longer path can have a separate second lane

# Joining the end of the lap to its start.
MAX_SEAM_SEARCH = 10.0  # m after the return, in which the passes' closest points are sought
SEAM_SEARCH_PARTS = 3  # the search also keeps to the first of this many parts of the lap
BLEND_LENGTH_RATIO = 3  # m of path left out for each m of gap at the seam, to cross it smoothly

# The widest gap from the last point to the first that still makes a lap.
CLOSING_STEPS = 1.5  # long segments: the gap may be this many,
LONG_STEP_PERCENTILE = 90  # where a long segment is this percentile of them all
CLOSING_SHARE = 0.05  # or it may be this share of the path's length,
CLOSING_DISTANCE = 1.5  # m: up to this much
MAX_CLOSING_SHARE = 0.4  # the gap must always be under this share of the path's length
BACKWARD_SHARE = 0.1  # this share of the gap may point against the direction of travel


class Revisit(NamedTuple):
    """Two rows at which the path is in about the same place, going the same way."""

    first: int
    again: int


class SinglePass(NamedTuple):
    """The rows that go along a path once, and whether the last of them leads to the first."""

    rows: np.ndarray
    closed: bool


def _returns_to_start(points: np.ndarray, arc: np.ndarray) -> Iterator[Revisit]:
    """Yield the places where the path passes beside its start again, heading the same way."""
    directions = tangents(points, arc)
    probes = np.unique(np.searchsorted(arc[:-1], START_PROBES))
    for probe in probes.tolist():
        offsets = points - points[probe]
        distance = norms(offsets)
        is_away = (distance > DEPARTURE_DISTANCE) & (arc > arc[probe])
        has_departed = np.maximum.accumulate(is_away)
        is_ahead = offsets @ directions[probe] > -1e-6
        is_aligned = directions @ directions[probe] > SAME_HEADING_COSINE
        is_back = has_departed & is_ahead & (distance < SAME_LINE) & is_aligned
        arrivals = np.flatnonzero(is_back[1:] & ~is_back[:-1]) + 1
        for row in arrivals[:MAX_RETURNS].tolist():
            yield Revisit(probe, row)


def _gaps_to_first_pass(points: np.ndarray, arc: np.ndarray, row: int) -> np.ndarray:
    """Return how far the path after `row` is, in metres, from where it ran the same way before."""
    count = min(MAX_COMPARISON_SAMPLES, math.ceil(arc[-1] / COMPARISON_SPACING))
    sample_arc = np.linspace(0, arc[-1], count)
    samples = interpolate_points(sample_arc, arc, points)
    split = int(np.searchsorted(sample_arc, arc[row]).clip(1, count - 1))
    # The search is over position and direction, so that it prefers samples that go the same way.
    directions = tangents(samples, sample_arc) * SAME_LINE
    keys = np.hstack([samples, directions])
    _, nearest = cKDTree(keys[:split]).query(keys[split:])
    goes_same_way = (directions[split:] * directions[nearest]).sum(1) > 0
    gaps = norms(samples[split:] - samples[nearest])
    return np.where(goes_same_way, gaps, 2 * SAME_LINE)


def _second_lap(points: np.ndarray, arc: np.ndarray, ends_meet: bool) -> Revisit | None:
    """Return where the path begins to repeat itself, if it does."""
    probable = None
    for revisit in _returns_to_start(points, arc):
        gaps = _gaps_to_first_pass(points, arc, revisit.again)
        if np.mean(gaps < SAME_LINE) < MIN_OVERLAP_SHARE:
            continue
        if np.percentile(gaps, SAME_LANE_PERCENTILE) < SAME_LANE:
            return revisit
        # The second pass runs beside the first. It is another lane of one circuit, and no second
        # lap, if the whole path closes or if the two passes never meet.
        goes_on = arc[-1] > SECOND_LANE_LENGTH * arc[revisit.again]
        stays_apart = gaps.min() > SAME_LANE and goes_on
        is_another_lane = ends_meet or stays_apart
        if probable is None and not is_another_lane:
            probable = revisit
    return probable


def _best_seam(points: np.ndarray, arc: np.ndarray, revisit: Revisit) -> Revisit:
    """Return the rows, shortly after `revisit`, at which the two passes are closest."""
    first, again = revisit
    window = min(MAX_SEAM_SEARCH, (arc[again] - arc[first]) / SEAM_SEARCH_PARTS)
    first_pass = points[first : np.searchsorted(arc, arc[first] + window) + 1]
    second_pass = points[again : np.searchsorted(arc, arc[again] + window)]
    gaps, nearest = cKDTree(first_pass).query(second_pass)
    best = int(np.argmin(gaps.round(3)))  # the earliest of those that are equal to the millimetre
    return Revisit(int(first + nearest[best]), int(again + best))


def _ends_meet(points: np.ndarray, arc: np.ndarray) -> bool:
    """Return whether the first point is a plausible next step after the last."""
    gap = points[0] - points[-1]
    gap_length = math.hypot(*gap)
    limit_by_spacing = CLOSING_STEPS * np.percentile(np.diff(arc), LONG_STEP_PERCENTILE)
    limit_by_length = min(CLOSING_DISTANCE, CLOSING_SHARE * arc[-1])
    is_near = gap_length <= max(limit_by_spacing, limit_by_length)
    is_small_part = gap_length < MAX_CLOSING_SHARE * arc[-1]
    directions = tangents(points, arc)
    advance = min(gap @ directions[-1], gap @ directions[0])
    leads_forwards = advance > -BACKWARD_SHARE * gap_length - MIN_STEP
    return bool(is_near and is_small_part and leads_forwards)


def _lap_rows(points: np.ndarray, arc: np.ndarray, seam: Revisit) -> np.ndarray:
    """Return the rows between the two sides of a seam, from the one nearest the path's start."""
    blend_length = BLEND_LENGTH_RATIO * math.dist(points[seam.first], points[seam.again])
    end = min(seam.again, int(np.searchsorted(arc, arc[seam.again] - blend_length)))
    end = max(seam.first + 3, end)  # a lap needs three points
    rows = np.arange(len(points))[seam.first : end]
    nearest_to_start = np.argmin(norms(points[rows] - points[0]))
    return np.roll(rows, -nearest_to_start)


def single_pass(points: np.ndarray) -> SinglePass:
    """Return the rows of one lap, or all the rows if no part of the path repeats."""
    all_rows = np.arange(len(points))
    if len(points) < 4:
        return SinglePass(all_rows, closed=False)
    arc = arc_lengths(points)
    ends_meet = _ends_meet(points, arc)
    revisit = _second_lap(points, arc, ends_meet)
    if revisit is not None:
        seam = _best_seam(points, arc, revisit)
    elif math.dist(points[0], points[-1]) < MIN_STEP:
        seam = Revisit(0, len(points) - 1)
    else:
        return SinglePass(all_rows, closed=ends_meet)
    return SinglePass(_lap_rows(points, arc, seam), closed=True)
