"""A simulated planar lidar at the car's centre of gravity, with the faults of real ones."""

import math
from collections import deque
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.ndimage import uniform_filter1d

from runtime.vehicle.track.ros_map import OccupancyMap

from .plant import SPEED, YAW
from .ray_casting import WallCaster, ranges_to_body
from .scene import SENSOR_RANGE, Body, Scene
from .single_track import GRAVITY

RANGE_NOISE = 0.01  # m: the standard deviation of a range
HEIGHT = 0.12  # m of the scanner above the floor
SUSPENSION_TIME = 0.06  # s over which the accelerations that tilt the car are averaged
VEILING_STEP = 0.2  # m between two neighbours' ranges, from which there is an edge between them
VEILING_CHANCE = 0.7  # that each beam beside an edge measures a range in between
FRINGE_ANGLE = math.radians(
    5
)  # over which a beam slides off a part of the car, as it is wide there
SWEEP_SLICES = 16  # moving bodies are placed anew this many times in a sweep
HISTORY_LENGTH = 100  # states of the plant: more than a sweep has, at 500 Hz
TIME_TOLERANCE = 1e-9  # s, so that rounding does not put a scan off by a step


class BodyPart(NamedTuple):
    """A part of the car that the scanner sees."""

    first_angle: float  # rad to the left of ahead
    last_angle: float  # rad
    distance: float  # m


@dataclass(frozen=True)
class ScannerModel:
    """A kind of scanner. The default is a perfect one, with the beams of a Hokuyo UST-10LX."""

    beam_count: int = 1081
    first_angle: float = math.radians(-135)
    increment: float = math.radians(0.25)
    period: float = 0.0  # s between scans. With 0, there is one for each pose
    sweep_time: float = 0.0  # s from a scan's first beam to its last
    body_parts: tuple[BodyPart, ...] = ()
    veiling: bool = False  # whether beams at edges mix the near range with the far one
    tilt: float = 0.0  # rad of pitch or roll for each g, by which the floor comes into view


_REAR_POSTS = (
    BodyPart(math.radians(-135), math.radians(-115), 0.18),
    BodyPart(math.radians(110), math.radians(135), 0.25),
)
_TILT = math.radians(3)
MODELS = {
    "ideal": ScannerModel(),
    "fast": ScannerModel(
        period=0.025, sweep_time=0.01875, body_parts=_REAR_POSTS, veiling=True, tilt=_TILT
    ),
    "spinning": ScannerModel(
        beam_count=720,
        first_angle=0.0,
        increment=math.radians(0.5),
        period=0.1,
        sweep_time=0.1,
        body_parts=_REAR_POSTS,
        veiling=True,
        tilt=_TILT,
    ),
}


class Scan(NamedTuple):
    """One sweep of the lidar, with the fields of a ROS LaserScan."""

    ranges: np.ndarray  # m for each beam, and infinite where it hit nothing
    angle_min: float  # rad from the car's heading to the first beam
    angle_increment: float  # rad from each beam to the next


class TimedScan(NamedTuple):
    scan: Scan
    started_at: float  # s
    time_increment: float = 0.0  # s from each beam to the next


# Is given the plant's state and the time with each new pose. Returns a scan, if one is ready.
ScanSource = Callable[[Sequence[float], float], TimedScan | None]


class Scanner:
    """Measures the ranges to a map's walls and to rectangles. `seed` is that of all its noise."""

    def __init__(
        self, grid: OccupancyMap, seed: int = 0, model: ScannerModel = MODELS["ideal"]
    ) -> None:
        self.model = model
        self._walls = WallCaster(grid)
        self._random = np.random.default_rng(seed)
        angles = model.first_angle + model.increment * np.arange(model.beam_count)
        self._directions = np.exp(1j * angles)
        self._body_ranges = np.full(model.beam_count, np.inf)
        for part in model.body_parts:
            into_part = (angles - part.first_angle) % math.tau
            self._body_ranges[into_part <= part.last_angle - part.first_angle] = part.distance

    def scan(self, pose: Sequence[float], bodies: Sequence[Body], tilt: complex = 0j) -> Scan:
        """Return the scan of one instant, from a pose or from a plant's state."""
        x, y, yaw = pose[:3]
        count = self.model.beam_count
        return self.sweep(np.full(count, complex(x, y)), np.full(count, yaw), [bodies], tilt)

    def sweep(
        self,
        origins: np.ndarray,
        yaws: np.ndarray,
        bodies: Sequence[Sequence[Body]],
        tilt: complex = 0j,
    ) -> Scan:
        """Return the scan of a scanner that moves.

        Args:
            origins: Its position at each beam, as x + 1j * y.
            yaws: Its heading at each beam.
            bodies: The rectangles, for each of some equal parts of the sweep.
            tilt: How far its nose dips, plus 1j times how far its left side does, in radians.
        """
        directions = self._directions * np.exp(1j * yaws)
        ranges = self._walls.ranges(origins, directions, SENSOR_RANGE)
        slices = np.array_split(np.arange(len(ranges)), len(bodies))
        for beams, present in zip(slices, bodies, strict=True):
            for body in present:
                distance = abs(complex(*body.centre) - origins[0])
                if distance < SENSOR_RANGE + body.length + body.width:
                    to_body = ranges_to_body(body, origins[beams], directions[beams])
                    ranges[beams] = np.minimum(ranges[beams], to_body)

        downward_slopes = (self._directions * tilt.conjugate()).real
        hits_floor = downward_slopes * ranges > HEIGHT
        ranges[hits_floor] = HEIGHT / downward_slopes[hits_floor]
        if self.model.veiling:
            ranges = self._with_veiling(ranges)
        if self.model.body_parts:
            ranges = self._with_own_body(ranges)
        ranges[ranges > SENSOR_RANGE] = np.inf
        ranges += RANGE_NOISE * self._random.normal(size=len(ranges))
        return Scan(ranges, self.model.first_angle, self.model.increment)

    def _with_veiling(self, ranges: np.ndarray) -> np.ndarray:
        """Give the beams on both sides of each edge a random mixture of the two ranges."""
        steps = np.diff(ranges)
        has_background = np.maximum(ranges[:-1], ranges[1:]) < SENSOR_RANGE
        edges = np.flatnonzero((abs(steps) > VEILING_STEP) & has_background)
        shares = np.sort(self._random.uniform(size=(len(edges), 2)))
        is_mixed = self._random.uniform(size=(len(edges), 2)) < VEILING_CHANCE
        beams = edges[:, None] + (0, 1)
        mixed = ranges[edges, None] + shares * steps[edges, None]
        veiled = ranges.copy()
        veiled[beams[is_mixed]] = mixed[is_mixed]
        return veiled

    def _with_own_body(self, ranges: np.ndarray) -> np.ndarray:
        """Put in the parts of the car, each with a fringe in which the ranges rise to the rest."""
        is_body = np.isfinite(self._body_ranges)
        width = max(round(FRINGE_ANGLE / abs(self.model.increment)), 1)
        covered_share = uniform_filter1d(is_body.astype(float), width)
        body_share_of_range = uniform_filter1d(np.where(is_body, self._body_ranges, 0), width)
        return np.minimum(ranges, body_share_of_range + (1 - covered_share) * ranges)


class MovingScanner:
    """A `ScanSource` whose scans come at the model's rate, each swept along the car's real path."""

    def __init__(self, scanner: Scanner, scene: Scene) -> None:
        self._scanner = scanner
        self._scene = scene
        self._history: deque[tuple[float, ...]] = deque(maxlen=HISTORY_LENGTH)
        self._next_due = scanner.model.sweep_time

    def __call__(self, state: Sequence[float], now: float) -> TimedScan | None:
        model = self._scanner.model
        self._history.append((now, state[0], state[1], state[YAW], state[SPEED]))
        if now < self._next_due - TIME_TOLERANCE:
            return None
        self._next_due = max(self._next_due + model.period, now)

        times, xs, ys, yaws, speeds = np.array(self._history).T
        yaws = np.unwrap(yaws)
        started_at = now - model.sweep_time
        time_increment = model.sweep_time / model.beam_count
        beam_times = started_at + time_increment * np.arange(model.beam_count)
        origins = np.interp(beam_times, times, xs + 1j * ys)
        moves = model.sweep_time and self._scene.opponent
        slice_times = [
            part.mean() for part in np.array_split(beam_times, SWEEP_SLICES if moves else 1)
        ]
        bodies = [self._scene.bodies(time) for time in slice_times]

        # Braking dips the nose, and a left turn dips the right side.
        earlier = now - SUSPENSION_TIME
        acceleration = (speeds[-1] - np.interp(earlier, times, speeds)) / SUSPENSION_TIME
        yaw_rate = (yaws[-1] - np.interp(earlier, times, yaws)) / SUSPENSION_TIME
        tilt = -model.tilt * complex(acceleration, speeds[-1] * yaw_rate) / GRAVITY
        scan = self._scanner.sweep(origins, np.interp(beam_times, times, yaws), bodies, tilt)
        return TimedScan(scan, started_at, time_increment)
