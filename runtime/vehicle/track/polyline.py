"""Geometry of a path that is given as a (count, 2) array of points, in metres."""

import numpy as np


def norms(vectors: np.ndarray) -> np.ndarray:
    """Return the length of each of the (count, 2) vectors."""
    return np.hypot(vectors[:, 0], vectors[:, 1])


def segment_lengths(points: np.ndarray) -> np.ndarray:
    """Return the distance from each point to the next, with the shape (count - 1,)."""
    return norms(np.diff(points, axis=0))


def arc_lengths(points: np.ndarray) -> np.ndarray:
    """Return the distance along the path from its first point to each of its points."""
    return np.concatenate([[0], np.cumsum(segment_lengths(points))])


def interpolate_points(queries: np.ndarray, arc: np.ndarray, points: np.ndarray) -> np.ndarray:
    """Return the points at the arc lengths `queries`, where `arc` has those of `points`.

    The interpolation is linear, and a query beyond an end gives that end.
    """
    return np.column_stack([np.interp(queries, arc, axis) for axis in points.T])


def tangents(points: np.ndarray, arc: np.ndarray, reach: float = 0.3) -> np.ndarray:
    """Return the path's direction at each point, as (count, 2) unit vectors.

    Each is the chord from `reach` metres behind the point to as far ahead of it, so that jitter
    between neighbouring points has little effect.
    """
    ahead = [np.interp(arc + reach, arc, axis) for axis in points.T]
    behind = [np.interp(arc - reach, arc, axis) for axis in points.T]
    chords = np.subtract(ahead, behind).T
    return chords / np.maximum(norms(chords), 1e-9)[:, None]
