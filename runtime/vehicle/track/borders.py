"""Measure the room to each side of a line, from a map or from a centreline's widths.

The result is a dict with "left" and "right": the distance in metres from each of the line's
samples to that border. A distance is negative where the sample lies beyond the border.
The caller adds them to the line's `extras`, its dict of optional values at each sample.
"""

from pathlib import Path

import numpy as np
from scipy.ndimage import binary_erosion
from scipy.spatial import cKDTree

from ...errors import InputError
from .line import Line
from .polyline import norms
from .ros_map import OccupancyMap, format_point

MAX_WALL_DISTANCE = 2.5  # m: walls further from the line are not looked for
# Each normal is probed this many times per map cell, within the two spacings below.
PROBES_PER_CELL = 4
MIN_PROBE_SPACING = 0.004  # m
MAX_PROBE_SPACING = 0.0125  # m
CHUNK_SAMPLES = 1000  # this many samples of the line are probed at a time, to bound the memory
TRUSTED_DISTANCE = 1.0  # m from where the line enters unknown cells, in which they are no border
# In the search for the nearest centreline sample, a unit of difference in direction counts as this
# many metres.
DIRECTION_WEIGHT = 0.25

# Signs that the borders belong to another track.
MAX_OUTSIDE_SHARE = 0.2  # the largest share of the line that may lie beyond a border
# A map is also refused if the line exceeds both of these limits.
MAX_WALL_CROSSINGS = 3  # the number of times that the line enters a wall
MAX_UNWALLED_SHARE = 0.3  # the share of the line that has no wall on either side


def _check_line_is_inside(left: np.ndarray, right: np.ndarray, path: Path) -> None:
    outside_share = np.mean(np.minimum(left, right) <= 0)
    if outside_share > MAX_OUTSIDE_SHARE:
        raise InputError(
            f"{outside_share:.0%} of the line lies outside the borders in {path}. Do the two files "
            "describe the same track, in the same frame?"
        )


def _room_from_probes(blocked: np.ndarray, spacing: float) -> np.ndarray:
    """Return the room to the left and to the right, in metres, with the shape (2, samples).

    `blocked` is (samples, probes). Each row says which probes are in a wall, along a normal from
    right to left, with the line at the middle probe. The borders are the ends of the free stretch
    that is nearest to the line.
    """
    count = blocked.shape[1]
    middle = count // 2
    probes = np.arange(count)
    distance_if_free = np.where(blocked, np.inf, np.abs(probes - middle))
    nearest_free = distance_if_free.argmin(1)[:, None]
    blocked_on_left = blocked & (probes >= nearest_free)
    blocked_on_right = blocked & (probes <= nearest_free)
    # A side with no blocked probe gets a wall just beyond its last probe.
    left_candidates = np.where(blocked_on_left, probes, count)
    right_candidates = np.where(blocked_on_right, probes, -1)
    left_wall = left_candidates.min(1)
    right_wall = right_candidates.max(1)
    # A wall begins half way between the last free probe and the first blocked one.
    left = (left_wall - middle - 0.5) * spacing
    right = (middle - right_wall - 0.5) * spacing
    return np.array([left, right])


def from_map(line: Line, grid: OccupancyMap, path: Path) -> dict[str, np.ndarray]:
    """Find the walls along each of the line's normals. `path` names the map in errors.

    Unknown areas and doubtful strips are borders too, except near where the line itself enters
    one: there the line says that it is floor.
    """
    solid = grid.solid()
    entered = solid.blocked(line.points) & ~grid.blocked(line.points)
    distance, _ = cKDTree(line.points[entered]).query(line.points)
    trusts_line = distance < TRUSTED_DISTANCE
    spacing = grid.resolution / PROBES_PER_CELL
    spacing = float(np.clip(spacing, MIN_PROBE_SPACING, MAX_PROBE_SPACING))
    probes_per_side = round(MAX_WALL_DISTANCE / spacing)
    offsets = np.arange(-probes_per_side, probes_per_side + 1) * spacing
    normals = line.normals
    chunks = []
    for first in range(0, len(normals), CHUNK_SAMPLES):
        rows = slice(first, first + CHUNK_SAMPLES)
        probes = line.points[rows, None] + normals[rows, None] * offsets[:, None]
        blocked = solid.blocked(probes)
        blocked[trusts_line[rows]] = grid.blocked(probes[trusts_line[rows]])
        chunks.append(_room_from_probes(blocked, spacing))
    left, right = np.concatenate(chunks, axis=1)
    _check_line_is_inside(left, right, path)

    # A map with thin walls is free outside the track as well, so another track's line would pass
    # the check above. But it has to cross those walls.
    in_wall = grid.blocked(line.points)
    crossings = (in_wall[1:] & ~in_wall[:-1]).sum()
    unwalled_share = np.mean(np.minimum(left, right) > MAX_WALL_DISTANCE - spacing)
    if crossings > MAX_WALL_CROSSINGS and unwalled_share > MAX_UNWALLED_SHARE:
        raise InputError(f"the line crosses the walls in {path} {crossings} times. Is it its map?")
    return {"left": left, "right": right}


def unknown_cell_warnings(line: Line, grid: OccupancyMap) -> list[str]:
    """Return a sentence for each kind of unknown cell that the line enters, and should not."""
    if grid.kinds is None:
        return []
    warnings = []
    for mask, what in (
        (grid.kinds.faded, "a wall that has faded to unknown"),
        (grid.kinds.doubtful, "a strip of unknown cells that may be a wall"),
        (grid.kinds.areas, "an unknown area"),
    ):
        if not mask.any():
            continue
        cells = cKDTree(grid.to_world(np.argwhere(mask & ~binary_erosion(mask)) + 0.5))
        distance, _ = cells.query(line.points)
        if distance.min() < max(grid.resolution, line.spacing):
            place = format_point(line.points[distance.argmin()])
            warnings.append(f"The line enters {what}, at {place}.")
    return warnings


def _search_keys(line: Line) -> np.ndarray:
    """Return each sample's position and direction, as (count, 4) keys for a nearest search.

    Where a track crosses itself, the nearest position alone may be on the other road. The angle is
    doubled so that opposite directions match, since the two files may run opposite ways.
    """
    cos = DIRECTION_WEIGHT * np.cos(2 * line.heading)
    sin = DIRECTION_WEIGHT * np.sin(2 * line.heading)
    return np.column_stack([line.points, cos, sin])


def from_centreline(line: Line, centre: Line, path: Path) -> dict[str, np.ndarray]:
    """Shift a centreline's widths by the line's offset from it. `path` names it in errors."""
    if "left" not in centre.extras:
        raise InputError(f"{path} has no columns of right and left widths, so it gives no borders")
    _, nearest = cKDTree(_search_keys(centre)).query(_search_keys(line))
    displacement = line.points - centre.points[nearest]
    side = (displacement * centre.normals[nearest]).sum(1)
    left_offset = np.copysign(norms(displacement), side)
    left = centre.extras["left"][nearest] - left_offset
    right = centre.extras["right"][nearest] + left_offset
    runs_opposite_way = np.cos(line.heading - centre.heading[nearest]).mean() < 0
    if runs_opposite_way:
        left, right = right, left
    _check_line_is_inside(left, right, path)
    return {"left": left, "right": right}
