"""The geometry of closed curves.

A curve is a (count, 2) array of x and y in m, in driving order. Its first point is not repeated at
the end. Functions that measure it return one value for each point.

Some 2-D vectors are held as complex numbers, x + iy, so that a product with exp(i a) turns by a.
"""

import numpy as np
from scipy.interpolate import CubicSpline

MIN_POINTS = 12  # A resampled curve has at least this many points.
MIN_STEP = 1e-9  # m, because a spline's knots must be distinct


def step_lengths(points: np.ndarray) -> np.ndarray:
    """Return the distance from each point to the next."""
    dx, dy = (np.roll(points, -1, 0) - points).T
    return np.hypot(dx, dy)


def resample(points: np.ndarray, spacing: float) -> np.ndarray:
    """Return points about `spacing` apart, on a periodic cubic spline through the given ones."""
    distances = np.append(0, np.cumsum(step_lengths(points).clip(MIN_STEP)))
    spline = CubicSpline(distances, np.vstack([points, points[0]]), bc_type="periodic")
    length = distances[-1]
    count = max(MIN_POINTS, round(length / spacing))
    return spline(np.linspace(0, length, count, endpoint=False))


def heading(points: np.ndarray) -> np.ndarray:
    """Return the direction from each point's predecessor to its successor, in rad."""
    dx, dy = (np.roll(points, -1, 0) - np.roll(points, 1, 0)).T
    return np.arctan2(dy, dx)


def normals(points: np.ndarray) -> np.ndarray:
    """Return the (count, 2) unit vectors that point to the curve's left."""
    angle = heading(points)
    return np.column_stack([-np.sin(angle), np.cos(angle)])


def offset_points(points: np.ndarray, offsets: np.ndarray) -> np.ndarray:
    """Return each point moved to the left by each of the offsets, as (count, offsets, 2)."""
    return points[:, None] + normals(points)[:, None] * offsets[:, None]


def curvature(points: np.ndarray) -> np.ndarray:
    """Return the turn at each point over the mean of its two steps, in 1/m. Left is positive."""
    dx, dy = (np.roll(points, -1, 0) - points).T
    step_out = dx + 1j * dy
    step_in = np.roll(step_out, 1)
    turn = np.angle(step_out * step_in.conj())
    return 2 * turn / (np.abs(step_out) + np.abs(step_in))


def is_clockwise(points: np.ndarray) -> bool:
    """Return whether the curve's signed area is negative, by the shoelace formula."""
    x, y = (points - points[0]).T
    return bool(x @ np.roll(y, -1) < y @ np.roll(x, -1))


def reverse(points: np.ndarray) -> np.ndarray:
    """Return the same curve in the other direction, from the same start."""
    return np.roll(points[::-1], 1, 0)
