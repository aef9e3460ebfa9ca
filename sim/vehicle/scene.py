"""What else is on the track: boxes, and an opponent that keeps to a line."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from runtime.vehicle import Car, Track
from runtime.vehicle.track.line import Line

from . import wall_clearance
from .plant import STEP

SIGHT = 10.0  # m, as the usual lidar
USUAL_GAP = 0.7  # m that a random box leaves


class Body(NamedTuple):
    """A rectangle."""

    x: float
    y: float
    yaw: float
    length: float
    width: float
    speed: float = 0.0

    @property
    def disc(self) -> tuple[float, ...]:
        """The obstacle that covers it, as `Driver.step` takes one."""
        velocity = self.speed * math.cos(self.yaw), self.speed * math.sin(self.yaw)
        return self.x, self.y, math.hypot(self.length, self.width) / 2, *velocity

    @property
    def corners(self) -> np.ndarray:
        """(4, 2), in order round it."""
        local = np.array([1, -1, -1, 1]) * self.length + 1j * np.array([1, 1, -1, -1]) * self.width
        turned = local / 2 * np.exp(1j * self.yaw)
        return np.column_stack([self.x + turned.real, self.y + turned.imag])

    def distance(self, points: np.ndarray) -> float:
        """To the nearest of some (count, 2) points, or 0 if one is inside."""
        local = (points @ (1, 1j) - complex(self.x, self.y)) * np.exp(-1j * self.yaw)
        beyond = abs(local.real) - self.length / 2, abs(local.imag) - self.width / 2
        return float(np.hypot(*np.maximum(beyond, 0)).min())


class Opponent:
    """It starts `ahead` m along `line`, and drives at a `share` of its speeds whatever happens."""

    def __init__(self, line: Line, car: Car, share: float, ahead: float) -> None:
        self._line = line
        self._car = car
        self._speeds = share * line.extras["speed"].clip(0.1)
        self._times = np.append(0, np.cumsum(line.spacing / self._speeds[:-1]))
        self._rows = np.arange(len(self._times))
        self._start = float(np.interp(ahead % line.length / line.spacing, self._rows, self._times))
        self._columns = [np.ascontiguousarray(one) for one in (*line.points.T, line.heading)]

    def progress(self, times: np.ndarray) -> np.ndarray:
        """In m along the line, laps included."""
        times, laps = self._start + times, np.zeros(len(times))
        if self._line.closed:
            laps, times = np.divmod(times, self._times[-1])
        return (
            laps * self._line.length
            + np.interp(times, self._times, self._rows) * self._line.spacing
        )

    def at(self, now: float) -> Body:
        time = self._start + now
        lap = self._times[-1]
        time = time % lap if self._line.closed else time
        x, y, yaw, speed = (
            float(np.interp(time, self._times, column)) for column in (*self._columns, self._speeds)
        )
        return Body(x, y, yaw, self._car.length, self._car.width, speed * (time < lap))


class Scene(NamedTuple):
    boxes: Sequence[Body] = ()
    opponent: Opponent | None = None

    def bodies(self, now: float) -> list[Body]:
        return [*self.boxes, *([self.opponent.at(now)] if self.opponent else [])]

    def discs(self, x: float, y: float, now: float) -> list[tuple[float, ...]]:
        """What a perfect detector reports from that place."""
        return [one.disc for one in self.bodies(now) if math.dist(one[:2], (x, y)) < SIGHT]

    def clearances(self, car: Car, states: np.ndarray) -> np.ndarray:
        """At each of a plant's states, the room between the car and anything near it, in m."""
        least = np.full(len(states), np.inf)
        for index, state in enumerate(states if self.boxes or self.opponent else ()):
            for one in self.bodies(index * STEP):
                if math.dist(one[:2], state[:2]) < one.length + one.width + car.length:
                    own = Body(state[0], state[1], state[2], car.length, car.width)
                    room = one.distance(wall_clearance.outline(car, state[None])[0])
                    inside = own.distance(np.array([one[:2]])) == 0  # a box smaller than the car
                    least[index] = min(least[index], 0.0 if inside else room)
        return least


def random_box(
    track: Track, progress: float, gap: float, exact: bool, random: np.random.Generator
) -> list[Body]:
    """One that is in the way and leaves at least `gap`, or a row that leaves exactly that."""
    line = track.line
    row = round(progress / line.spacing)
    left = line.extras["left"][row]
    right = line.extras["right"][row]
    size = random.uniform(0.2, 0.5)
    if exact:
        offsets = np.arange(left - gap - size / 2, -right - size / 2, -size)
        offsets = offsets if random.random() < 0.5 else left - right - offsets
    else:
        drawn = random.uniform(-0.35, 0.35, 100).clip(size / 2 - right, left - size / 2)
        offsets = drawn[np.maximum(left - drawn, right + drawn) - size / 2 >= gap][:1]
    places = line.points[row] + offsets[:, None] * line.normals[row]
    return [Body(x, y, line.heading[row], size, size) for x, y in places.tolist()]
