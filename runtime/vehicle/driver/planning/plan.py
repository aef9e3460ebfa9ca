"""Fit a track's line to one car: speeds that it can hold, and its body clear of the borders."""

import logging
from dataclasses import replace

import numpy as np
from scipy.ndimage import maximum_filter1d

from ...car import GRAVITY, Car
from ...track.line import Line, spline_through
from .speed_profile import driver_speeds

FAR = 1.0  # m: the policy takes a border this far away as none, and the car passes within it
WIDEST = 2.0  # m: the furthest from the line that the car passes an obstacle
INSIDE = 0.6  # of a corner's radius: the same limit, towards the corner's centre
SLIDE_LAG = 0.1  # s by which the real slide may lead or lag the steady one
# The distance that the car slides during a delay longer than one tick is uncertain.
SLIDE_DOUBT = 0.4  # of that distance, which is added to the margin
USUAL_PERIOD = 0.02  # s in one tick
MOST_DOUBT = 0.04  # m: the most that is added
log = logging.getLogger(__name__)


def _room(line: Line, car: Car, speed: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """How far the car's centre may move left and right, with its body turned by its slide."""
    slip = line.curvature * (
        car.rear_length - speed**2 / (car.friction * GRAVITY * car.rear_stiffness)
    )
    # The real slide leads or lags this steady one, so both extremes nearby must fit.
    near = round(SLIDE_LAG * np.median(speed) / line.spacing) + 1
    around = line.padded(slip.clip(-0.7, 0.7), near)
    slip = np.array(
        [sign * maximum_filter1d(sign * around, 2 * near + 1)[near:-near] for sign in (1, -1)]
    )
    reach = round(car.length / 2 / line.spacing) + 1
    count = len(speed)
    left = line.padded(line.extras["left"], reach)
    right = line.padded(line.extras["right"], reach)
    rooms = np.full((2, count), np.inf)
    for shift in range(2 * reach + 1):
        ahead = np.clip((shift - reach) * line.spacing, -car.length / 2, car.length / 2)
        leftward = -np.sin(slip) * ahead - line.curvature * ahead**2 / 2
        here = slice(shift, shift + count)
        rooms = np.minimum(rooms, [left[here] - leftward.max(0), right[here] + leftward.min(0)])
    rooms -= car.width / 2 * np.cos(slip).max(0) + car.wall_margin
    doubt = SLIDE_DOUBT * np.abs(slip).max(0) * speed * max(car.delay - USUAL_PERIOD, 0.0)
    rooms -= doubt.clip(max=MOST_DOUBT)
    return rooms[0], rooms[1]


def _cover(line: Line, needed: np.ndarray, metres: float) -> np.ndarray:
    """A smooth curve that is nowhere below `needed`, and zero `metres` away from it."""
    half = max(2, round(metres / 2 / line.spacing))
    window = np.hanning(2 * half + 1) ** 2
    raised = maximum_filter1d(line.padded(needed, 2 * half), 2 * half + 1)
    return np.convolve(raised, window / window.sum(), "same")[2 * half : -2 * half]


def _clear_of_borders(line: Line, car: Car) -> Line:
    speed = driver_speeds(line, car)
    left, right = _room(line, car, speed)
    squeeze = (left + right).clip(max=0) / 2  # where the car does not fit, keep to the middle
    if squeeze.min() < -car.wall_margin:
        x, y = line.points[squeeze.argmin()]
        log.warning("At (%.1f, %.1f) the borders are too close together for the car.", x, y)
    left = left - squeeze
    right = right - squeeze
    offset = np.zeros(len(speed))
    # Long, gentle moves first. Shorter ones then mend where those met the opposite border.
    for metres in np.clip(0.6 * np.median(speed), 2.0, 6.0) * np.array([1, 0.7, 0.5, 0.35]):
        offset += _cover(line, (-right - offset).clip(0), metres)
        offset -= _cover(line, (offset - left).clip(0), metres)
    # Towards a corner's centre, the line can move only by part of the radius.
    offset -= np.sign(offset) * _cover(
        line, (offset * line.curvature - 0.5).clip(0) / np.abs(line.curvature).clip(1e-6), 2.0
    ).clip(max=np.abs(offset))
    points = line.points + offset[:, None] * line.normals
    if line.closed:
        points[-1] = points[0]
    extras = {**line.extras, "left": left - offset, "right": right + offset}
    return spline_through(points, line.closed, extras)


def plan(line: Line, car: Car) -> Line:
    """The result's `left` and `right` are the room for the car's centre, not for its body."""
    if "left" in line.extras:
        line = _clear_of_borders(line, car)
    far = np.full(len(line.points), FAR)
    rooms = {}
    for side, sign in (("left", 1), ("right", -1)):
        most = (INSIDE / (sign * line.curvature).clip(1e-6)).clip(FAR, WIDEST)
        rooms[side] = line.extras.get(side, far).clip(0, most)
    return replace(line, extras={"speed": driver_speeds(line, car), **rooms})
