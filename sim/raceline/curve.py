"""Closed curves, as (count, 2) points whose first is not repeated."""

import numpy as np
from scipy.interpolate import CubicSpline


def steps(points: np.ndarray) -> np.ndarray:
    """From each point to the next."""
    return np.hypot(*(np.roll(points, -1, 0) - points).T)


def resampled(points: np.ndarray, spacing: float) -> np.ndarray:
    along = np.append(0, np.cumsum(steps(points).clip(1e-9)))
    spline = CubicSpline(along, np.vstack([points, points[0]]), bc_type="periodic")
    return spline(np.linspace(0, along[-1], max(12, round(along[-1] / spacing)), endpoint=False))


def heading(points: np.ndarray) -> np.ndarray:
    dx, dy = (np.roll(points, -1, 0) - np.roll(points, 1, 0)).T
    return np.arctan2(dy, dx)


def normals(points: np.ndarray) -> np.ndarray:
    """To the left."""
    angle = heading(points)
    return np.column_stack([-np.sin(angle), np.cos(angle)])


def curvature(points: np.ndarray) -> np.ndarray:
    moves = (np.roll(points, -1, 0) - points) @ np.array([1, 1j])
    before = np.roll(moves, 1)
    return 2 * np.angle(moves * before.conj()) / (np.abs(moves) + np.abs(before))


def is_clockwise(points: np.ndarray) -> bool:
    x, y = (points - points[0]).T
    return bool(x @ np.roll(y, -1) < y @ np.roll(x, -1))


def turned_round(points: np.ndarray) -> np.ndarray:
    """The other way, from the same start."""
    return np.roll(points[::-1], 1, 0)
