"""Simulate one walk of the quadruped to a goal, in closed loop.

The robot is asked for a velocity straight towards the goal. It succeeds when it arrives, fails when
it falls, and otherwise times out.
"""

import math
from dataclasses import dataclass, field
from functools import cache
from pathlib import Path

import numpy as np

from runtime import Controller
from runtime.quadruped import Walker

from .robot import STEP, Robot

TOP_SPEED = 0.2  # m/s that the robot is asked for
GOAL_RADIUS = 0.1  # m from the goal, within which it has arrived
MIN_TIMEOUT = 30.0  # s
TIMEOUT_FACTOR = 1.4  # a far goal is allowed this many times its time at the top speed,
TIMEOUT_MARGIN = 10  # and this many s more
PUSH_DURATION = 0.2  # s
RECOVERY_TIME = 2.0  # s after a push, in which arriving does not yet count
RECORD_EVERY = 20  # physics steps between recorded poses, which makes 25 a second

# The paper draws each of these uniformly.
START_RANGE = 0.3  # m from the origin, along each axis
GOAL_RANGE = 2  # m from the start, along each axis
MEAN_FRICTION = 0.75
FRICTION_RANGE = 0.25  # The friction coefficient varies by this much on each side of the mean.


@dataclass(frozen=True)
class Episode:
    """The task and the conditions of one walk."""

    start: tuple[float, float]  # m
    goal: tuple[float, float]  # m
    friction: float = MEAN_FRICTION  # of the ground
    yaw: float = 0.0  # rad: the robot's heading at the start
    push: float = 0.0  # N, to the robot's left
    push_at: float = 2.0  # s


@dataclass
class Walk:
    """How an episode went."""

    outcome: str  # "success", "failure" or "timeout"
    seconds: float
    velocity_error: float  # m/s: the mean norm of the error, in all three directions
    tilt_error_deg: float  # the mean norm of roll and pitch
    poses: np.ndarray = field(repr=False)  # rows of MuJoCo's qpos, with the start at the origin


@dataclass(frozen=True)
class WalkSetup:
    """What a worker process needs to build the robot and its controller."""

    bundle: Path
    backend: str
    seed: int
    lookahead: int  # steps, or 0 for none
    payload: float  # kg, of which the controller is not told


def paper_episodes(count: int, seed: int) -> list[Episode]:
    """Draw episodes from the Step-MPPI paper's distribution of starts, goals and friction."""
    draws = np.random.default_rng(seed).uniform(-1, 1, (count, 5))
    episodes = []
    for draw in draws:
        start_x, start_y = (START_RANGE * draw[0:2]).tolist()
        offset_x, offset_y = (GOAL_RANGE * draw[2:4]).tolist()
        friction = MEAN_FRICTION + FRICTION_RANGE * float(draw[4])
        goal = (start_x + offset_x, start_y + offset_y)
        episodes.append(Episode((start_x, start_y), goal, friction))
    return episodes


def walk(robot: Robot, controller: Controller, episode: Episode) -> Walk:
    """Reset the robot and the controller, and run the episode to its end."""
    # Every walk starts at the origin, with its goal moved to match. The floor is the same
    # everywhere, and far from the origin the physics would lose precision.
    robot.reset(0.0, 0.0, episode.yaw, episode.friction)
    goal = np.subtract(episode.goal, episode.start)
    controller.reset()
    walker = Walker(controller)

    push_force = episode.push * np.array([-math.sin(episode.yaw), math.cos(episode.yaw), 0])
    push_end = episode.push_at + PUSH_DURATION
    earliest_arrival = push_end + RECOVERY_TIME if episode.push else 0
    timeout = max(MIN_TIMEOUT, TIMEOUT_MARGIN + TIMEOUT_FACTOR * math.hypot(*goal) / TOP_SPEED)

    outcome = "timeout"
    errors = []
    poses = []
    for step in range(round(timeout / STEP)):
        time = step * STEP
        sensed = robot.sense()
        to_goal = goal - robot.data.qpos[:2]
        distance = math.hypot(*to_goal)
        # A proportional law with a gain of 1/s, limited to the top speed.
        wanted_velocity = to_goal * min(1.0, TOP_SPEED / max(distance, 1e-9))

        velocity_error = math.dist(sensed.velocity, (*wanted_velocity, 0))
        tilt = math.hypot(*sensed.angles[:2])
        errors.append((velocity_error, tilt))
        if step % RECORD_EVERY == 0:
            poses.append(robot.data.qpos.copy())

        if robot.fallen:
            outcome = "failure"
            break
        if distance < GOAL_RADIUS and time >= earliest_arrival:
            outcome = "success"
            break
        torques = walker.step(time, sensed, wanted_velocity)
        is_pushed = episode.push_at <= time < push_end
        robot.step(torques, push_force if is_pushed else 0.0)

    mean_velocity_error, mean_tilt = np.mean(errors, axis=0).tolist()
    return Walk(
        outcome=outcome,
        seconds=len(errors) * STEP,
        velocity_error=mean_velocity_error,
        tilt_error_deg=math.degrees(mean_tilt),
        poses=np.array(poses),
    )


@cache
def _load(setup: WalkSetup) -> tuple[Robot, Controller]:
    robot = Robot(setup.payload)
    controller = Controller.load(setup.bundle, setup.backend, setup.seed, lookahead=setup.lookahead)
    return robot, controller


def load_and_walk(setup: WalkSetup, episode: Episode) -> Walk:
    """Run an episode in a worker process, which loads the robot and the bundle only once."""
    robot, controller = _load(setup)
    return walk(robot, controller, episode)
