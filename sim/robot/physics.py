"""A robot in MuJoCo, from its own file. None of the problem's dynamics is used here."""

import copy
import math

import mujoco
import numpy as np

from train.robot.robot import Robot

MIN_SUBSTEPS = 4  # in one step of the controller, so that the plant is finer than the model
DIVERGENCE_WARNINGS = [
    int(mujoco.mjtWarning.mjWARN_BADQPOS),
    int(mujoco.mjtWarning.mjWARN_BADQVEL),
    int(mujoco.mjtWarning.mjWARN_BADQACC),
]


class Physics:
    """MuJoCo's simulation of one robot, with the file's own integrator and joint stops.

    Attributes:
        substeps: MuJoCo's steps in one `dt`. None is longer than the file's time step.
    """

    def __init__(self, robot: Robot, dt: float) -> None:
        self._robot = robot
        self._model = model = copy.copy(robot.file.model)
        self.substeps = max(MIN_SUBSTEPS, math.ceil(round(dt / model.opt.timestep, 6)))
        model.opt.timestep = dt / self.substeps
        # MuJoCo would put a robot that diverges back at its zero, and carry on.
        model.opt.disableflags |= int(mujoco.mjtDisableBit.mjDSBL_AUTORESET)
        # The robot's limits saturate the motors, since `effort_limits` may replace the file's.
        model.actuator_ctrllimited[:] = 0
        model.actuator_forcelimited[:] = 0
        model.jnt_actfrclimited[:] = 0
        self._low = np.array([motor.low for motor in robot.motors])
        self._high = np.array([motor.high for motor in robot.motors])
        self._data = mujoco.MjData(model)

    def reset(self, state: np.ndarray, payload: float = 0.0) -> None:
        """Start from the joints' positions and velocities, with a payload in kg."""
        model, data = self._model, self._data
        if self._robot.parameters:
            self._carry(payload)
        mujoco.mj_resetData(model, data)
        data.qpos[:], data.qvel[:] = np.split(state, 2)
        # MuJoCo prints each warning the first time, and leaves a log file in the working folder.
        data.warning.number[DIVERGENCE_WARNINGS] = 1

    def _carry(self, payload: float) -> None:
        """Give the carrying body its inertia from the file, plus that of a point mass."""
        model, bare = self._model, self._robot.file.model
        body, point = self._robot.payload_point
        mass = bare.body_mass[body]
        share = payload / (mass + payload) if payload else 0.0
        arm = point - bare.body_ipos[body]
        axes = np.empty((3, 3))
        mujoco.mju_quat2Mat(axes.ravel(), bare.body_iquat[body])
        inertia = axes @ np.diag(bare.body_inertia[body]) @ axes.T
        # The parallel-axis theorem, about the common centre of mass.
        inertia += mass * share * (arm @ arm * np.eye(3) - np.outer(arm, arm))

        moments, axes = np.linalg.eigh(inertia)
        axes *= np.linalg.det(axes)  # a rotation, and not a reflection
        model.body_mass[body] = mass + payload
        model.body_ipos[body] = bare.body_ipos[body] + share * arm
        model.body_inertia[body] = moments
        mujoco.mju_mat2Quat(model.body_iquat[body], axes.ravel())
        model.body_sameframe[body] = mujoco.mjtSameFrame.mjSAMEFRAME_NONE
        mujoco.mj_setConst(model, self._data)

    def step(self, controls: np.ndarray) -> np.ndarray:
        """Apply (substeps, controls) in turn. Returns the state, which is NaN if it diverged."""
        model, data = self._model, self._data
        inputs = data.ctrl if model.nu else data.qfrc_applied
        for control in controls.clip(self._low, self._high):
            inputs[:] = control
            mujoco.mj_step(model, data)
            if data.warning.number[DIVERGENCE_WARNINGS].max() > 1:
                return np.full(model.nq + model.nv, np.nan)
        return np.concatenate([data.qpos, data.qvel])
