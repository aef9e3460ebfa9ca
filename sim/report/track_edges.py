"""The left and right edges of a track, for drawing."""

from typing import NamedTuple

import numpy as np
from scipy.spatial import cKDTree

from runtime.vehicle import Track

# An edge point is valid if no part of the line is nearer to it than this share of its own width.
MIN_WIDTH_SHARE = 0.9


class Edge(NamedTuple):
    """One edge, with a point for each point of the track's line."""

    points: np.ndarray  # (count, 2), in m
    valid: np.ndarray  # (count,): False inside a tight corner, where the widths cross over


def edges(track: Track) -> list[Edge]:
    """Return the left edge and then the right one, or nothing if the track has no widths."""
    line = track.line
    if "left" not in line.extras:
        return []
    tree = cKDTree(line.points)
    both = []
    for side, sign in (("left", 1), ("right", -1)):
        width = line.extras[side]
        points = line.points + sign * width[:, None] * line.normals
        distance_to_line, _ = tree.query(points)
        both.append(Edge(points, valid=distance_to_line > MIN_WIDTH_SHARE * width))
    return both
