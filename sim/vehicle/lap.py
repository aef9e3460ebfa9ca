"""Run a driver against a plant in closed loop, and measure the lap.

`drive` steps the plant every 10 ms and the driver at its own period. Each command reaches the
plant after the delay, through the simulated actuators. `measure` turns the result into a report.
"""

import math
import time
from collections import deque
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from scipy.spatial import cKDTree

from runtime import Status
from runtime.diagnostics.bench import summary
from runtime.vehicle import Car, Command, Driver, Track

from . import wall_clearance
from .car_sensors import TIME_TOLERANCE, ObstacleDetector, PoseError, PoseSensor
from .faults import STOP, Actuators, Faults
from .lap_progress import LapProgress
from .plant import SPEED, STEP, Plant
from .scanner import ScanSource
from .scene import Disc, Scene

# The standard deviations of x (m), y (m), yaw (rad) and speed (m/s) in one team's log.
NOISE = np.array([0.012, 0.012, 0.017, 0.1])
MAX_SEGMENT = 0.25  # m: `cross_track_errors` cuts longer segments into pieces
CANDIDATE_SEGMENTS = 12  # that it tries for each position


@dataclass(frozen=True)
class _EndRules:
    """When a drive is over."""

    moving_speed: float = 0.005  # m/s above which the car is not standing
    arrival_distance: float = 0.3  # m from an open path's end within which it must stop
    arrival_speed: float = 0.05  # m/s below which it has stopped there
    time_factor: float = 3  # times the planned time that the laps may take
    spare_time: float = 10  # s on top of that
    min_planned_speed: float = 0.01  # m/s, so that the planned time is finite
    min_finish_speed: float = 0.1  # m/s, so that the time since the finish line is finite


_END_RULES = _EndRules()


@dataclass(frozen=True)
class Conditions:
    """Everything about a drive but the driver, the plant and the track."""

    period: float = 0.02  # s between two steps of the driver
    delay: float = 0.0  # s from a pose to its command acting, beyond the plant's own delay
    noise: float = 0.0  # times NOISE
    full_state: bool = True  # whether the driver gets the whole state, or only pose and speed
    laps: int = 1
    seed: int = 0  # of the noise
    faults: Faults = field(default_factory=Faults)  # they need a plant that is not raw
    scene: Scene = field(default_factory=Scene)
    scan: ScanSource | None = None  # if given, the driver knows the scene through `Lidar` alone
    scan_pose_error: PoseError = field(default_factory=PoseError)
    record_paths: bool = False  # whether to record the driver's chosen paths
    real: Car | None = None  # the car that the sensors and servo follow, if not the driver's
    standing_time: float = 3.0  # s of standing after which the car has given up


class ObstacleView(NamedTuple):
    """What the driver knew of the obstacles at one step, and how it meant to pass them."""

    discs: list[Disc]
    path: np.ndarray | None  # (steps, 2), if it was passing and paths are recorded


@dataclass
class Lap:
    """The record of one drive."""

    outcome: str  # "finished", or why not
    seconds: float
    states: np.ndarray  # (steps, 7): the plant's, at every STEP
    commands: list[Command]  # one for each step of the driver
    latencies: list[float]  # s, of Driver.step, with Lidar.obstacles if there is a scan
    obstacle_views: list[ObstacleView] = field(default_factory=list)  # one for each command


def start_pose(driver: Driver) -> list[float]:
    """Return the x, y and yaw at the start of the driver's planned line."""
    line = driver.view.line
    x, y = line.points[0].tolist()
    return [x, y, float(line.heading[0])]


def drive(driver: Driver, plant: Plant, track: Track, conditions: Conditions) -> Lap:
    """Drive until the laps are finished, or the car crashes, gives up or runs out of time.

    The lap ends at the first thing that the body touches, whether or not the plant has walls.
    """
    lap = _Simulation(driver, plant, track, conditions).run()
    contact = _first_contact(track, conditions.scene, driver.view.car, lap.states)
    if contact is None:
        return lap
    last_step = max(contact, 1)  # a picture needs two states
    command_count = math.ceil(last_step * STEP / conditions.period)
    return Lap(
        outcome="collision",
        seconds=contact * STEP,
        states=lap.states[: last_step + 1],
        commands=lap.commands[:command_count],
        latencies=lap.latencies[:command_count],
        obstacle_views=lap.obstacle_views[:command_count],
    )


def _first_contact(track: Track, scene: Scene, car: Car, states: np.ndarray) -> int | None:
    """Return the first step at which the body touches a wall or an obstacle, if there is one."""
    contacts = np.flatnonzero(scene.clearances(car, states) <= 0).tolist()
    wall_contact = wall_clearance.first_contact(track, car, states)
    if wall_contact is not None:
        contacts.append(wall_contact)
    return min(contacts, default=None)


class _Ending(NamedTuple):
    """Why a drive ended, and when."""

    outcome: str
    seconds: float


class _EndDetector:
    """Watches the plant, and decides when the drive is over."""

    def __init__(self, driver: Driver, track: Track, conditions: Conditions) -> None:
        self._closed = track.closed
        self._progress = LapProgress(track)
        if track.closed:
            self._goal = track.length * conditions.laps
        else:
            self._goal = track.length - _END_RULES.arrival_distance
        line = driver.view.line
        faults = conditions.faults
        planned_speeds = line.extras["speed"].clip(_END_RULES.min_planned_speed, faults.speed_limit)
        planned_time = (line.spacing / planned_speeds).sum()
        allowed = _END_RULES.spare_time + _END_RULES.time_factor * conditions.laps * planned_time
        # The time for which the car is held, driven by hand or blind does not count against it.
        self._released_at = max(faults.released_at, faults.thawed_at)
        self._standing_time = conditions.standing_time
        self._deadline = allowed + self._released_at
        self._moved_at = 0.0

    def check(self, plant: Plant, status: Status, now: float) -> _Ending | None:
        """Look at the plant after a step. `status` is that of the driver's latest command."""
        x, y, _, speed, *_ = plant.state
        past_goal = self._progress.update(x, y) - self._goal
        if abs(speed) > _END_RULES.moving_speed:
            self._moved_at = now

        if plant.crashed:
            return _Ending("collision", now)
        if past_goal >= 0 and self._closed:
            since_finish_line = min(STEP, past_goal / max(speed, _END_RULES.min_finish_speed))
            return _Ending("finished", now - since_finish_line)
        stopped_on_purpose = abs(speed) < _END_RULES.arrival_speed and status != Status.OK
        if past_goal >= 0 and stopped_on_purpose:
            return _Ending("finished", now)
        if now - max(self._moved_at, self._released_at) > self._standing_time:
            return _Ending(f"stopped with status {status.name}", now)
        if now > self._deadline:
            return _Ending("out of time", now)
        return None


class _DelayedCommand(NamedTuple):
    """A command on its way to the actuators."""

    acts_at: float  # s
    command: Command


class _Simulation:
    """The closed loop of sensors, driver, delay, actuators and plant, for one drive."""

    def __init__(self, driver: Driver, plant: Plant, track: Track, conditions: Conditions) -> None:
        self._driver = driver
        self._plant = plant
        self._conditions = conditions
        car = driver.view.car
        real_car = conditions.real or car
        noise = conditions.noise * NOISE
        self._sensor = PoseSensor(
            real_car, conditions.faults, noise, conditions.full_state, conditions.seed
        )
        self._actuators = Actuators(conditions.faults, real_car, driver.view.line)
        self._detector = ObstacleDetector(
            track, car, conditions.scene, conditions.scan, conditions.scan_pose_error
        )
        self._end_detector = _EndDetector(driver, track, conditions)
        self._in_flight: deque[_DelayedCommand] = deque()
        self._acting_command = STOP
        self._is_limited = False
        self._commands: list[Command] = []
        self._latencies: list[float] = []
        self._obstacle_views: list[ObstacleView] = []

    def run(self) -> Lap:
        """Drive to the end. Contact with borders and obstacles is not looked for here."""
        states = [list(self._plant.state)]
        now = 0.0
        ending = None
        while ending is None:
            command_due = len(self._commands) * self._conditions.period
            if now >= command_due - TIME_TOLERANCE:
                self._step_driver(now)
            self._step_plant(now)
            now = len(states) * STEP
            if math.isfinite(sum(self._plant.state)):
                states.append(list(self._plant.state))
                ending = self._end_detector.check(self._plant, self._commands[-1].status, now)
            else:
                ending = _Ending("the plant diverged", now)
        return Lap(
            outcome=ending.outcome,
            seconds=ending.seconds,
            states=np.array(states),
            commands=self._commands,
            latencies=self._latencies,
            obstacle_views=self._obstacle_views,
        )

    def _set_or_lift_speed_limit(self, now: float) -> None:
        faults = self._conditions.faults
        if faults.is_limited(now) != self._is_limited:
            self._is_limited = not self._is_limited
            self._driver.speed_limit = faults.speed_limit if self._is_limited else None

    def _step_driver(self, now: float) -> None:
        self._set_or_lift_speed_limit(now)
        sensor = self._sensor
        sensor.update(self._plant.state, now)
        discs = self._detector.detect(self._plant.state, sensor, now)
        started = time.perf_counter()
        command = self._driver.step(*sensor.measurement, time=sensor.stamp, obstacles=discs)
        self._latencies.append(time.perf_counter() - started + self._detector.lidar_seconds)
        self._commands.append(command)
        path = self._driver.view.path() if self._conditions.record_paths else None
        self._obstacle_views.append(ObstacleView(discs, path))
        self._in_flight.append(_DelayedCommand(now + self._conditions.delay, command))

    def _step_plant(self, now: float) -> None:
        # A command acts from the step of the plant that is nearest to its time.
        while self._in_flight and self._in_flight[0].acts_at <= now + STEP / 2:
            self._acting_command = self._in_flight.popleft().command
        self._plant.step(self._actuators.act(self._acting_command, now, self._plant.state))


def cross_track_errors(track: Track, positions: np.ndarray) -> np.ndarray:
    """Return the distance of each of (count, 2) positions from the track, in m.

    It is measured to the polyline through the file's own points, and not to any smoothed line.
    """
    points = np.vstack([track.points, track.points[:1]]) if track.closed else track.points
    segments = np.diff(points, axis=0)

    # Long segments are cut up, so that the nearest piece is among those with the nearest middles.
    piece_counts = np.ceil(np.hypot(*segments.T) / MAX_SEGMENT).astype(int)
    segment_of_piece = np.repeat(np.arange(len(segments)), piece_counts)
    first_piece_of_segment = np.cumsum(piece_counts) - piece_counts
    place_in_segment = np.arange(len(segment_of_piece)) - first_piece_of_segment[segment_of_piece]
    pieces = segments[segment_of_piece] / piece_counts[segment_of_piece, None]
    starts = points[segment_of_piece] + place_in_segment[:, None] * pieces

    ranks = range(1, min(CANDIDATE_SEGMENTS, len(pieces)) + 1)
    _, nearby = cKDTree(starts + pieces / 2).query(positions, k=ranks)
    offsets = positions[:, None] - starts[nearby]
    candidates = pieces[nearby]
    share_along = ((offsets * candidates).sum(-1) / (candidates**2).sum(-1)).clip(0, 1)
    return np.linalg.norm(offsets - share_along[..., None] * candidates, axis=-1).min(1)


def measure(lap: Lap, track: Track, car: Car) -> dict[str, Any]:
    """Return a lap's figures, under the keys that `--json` prints."""
    errors = cross_track_errors(track, lap.states[:, :2])
    median_cm, p95_cm, max_cm = (100 * np.percentile(errors, [50, 95, 100])).tolist()
    clearances = wall_clearance.clearances(track, car, lap.states)
    finished = lap.outcome == "finished"
    return {
        "finished": finished,
        "outcome": lap.outcome,
        "lap_time_s": lap.seconds if finished else None,
        "cross_track_cm": {"median": median_cm, "p95": p95_cm, "max": max_cm},
        "clearance_cm": None if clearances is None else 100 * float(clearances.min()),
        "collision_at": lap.states[-1, :2].tolist() if lap.outcome == "collision" else None,
        "top_speed": float(lap.states[:, SPEED].max()),
        "driver_latency": summary(lap.latencies),
    }
