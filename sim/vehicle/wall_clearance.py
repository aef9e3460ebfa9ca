"""How near the car's body came to the track's borders, and whether it touched a wall.

Each function takes a plant's states as a (count, 7) array, whose first columns are x, y and yaw.

Some 2-D vectors are held as complex numbers, x + iy, so that a product with exp(i a) turns by a.
"""

import numpy as np
from scipy.spatial import cKDTree

from runtime.vehicle import Car, Track

from .plant import YAW

# The room to a border is measured at this many points on each side of the body.
POINTS_PER_SIDE = 5
# Where a track crosses itself, the nearest sample may be on the other road. So samples are matched
# by direction too: a difference of 1 between unit normals counts as this distance.
DIRECTION_WEIGHT = 0.25  # m
OUTLINE_SPACING = 0.02  # m between the points of the body that are tried against a map
CHUNK_SIZE = 2000  # states that are tried against a map at a time, which bounds the memory


def clearances(track: Track, car: Car, states: np.ndarray) -> np.ndarray | None:
    """Return the least room between the body's sides and the borders at each state, in m.

    It is negative where the body is over a border. A track without borders gives None.
    """
    line = track.line
    if "left" not in line.extras:
        return None
    positions = states[:, :2]
    forward = np.column_stack([np.cos(states[:, YAW]), np.sin(states[:, YAW])])
    leftward = np.column_stack([-forward[:, 1], forward[:, 0]])
    normals = line.normals
    tree = cKDTree(np.column_stack([line.points, DIRECTION_WEIGHT * normals]))
    _, centre_rows = tree.query(np.hstack([positions, DIRECTION_WEIGHT * leftward]))
    road_direction = DIRECTION_WEIGHT * normals[centre_rows]

    least = np.full(len(states), np.inf)
    for ahead in np.linspace(-car.length / 2, car.length / 2, POINTS_PER_SIDE):
        for side, sign in (("left", 1), ("right", -1)):
            points = positions + ahead * forward + sign * car.width / 2 * leftward
            _, rows = tree.query(np.hstack([points, road_direction]))
            left_of_line = ((points - line.points[rows]) * normals[rows]).sum(1)
            least = np.minimum(least, line.extras[side][rows] - sign * left_of_line)
    return least


def outline(car: Car, states: np.ndarray) -> np.ndarray:
    """Return points all round the body, its corners among them, as (states, points, 2)."""
    # Points are complex numbers here, at first in the car's frame: forward + 1j * leftward.
    signs = np.array([1 + 1j, -1 + 1j, -1 - 1j, 1 - 1j, 1 + 1j])
    corners = (signs.real * car.length + 1j * signs.imag * car.width) / 2
    corner_distances = np.append(0, np.cumsum(np.abs(np.diff(corners))))
    even_distances = np.arange(0, corner_distances[-1], OUTLINE_SPACING)
    distances = np.union1d(even_distances, corner_distances)
    offsets = np.interp(distances, corner_distances, corners) * np.exp(1j * states[:, YAW, None])
    return states[:, None, :2] + np.stack([offsets.real, offsets.imag], axis=-1)


def first_contact(track: Track, car: Car, states: np.ndarray) -> int | None:
    """Return the index of the first state in which the body touches the track's edge, if any.

    The edge is the map's walls if the track has a map, and otherwise its borders.
    """
    grid = track.map
    if grid:
        chunks = np.split(states, range(CHUNK_SIZE, len(states), CHUNK_SIZE))
        touching = np.concatenate([grid.blocked(outline(car, chunk)).any(1) for chunk in chunks])
    else:
        room = clearances(track, car, states)
        if room is None:
            return None
        touching = room < 0
    return int(touching.argmax()) if touching.any() else None
