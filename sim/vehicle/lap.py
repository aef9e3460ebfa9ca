"""Run a driver against a plant, and measure the lap."""

import math
import time
from collections import deque
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from scipy.spatial import cKDTree

from runtime.diagnostics.bench import summary
from runtime.vehicle import Car, Command, Driver, Lidar, Track

from . import wall_clearance
from .faults import STOP, Actuators, Faults
from .plant import STEP, Plant
from .scanner import Scan
from .scene import Scene

NOISE = np.array([0.012, 0.012, 0.017, 0.1])  # m, m, rad, m/s: from one team's log
GIVE_UP = 3.0  # s of standing still


@dataclass(frozen=True)
class Conditions:
    period: float = 0.02  # s
    delay: float = 0.0  # s, beyond the plant's own
    noise: float = 0.0  # times NOISE
    full_state: bool = True
    laps: int = 1
    seed: int = 0
    faults: Faults = field(default_factory=Faults)  # they need a plant that is not raw
    scene: Scene = field(default_factory=Scene)
    # From the plant's state and the time. With it, the driver knows the scene by `Lidar` alone.
    scan: Callable[[Sequence[float], float], Scan] | None = None
    filmed: bool = False  # keep the chosen paths too
    real: Car | None = None  # whose sensors and servo these are, if not the driver's car's


class Sight(NamedTuple):
    discs: list[tuple[float, ...]]  # that the driver was given
    path: np.ndarray | None  # that it chose


@dataclass
class Lap:
    outcome: str  # "finished", or why not
    seconds: float
    states: np.ndarray  # the plant's, at every STEP
    commands: list[Command]
    latencies: list[float]  # s, of Driver.step, with Lidar.obstacles if there is a scan
    sights: list[Sight] = field(default_factory=list)  # one for each command


def start_pose(driver: Driver) -> list[float]:
    line = driver.view.line
    return [*line.points[0].tolist(), float(line.heading[0])]


class Progress:
    """Distance made good along the track, so that passing beside the start line is no lap."""

    def __init__(self, track: Track) -> None:
        self.line = track.line
        self.index = 0
        self.window = np.arange(-20, 41)

    def update(self, x: float, y: float) -> float:
        line = self.line
        rows = self.index + self.window
        last = len(line.points) - 1
        rows = rows if line.closed else rows.clip(0, last)
        away = (x, y) - line.points[rows % last if line.closed else rows]
        best = int(np.argmin((away**2).sum(1)))
        self.index = int(rows[best])
        heading = line.heading[self.index % last if line.closed else self.index]
        return self.index * line.spacing + away[best] @ (math.cos(heading), math.sin(heading))


class _Sensors:
    def __init__(self, car: Car, conditions: Conditions) -> None:
        self._car = car
        self._conditions = conditions
        self._random = np.random.default_rng(conditions.seed)
        self._poses = 0
        self.seen: list[float] = []
        self.stamp = 0.0

    def read(self, state: Sequence[float], now: float) -> None:
        car = self._car
        conditions = self._conditions
        faults = self._conditions.faults
        if now < self._poses / faults.pose_rate - 1e-9:
            return
        x, y, yaw, speed, *rest = state
        x = x + car.sensor_offset * math.cos(yaw)
        y = y + car.sensor_offset * math.sin(yaw)
        noise = conditions.noise * NOISE * self._random.normal(size=4)
        x, y, yaw, speed = (noise + np.array([x, y, yaw, speed])).tolist()
        self.seen = [x, y, yaw, faults.reported(speed, now, car), *rest * conditions.full_state]
        self.stamp = now
        self._poses = self._poses + 1


class _Detector:
    def __init__(self, track: Track, car: Car, conditions: Conditions) -> None:
        self._conditions = conditions
        self._offset = car.sensor_offset
        self._lidar = Lidar(track, car) if conditions.scan else None
        self._stamp = math.nan
        self._found = list[tuple[float, ...]]()
        self.seconds = 0.0  # that the last call spent in `Lidar`

    def obstacles(
        self, state: Sequence[float], sensors: _Sensors, now: float
    ) -> list[tuple[float, ...]]:
        scanner = self._conditions.scan
        self.seconds = 0.0
        if not (scanner and self._lidar):
            return self._conditions.scene.discs(state[0], state[1], now)
        if sensors.stamp != self._stamp:  # a scan comes with each new pose
            scan = scanner(state, now)
            (x, y, yaw, *_) = sensors.seen
            self._stamp = sensors.stamp
            x = x - self._offset * math.cos(yaw)
            y = y - self._offset * math.sin(yaw)
            started = time.perf_counter()
            self._found = self._lidar.obstacles(*scan, x, y, yaw, now)
            self.seconds = time.perf_counter() - started
        return self._found


def drive(driver: Driver, plant: Plant, track: Track, conditions: Conditions) -> Lap:
    """The lap ends at the first thing that the body touches, whether or not the plant has walls."""
    lap = _drive(driver, plant, track, conditions)
    wall = wall_clearance.first_contact(track, driver.view.car, lap.states)
    hits = np.flatnonzero(conditions.scene.clearances(driver.view.car, lap.states) <= 0).tolist()
    contact = min(hits + ([] if wall is None else [wall]), default=None)
    if contact is None:
        return lap
    count = max(contact, 1) + 1  # a picture needs two states
    ticks = math.ceil((count - 1) * STEP / conditions.period)
    commands = lap.commands[:ticks]
    latencies = lap.latencies[:ticks]
    sights = lap.sights[:ticks]
    return Lap("collision", contact * STEP, lap.states[:count], commands, latencies, sights)


def _drive(driver: Driver, plant: Plant, track: Track, conditions: Conditions) -> Lap:
    car = driver.view.car
    line = driver.view.line
    released = conditions.faults.released
    real = conditions.real or car
    sensors = _Sensors(real, conditions)
    actuators = Actuators(conditions.faults, real, line)
    progress = Progress(track)
    detector = _Detector(track, car, conditions)
    sights = list[Sight]()
    goal = track.length * conditions.laps if track.closed else track.length - 0.3
    allowed = 10 + 3 * conditions.laps * (line.spacing / line.extras["speed"].clip(0.01)).sum()
    acting = STOP
    in_flight = deque[tuple[float, Command]]()
    states = [list(plant.state)]
    commands = list[Command]()
    latencies = []
    now = moved_at = 0.0
    while True:
        if now >= len(commands) * conditions.period - 1e-9:
            sensors.read(plant.state, now)
            obstacles = detector.obstacles(plant.state, sensors, now)
            started = time.perf_counter()
            commands.append(driver.step(*sensors.seen, time=sensors.stamp, obstacles=obstacles))
            latencies.append(time.perf_counter() - started + detector.seconds)
            sights.append(Sight(obstacles, driver.view.path() if conditions.filmed else None))
            in_flight.append((now + conditions.delay, commands[-1]))
        while in_flight and in_flight[0][0] <= now + STEP / 2:
            acting = in_flight.popleft()[1]
        plant.step(actuators.act(acting, now, plant.state))
        now = len(states) * STEP
        outcome = ""
        seconds = now
        if not math.isfinite(sum(plant.state)):
            return Lap("the plant diverged", now, np.array(states), commands, latencies, sights)
        states.append(list(plant.state))
        x, y, _, speed, *_ = plant.state
        beyond = progress.update(x, y) - goal
        moved_at = now if abs(speed) > 0.005 else moved_at
        if plant.crashed:
            outcome = "collision"
        elif beyond >= 0 and (track.closed or (abs(speed) < 0.05 and commands[-1].status)):
            outcome = "finished"
            seconds -= min(STEP, beyond / max(speed, 0.1)) if track.closed else 0
        elif now - max(moved_at, released) > GIVE_UP:
            outcome = f"stopped with status {commands[-1].status.name}"
        elif now > allowed + released:
            outcome = "out of time"
        if outcome:
            return Lap(outcome, seconds, np.array(states), commands, latencies, sights)


def cross_track(track: Track, positions: np.ndarray) -> np.ndarray:
    """Distance to the polyline through the file's own points, not to any smoothed line."""
    points = np.vstack([track.points, track.points[:1]]) if track.closed else track.points
    starts = points[:-1]
    moves = np.diff(points, axis=0)
    # Long segments are cut up, so that the nearest one is among those with the nearest middles.
    pieces = np.ceil(np.hypot(*moves.T) / 0.25).astype(int)
    rows = np.repeat(np.arange(len(pieces)), pieces)
    within = np.arange(len(rows)) - np.repeat(np.cumsum(pieces) - pieces, pieces)
    moves = moves[rows] / pieces[rows, None]
    starts = starts[rows] + within[:, None] * moves
    near = cKDTree(starts + moves / 2).query(positions, k=range(1, min(12, len(rows)) + 1))[1]
    away = positions[:, None] - starts[near]
    moves = moves[near]
    share = ((away * moves).sum(-1) / (moves**2).sum(-1)).clip(0, 1)
    return np.linalg.norm(away - share[..., None] * moves, axis=-1).min(1)


def measure(lap: Lap, track: Track, car: Car) -> dict[str, Any]:
    errors = 100 * np.percentile(cross_track(track, lap.states[:, :2]), [50, 95, 100])
    room = wall_clearance.clearances(track, car, lap.states)
    return {
        "finished": lap.outcome == "finished",
        "outcome": lap.outcome,
        "lap_time_s": lap.seconds if lap.outcome == "finished" else None,
        "cross_track_cm": dict(zip(("median", "p95", "max"), errors.tolist(), strict=True)),
        "clearance_cm": None if room is None else 100 * float(room.min()),
        "collision_at": lap.states[-1, :2].tolist() if lap.outcome == "collision" else None,
        "top_speed": float(lap.states[:, 3].max()),
        "driver_latency": summary(lap.latencies),
    }
