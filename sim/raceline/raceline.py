"""Make a raceline: choose the loop, optimise it, and check the result."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
from scipy.spatial import cKDTree

from runtime import InputError
from runtime.vehicle import Track

from . import circuit_search, curve, detour, optimiser
from .free_space import Ground, where
from .limits import Limits, lap_time, squared_speeds

MAX_LENGTH = 5000.0  # m
SLACK = 0.01  # m by which the line may miss the clearance
FINE = 0.02  # m between the points that are checked


@dataclass(frozen=True)
class Raceline:
    points: np.ndarray  # (count, 2), in driving order; the first is not repeated
    speed: np.ndarray  # m/s
    room: float  # m: the least from the line to a wall
    specks: np.ndarray  # (count, 2): ignored cells that are within the clearance
    notes: list[str]  # what was guessed or left out

    @property
    def length(self) -> float:
        return float(curve.steps(self.points).sum())

    @property
    def seconds(self) -> float:
        return lap_time(self.points, self.speed)


def _given(ground: Ground, track: Track) -> np.ndarray:
    points = track.line.points[:-1]
    if not track.closed:
        raise InputError(
            f"{track.path} is not a lap: it starts at {where(points[0])} and ends at "
            f"{where(points[-1])}"
        )
    if (blocked := ground.solid.blocked(points)).mean() > 0.1:
        raise InputError(
            f"{blocked.mean():.0%} of {track.path} is in walls or off the map, first at "
            f"{where(points[blocked.argmax()])}. Is it in this map's frame?"
        )
    return points


def _found(ground: Ground, limits: Limits, directed: bool, notes: list[str]) -> np.ndarray:
    """A SLAM map's (0, 0) is where the car stood, facing along x, when the mapping began."""
    points = circuit_search.find(ground, limits.clearance, notes)
    points = np.roll(points, -int(np.hypot(*points.T).argmin()), 0)
    along = np.cos(curve.heading(points)[0])
    if np.hypot(*points[0]) < ground.room(points[0]) and abs(along) > 0.7:
        reason = "a guess, from the x axis at (0, 0)"
        wrong = along < 0
    else:
        reason = "a guess"
        wrong = curve.is_clockwise(points)
    if not directed:
        notes.append(f"The direction is {reason}. --direction sets it.")
    return curve.turned_round(points) if wrong else points


def _check_turns(points: np.ndarray, limits: Limits) -> None:
    car = limits.car
    bend = curve.curvature(points)
    radius = car.wheelbase / np.tan(np.where(bend > 0, car.max_steering, -car.min_steering))
    worst = int(np.argmax(np.abs(bend) * radius))
    if abs(bend[worst]) * radius[worst] > 1:
        raise InputError(
            f"the corner at {where(points[worst])} is too tight: no line was found that keeps "
            f"{limits.clearance:.2f} m from the walls and to the car's turning radius of "
            f"{radius[worst]:.2f} m. A lower --clearance may leave room"
        )


def make(
    ground: Ground, limits: Limits, centreline: Path | None = None, clockwise: bool | None = None
) -> Raceline:
    notes: list[str] = []
    if centreline:
        points = _given(ground, Track.load(centreline, speed=1.0, car=limits.car))
        points = detour.cleared(ground, points, limits.clearance)
    else:
        points = _found(ground, limits, clockwise is not None, notes)
    if clockwise is not None and clockwise != curve.is_clockwise(points):
        points = curve.turned_round(points)
    if (length := curve.steps(points).sum()) > MAX_LENGTH:
        raise InputError(
            f"the loop is {length:,.0f} m long, and the limit is {MAX_LENGTH:,.0f} m. Is the "
            "map's resolution right?"
        )
    points = optimiser.optimised(ground, points, limits)

    fine = curve.resampled(points, FINE)
    room = ground.room(fine)
    if room.min() < limits.clearance - SLACK:
        raise circuit_search.too_narrow(fine[room.argmin()], room.min(), limits.clearance)
    _check_turns(points, limits)
    near = cKDTree(fine)
    gaps = near.query(ground.specks, distance_upper_bound=limits.clearance)[0]
    if len(specks := ground.specks[np.isfinite(gaps)]):
        notes.append(
            f"Occupied cells in the line's way were taken for noise: {len(specks)}, the nearest at "
            f"{where(ground.specks[gaps.argmin()])}. If they are real, use --speck 0."
        )
    gaps = near.query(ground.streaks, distance_upper_bound=limits.car.width / 2)[0]
    if count := np.isfinite(gaps).sum():
        notes.append(f"Scattered unknown cells under the car were taken for free: {count}.")
    speed = np.sqrt(squared_speeds(points, limits))
    return Raceline(points, speed, float(room.min()), specks, notes)
