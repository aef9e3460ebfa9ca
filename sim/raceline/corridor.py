"""Find how far each point of a line may move sideways in one round of the optimiser.

The distance to the walls is sampled at a row of probes across the line at each point. The corridor
is the unbroken run of probes that keep the clearance and lie nearest to the line.
"""

from typing import NamedTuple

import numpy as np

from . import curve
from .free_space import FreeSpace

PROBES_PER_SIDE = 6
PROBE_COUNT = 2 * PROBES_PER_SIDE + 1
CENTRE_PROBE = PROBES_PER_SIDE  # the probes are numbered from the right, starting at 0
CLEAR_PROBE_SCORE = 100  # m: more than any move, so a clear probe outranks every other
# A point may move inwards by this share of a corner's radius, so that no points cross.
MAX_INWARD_SHARE = 0.5
MIN_CURVATURE = 1e-6  # 1/m, so that a straight does not divide by zero
BOUND_SLACK = 1e-4  # m added at each side, so that no corridor has a width of zero


class Corridor(NamedTuple):
    """The least and the greatest move to the left for each point, in m."""

    low: np.ndarray
    high: np.ndarray


def find_corridor(
    space: FreeSpace, points: np.ndarray, spacing: float, clearance: float, max_move: float
) -> Corridor:
    """Return the moves of up to `max_move` that keep the clearance, or else come nearest to it.

    The points are a closed curve, `spacing` apart. All lengths are in m.
    """
    offsets = np.linspace(-max_move, max_move, PROBE_COUNT)
    margins = _probe_margins(space, points, offsets, spacing, clearance)
    # Start from the clear probe nearest to the line. If none is clear, start from the least bad.
    scores = np.where(margins >= 0, CLEAR_PROBE_SCORE - np.abs(offsets), margins)
    start = scores.argmax(1)
    right_edge = _edge(margins, offsets, start, direction=-1)
    left_edge = _edge(margins, offsets, start, direction=1)

    curvature = curve.curvature(points)
    max_inward = MAX_INWARD_SHARE / np.abs(curvature).clip(MIN_CURVATURE)
    lowest = np.where(curvature < 0, -max_inward, -max_move)
    highest = np.where(curvature > 0, max_inward, max_move)
    return Corridor(
        low=right_edge.clip(lowest, highest) - BOUND_SLACK,
        high=left_edge.clip(lowest, highest) + BOUND_SLACK,
    )


def _probe_margins(
    space: FreeSpace, points: np.ndarray, offsets: np.ndarray, spacing: float, clearance: float
) -> np.ndarray:
    """Return each probe's room beyond the clearance, as (points, probes). Below 0 it is blocked."""
    distances = space.wall_distance(curve.offset_points(points, offsets))
    # The segment between two points passes a wall's corner more closely than they do.
    margins = distances - np.hypot(clearance, spacing / 2)

    # No probe may be reached through a wall, unless the point is in one already.
    centre_distance = distances[:, CENTRE_PROBE, None]
    probe_spacing = offsets[1] - offsets[0]
    at_wall = (distances < probe_spacing) & (distances < centre_distance)
    leftwards = slice(CENTRE_PROBE, None)
    rightwards = slice(CENTRE_PROBE, None, -1)
    for side in (leftwards, rightwards):
        behind_wall = np.maximum.accumulate(at_wall[:, side], 1) & (centre_distance > 0)
        blocked_margin = -clearance + distances[:, side].clip(max=0)
        margins[:, side] = np.where(behind_wall, blocked_margin, margins[:, side])
    return margins


def _edge(
    margins: np.ndarray, offsets: np.ndarray, start: np.ndarray, direction: int
) -> np.ndarray:
    """Return the offset at which the margin first falls to zero, going one way from `start`.

    `direction` is 1 for the left and -1 for the right. Between probes, the margin is interpolated.
    """
    steps_from_start = direction * (np.arange(PROBE_COUNT) - start[:, None])
    blocked_ahead = (margins < 0) & (steps_from_start > 0)
    steps_to_blocked = np.where(blocked_ahead, steps_from_start, PROBE_COUNT).min(1)
    last_clear = (start + direction * (steps_to_blocked - 1)).clip(0, PROBE_COUNT - 1)
    first_blocked = (start + direction * steps_to_blocked).clip(0, PROBE_COUNT - 1)

    rows = np.arange(len(margins))
    clear_margin = margins[rows, last_clear]
    blocked_margin = margins[rows, first_blocked]
    share = (clear_margin / (clear_margin - blocked_margin).clip(1e-9)).clip(0, 1)
    return offsets[last_clear] + share * (offsets[first_blocked] - offsets[last_clear])
