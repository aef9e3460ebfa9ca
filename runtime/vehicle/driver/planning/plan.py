"""Fit a track's line to one car: speeds that it can hold, and its body clear of the borders."""

import logging
from dataclasses import replace

import numpy as np
from scipy.ndimage import maximum_filter1d

from ...car import GRAVITY, Car
from ...track.line import Line, through

FAR = 1.0  # m: the policy takes a border this far away as none, and the car passes within it
WIDEST, INSIDE = 2.0, 0.6  # m, and of a corner's radius: the furthest from the line that it passes
CRAWL = 1.0  # m/s: through a corner that no speed makes possible
ARRIVAL = 0.4  # m/s: up to the end of an open path
UNKNOWN_TOP_SPEED = 8.0  # m/s: where the file gives no speeds
LOCK_USE = 0.9  # of the steering's angle and rate; the rest is for corrections
SLIDE_LAG = 0.1  # s
# Of the distance that the car slides during a delay longer than one tick: its error.
SLIDE_DOUBT, USUAL_PERIOD, MOST_DOUBT = 0.4, 0.02, 0.04  # a share, s, m
# The car rounds off a sudden change of speed, so a slow spot is kept to for this far either side.
HOLD, HOLD_TIME = 0.15, 0.3  # m, plus s at the slow speed
SUDDEN = 1.5  # times what the motor can do: no planner asks for that
log = logging.getLogger(__name__)


def _reachable(line: Line, limit: np.ndarray, forward: np.ndarray, back: np.ndarray) -> np.ndarray:
    """The highest speeds under `limit`, given each sample's acceleration and braking."""
    count = len(limit) if line.closed else 0
    squared, gain, loss = (line.padded(values, count) for values in (limit**2, forward, back))
    gain = np.cumsum(2 * line.spacing * gain)
    loss = np.cumsum(2 * line.spacing * loss)
    squared = np.minimum.accumulate((squared + loss)[::-1])[::-1] - loss
    squared = np.minimum.accumulate(squared - gain) + gain
    return np.sqrt(squared[count : count + len(limit)].clip(0))


def _held(line: Line, car: Car, given: np.ndarray) -> np.ndarray:
    """The file's speeds, with the slow side of each sudden change made longer."""
    fastest = maximum_filter1d(line.padded(given, 1), 3)[1:-1]
    # The motor's limit hides a step between low speeds, so a step by half is sudden too.
    sudden = fastest**2 - given**2 > 2 * line.spacing * SUDDEN * car.max_acceleration
    sudden |= fastest > SUDDEN * given
    held = given.copy()
    count = len(given) - line.closed
    for row in np.flatnonzero(sudden).tolist():
        reach = round((HOLD + HOLD_TIME * given[row]) / line.spacing)
        rows = line.rows(np.arange(row - reach, row + reach + 1))
        held[rows] = held[rows].clip(max=given[row])
    held[count:] = held[0]
    return held


def speeds(line: Line, car: Car) -> np.ndarray:
    given = line.extras.get("speed")
    bend = np.maximum(np.abs(line.curvature), 1e-6)
    wanted = np.full(len(bend), UNKNOWN_TOP_SPEED) if given is None else _held(line, car, given)
    # Linear tyres never let go, so with them a file's own speeds are not held to the grip.
    gripped = given is None or car.tyre_saturation > 0
    grip = car.grip_use * car.friction * GRAVITY if gripped else np.inf
    lock = LOCK_USE * np.where(line.curvature > 0, car.max_steering, -car.min_steering)
    steerable = np.sqrt((lock / bend - car.wheelbase).clip(0) / max(car.understeer, 1e-4))
    possible = np.minimum(np.sqrt(grip / bend), steerable)
    # The wheel must keep up with the change of curvature, over about one car's length.
    reach = max(1, round(car.length / 2 / line.spacing))
    padded = line.padded(line.curvature, reach)
    change = np.abs(padded[2 * reach :] - padded[: -2 * reach]) / (2 * reach * line.spacing)
    trials = np.geomspace(CRAWL, 100, 200)
    demand = trials * (car.wheelbase + car.understeer * trials**2)
    in_time = np.interp(LOCK_USE * car.max_steering_rate / np.maximum(change, 1e-9), demand, trials)
    limit = np.minimum(wanted, np.minimum(possible, in_time).clip(CRAWL)).clip(0, car.max_speed)
    if not line.closed:
        last = max(1, round(0.3 / line.spacing))
        limit[-last:] = limit[-last:].clip(0, ARRIVAL)

    braking = car.braking if gripped else 0.7 * car.max_acceleration
    driving = braking if gripped else car.max_acceleration
    share = np.ones(len(bend))
    for _ in range(3):  # tyres that are cornering have less left to brake or drive with
        found = _reachable(line, limit, share * driving, share * braking)
        share = (share + np.sqrt((1 - (found**2 * bend / grip) ** 2).clip(0.1))) / 2
    return found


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
    left, right = (line.padded(line.extras[side], reach) for side in ("left", "right"))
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
    speed = speeds(line, car)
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
    return through(points, line.closed, extras)


def plan(line: Line, car: Car) -> Line:
    """The result's `left` and `right` are the room for the car's centre, not for its body."""
    if "left" in line.extras:
        line = _clear_of_borders(line, car)
    far = np.full(len(line.points), FAR)
    rooms = {}
    for side, sign in (("left", 1), ("right", -1)):
        most = (INSIDE / (sign * line.curvature).clip(1e-6)).clip(FAR, WIDEST)
        rooms[side] = line.extras.get(side, far).clip(0, most)
    return replace(line, extras={"speed": speeds(line, car), **rooms})
