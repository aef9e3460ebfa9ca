"""`Robot`, which gives a problem the variables and the physics of a URDF or MJCF file."""

import difflib
import logging
import math
import os
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from ..errors import TrainError
from ..problem import Problem, Variable, bounds
from .rigid_bodies import RigidBodies
from .robot_file import read_robot_file
from .tree import WORLD, Frame, build_tree, spatial_inertia
from .variables import (
    EffortLimits,
    RobotControl,
    find_motors,
    joint_names,
    joint_states,
    with_effort_limits,
)

FRICTION_SPEED = 0.02  # rad/s or m/s: dry friction is its full size times tanh(speed / this)
LIMIT_CLEARANCE = 0.1  # of a joint's range: training keeps about this far from each limit
MAX_TURN = 0.5  # rad or m in one step: a quicker joint is far beyond what a step can follow
PAYLOAD = "payload"  # the parameter's name

log = logging.getLogger(__name__)


class Robot:
    """A fixed-base tree of hinges and slides, read from a URDF or MJCF file.

    Its methods are batched torch, so they can be used in any function of a `Problem`, and are
    exported with it. `q` and `v` are the joints' positions and velocities, each (batch, joints),
    and `u` is (batch, controls). `payload` is the (batch, 1) or (batch,) mass in kg, or None.

    Args:
        file: The robot's file.
        effort_limits: The largest torque or force of the joints, in place of the file's: one number
            for all, one for each joint, or a mapping from some joints' names.
        payload: The name of a body, link or site that carries a point mass, or True for the `tip`.
            That mass then is the parameter "payload" in `parameters`.
        max_payload: The heaviest payload to train for, in kg.

    Attributes:
        states: Every joint's position, and then every velocity, with the file's limits.
        parameters: The payload if there is one, and otherwise empty.
        home: The (joints,) positions of an MJCF file's first keyframe, or else the file's zero.
        tip: The name of the file's last body, or of that body's last site if it has any.

    Raises:
        TrainError: The file cannot be read, or has something that is not covered.
    """

    def __init__(
        self,
        file: str | os.PathLike[str],
        effort_limits: EffortLimits = None,
        payload: str | bool = False,
        max_payload: float = 3.0,
    ) -> None:
        self.file = read_robot_file(Path(file).expanduser())
        for note in self.file.notes:
            log.warning("%s: %s", self.file.path.name, note)
        model = self.file.model
        tree = build_tree(model)
        self._bodies = RigidBodies(tree.links, np.array(model.opt.gravity))
        # Each frame by its name, with MuJoCo's body and the offset in it. A body hides a site.
        self._frames: dict[str, Frame] = {}
        points = {}
        for site, frame in enumerate(tree.sites):
            self._frames[model.site(site).name] = frame
            points[model.site(site).name] = (
                int(model.site_bodyid[site]),
                model.site_pos[site].copy(),
            )
        for body, frame in enumerate(tree.bodies):
            name = model.body(body).name or f"body_{body}"
            self._frames[name] = frame
            points[name] = body, np.zeros(3)
        last_sites = [model.site(site).name for site in np.flatnonzero(model.site_bodyid == body)]
        self.tip = last_sites[-1] if last_sites and last_sites[-1] else name

        self.states = joint_states(self.file)
        self.home = torch.tensor(model.key_qpos[0] if model.nkey else model.qpos0).float()
        self.motors = with_effort_limits(find_motors(model), effort_limits, joint_names(model))
        self._gears = torch.zeros(len(self.motors), model.njnt, dtype=torch.float64)
        for index, motor in enumerate(self.motors):
            self._gears[index, motor.joint] = motor.gear
        self._reference = torch.tensor(model.qpos0)
        self._armature = torch.tensor(model.dof_armature)
        self.damping = torch.tensor(model.dof_damping)
        self._friction = torch.tensor(model.dof_frictionloss)
        self._stiffness = torch.tensor(model.jnt_stiffness)
        self._spring_rest = torch.tensor(model.qpos_spring)

        self.parameters: list[Variable] = []
        self._payload_inertias = torch.zeros_like(self._bodies.inertias)  # for 1 kg
        if payload:
            payload = self.tip if payload is True else payload
            link, pose = self._frame(payload)
            if link == WORLD:
                raise TrainError(f"payload: {payload!r} is fixed to the world, and carries nothing")
            if not 0 < max_payload < math.inf:
                raise TrainError(f"max_payload must be above 0, not {max_payload!r}")
            inertia = spatial_inertia(1.0, pose[:3, 3], np.zeros((3, 3)))
            self._payload_inertias[link] = torch.tensor(inertia)
            self.payload_point = points[payload]
            self.parameters = [Variable(PAYLOAD, "kg", low=0, default=0, trained=(0, max_payload))]

    @property
    def controls(self) -> list[Variable]:
        """The file's actuators, or if it has none, a torque or a force on each joint.

        Raises:
            TrainError: A control has no limit, in the file or in `effort_limits`.
        """
        unlimited = [one.name for one in self.motors if not math.isfinite(one.high - one.low)]
        if unlimited:
            raise TrainError(
                f"{self.file.path} has no effort limit for {', '.join(unlimited)}. Give each "
                "joint's largest torque or force, as in Robot(file, effort_limits=[40, 40, 20]), "
                "or one number for all"
            )
        return [
            RobotControl(one.name, one.unit, one.low, one.high, robot=self) for one in self.motors
        ]

    def random_positions(self, count: int, spread: float) -> Tensor:
        """Draw (count, joints) positions, uniform within `spread` of `home` and off the limits."""
        low, high = bounds(self.states[: len(self.home)]).chunk(2)
        clearance = (LIMIT_CLEARANCE * (high - low)).nan_to_num(posinf=0.0)
        lowest = (self.home - spread).clamp(low + clearance, high - clearance)
        highest = (self.home + spread).clamp(low + clearance, high - clearance)
        return torch.lerp(lowest, highest, torch.rand(count, len(low)))

    def _frame(self, name: str) -> Frame:
        if name not in self._frames:
            known = [one for one in self._frames if one]
            nearest = difflib.get_close_matches(str(name), known, n=1)
            advice = f"Did you mean {nearest[0]!r}?" if nearest else f"It has: {', '.join(known)}"
            raise TrainError(f"{self.file.path} has no body, link or site named {name!r}. {advice}")
        return self._frames[name]

    def _displacement(self, q: Tensor) -> Tensor:
        if q.dim() != 2 or q.shape[1] != len(self._reference):
            raise TrainError(
                f"q must be (batch, {len(self._reference)}), with a position for each joint, not "
                f"{tuple(q.shape)}. The robot's own states are the positions, then the velocities"
            )
        return q - self._reference.to(q)

    def _inertias(self, like: Tensor, payload: Tensor | None) -> Tensor:
        inertias = self._bodies.inertias.to(like)
        if payload is None:
            return inertias
        payload = torch.as_tensor(payload).to(like)
        if not payload.numel():
            return inertias
        if payload.numel() not in (1, len(like)):
            raise TrainError(f"payload must be one mass for each row, not {tuple(payload.shape)}")
        if not self.parameters:
            raise TrainError('say what carries the payload, as in Robot(file, payload="tool")')
        return inertias + payload.reshape(-1, 1, 1, 1) * self._payload_inertias.to(like)

    def position(self, name: str, q: Tensor) -> Tensor:
        """Return the (batch, 3) position of a body, link or site, in the world's frame."""
        return self._bodies.position(self._frame(name), self._displacement(q))

    def jacobian(self, name: str, q: Tensor) -> Tensor:
        """Return the (batch, 3, joints) slopes of `position` by the joints' positions."""
        return self._bodies.jacobian(self._frame(name), self._displacement(q))

    def gravity(self, q: Tensor, payload: Tensor | None = None) -> Tensor:
        """Return the (batch, joints) torques and forces that hold the robot up against gravity."""
        inertias = self._inertias(q, payload)
        return self._bodies.forces_from_rest(self._displacement(q), torch.zeros_like(q), inertias)

    def forces_from_rest(self, q: Tensor, acceleration: Tensor, payload: Tensor | None) -> Tensor:
        """Return the joint forces that give the resting robot an acceleration, friction apart."""
        inertias = self._inertias(q, payload)
        forces = self._bodies.forces_from_rest(self._displacement(q), acceleration, inertias)
        return forces + self._armature.to(q) * acceleration - self._spring_forces(q)

    def _spring_forces(self, q: Tensor) -> Tensor:
        return self._stiffness.to(q) * (self._spring_rest.to(q) - q)

    def acceleration(
        self, q: Tensor, v: Tensor, u: Tensor, payload: Tensor | None = None
    ) -> Tensor:
        """Return the (batch, joints) accelerations. The joints' limits do not act as stops."""
        return self._mean_acceleration(q, v, u, payload, dt=0.0)

    def step(
        self, state: Tensor, u: Tensor, dt: Tensor | float, payload: Tensor | None = None
    ) -> Tensor:
        """Return the state `dt` seconds later, for use as a problem's `dynamics`.

        Damping, friction and springs are integrated implicitly, so a light wrist is stable at any
        `dt`, and a step takes one evaluation of the dynamics. Without friction and springs, it is
        the step of MuJoCo's Euler integrator, while no joint moves by over 0.5 rad in it.
        """
        q, v = state.chunk(2, dim=-1)
        v = v + dt * self._mean_acceleration(q, v, u, payload, dt)
        return torch.cat([q + dt * v, v], dim=-1)

    def _mean_acceleration(
        self, q: Tensor, v: Tensor, u: Tensor, payload: Tensor | None, dt: Tensor | float
    ) -> Tensor:
        """Return the acceleration with the passive forces taken at the end of a step of `dt`."""
        displacement = self._displacement(q)
        if u.shape[-1] != len(self.motors):
            raise TrainError(f"u must be (batch, {len(self.motors)}), not {tuple(u.shape)}")
        # Friction is written as a damping that grows as the joint slows: f tanh(s) / (s v0).
        speed = (v.abs() / FRICTION_SPEED).clamp(min=1e-3)
        friction = self._friction.to(q) / FRICTION_SPEED * speed.tanh() / speed
        damping = self.damping.to(q) + friction + dt * self._stiffness.to(q)
        forces = u @ self._gears.to(q) + self._spring_forces(q) - damping * v
        joint_inertias = self._armature.to(q) + dt * damping
        inertias = self._inertias(q, payload)
        if isinstance(dt, Tensor) or dt:
            # Centrifugal forces are explicit, and beyond this speed they would blow the step up.
            top_speed = MAX_TURN / (dt + 1e-9)
            v = v.clamp(min=-top_speed).clamp(max=top_speed)
        return self._bodies.accelerations(displacement, v, forces, inertias, joint_inertias)


def robot_of(problem: Problem) -> Robot | None:
    """Return the robot whose controls the problem has, if its states start with the robot's too."""
    robots = [control.robot for control in problem.controls if isinstance(control, RobotControl)]
    for owner in (problem, *type(problem).__mro__):
        robots += [member for member in vars(owner).values() if isinstance(member, Robot)]
    for robot in robots:
        states = [variable.name for variable in problem.states[: len(robot.states)]]
        has_its_states = states == [variable.name for variable in robot.states]
        controls = [variable.name for variable in problem.controls]
        if has_its_states and controls == [motor.name for motor in robot.motors]:
            return robot
    return None
