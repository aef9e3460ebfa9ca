"""Turn a policy's output into a robot's torques, so that it can train with any torque limits.

A file may allow 300 N m on a wrist that weighs 300 g. A policy whose output spans that range sends
the wrist spinning with its first update, and must also learn gravity to a hair. So for a robot the
policy's output, a share s from -1 to 1, asks for an acceleration, as in computed-torque control:

    torque = gravity(q) + M(q) (a - v / T) + damping * T * a,    with a = max_acceleration * s

The term in v brakes the joints with the time constant T, so no output can make their speeds run
away, and the last term drives a damped joint at the same speed. This needs a motor on every joint,
strong enough to hold the robot up. For any other robot, such as one that must swing up, the share
only spans a range of torque that suits the joint's inertia. Springs are made up for as gravity is,
and centrifugal forces are left to the policy.
"""

import logging

import torch
from torch import Tensor

from ..problem import Problem, bounds
from .robot import PAYLOAD, Robot

# The largest acceleration takes a joint over about its travel in half an episode.
TRAVEL = 2.0  # rad, or m for a slide, or the joint's range if that is less
TRAVEL_TIME = 0.5  # of an episode
BRAKING_STEPS = 5  # T, in time steps: a shorter one would not stand two steps of delay
HOLDING_SHARE = 0.95  # of the starts, in which the motors must be able to hold the robot up
MAX_DRIFT = 0.05  # of the largest acceleration, that the problem's dynamics may show when held
OTHER_DYNAMICS_WARNING = (
    "The torques that hold the robot up do not hold it still in this problem's dynamics, so the "
    "policy gives plain torques, which train less well. If the robot has a payload, pass payload= "
    "to step() or acceleration()."
)

log = logging.getLogger(__name__)


class Actuation:
    """The map from the policy's mean to the controls of one problem's robot.

    Attributes:
        authority: (controls,): about the share of each control's range that the policy spans.
    """

    @torch.no_grad()
    def __init__(
        self,
        problem: Problem,
        robot: Robot,
        horizon: int,
        state: Tensor,
        reference: Tensor,
        parameters: Tensor,
    ) -> None:
        """`state`, `reference` and `parameters` are examples of the starts of its episodes."""
        self._robot = robot
        self._joint_count = count = len(robot.home)
        names = [variable.name for variable in problem.parameters]
        self._payload = names.index(PAYLOAD) if robot.parameters and PAYLOAD in names else None
        low, high = bounds(problem.controls).chunk(2)
        self._centre = (high + low) / 2
        self._half_range = (high - low) / 2
        self._joints = [motor.joint for motor in robot.motors]
        self._gears = torch.tensor([motor.gear for motor in robot.motors])
        self._braking_time = BRAKING_STEPS * problem.dt
        self._damping = robot.damping.float()

        q = state[:, :count]
        zeros = torch.zeros_like(q)
        holding = self._forces(q, zeros, zeros, parameters)
        units = torch.eye(count)
        pushing = [
            self._forces(q, zeros, unit.expand_as(q), parameters) - holding for unit in units
        ]
        inertias = torch.stack(pushing, dim=1).median(0).values.diagonal()
        lowest, highest = bounds(robot.states[:count]).chunk(2)
        travel = (highest - lowest).clamp(max=TRAVEL)
        seconds = TRAVEL_TIME * horizon * problem.dt
        # Over a long time it is the braking that limits the travel, and not the acceleration.
        wanted = max(4 / seconds**2, 1 / (seconds * self._braking_time)) * travel

        holding_controls = holding[:, self._joints] / self._gears
        per_acceleration = inertias[self._joints] / self._gears.abs()
        self._max_acceleration = wanted.clone()
        self._max_acceleration[self._joints] = wanted[self._joints].minimum(
            self._half_range / per_acceleration
        )
        spanned = per_acceleration * self._max_acceleration[self._joints]

        can_hold = ((low <= holding_controls) & (holding_controls <= high)).all(
            -1
        ).float().mean() >= HOLDING_SHARE
        self._computes_torque = bool(sorted(self._joints) == list(range(count)) and can_hold)
        if self._computes_torque:
            # The problem's own dynamics may differ, for instance by making up for gravity.
            resting = state.clone()
            resting[:, count : 2 * count] = 0
            dt = torch.tensor(float(problem.dt))
            moved = problem.dynamics(resting, holding_controls, reference, parameters, dt)
            drift = (moved[:, count : 2 * count] / dt).abs().median(0).values
            self._computes_torque = bool((drift <= MAX_DRIFT * wanted).all())
            if not self._computes_torque:
                log.warning(OTHER_DYNAMICS_WARNING)
        if not self._computes_torque:
            spanned = spanned + holding_controls.abs().amax(0)
        self.authority = (spanned / self._half_range).clamp(max=1)

    def _forces(self, q: Tensor, v: Tensor, acceleration: Tensor, parameters: Tensor) -> Tensor:
        payload = None if self._payload is None else parameters[:, self._payload]
        forces = self._robot.forces_from_rest(q, acceleration - v / self._braking_time, payload)
        return forces + self._damping.to(q) * self._braking_time * acceleration

    def controls(self, mean: Tensor, state: Tensor, parameters: Tensor) -> Tensor:
        """Return the (batch, controls) controls for a mean that lies within their bounds."""
        centre = self._centre.to(mean)
        if not self._computes_torque:
            return centre + self.authority.to(mean) * (mean - centre)
        shares = (mean - centre) / self._half_range.to(mean)
        motor_of_joint = [self._joints.index(joint) for joint in range(self._joint_count)]
        acceleration = shares[:, motor_of_joint] * self._max_acceleration.to(mean)
        q, v = state[:, : 2 * self._joint_count].chunk(2, dim=-1)
        forces = self._forces(q, v, acceleration, parameters)
        return forces[:, self._joints] / self._gears.to(mean)
