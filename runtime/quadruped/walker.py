"""`Walker`, the quadruped's control loop from sensed state to joint torques.

The bundle's controller chooses the ground reaction forces of the feet in stance, and nothing else
holds the body up. This module does the rest: it runs the gait's clock, chooses footholds, makes the
swinging feet follow their paths, and maps the forces to joint torques.
"""

import math
from collections import deque
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from ..controller import Controller
from ..errors import InputError
from ..status import Status
from .gait import Gait, yaw_rotation
from .layout import NUM_LEGS
from .preview import footsteps

FORCE_PERIOD = 0.01  # s between the controller's steps, unless a contact changes sooner
TIME_TOLERANCE = 1e-6  # s, so that rounding does not put a controller's step off by a tick
VELOCITY_WINDOW = 4  # controller's steps over which the velocity is averaged, for the footholds
SWING_STIFFNESS = 500.0  # N/m, of the spring that pulls a swinging foot to its path
SWING_DAMPING = 10.0  # N s/m
JACOBIAN_DAMPING = 1e-4  # m^2, in the least-squares inverse: a straight knee has no exact one
ALIENGO_PEAK_TORQUES = np.array([35.278, 35.278, 44.4])  # N m at the hip, the thigh and the calf
TORQUE_LIMITS = 0.9 * ALIENGO_PEAK_TORQUES  # N m: the default limits


@dataclass
class Sensed:
    """The robot's state, from a state estimator and a rigid-body library.

    Units are SI, and vectors are in the world's axes unless noted. The legs are in the order front
    left, front right, rear left, rear right. Each leg's joints are hip, thigh and calf.

    Attributes:
        centre: (3,) position of the centre of mass.
        velocity: (3,) velocity of the trunk.
        angles: (3,) roll, pitch and yaw of the trunk.
        rates: (3,) angular velocity, in the trunk's frame.
        trunk_height: The trunk's z, measured from the same level as that of the feet.
        feet: (4, 3) positions of the feet's centres.
        foot_velocities: (4, 3) velocities of the feet.
        jacobians: (4, 3, 3): for each leg, the map from its joint speeds to its foot's velocity.
        inertias: (4, 3, 3): each leg's block of the mass matrix.
        biases: (4, 3) torques that hold each leg against gravity and its own motion.
    """

    centre: np.ndarray
    velocity: np.ndarray
    angles: np.ndarray
    rates: np.ndarray
    trunk_height: float
    feet: np.ndarray
    foot_velocities: np.ndarray
    jacobians: np.ndarray
    inertias: np.ndarray
    biases: np.ndarray


class Walker:
    """Makes a quadruped trot on level ground.

    Call `step` at the rate of the joints' torque loop, such as 500 Hz. At the first call the robot
    must stand on all four feet: that call fixes the ground's height and the heading to hold.

    Args:
        controller: A controller that was loaded from a quadruped bundle.
        torque_limits: The largest torque in N m, in any shape that broadcasts to (4, 3). The
            default is 90% of an Aliengo's.

    Attributes:
        forces: (4, 3) forces of the ground on the feet, in newtons and the world's axes.
        status: The status of the latest forces.

    Raises:
        InputError: The controller's bundle is for another problem.
    """

    def __init__(self, controller: Controller, torque_limits: ArrayLike = TORQUE_LIMITS) -> None:
        bundle = controller.model.bundle
        bundle.require("quadruped")
        self.forces = np.zeros((NUM_LEGS, 3))
        self.status = Status.OK
        self._controller = controller
        self._torque_limits = np.asarray(torque_limits, float)
        self._gait = Gait(bundle.manifest["details"]["gait"])

        # The first step sets these three.
        self._start_time = math.nan
        self._wanted_yaw = math.nan
        self._ground_height = math.nan

        self._last_plan_time = math.nan  # s since the start. NaN makes the next step plan
        self._recent_velocities: deque[np.ndarray] = deque(maxlen=VELOCITY_WINDOW)
        self._in_stance = np.ones(NUM_LEGS, bool)
        self._lift_off_positions = np.zeros((NUM_LEGS, 3))
        self._footholds = np.zeros((NUM_LEGS, 3))
        if controller.model.lookahead:
            controller.model.lookahead.set_period(FORCE_PERIOD)

    def step(self, time: float, sensed: Sensed, velocity: ArrayLike) -> np.ndarray:
        """Compute the joint torques for one tick.

        Args:
            time: The current time in seconds, from any origin.
            sensed: The robot's state at that time.
            velocity: The velocity to walk at, as (x, y) in m/s. The robot does not turn.

        Returns:
            (4, 3) joint torques in N m, which are always finite. Unless `status` is `OK` they do
            not hold the robot up, so switch to a damping mode of your own.

        Raises:
            InputError: `velocity` is not two numbers.
        """
        wanted_velocity = np.asarray(velocity, float)
        if wanted_velocity.shape != (2,):
            raise InputError(f"velocity has shape {wanted_velocity.shape}; it must be (x, y)")
        all_inputs = np.concatenate([time, wanted_velocity, *vars(sensed).values()], axis=None)
        if not np.isfinite(all_inputs).all():
            self.status = Status.BAD_INPUT
            self.forces = np.zeros((NUM_LEGS, 3))
            self._last_plan_time = math.nan
            return np.zeros((NUM_LEGS, 3))

        if math.isnan(self._start_time):
            self._start_time = time
            self._wanted_yaw = sensed.angles[2]
            self._ground_height = sensed.feet[:, 2].mean()
        elapsed = time - self._start_time

        progress = self._gait.swing_progress(elapsed)
        in_stance = progress < 0
        self._lift_off_positions[self._in_stance] = sensed.feet[self._in_stance]
        contacts_changed = (in_stance != self._in_stance).any()
        self._in_stance = in_stance

        plan_is_fresh = 0 <= elapsed - self._last_plan_time < FORCE_PERIOD - TIME_TOLERANCE
        if contacts_changed or not plan_is_fresh:
            self._plan(elapsed, sensed, wanted_velocity, progress)
        return self._joint_torques(sensed, progress)

    def _plan(
        self, elapsed: float, sensed: Sensed, wanted_velocity: np.ndarray, progress: np.ndarray
    ) -> None:
        """Update the footholds, and step the controller for new ground reaction forces."""
        yaw = sensed.angles[2]
        self._recent_velocities.append(sensed.velocity[:2].copy())
        mean_velocity = np.mean(self._recent_velocities, axis=0)
        self._footholds[:, :2] = self._gait.footholds(
            sensed.centre[:2], yaw, mean_velocity, wanted_velocity, progress
        )
        self._footholds[:, 2] = self._ground_height

        # The feet are given relative to the body, so its x and y can be zero.
        position = [0, 0, sensed.trunk_height - self._ground_height]
        state = np.concatenate([position, sensed.velocity, sensed.angles, sensed.rates])
        reference = self._reference(elapsed, sensed, wanted_velocity)
        if self._controller.lookahead:
            reference = self._future_references(state, reference, mean_velocity)
        control, self.status = self._controller.step(state, reference)
        # The controller's forces are forward, left and up.
        self.forces = control.reshape(NUM_LEGS, 3) @ yaw_rotation(yaw).T
        self._last_plan_time = elapsed

    def _reference(self, elapsed: float, sensed: Sensed, wanted_velocity: np.ndarray) -> np.ndarray:
        """Return the controller's reference for now, in the order that layout.py describes."""
        wanted_pose = [self._gait.height, self._wanted_yaw]
        feet = (sensed.feet - sensed.centre).ravel()
        phase = elapsed * self._gait.frequency % 1
        return np.concatenate([wanted_velocity, wanted_pose, feet, self._in_stance, [phase]])

    def _future_references(
        self, state: np.ndarray, reference: np.ndarray, velocity: np.ndarray
    ) -> np.ndarray:
        """Return a reference for each step of lookahead, if the body keeps this (x, y) velocity."""
        steps = self._controller.lookahead
        dt = self._controller.dt
        path = np.tile(state, (steps, 1))
        path[:, :2] += dt * np.arange(steps)[:, None] * velocity
        return footsteps(self._gait, dt, reference, path)

    def _joint_torques(self, sensed: Sensed, progress: np.ndarray) -> np.ndarray:
        """Return bias - J^T force for each leg, plus the swing torques, within the limits."""
        force_torques = (self.forces[:, None] @ sensed.jacobians)[:, 0]
        torques = sensed.biases - force_torques
        for leg in np.flatnonzero(~self._in_stance):
            torques[leg] += self._swing_torques(int(leg), sensed, progress[leg])
        return torques.clip(-self._torque_limits, self._torque_limits)

    def _swing_torques(self, leg: int, sensed: Sensed, progress: float) -> np.ndarray:
        """Return the (3,) torques that make a swinging foot follow its path.

        They are a Cartesian PD law plus a feedforward of the path's acceleration a:

            torque = J^T (stiffness position_error + damping velocity_error) + M J^+ a

        M is the leg's mass matrix, and J^+ the damped least-squares inverse of its Jacobian.
        """
        target = self._gait.swing(self._lift_off_positions[leg], self._footholds[leg], progress)
        force = SWING_STIFFNESS * (target.position - sensed.feet[leg])
        force += SWING_DAMPING * (target.velocity - sensed.foot_velocities[leg])
        jacobian = sensed.jacobians[leg]
        normal_matrix = jacobian.T @ jacobian + JACOBIAN_DAMPING * np.eye(3)
        joint_accelerations = np.linalg.solve(normal_matrix, target.acceleration @ jacobian)
        return force @ jacobian + sensed.inertias[leg] @ joint_accelerations
