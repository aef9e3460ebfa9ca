"""Fit a track's line to one car: speeds that it can hold, and its body clear of the borders."""

import logging
from dataclasses import dataclass, replace

import numpy as np
from scipy.ndimage import maximum_filter1d, minimum_filter1d

from ...car import GRAVITY, Car
from ...track.line import Line, spline_through
from .speed_profile import MIN_CURVATURE, driver_speeds

FAR = 1.0  # m: the policy takes a border this far away as none, and the car passes within it
WIDEST = 2.0  # m: the furthest from the line that the car passes an obstacle
INSIDE = 0.6  # of a corner's radius: the same limit, towards the corner's centre


@dataclass(frozen=True)
class _Slide:
    """How the car's slip angle turns its body towards a border."""

    max_angle: float = 0.7  # rad: the linear tyres' estimate means nothing beyond this
    lag: float = 0.1  # s by which the real slide may lead or lag the steady one
    # The distance that the car slides during a delay longer than one tick is uncertain.
    usual_period: float = 0.02  # s in one tick
    margin_share: float = 0.4  # of that distance, which is added to the margin
    max_margin: float = 0.04  # m: the most that is added


@dataclass(frozen=True)
class _Shift:
    """How the line is moved away from a border."""

    time: float = 0.6  # s at the median speed over which a move builds up, so that it is gentle
    min_length: float = 2.0  # m in which it does
    max_length: float = 6.0  # m
    # Long moves come first. Shorter ones then mend where those met the opposite border.
    length_shares: tuple[float, ...] = (1.0, 0.7, 0.5, 0.35)
    max_inward: float = 0.5  # of a corner's radius: a line moved to the centre would fold


_SLIDE = _Slide()
_SHIFT = _Shift()

log = logging.getLogger(__name__)


def _slip_extremes(line: Line, car: Car, speed: np.ndarray) -> np.ndarray:
    """Return the largest and the smallest slip angle to expect at each sample, as (2, samples)."""
    rear_stiffness = car.friction * GRAVITY * car.rear_stiffness
    steady = line.curvature * (car.rear_length - speed**2 / rear_stiffness)
    reach = round(_SLIDE.lag * np.median(speed) / line.spacing) + 1
    padded = line.padded(steady.clip(-_SLIDE.max_angle, _SLIDE.max_angle), reach)
    largest = maximum_filter1d(padded, 2 * reach + 1)
    smallest = minimum_filter1d(padded, 2 * reach + 1)
    return np.array([largest, smallest])[:, reach:-reach]


def _room(line: Line, car: Car, speed: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return how far the car's centre may move left and right, with its body turned by its slip."""
    slip = _slip_extremes(line, car, speed)
    reach = round(car.length / 2 / line.spacing) + 1
    count = len(speed)
    left = line.padded(line.extras["left"], reach)
    right = line.padded(line.extras["right"], reach)
    rooms = np.full((2, count), np.inf)
    # Each point along the body's axis must clear the borders that are beside it.
    for shift in range(2 * reach + 1):
        ahead = np.clip((shift - reach) * line.spacing, -car.length / 2, car.length / 2)
        leftward = -np.sin(slip) * ahead - line.curvature * ahead**2 / 2
        beside = slice(shift, shift + count)
        rooms = np.minimum(rooms, [left[beside] - leftward.max(0), right[beside] + leftward.min(0)])
    rooms -= car.width / 2 * np.cos(slip).max(0) + car.wall_margin
    extra_delay = max(car.delay - _SLIDE.usual_period, 0.0)
    slide_margin = _SLIDE.margin_share * np.abs(slip).max(0) * speed * extra_delay
    rooms -= slide_margin.clip(max=_SLIDE.max_margin)
    return rooms[0], rooms[1]


def _smooth_envelope(line: Line, needed: np.ndarray, length: float) -> np.ndarray:
    """Return a smooth curve that is nowhere below `needed`, and zero `length` metres from it."""
    half = max(2, round(length / 2 / line.spacing))
    window = np.hanning(2 * half + 1) ** 2
    raised = maximum_filter1d(line.padded(needed, 2 * half), 2 * half + 1)
    return np.convolve(raised, window / window.sum(), "same")[2 * half : -2 * half]


def _offsets(line: Line, left: np.ndarray, right: np.ndarray, speed: np.ndarray) -> np.ndarray:
    """Return how far to move each sample to the left, so that neither room is negative."""
    offset = np.zeros(len(speed))
    longest = np.clip(_SHIFT.time * np.median(speed), _SHIFT.min_length, _SHIFT.max_length)
    for share in _SHIFT.length_shares:
        offset += _smooth_envelope(line, (-right - offset).clip(0), share * longest)
        offset -= _smooth_envelope(line, (offset - left).clip(0), share * longest)

    excess_share = (offset * line.curvature - _SHIFT.max_inward).clip(0)
    excess = excess_share / np.abs(line.curvature).clip(MIN_CURVATURE)
    taken_back = _smooth_envelope(line, excess, _SHIFT.min_length).clip(max=np.abs(offset))
    return offset - np.sign(offset) * taken_back


def _clear_of_borders(line: Line, car: Car) -> Line:
    """Return the line moved to where the car's body fits, with the room that its centre has."""
    speed = driver_speeds(line, car)
    left, right = _room(line, car, speed)
    squeeze = (left + right).clip(max=0) / 2  # where the car does not fit, keep to the middle
    if squeeze.min() < -car.wall_margin:
        x, y = line.points[squeeze.argmin()]
        log.warning("At (%.1f, %.1f) the borders are too close together for the car.", x, y)
    left = left - squeeze
    right = right - squeeze
    offset = _offsets(line, left, right, speed)
    points = line.points + offset[:, None] * line.normals
    if line.closed:
        points[-1] = points[0]
    extras = {**line.extras, "left": left - offset, "right": right + offset}
    return spline_through(points, line.closed, extras)


def plan(line: Line, car: Car) -> Line:
    """Return the line for this car to drive, with its `speed`, `left` and `right`.

    The last two are the room for the car's centre, and not for its body.
    """
    if "left" in line.extras:
        line = _clear_of_borders(line, car)
    far = np.full(len(line.points), FAR)
    rooms = {}
    for side, sign in (("left", 1), ("right", -1)):
        most = (INSIDE / (sign * line.curvature).clip(MIN_CURVATURE)).clip(FAR, WIDEST)
        rooms[side] = line.extras.get(side, far).clip(0, most)
    return replace(line, extras={"speed": driver_speeds(line, car), **rooms})
