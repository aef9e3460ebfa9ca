"""From what the robot senses to joint torques. The stance forces are the bundle's alone."""

import math
from collections import deque
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from ..controller import Controller
from ..errors import InputError
from ..status import Status
from .gait import Gait, heading
from .preview import footsteps

FORCE_PERIOD = 0.01  # s
VELOCITY_WINDOW = 4  # force periods, over which the footholds' velocity is averaged
SWING_STIFFNESS, SWING_DAMPING = 500.0, 10.0  # N/m and N s/m
TORQUE_LIMITS = 0.9 * np.array([35.278, 35.278, 44.4])  # N m: an Aliengo's hip, thigh and calf


@dataclass
class Sensed:
    """From a state estimator and a rigid-body library. Legs: FL, FR, RL, RR. World axes."""

    centre: np.ndarray  # (3,) of mass
    velocity: np.ndarray  # (3,) of the trunk
    angles: np.ndarray  # (3,) roll, pitch and yaw
    rates: np.ndarray  # (3,) in the trunk's frame
    trunk_height: float  # on the same scale as the feet's z
    feet: np.ndarray  # (4, 3) centres
    foot_velocities: np.ndarray  # (4, 3)
    jacobians: np.ndarray  # (4, 3, 3) from each leg's joint speeds to its foot's velocity
    inertias: np.ndarray  # (4, 3, 3) each leg's block of the mass matrix
    biases: np.ndarray  # (4, 3) torques that hold each leg against gravity and its own motion


class Walker:
    """Call `step` at the rate of the joints' torque loop, such as 500 Hz. The ground is level."""

    def __init__(self, controller: Controller, torque_limits: ArrayLike = TORQUE_LIMITS) -> None:
        controller.model.bundle.require("quadruped")
        self._controller = controller
        self._limits = np.asarray(torque_limits, float)
        self._gait = Gait(controller.model.bundle.manifest["details"]["gait"])
        self._velocities: deque[np.ndarray] = deque(maxlen=VELOCITY_WINDOW)
        self._start = self._planned_at = self._yaw = self._ground = math.nan
        self._lift_off = np.zeros((4, 3))
        self._footholds = np.zeros((4, 3))
        self._stance = np.ones(4, bool)
        self.forces = np.zeros((4, 3))  # N, from the ground on each foot
        self.status = Status.OK
        if controller.model.lookahead:
            controller.model.lookahead.set_period(FORCE_PERIOD)

    def _plan(self, time: float, sensed: Sensed, wanted: np.ndarray, progress: np.ndarray) -> None:
        gait = self._gait
        yaw = sensed.angles[2]
        self._velocities.append(sensed.velocity[:2].copy())
        velocity = np.mean(self._velocities, axis=0)
        self._footholds[:, :2] = gait.footholds(sensed.centre[:2], yaw, velocity, wanted, progress)
        self._footholds[:, 2] = self._ground

        height = sensed.trunk_height - self._ground
        state = np.concatenate([[0, 0, height], sensed.velocity, sensed.angles, sensed.rates])
        feet = (sensed.feet - sensed.centre).ravel()
        phase = time * gait.frequency % 1
        reference = np.concatenate([wanted, [gait.height, self._yaw], feet, self._stance, [phase]])
        if steps := self._controller.lookahead:
            dt = self._controller.dt
            path = np.tile(state, (steps, 1))
            path[:, :2] += dt * np.arange(steps)[:, None] * velocity
            reference = footsteps(gait, dt, reference, path)
        control, self.status = self._controller.step(state, reference)
        self.forces = control.reshape(4, 3) @ heading(yaw).T
        self._planned_at = time

    def step(self, time: float, sensed: Sensed, velocity: ArrayLike) -> np.ndarray:
        """(4, 3) joint torques, to walk at `velocity` (x, y) without turning.

        They are always finite. Unless `status` is OK they do not hold the robot up.
        """
        wanted = np.asarray(velocity, float)
        if wanted.shape != (2,):
            raise InputError(f"velocity has shape {wanted.shape}; it must be (x, y)")
        if not np.isfinite(np.concatenate([time, wanted, *vars(sensed).values()], axis=None)).all():
            self.status = Status.BAD_INPUT
            self.forces = np.zeros((4, 3))
            self._planned_at = math.nan
            return np.zeros((4, 3))
        if math.isnan(self._start):  # standing on all four feet
            self._start = time
            self._yaw = sensed.angles[2]
            self._ground = sensed.feet[:, 2].mean()
        time -= self._start
        progress = self._gait.swing_progress(time)
        stance = progress < 0
        self._lift_off[self._stance] = sensed.feet[self._stance]
        changed = (stance != self._stance).any()
        self._stance = stance
        if changed or not 0 <= time - self._planned_at < FORCE_PERIOD - 1e-6:
            self._plan(time, sensed, wanted, progress)

        torques = sensed.biases - (self.forces[:, None] @ sensed.jacobians)[:, 0]
        for leg in np.flatnonzero(~stance):
            place, speed, acceleration = self._gait.swing(
                self._lift_off[leg], self._footholds[leg], progress[leg]
            )
            pull = SWING_STIFFNESS * (place - sensed.feet[leg])
            pull += SWING_DAMPING * (speed - sensed.foot_velocities[leg])
            jacobian = sensed.jacobians[leg]
            # Damped, since a straight knee has no inverse.
            joints = np.linalg.solve(
                jacobian.T @ jacobian + 1e-4 * np.eye(3), acceleration @ jacobian
            )
            torques[leg] += pull @ jacobian + sensed.inertias[leg] @ joints
        return torques.clip(-self._limits, self._limits)
