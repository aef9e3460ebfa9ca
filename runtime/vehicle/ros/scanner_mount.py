"""Where the laser scanner is on the car, from the parameter scan_mount or from a TF transform."""

import math
from typing import NamedTuple

import numpy as np

from ...errors import InputError

UPSIDE_DOWN = "upside_down"  # the optional last word of scan_mount
MAX_OFFSET = 5.0  # m from the car's pose: any more is a mistake in the units
MAX_YAW = 2 * math.pi + 0.01  # rad: a full turn, even if it was rounded up
MAX_TILT = math.radians(15)  # beyond it, the scan is of the floor or the ceiling


class Mount(NamedTuple):
    """The scanner's pose relative to the point that the car's pose describes."""

    x: float = 0.0  # m ahead
    y: float = 0.0  # m to the left
    yaw: float = 0.0  # rad, turned to the left
    upside_down: bool = False  # if so, its angles run clockwise as seen from above


def parse_mount(text: str) -> Mount:
    """Read "x,y,yaw" or "x,y,yaw,upside_down". Brackets, and spaces for commas, are accepted."""
    words = text.strip("[]() ").replace(",", " ").split()
    upside_down = words[-1:] == [UPSIDE_DOWN]
    numbers = words[:-1] if upside_down else words
    error = InputError(
        f"the parameter scan_mount must be x,y,yaw or x,y,yaw,{UPSIDE_DOWN}, in metres (up to "
        f"{MAX_OFFSET:g}) and radians, not {text!r}"
    )
    try:
        x, y, yaw = map(float, numbers)
    except ValueError:
        raise error from None
    is_plausible = math.hypot(x, y) <= MAX_OFFSET and abs(yaw) < MAX_YAW
    if not is_plausible:
        raise error
    return Mount(x, y, yaw, upside_down)


def mount_from_matrix(matrix: np.ndarray) -> Mount | None:
    """Convert the scanner's (4, 4) pose on the car. Return None unless it scans a level plane."""
    tilt_cosine = matrix.item(2, 2)  # between the scanner's z axis and the car's
    is_level = abs(tilt_cosine) > math.cos(MAX_TILT)
    if not (is_level and np.isfinite(matrix).all()):
        return None
    yaw = math.atan2(matrix[1, 0], matrix[0, 0])
    return Mount(matrix.item(0, 3), matrix.item(1, 3), yaw, upside_down=tilt_cosine < 0)
