"""Where the scanner is on the car."""

import math
from typing import NamedTuple

import numpy as np

from ...errors import InputError

UPSIDE_DOWN = "upside_down"
FURTHEST = 5.0  # m from the pose: any more is a slip of units
MOST_TILT = math.radians(15)  # beyond it, the scan is of the floor or the ceiling


class Mount(NamedTuple):
    """From the point that the pose describes: ahead, to the left, and turned to the left."""

    x: float = 0.0
    y: float = 0.0
    yaw: float = 0.0
    upside_down: bool = False


def parse_mount(text: str) -> Mount:
    words = text.strip("[]() ").replace(",", " ").split()
    upside_down = words[-1:] == [UPSIDE_DOWN]
    try:
        x, y, yaw = map(float, words[:-1] if upside_down else words)
    except ValueError:
        x = y = yaw = math.nan
    if not (math.hypot(x, y) <= FURTHEST and abs(yaw) < 2 * math.pi + 0.01):
        raise InputError(
            f"the parameter scan_mount must be x,y,yaw or x,y,yaw,{UPSIDE_DOWN}, in metres (up to "
            f"{FURTHEST:g}) and radians, not {text!r}"
        )
    return Mount(x, y, yaw, upside_down)


def level_mount(matrix: np.ndarray) -> Mount | None:
    """From the scanner's (4, 4) pose on the car. None unless it scans a level plane."""
    if not (np.isfinite(matrix).all() and abs(matrix[2, 2]) > math.cos(MOST_TILT)):
        return None
    yaw = math.atan2(matrix[1, 0], matrix[0, 0])
    return Mount(matrix.item(0, 3), matrix.item(1, 3), yaw, matrix.item(2, 2) < 0)
