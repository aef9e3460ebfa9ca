"""The discs that `Driver.step` is given: which of them matter, and where they will be."""

import math
from itertools import islice
from typing import Any, NamedTuple

import numpy as np

from ...car import Car
from ...track.line import Line
from ..records import Place

MOST_GIVEN = 1000
NONE = np.zeros((0, 5))
MALFORMED = np.full((1, 5), math.nan)
MALFORMED_WARNING = (
    f"Stopping: obstacles must be up to {MOST_GIVEN} of (x, y, radius) or (x, y, radius, vx, vy), "
    "all finite, and the radius not negative."
)
LARGEST = 1e8  # of any number in an entry
STRIDE = 4  # samples of the line between those that a disc is held against
BEHIND = 0.4  # m behind the tail: what is further back must look out for itself
STILL = 0.15  # m/s: any slower is a tracker's noise
DRIFT_TIME = 0.4  # s for which a car that follows the track is taken to keep its sideways speed
DOUBT = 0.05  # m by which a moving disc grows in each second ahead
THREAT = 0.35  # m beside the body: a disc that comes no nearer needs no plan


def parse(obstacles: Any) -> np.ndarray:
    """(count, 5) of x, y, radius, vx and vy. What cannot be understood is a row of NaN."""
    try:
        entries = [] if obstacles is None else list(islice(obstacles, MOST_GIVEN + 1))
    except Exception:  # the caller's own iterator may raise anything
        return MALFORMED
    if not entries:
        return NONE
    discs = np.full((len(entries), 5), math.nan)
    for disc, entry in zip(discs, entries[:MOST_GIVEN], strict=False):
        try:
            if len(entry) in (3, 5) and not isinstance(entry, str | bytes | dict | set):
                disc[:] = [*map(float, entry), 0.0, 0.0][:5]
        except (TypeError, ValueError, OverflowError):
            continue
    discs[~(np.abs(discs) < LARGEST).all(1) | (discs[:, 2] < 0)] = math.nan
    return discs


class Sighted(NamedTuple):
    """A disc that may matter. Places and velocities are complex numbers."""

    gap: float  # m along the line from the car's nose to its near edge
    progress: float
    lateral: float
    radius: float
    place: complex
    velocity: complex
    along: complex  # the velocity in the line's frame
    threat: bool  # to a car that keeps to the line


class Lookout:
    def __init__(self, line: Line, car: Car, times: np.ndarray) -> None:
        """`times` are those of a rollout's states, from when the discs were seen."""
        self._line = line
        self._car = car
        self._times = times
        self._places = line.points @ np.array([1, 1j])
        self._directions = np.exp(1j * line.heading)

    def sight(self, discs: np.ndarray, place: Place, speed: float) -> list[Sighted]:
        """Those on the track within a rollout's reach, nearest first."""
        line = self._line
        car = self._car
        seconds = self._times.item(-1)
        velocities = discs[:, 3] + 1j * discs[:, 4]
        reach = (max(speed, 0.0) + 2) * seconds + 2 + min(abs(velocities).max() * seconds, 30)
        back = 2 * car.length + BEHIND + 1
        reach = min(reach, max(line.length - back, back)) if line.closed else reach
        steps = np.arange(-back / line.spacing, reach / line.spacing, STRIDE)
        steps = (steps + place.progress / line.spacing).round().astype(int)
        steps = steps if line.closed else line.rows(steps)
        rows = line.rows(steps)
        places = discs[:, 0] + 1j * discs[:, 1]
        nearest = abs(places[:, None] - self._places[rows]).argmin(1)
        rows = rows[nearest]
        turn = self._directions[rows].conj()
        columns = (
            steps[nearest] * line.spacing + (places - self._places[rows]) * turn,
            discs[:, 2],
            places,
            velocities,
            velocities * turn,
            line.extras["left"][rows],
            line.extras["right"][rows],
        )
        found = []
        for at, radius, where, velocity, along, left, right in zip(
            *(c.tolist() for c in columns), strict=True
        ):
            ahead = at.real - place.progress
            size = radius + car.length / 2
            clear = radius + car.width / 2 + THREAT + abs(along.imag) * seconds
            on_track = -right - clear < at.imag < left + clear
            if on_track and -size - BEHIND < ahead + along.real * car.delay < reach + size:
                threat = abs(at.imag) < clear + abs(place.lateral)
                found.append(
                    Sighted(ahead - size, at.real, at.imag, radius, where, velocity, along, threat)
                )
        return sorted(found, key=lambda one: one.gap)

    def foresee(self, disc: Sighted) -> tuple[Any, Any]:
        """Its places and radii at the rollout's times."""
        line = self._line
        times = self._times
        along = disc.along
        if abs(along) < STILL:
            return disc.place, disc.radius
        radii = disc.radius + DOUBT * times
        if abs(along.imag) > abs(along.real) / 2:  # it is crossing the track
            return disc.place + disc.velocity * times, radii
        # It follows the track, and brakes where we would. It is not trusted to speed up.
        start = disc.progress / line.spacing
        steps = np.diff(times, prepend=0) / line.spacing
        progress = start + along.real * times / line.spacing
        if along.real > 0:
            for _ in range(2):
                speeds = line.extras["speed"][line.rows(np.append(start, progress).astype(int))]
                shares = (speeds[1:] / max(speeds[0], STILL)).clip(max=1)
                progress = start + along.real * np.cumsum(shares * steps)
        whole = np.append(start, progress).round()
        rows = line.rows(whole.astype(int))
        drift = along.imag * DRIFT_TIME * (1 - np.exp(-np.append(0, times) / DRIFT_TIME))
        local = (np.append(start, progress) - whole) * line.spacing + 1j * (disc.lateral + drift)
        places = self._places[rows] + local * self._directions[rows]
        return places[1:] + disc.place - places[0], radii
