"""How near the car's body came to the borders."""

import numpy as np
from scipy.spatial import cKDTree

from runtime.vehicle import Car, Track

OUTLINE_SPACING = 0.02  # m between the points of the body that are tried against a map
_CHUNK = 2000  # states at a time, which bounds the memory


def clearances(track: Track, car: Car, states: np.ndarray) -> np.ndarray | None:
    """At each state, the least room between the body's sides and the borders, in m."""
    line = track.line
    if "left" not in line.extras:
        return None
    forward = np.column_stack([np.cos(states[:, 2]), np.sin(states[:, 2])])
    left = forward[:, ::-1] * (-1, 1)
    normals = line.normals
    least = np.full(len(states), np.inf)
    keys = np.column_stack([line.points, normals / 4])  # direction tells crossing roads apart
    tree = cKDTree(keys)
    centre = tree.query(np.hstack([states[:, :2], left / 4]))[1]
    for ahead in np.linspace(-car.length / 2, car.length / 2, 5):
        for side, sign in (("left", 1), ("right", -1)):
            body = states[:, :2] + ahead * forward + sign * car.width / 2 * left
            rows = tree.query(np.hstack([body, normals[centre] / 4]))[1]
            offset = ((body - line.points[rows]) * normals[rows]).sum(1)
            least = np.minimum(least, line.extras[side][rows] - sign * offset)
    return least


def outline(car: Car, states: np.ndarray) -> np.ndarray:
    """(states, points, 2): all round the body."""
    corners = np.array([1 + 1j, -1 + 1j, -1 - 1j, 1 - 1j, 1 + 1j])
    corners = (corners.real * car.length + 1j * corners.imag * car.width) / 2
    along = np.append(0, np.cumsum(np.abs(np.diff(corners))))
    even = np.union1d(np.arange(0, along[-1], OUTLINE_SPACING), along)
    body = np.interp(even, along, corners) * np.exp(1j * states[:, 2:3])
    return states[:, None, :2] + np.stack([body.real, body.imag], axis=-1)


def first_contact(track: Track, car: Car, states: np.ndarray) -> int | None:
    """The first state in which the body is in a map's wall, or else over a border."""
    if grid := track.map:
        parts = np.split(states, range(_CHUNK, len(states), _CHUNK))
        touching = np.concatenate([grid.blocked(outline(car, part)).any(1) for part in parts])
    elif (room := clearances(track, car, states)) is not None:
        touching = room < 0
    else:
        return None
    return int(touching.argmax()) if touching.any() else None
