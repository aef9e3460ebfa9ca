"""The room to each side of a line, from a map or from another line's widths."""

from pathlib import Path

import numpy as np
from scipy.spatial import cKDTree

from ...errors import InputError
from .line import Line
from .ros_map import Map

REACH = 2.5  # m: walls further away are not looked for
_CHUNK = 1000  # samples at a time, which bounds the memory


def _belongs(room: dict[str, np.ndarray], path: Path) -> dict[str, np.ndarray]:
    outside = np.mean(np.minimum(room["left"], room["right"]) <= 0)
    if outside > 0.2:
        raise InputError(
            f"{outside:.0%} of the line lies outside the borders in {path}. Do the two files "
            "describe the same track, in the same frame?"
        )
    return room


def _rays(blocked: np.ndarray, step: float) -> tuple[np.ndarray, np.ndarray]:
    """Room to the left and right of the middle of rows of samples that run right to left.

    Where the middle is in a wall, the room on that wall's side is negative.
    """
    middle = blocked.shape[1] // 2
    places = np.arange(blocked.shape[1])
    free = np.where(blocked, np.inf, np.abs(places - middle)).argmin(1)[:, None]
    left = np.where(blocked & (places >= free), places, len(places)).min(1) - middle
    right = middle - np.where(blocked & (places <= free), places, -1).max(1)
    return (left - 0.5) * step, (right - 0.5) * step


def from_map(line: Line, grid: Map, path: Path) -> dict[str, np.ndarray]:
    step = float(np.clip(grid.resolution / 4, 0.004, 0.0125))
    offsets = np.arange(-round(REACH / step), round(REACH / step) + 1) * step
    normals = line.normals
    parts = []
    for first in range(0, len(normals), _CHUNK):
        rows = slice(first, first + _CHUNK)
        samples = line.points[rows, None] + normals[rows, None] * offsets[:, None]
        parts.append(_rays(grid.blocked(samples), step))
    left, right = np.concatenate(parts, axis=1)
    room = _belongs({"left": left, "right": right}, path)
    # A map with thin walls is free outside the track as well, but a foreign line must cross them.
    inside = grid.blocked(line.points)
    crossings = (inside[1:] & ~inside[:-1]).sum()
    if crossings > 3 and np.mean(np.minimum(left, right) > REACH - step) > 0.3:
        raise InputError(f"the line crosses the walls in {path} {crossings} times. Is it its map?")
    return room


def from_centreline(line: Line, centre: Line, path: Path) -> dict[str, np.ndarray]:
    if "left" not in centre.extras:
        raise InputError(f"{path} has no columns of right and left widths, so it gives no borders")

    # Where a track crosses itself, the nearest point may be on the other road. So the search also
    # weighs direction, with the angle doubled: the two files may run opposite ways.
    def keys(of: Line) -> np.ndarray:
        return np.column_stack([of.points, np.cos(2 * of.heading) / 4, np.sin(2 * of.heading) / 4])

    rows = cKDTree(keys(centre)).query(keys(line))[1]
    away = line.points - centre.points[rows]
    offset = np.copysign(np.hypot(*away.T), (away * centre.normals[rows]).sum(1))
    left = centre.extras["left"][rows] - offset
    right = centre.extras["right"][rows] + offset
    if np.cos(line.heading - centre.heading[rows]).mean() < 0:
        left, right = right, left
    return _belongs({"left": left, "right": right}, path)
