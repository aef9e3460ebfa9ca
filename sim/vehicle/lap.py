"""Run a driver against a plant, and measure the lap."""

import math
import time
from collections import deque
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.spatial import cKDTree

from runtime import Status
from runtime.diagnostics.bench import summary
from runtime.vehicle import Car, Command, Driver, Track

from .plant import STEP, Plant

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


@dataclass
class Lap:
    outcome: str  # "finished", or why not
    seconds: float
    states: np.ndarray  # the plant's, at every STEP
    commands: list[Command]
    latencies: list[float]  # s, of Driver.step


def start_pose(driver: Driver) -> list[float]:
    line = driver.view.line
    return [*line.points[0].tolist(), float(line.heading[0])]


class _Progress:
    """Distance made good along the track, so that passing beside the start line is no lap."""

    def __init__(self, track: Track) -> None:
        self.line, self.index = track.line, 0
        self.window = np.arange(-20, 41)

    def update(self, x: float, y: float) -> float:
        line, rows = self.line, self.index + self.window
        last = len(line.points) - 1
        rows = rows if line.closed else rows.clip(0, last)
        away = (x, y) - line.points[rows % last if line.closed else rows]
        best = int(np.argmin((away**2).sum(1)))
        self.index = int(rows[best])
        heading = line.heading[self.index % last if line.closed else self.index]
        return self.index * line.spacing + away[best] @ (math.cos(heading), math.sin(heading))


def drive(driver: Driver, plant: Plant, track: Track, conditions: Conditions) -> Lap:
    random, progress = np.random.default_rng(conditions.seed), _Progress(track)
    goal = track.length * conditions.laps if track.closed else track.length - 0.3
    line = driver.view.line
    allowed = 10 + 3 * conditions.laps * (line.spacing / line.extras["speed"].clip(0.01)).sum()
    acting, in_flight = Command(0.0, 0.0, 0.0, 0.0, Status.OK), deque[tuple[float, Command]]()
    states, commands, latencies = [list(plant.state)], list[Command](), []
    now = moved_at = 0.0
    while True:
        if now >= len(commands) * conditions.period - 1e-9:
            seen = list(plant.state if conditions.full_state else plant.state[:4])
            offset = driver.view.car.sensor_offset
            seen[:2] = seen[0] + offset * math.cos(seen[2]), seen[1] + offset * math.sin(seen[2])
            seen[:4] = (seen[:4] + conditions.noise * NOISE * random.normal(size=4)).tolist()
            started = time.perf_counter()
            commands.append(driver.step(*seen, time=now))
            latencies.append(time.perf_counter() - started)
            in_flight.append((now + conditions.delay, commands[-1]))
        while in_flight and in_flight[0][0] <= now + STEP / 2:
            acting = in_flight.popleft()[1]
        plant.step(acting)
        now = len(states) * STEP
        outcome, seconds = "", now
        if not math.isfinite(sum(plant.state)):
            return Lap("the plant diverged", now, np.array(states), commands, latencies)
        states.append(list(plant.state))
        x, y, _, speed, *_ = plant.state
        beyond, moved_at = progress.update(x, y) - goal, now if abs(speed) > 0.005 else moved_at
        if plant.crashed:
            outcome = "collision"
        elif beyond >= 0 and (track.closed or (abs(speed) < 0.05 and commands[-1].status)):
            outcome = "finished"
            seconds -= min(STEP, beyond / max(speed, 0.1)) if track.closed else 0
        elif now - moved_at > GIVE_UP:
            outcome = f"stopped with status {commands[-1].status.name}"
        elif now > allowed:
            outcome = "out of time"
        if outcome:
            return Lap(outcome, seconds, np.array(states), commands, latencies)


def cross_track(track: Track, positions: np.ndarray) -> np.ndarray:
    """Distance to the polyline through the file's own points, not to any smoothed line."""
    points = np.vstack([track.points, track.points[:1]]) if track.closed else track.points
    starts, moves = points[:-1], np.diff(points, axis=0)
    # Long segments are cut up, so that the nearest one is among those with the nearest middles.
    pieces = np.ceil(np.hypot(*moves.T) / 0.25).astype(int)
    rows = np.repeat(np.arange(len(pieces)), pieces)
    within = np.arange(len(rows)) - np.repeat(np.cumsum(pieces) - pieces, pieces)
    moves = moves[rows] / pieces[rows, None]
    starts = starts[rows] + within[:, None] * moves
    near = cKDTree(starts + moves / 2).query(positions, k=range(1, min(12, len(rows)) + 1))[1]
    away, moves = positions[:, None] - starts[near], moves[near]
    share = ((away * moves).sum(-1) / (moves**2).sum(-1)).clip(0, 1)
    return np.linalg.norm(away - share[..., None] * moves, axis=-1).min(1)


def clearance(track: Track, car: Car, states: np.ndarray) -> float | None:
    """The least room between the body's sides and the borders, in m."""
    line = track.line
    if "left" not in line.extras:
        return None
    forward = np.column_stack([np.cos(states[:, 2]), np.sin(states[:, 2])])
    left, normals, least = forward[:, ::-1] * (-1, 1), line.normals, np.inf
    keys = np.column_stack([line.points, normals / 4])  # direction tells crossing roads apart
    tree = cKDTree(keys)
    for ahead in np.linspace(-car.length / 2, car.length / 2, 5):
        for side, sign in (("left", 1), ("right", -1)):
            body = states[:, :2] + ahead * forward + sign * car.width / 2 * left
            centre = tree.query(np.hstack([states[:, :2], left / 4]))[1]
            rows = tree.query(np.hstack([body, normals[centre] / 4]))[1]
            offset = ((body - line.points[rows]) * normals[rows]).sum(1)
            least = min(least, (line.extras[side][rows] - sign * offset).min())
    return float(least)


def measure(lap: Lap, track: Track, car: Car) -> dict[str, Any]:
    errors = 100 * np.percentile(cross_track(track, lap.states[:, :2]), [50, 95, 100])
    room = clearance(track, car, lap.states)
    return {
        "finished": lap.outcome == "finished",
        "outcome": lap.outcome,
        "lap_time_s": lap.seconds if lap.outcome == "finished" else None,
        "cross_track_cm": dict(zip(("median", "p95", "max"), errors.tolist(), strict=True)),
        "clearance_cm": None if room is None else 100 * room,
        "top_speed": float(lap.states[:, 3].max()),
        "driver_latency": summary(lap.latencies),
    }
