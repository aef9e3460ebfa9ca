"""A batch of plants that are made from a problem's dynamics, but are not its model."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..feedback_core.declaration import Sensor
from ..feedback_system import sense
from ..problem import Problem, Scenario, defaults
from ..rate_limits import RateLimits
from .closed_loop import Observation, Transition
from .torch_adapters import reference_rows

FINE_SUBSTEPS = 4  # leave a quarter of the error of a model that takes one Euler step


class Mismatch(NamedTuple):
    """How each episode's plant differs from the model. Its parameters are the scenario's."""

    delay: np.ndarray  # (episodes,) steps from a measurement to its control acting, whole or not
    gain: np.ndarray  # (episodes,) a factor on each control's distance from the safe control
    noise: np.ndarray  # (episodes,) a factor on each sensor's declared noise
    disturbance: np.ndarray  # (episodes, states) added to the state over each step


class StressPlant:
    """The `Plant` of `closed_loop`. Before its first control it has been given the safe control.

    An observation has (episodes, sensors) readings, and references as `TorchModelPlant` gives them.
    """

    _reference: Tensor  # of the present step, by `observe`

    def __init__(
        self,
        problem: Problem,
        scenario: Scenario,
        mismatch: Mismatch,
        sensors: Sequence[Sensor] | None = None,
        substeps: int = 1,
        seed: int = 0,
    ) -> None:
        """With no `sensors`, the whole state is measured exactly.

        `substeps` is the calls of the dynamics in a step. Leave it at 1 if they ignore their `dt`.
        """
        assert scenario.parameters is not None
        self.parameters = scenario.parameters.detach().numpy()
        self._parameters = scenario.parameters
        self._problem = problem
        self._rates = RateLimits(problem)
        self._scenario = scenario
        self._mismatch = mismatch
        self._sensors = sensors
        self._substeps = substeps
        self._seed = seed
        self._safe_control = defaults(problem.controls).numpy()
        self.reset()

    def reset(self) -> np.ndarray:
        """Go to the scenario's initial states, and return them."""
        self._index = 0
        self._state = self._scenario.state
        self._generator = np.random.default_rng(self._seed)
        # The newest first. A delay of a part of a step also needs the control after it.
        length = math.floor(self._mismatch.delay.max()) + 2
        self._sent = np.tile(self._safe_control, (len(self._state), length, 1))
        return self._state.detach().numpy()

    @torch.no_grad()
    def observe(self) -> Observation:
        """Return the sensors' readings, and the reference."""
        self._reference = self._problem.reference_at(self._scenario, self._state, self._index)
        rows = reference_rows(self._problem, self._scenario, self._reference, self._index)
        return Observation(self._read_sensors(), rows)

    def _read_sensors(self) -> np.ndarray:
        if self._sensors is None:
            return self._state.numpy()
        functions = sense(self._problem, self._state, self._parameters)
        outputs = torch.cat([self._state, functions], dim=-1).numpy()
        exact = outputs[:, [sensor.output for sensor in self._sensors]]
        deviations = np.outer(self._mismatch.noise, [sensor.noise for sensor in self._sensors])
        return exact + deviations * self._generator.standard_normal(exact.shape)

    def _acting_control(self, substep: int) -> Tensor:
        """Return the mean of the control that reaches the plant during a substep."""
        delay = self._mismatch.delay
        whole = delay.astype(int)
        episodes = np.arange(len(whole))
        newer = self._sent[episodes, whole]
        older = self._sent[episodes, whole + 1]
        older_share = ((delay - whole) * self._substeps - substep).clip(0, 1)
        arriving = newer + older_share[:, None] * (older - newer)
        excess = (self._mismatch.gain[:, None] - 1) * (arriving - self._safe_control)
        return torch.tensor(arriving + excess, dtype=torch.float32)

    @torch.no_grad()
    def step(self, control: np.ndarray) -> Transition:
        """Send (episodes, controls), and move on by one step."""
        problem = self._problem
        self._sent = np.concatenate([control[:, None], self._sent[:, :-1]], axis=1)
        dt = torch.tensor(problem.dt / self._substeps)
        push = torch.tensor(self._mismatch.disturbance / self._substeps, dtype=torch.float32)
        has_diverged = torch.zeros(len(control), 1, dtype=torch.bool)
        for substep in range(self._substeps):
            acting = self._acting_control(substep)
            moved = problem.dynamics(self._state, acting, self._reference, self._parameters, dt)
            # A diverged episode is reported, but goes on from finite numbers: the problem's own
            # code may raise an error on others, and that would end the whole batch.
            has_diverged |= ~moved.isfinite().all(-1, keepdim=True)
            self._state = torch.where(has_diverged, self._state, moved + push)
        sent = torch.tensor(control, dtype=torch.float32)
        cost = problem.cost(self._state, sent, self._reference, self._parameters)
        previous = torch.tensor(self._sent[:, 1], dtype=torch.float32)
        cost = self._rates.add_cost(cost, self._rates.remember(self._state, previous), sent)
        cost = torch.where(has_diverged[:, 0], torch.inf, cost)
        self._index += 1
        return Transition(self._state.numpy(), self._reference.numpy(), cost.numpy())
