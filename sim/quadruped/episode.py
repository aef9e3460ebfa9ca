"""One walk to a goal."""

import math
from dataclasses import dataclass, field
from functools import cache
from pathlib import Path

import numpy as np

from runtime import Controller
from runtime.quadruped import Walker

from .robot import STEP, Robot

TOP_SPEED = 0.2  # m/s
ARRIVED = 0.1  # m
TIMEOUT = 30.0  # s, or longer for a goal that needs it
PUSH_TIME = 0.2  # s
RECOVERY = 2.0  # s after a push, in which arriving does not yet count
RECORD_EVERY = 20  # steps: 25 times a second


@dataclass(frozen=True)
class Episode:
    start: tuple[float, float]
    goal: tuple[float, float]
    friction: float = 0.75
    yaw: float = 0.0
    push: float = 0.0  # N, to the robot's left
    push_at: float = 2.0  # s


@dataclass
class Walk:
    outcome: str  # "success", "failure" or "timeout"
    seconds: float
    velocity_error: float  # m/s: the mean of its size, in all three directions
    tilt_error_deg: float
    poses: np.ndarray = field(repr=False)  # MuJoCo's qpos


def papers(count: int, seed: int) -> list[Episode]:
    """The paper's distribution of starts, goals and ground friction."""
    draws = np.random.default_rng(seed).uniform(-1, 1, (count, 5)).tolist()
    return [
        Episode((0.3 * x, 0.3 * y), (0.3 * x + 2 * dx, 0.3 * y + 2 * dy), 0.75 + 0.25 * grip)
        for x, y, dx, dy, grip in draws
    ]


def walk(robot: Robot, controller: Controller, episode: Episode) -> Walk:
    # The floor is the same everywhere, and far from the origin the physics would lose precision.
    robot.reset(0.0, 0.0, episode.yaw, episode.friction)
    controller.reset()
    walker = Walker(controller)
    goal = np.subtract(episode.goal, episode.start)
    sideways = episode.push * np.array([-math.sin(episode.yaw), math.cos(episode.yaw), 0])
    earliest = episode.push_at + PUSH_TIME + RECOVERY if episode.push else 0
    limit = max(TIMEOUT, 10 + 1.4 * math.hypot(*goal) / TOP_SPEED)
    outcome = "timeout"
    errors = []
    poses = []
    for step in range(round(limit / STEP)):
        time = step * STEP
        sensed = robot.sense()
        away = goal - robot.data.qpos[:2]
        distance = math.hypot(*away)
        wanted = away * min(1.0, TOP_SPEED / max(distance, 1e-9))
        errors.append((math.dist(sensed.velocity, (*wanted, 0)), math.hypot(*sensed.angles[:2])))
        if step % RECORD_EVERY == 0:
            poses.append(robot.data.qpos.copy())
        if robot.fallen or (distance < ARRIVED and time >= earliest):
            outcome = "failure" if robot.fallen else "success"
            break
        pushed = episode.push_at <= time < episode.push_at + PUSH_TIME
        robot.step(walker.step(time, sensed, wanted), sideways if pushed else 0.0)
    velocity_error, tilt = np.mean(errors, axis=0).tolist()
    return Walk(outcome, len(errors) * STEP, velocity_error, math.degrees(tilt), np.array(poses))


@cache
def _loaded(
    folder: Path, backend: str, seed: int, payload: float, lookahead: int
) -> tuple[Robot, Controller]:
    return Robot(payload), Controller.load(folder, backend, seed, lookahead=lookahead)


def walk_bundle(
    folder: Path, backend: str, seed: int, payload: float, episode: Episode, lookahead: int = 0
) -> Walk:
    """For worker processes, each of which loads the robot and the bundle once."""
    return walk(*_loaded(folder, backend, seed, payload, lookahead), episode)
