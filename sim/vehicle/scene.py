"""What else is on the track: boxes that stand still, an opponent, and the detector of both.

Some 2-D vectors are held as complex numbers, x + iy, so that a product with exp(i a) turns by a.
"""

import cmath
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from runtime.vehicle import Car, Track
from runtime.vehicle.track.line import Line

from . import wall_clearance
from .plant import STEP

SENSOR_RANGE = 10.0  # m within which obstacles are seen, as by the usual lidar
MIN_OPPONENT_SPEED = 0.1  # m/s: the floor on its line's speeds, so that its lap takes finite time
USUAL_GAP = 0.7  # m that a random box leaves free on one side
BOX_SIDE_RANGE = (0.2, 0.5)  # m: the least and the greatest side of a random box
MAX_BOX_OFFSET = 0.35  # m from the line to a random box's centre, so that it is in the way
BOX_ATTEMPTS = 100  # offsets that are drawn in search of one that leaves the gap
VELOCITY_STEP = 0.01  # s over which an opponent's sideways speed is taken

# An obstacle as `Driver.step` takes it: x, y, radius, vx and vy, in m and m/s.
Disc = tuple[float, ...]


class Body(NamedTuple):
    """A rectangle on the track, such as a box or a car."""

    x: float  # m, of its centre
    y: float  # m
    yaw: float  # rad: the direction of its length
    length: float  # m
    width: float  # m
    speed: float = 0.0  # m/s in the direction of its yaw

    @property
    def centre(self) -> tuple[float, float]:
        """Its x and y."""
        return self.x, self.y

    @property
    def pose(self) -> tuple[float, float, float]:
        """Its x, y and yaw."""
        return self.x, self.y, self.yaw

    @property
    def disc(self) -> Disc:
        """The smallest disc that covers it, with its velocity."""
        radius = math.hypot(self.length, self.width) / 2
        x_velocity = self.speed * math.cos(self.yaw)
        y_velocity = self.speed * math.sin(self.yaw)
        return self.x, self.y, radius, x_velocity, y_velocity

    @property
    def corners(self) -> np.ndarray:
        """Its (4, 2) corners, anticlockwise from the front left."""
        forward = np.array([1, -1, -1, 1]) * self.length
        leftward = np.array([1, 1, -1, -1]) * self.width
        offsets = (forward + 1j * leftward) / 2 * np.exp(1j * self.yaw)
        return np.column_stack([self.x + offsets.real, self.y + offsets.imag])

    def distance(self, points: np.ndarray) -> float:
        """Return the distance to the nearest of (count, 2) points, or 0 if one is inside."""
        # As complex numbers in the rectangle's own frame: forward + 1j * leftward.
        local = (points @ (1, 1j) - complex(self.x, self.y)) * np.exp(-1j * self.yaw)
        beyond_ends = np.maximum(abs(local.real) - self.length / 2, 0)
        beyond_sides = np.maximum(abs(local.imag) - self.width / 2, 0)
        return float(np.hypot(beyond_ends, beyond_sides).min())


@dataclass(frozen=True)
class Weave:
    """An opponent's offset from its line, which swings from side to side."""

    amplitude: float = 0.5  # m to each side
    period: float = 4.0  # s
    phase: float = 0.0  # rad at time 0

    def __call__(self, now: float) -> float:
        return self.amplitude * math.sin(math.tau * now / self.period + self.phase)


@dataclass(frozen=True)
class LineChange:
    """An opponent's offset from its line, which changes once, smoothly."""

    start: float  # s
    offset: float = 0.5  # m to the left, in the end
    seconds: float = 1.25  # that it takes

    def __call__(self, now: float) -> float:
        share = min(max((now - self.start) / self.seconds, 0.0), 1.0)
        return self.offset * (1 - math.cos(math.pi * share)) / 2


class Opponent:
    """Another car, which moves along a line on a fixed schedule and reacts to nothing.

    Args:
        line: The line that it follows, which must have speeds.
        car: The car whose length and width it has.
        share: The share of the line's speeds at which it drives.
        ahead: How far along the line it starts, in m.
        offset: How far to the left of the line it is at each time, such as a `Weave`. It keeps
            within the room that the line has.
    """

    def __init__(
        self,
        line: Line,
        car: Car,
        share: float,
        ahead: float,
        offset: Callable[[float], float] | None = None,
    ) -> None:
        self._offset = offset
        self._line = line
        self._car = car
        self._speeds = share * line.extras["speed"].clip(MIN_OPPONENT_SPEED)
        # The schedule: the time from the line's start to each of its samples.
        self._times = np.append(0, np.cumsum(line.spacing / self._speeds[:-1]))
        self._rows = np.arange(len(self._times))
        start_row = ahead % line.length / line.spacing
        self._start_time = float(np.interp(start_row, self._rows, self._times))
        # np.interp would otherwise copy a strided column at every call.
        self._x = np.ascontiguousarray(line.points[:, 0])
        self._y = np.ascontiguousarray(line.points[:, 1])
        self._yaw = np.ascontiguousarray(line.heading)

    def progress(self, times: np.ndarray) -> np.ndarray:
        """Return how far along the line it is at each time, in m, earlier laps included."""
        schedule_times = self._start_time + times
        laps = np.zeros(len(times))
        if self._line.closed:
            laps, schedule_times = np.divmod(schedule_times, self._times[-1])
        rows = np.interp(schedule_times, self._times, self._rows)
        return laps * self._line.length + rows * self._line.spacing

    def at(self, now: float) -> Body:
        """Return its body at the time `now`. It stops at the end of an open line."""
        body = self._on_line(now)
        if self._offset is None:
            return body
        place = self._beside_line(body, now, self._offset(now))
        later = now + VELOCITY_STEP
        next_place = self._beside_line(self._on_line(later), later, self._offset(later))
        speed, yaw = cmath.polar((next_place - place) / VELOCITY_STEP)
        return body._replace(x=place.real, y=place.imag, yaw=yaw, speed=speed)

    def _schedule_time(self, now: float) -> float:
        time = self._start_time + now
        return time % self._times[-1] if self._line.closed else time

    def _beside_line(self, on_line: Body, now: float, offset: float) -> complex:
        """Return the place `offset` to the left of `on_line`, or as far as there is room."""
        time = self._schedule_time(now)
        left = float(np.interp(time, self._times, self._line.extras["left"]))
        right = float(np.interp(time, self._times, self._line.extras["right"]))
        offset = min(max(offset, -right), left)
        return complex(*on_line.centre) + 1j * cmath.rect(offset, on_line.yaw)

    def _on_line(self, now: float) -> Body:
        lap_time = self._times[-1]
        time = self._schedule_time(now)

        def interpolate(values: np.ndarray) -> float:
            return float(np.interp(time, self._times, values))

        return Body(
            x=interpolate(self._x),
            y=interpolate(self._y),
            yaw=interpolate(self._yaw),
            length=self._car.length,
            width=self._car.width,
            speed=interpolate(self._speeds) if time < lap_time else 0.0,
        )


class Blinking(NamedTuple):
    """A detector that makes lists at its own rate, and loses obstacles at random."""

    empty_share: float = 0.5  # of its lists, which have nothing in them
    miss_share: float = 0.0  # the chance that any other list lacks each obstacle
    rate: float = 10.0  # Hz
    seed: int = 0

    def report(self, bodies_at: Callable[[float], list[Body]], now: float) -> list[Body]:
        """Return the bodies of the latest list, moved on to `now` at their own velocities."""
        number = math.floor(round(now * self.rate, 6))
        random = np.random.default_rng([self.seed, number])
        if random.random() < self.empty_share:
            return []
        made_at = number / self.rate
        reported = []
        for body in bodies_at(made_at):
            if random.random() >= self.miss_share:
                moved = cmath.rect(body.speed * (now - made_at), body.yaw)
                reported.append(body._replace(x=body.x + moved.real, y=body.y + moved.imag))
        return reported


class Scene(NamedTuple):
    """All the obstacles of one drive. By default there are none."""

    boxes: Sequence[Body] = ()
    opponent: Opponent | None = None
    blinking: Blinking | None = None  # without it, the detector is perfect

    def bodies(self, now: float) -> list[Body]:
        """Return the boxes, and then the opponent as it is at the time `now`."""
        bodies = list(self.boxes)
        if self.opponent:
            bodies.append(self.opponent.at(now))
        return bodies

    def visible_discs(self, x: float, y: float, now: float) -> list[Disc]:
        """Return what the detector at (x, y) reports of the obstacles within its range."""
        bodies = self.blinking.report(self.bodies, now) if self.blinking else self.bodies(now)
        return [body.disc for body in bodies if math.dist(body.centre, (x, y)) < SENSOR_RANGE]

    def clearances(self, car: Car, states: np.ndarray) -> np.ndarray:
        """Return the room between the car and the obstacles at each of a plant's states, in m.

        The states are one STEP apart, from time 0. The room is infinite where nothing is near.
        """
        clearances = np.full(len(states), np.inf)
        if not (self.boxes or self.opponent):
            return clearances
        for step, state in enumerate(states):
            for body in self.bodies(step * STEP):
                is_near = math.dist(body.centre, state[:2]) < body.length + body.width + car.length
                if is_near:
                    clearances[step] = min(clearances[step], _clearance(car, state, body))
        return clearances


def _clearance(car: Car, state: np.ndarray, obstacle: Body) -> float:
    """Return the distance from the car's outline to one obstacle, or 0 if the two overlap."""
    x, y, yaw = state[:3]
    car_body = Body(x, y, yaw, car.length, car.width)
    # A small box can be wholly under the car, where the outline does not touch it.
    if car_body.distance(np.array([obstacle.centre])) == 0:
        return 0.0
    return obstacle.distance(wall_clearance.outline(car, state[None])[0])


def random_boxes(
    track: Track, progress: float, gap: float, exact: bool, random: np.random.Generator
) -> list[Body]:
    """Place square boxes of a random size across a track that has borders.

    Args:
        track: The track.
        progress: How far along its line they stand, in m.
        gap: The width that stays free beside one of the borders, in m.
        exact: If true, a row of boxes leaves exactly that gap, on a random side. If false, one box
            near the line leaves at least that gap.
        random: The source of randomness.

    Returns:
        The boxes. There are none if the track is too narrow there.
    """
    line = track.line
    row = round(progress / line.spacing)
    left = line.extras["left"][row]
    right = line.extras["right"][row]
    side = random.uniform(*BOX_SIDE_RANGE)
    # The offsets are those of the boxes' centres, to the left of the line.
    if exact:
        offsets = np.arange(left - gap - side / 2, -right - side / 2, -side)
        gap_is_left = random.random() < 0.5
        if not gap_is_left:
            offsets = left - right - offsets
    else:
        candidates = random.uniform(-MAX_BOX_OFFSET, MAX_BOX_OFFSET, BOX_ATTEMPTS)
        candidates = candidates.clip(side / 2 - right, left - side / 2)
        wider_gaps = np.maximum(left - candidates, right + candidates) - side / 2
        offsets = candidates[wider_gaps >= gap][:1]
    centres = line.points[row] + offsets[:, None] * line.normals[row]
    return [Body(x, y, line.heading[row], side, side) for x, y in centres.tolist()]
