"""A problem's model and its policy in torch, as the plant and controllers of `closed_loop`.

All of them run a batch of episodes in lockstep. Call them under `torch.no_grad()`.
"""

import numpy as np
import torch
from torch import Tensor

from ..lookahead.search import LookaheadSearch
from ..optim.mppi_layer import antithetic
from ..problem import Problem, Scenario, overrides_reference_at, reference_trajectory
from ..step import Step
from .closed_loop import Action, Observation, Transition
from .compiled_rollouts import fastest_roll_out
from .fast_model import fast_model


def reference_rows(problem: Problem, scenario: Scenario, present: Tensor, index: int) -> np.ndarray:
    """Return the (episodes, rows, references) from step `index` on, as far as they are known."""
    trajectory = reference_trajectory(scenario)
    if trajectory is None or overrides_reference_at(problem):
        return present[:, None].numpy()
    return trajectory[:, index:].detach().numpy()


class TorchModelPlant:
    """The problem's own dynamics and cost, with the whole state measured exactly.

    An observation's reference is always (episodes, rows, references). It has more than one row only
    if the scenario gives the references that are to come.
    """

    _inputs: Tensor  # packed for the present step, by `observe`

    def __init__(self, model: Step, scenario: Scenario) -> None:
        assert scenario.parameters is not None
        self.parameters = scenario.parameters.detach().numpy()
        self._model = model
        self._scenario = scenario
        self.reset()

    def reset(self) -> np.ndarray:
        """Go to the scenario's initial states, and return them."""
        self._index = 0
        self._state = self._scenario.state
        self._last_result: Tensor | None = None
        return self._state.detach().numpy()

    def observe(self) -> Observation:
        """Return the state, and the references from now on."""
        self._inputs = self._model.pack(self._scenario, self._state, self._index)
        parts = self._model.unpack(self._inputs)
        rows = reference_rows(self._model.problem, self._scenario, parts.reference, self._index)
        return Observation(parts.state.numpy(), rows)

    def step(self, control: np.ndarray) -> Transition:
        """Apply (episodes, controls) for one step."""
        state_and_cost = self._model.advance(self._inputs, torch.from_numpy(control))
        result = state_and_cost[:, :-1]
        # A diverged episode is reported as it is, but goes on from finite numbers: the problem's
        # own code may raise an error on others, and that would end the whole batch.
        fallback = result if self._last_result is None else self._last_result
        self._state = torch.where(result.isfinite(), result, fallback).nan_to_num()
        self._last_result = result
        self._index += 1
        reference = self._model.unpack(self._inputs).reference
        return Transition(result.numpy(), reference.numpy(), state_and_cost[:, -1].numpy())


def _pack(step: Step, observation: Observation, parameters: Tensor) -> Tensor:
    """Return the packed inputs for an observation of `TorchModelPlant`."""
    assert observation.reference is not None
    state = torch.from_numpy(observation.measurement)
    reference = torch.from_numpy(observation.reference[:, 0])
    return step.pack_values(state, reference, parameters)


class SingleStepController:
    """The single Step-MPPI step, with as many samples as in training. DPC applies its mean."""

    def __init__(self, step: Step, parameters: Tensor, generator: torch.Generator) -> None:
        """`parameters` are the (episodes, parameters) that the controller is told."""
        self._step = step
        self._parameters = parameters
        self._generator = generator

    def reset(self) -> None:
        """Do nothing, since the single step has no memory."""

    def act(self, observation: Observation) -> Action:
        """Return a control for each episode."""
        step = self._step
        inputs = _pack(step, observation, self._parameters)
        shape = (len(inputs), step.settings.train_samples, step.policy.controls)
        noise = antithetic(shape, self._generator)
        if step.settings.method == "dpc":
            noise = 0 * noise
        return Action(step(inputs, noise, fast_model(step).score).numpy())


class RememberingController:
    """Runs a controller on a plant that has only its own states, by keeping the last control."""

    def __init__(self, step: Step, controller: SingleStepController) -> None:
        self._rates = step.rates
        self._controller = controller
        self._last_control: Tensor | None = None

    def reset(self) -> None:
        """Start again from the safe control."""
        self._last_control = None

    def act(self, observation: Observation) -> Action:
        """Return a control for each episode."""
        state = self._rates.remember(torch.from_numpy(observation.measurement), self._last_control)
        action = self._controller.act(observation._replace(measurement=state.numpy()))
        self._last_control = torch.from_numpy(action.control).nan_to_num()
        return action


class LookaheadController:
    """The lookahead search, with the problem's own settings."""

    def __init__(self, step: Step, parameters: Tensor, generator: torch.Generator) -> None:
        """`parameters` are the (episodes, parameters) that the controller is told."""
        self._search = LookaheadSearch(step)
        self._roll_out = fastest_roll_out(self._search)
        self._parameters = parameters
        self._generator = generator
        self.reset()

    def reset(self) -> None:
        """Forget the warm start."""
        self._memory = torch.zeros(len(self._parameters), 2 * self._search.size)

    def act(self, observation: Observation) -> Action:
        """Return a control for each episode."""
        assert observation.reference is not None
        search = self._search
        plan = search.plan
        inputs = _pack(search.step, observation, self._parameters)
        noise = search.draw_noise(len(inputs), plan.samples, self._generator)
        future = torch.from_numpy(observation.reference[:, : plan.steps])
        result = search.search_each(inputs, self._memory, noise, plan, future, self._roll_out)
        self._memory = result.memory
        return Action(result.control.numpy())
