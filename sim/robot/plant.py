"""Episodes of a problem that is built on a `Robot`, with MuJoCo as the plant."""

import math

import numpy as np
import torch

from runtime import Controller
from train import Problem
from train.evaluation import closed_loop
from train.evaluation.closed_loop import Episodes, Observation, Transition
from train.problem import bounds, seeded
from train.robot.robot import PAYLOAD, Robot

from ..delay_line import DelayLine
from ..episode_starts import Starts
from ..episodes import episode_runner, present_reference, safe_control, stage_costs
from ..loop_bench import LoopBench
from ..mismatch import Mismatch
from .physics import Physics

# The problem's dynamics are compared with the robot's over a step so short that any two
# integrators agree on it.
PROBE_STEP = 1e-5  # s
PROBE_TOLERANCE = 0.05  # of a joint's change of speed
PROBE_ROUNDING = 1e-6  # rad/s or m/s, which float32 loses in that step
PROBE_STARTS = 16


def _payload_index(problem: Problem, robot: Robot) -> int | None:
    """Return the place of the robot's payload among the problem's parameters, if it has one."""
    names = [variable.name for variable in problem.parameters]
    return names.index(PAYLOAD) if robot.parameters and PAYLOAD in names else None


class RobotPlant:
    """One episode in MuJoCo. Any states after the robot's own follow the bundle's model."""

    _reference: np.ndarray  # for the present step, set by `observe`

    def __init__(self, controller: Controller, simulation: "RobotSimulation", episode: int) -> None:
        """`controller` only lends its compiled model. `episode` is a row of the starts."""
        self.parameters = simulation.parameters[episode]
        self._simulation = simulation
        self._episode = episode
        self._batch = controller.model.batch(1)
        self._batch.dt[:] = controller.dt
        self._batch.inputs.parameters[:] = self.parameters
        delay = simulation.delay / controller.dt
        self._delay_line = DelayLine(safe_control(controller), delay, simulation.physics.substeps)
        self._robot_states = len(simulation.robot.states)

    def reset(self) -> np.ndarray:
        """Go to the episode's initial state, and return it."""
        simulation = self._simulation
        self._index = 0
        self._delay_line.reset()
        self._state = simulation.starts.state[self._episode]
        payload = float(simulation.payloads[self._episode])
        simulation.physics.reset(self._state[: self._robot_states], payload)
        return self._state

    def observe(self) -> Observation:
        """Return the state and the reference."""
        self._reference = self._simulation.starts.reference(self._episode, self._state, self._index)
        return Observation(self._state, self._reference)

    def step(self, control: np.ndarray) -> Transition:
        """Send the control, and let MuJoCo run for one step. Divergence ends the episode."""
        reference = present_reference(self._reference)
        applied = self._delay_line.push(control)
        state = self._state.copy()
        if len(state) > self._robot_states:
            batch = self._batch
            batch.inputs.state[:] = state
            batch.inputs.reference[:] = reference
            batch.control[:] = applied.mean(0)
            batch.predict()
            state[:] = batch.next_state[0]
        state[: self._robot_states] = self._simulation.physics.step(applied)
        self._state = state
        self._index += 1
        return Transition(state, reference, math.nan, ended=not np.isfinite(state).all())


class RobotSimulation:
    """A set of episodes in MuJoCo, which any controller of the problem can run.

    Attributes:
        parameters: (episodes, parameters), the plant's true values.
        payloads: (episodes,) in kg.
    """

    def __init__(self, problem: Problem, robot: Robot, starts: Starts, mismatch: Mismatch) -> None:
        self.robot = robot
        self.starts = starts
        self.delay = mismatch.delay
        self.physics = Physics(robot, problem.dt)
        self.parameters = np.array([mismatch.true_parameters(row) for row in starts.parameters])
        self._problem = problem
        self._payload = _payload_index(problem, robot)
        self.payloads = np.zeros(len(starts.state), np.float32)
        if self._payload is not None:
            self.payloads = self.parameters[:, self._payload]

    def run(
        self, controller: Controller, idle: bool = False, bench: LoopBench | None = None
    ) -> Episodes:
        """Run an episode from each start, as `run_on_model` does, and score it by the problem."""
        run_episode = episode_runner(controller, self.starts.steps, idle, bench)
        records = []
        for episode, told in enumerate(self.starts.parameters):
            controller.model.inputs.parameters[:] = told
            records.append(run_episode(RobotPlant(controller, self, episode)))
        episodes = closed_loop.stack(records)
        return episodes._replace(costs=stage_costs(self._problem, episodes))

    def notes(self) -> list[str]:
        """Return sentences on what the problem has, and MuJoCo's robot does not."""
        notes = []
        others = [
            variable.name
            for index, variable in enumerate(self._problem.parameters)
            if index != self._payload
        ]
        if others:
            notes.append(f"These parameters do not act on MuJoCo's robot: {', '.join(others)}.")
        if len(self._problem.states) > len(self.robot.states):
            notes.append("The states after the robot's own followed the model.")
        # Dynamics that ignore their `dt` can be compared only at the problem's own.
        if not (self._moves_as_robot(PROBE_STEP) or self._moves_as_robot(self._problem.dt)):
            notes.append(
                "The problem's dynamics differ from the file's, and MuJoCo played the file alone. "
                "To play the problem's, use --no-mujoco or mujoco=False."
            )
        return notes

    @torch.no_grad()
    def _moves_as_robot(self, dt: float) -> bool:
        """Whether the problem's step changes the joints' speeds as the bare robot's does."""
        joints = len(self.robot.states) // 2
        speeds = slice(joints, 2 * joints)
        state = torch.tensor(self.starts.state[:PROBE_STARTS])
        count = len(state)
        references = [self.starts.reference(row, state[row].numpy(), 0) for row in range(count)]
        reference = torch.tensor(np.array([present_reference(one) for one in references]))
        parameters = torch.tensor(self.parameters[:count])
        payload = None if self._payload is None else parameters[:, self._payload]
        low, high = bounds(self._problem.controls).chunk(2)
        with seeded(0):
            state[:, speeds] = 2 * torch.rand(count, joints) - 1
            pushing = low + (high - low) * torch.rand(count, len(low))
        # Large torques show a change to the motors, but would hide one to gravity or friction.
        for control in (pushing, torch.zeros_like(pushing).clamp(low, high)):
            moved = self._problem.dynamics(state, control, reference, parameters, torch.tensor(dt))
            expected = self.robot.step(state[:, : 2 * joints], control, dt, payload)[:, speeds]
            error = (moved[:, speeds] - expected).abs().mean(0)
            change = (expected - state[:, speeds]).abs().mean(0)
            if not (error <= PROBE_TOLERANCE * change + PROBE_ROUNDING).all():
                return False
        return True
