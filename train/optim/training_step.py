"""One step of a training episode, as functions that both eager torch and generated C run.

    features = features(varying, given)
    raw      = network(features)
    control  = act(varying, given, raw), or the MPPI layer on propose(varying, given, raw)
    state'   = advance(varying, given, control)

`varying` is the state and then the reference, and the gradient flows back through it. `given` is
what the episode's random draws fixed beforehand, and has no gradient: its constants, and then this
step's draws. Every tensor is (batch, entries).
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ..policy import entropy
from ..problem import Scenario
from ..step import Step
from . import penalties


class Batch(NamedTuple):
    """The episodes of one rollout, with every random number that they will need."""

    scenario: Scenario
    start: Tensor  # (batch, states)
    constants: Tensor  # (batch, entries): the first part of `given`
    draws: Tensor  # (batch, steps, entries): the rest of `given`, for each step
    # (batch, steps, pairs * controls): standard normal noise for one sample of each opposite pair.
    # It is None if the policy's mean is applied, with no MPPI layer.
    noise: Tensor | None

    @property
    def steps(self) -> int:
        return self.draws.shape[1]

    def part(self, rows: Tensor) -> "Batch":
        """Return the batch of some of the episodes."""
        noise = None if self.noise is None else self.noise[rows]
        scenario = self.scenario.part(rows)
        return Batch(scenario, self.start[rows], self.constants[rows], self.draws[rows], noise)


class Pushes(NamedTuple):
    """Random controls that are blended into the policy's, to explore."""

    share: Tensor  # (batch, 1): 0 applies the policy alone, and 1 the pushes alone
    controls: Tensor  # (batch, steps, controls)


class _Given(NamedTuple):
    """The parts of `given`. One that the settings do not need has no columns."""

    parameters: Tensor
    parameter_errors: Tensor  # factors on the parameters that the network is shown
    push_share: Tensor
    push: Tensor


class TrainingStep:
    """The functions of one step, with training's penalties included.

    Attributes:
        step: The problem and its policy.
        scale: The cost scale that the loss divides by.
        states: The number of entries that are carried from step to step.
    """

    def __init__(self, step: Step) -> None:
        self.step = step
        self.settings = step.settings
        self.scale = penalties.cost_scale(step)
        self.states = step.num_states
        self._limits = penalties.Limits(step.problem, penalties.TRAINING_INSET)
        self._explores = self.settings.restart_share > 0
        parameters = len(step.problem.parameters)
        self._given_sizes = [
            parameters,
            parameters if self.settings.model_error else 0,
            1 if self._explores else 0,
            step.policy.controls if self._explores else 0,
        ]

    def make_batch(
        self, scenario: Scenario, steps: int, samples: int, seed: int, pushes: Pushes | None = None
    ) -> Batch:
        """Draw what the scenario's episodes need. With 0 `samples`, the mean is to be applied."""
        assert scenario.parameters is not None
        state = scenario.state
        count = len(state)
        generator = torch.Generator().manual_seed(seed)
        _, error_size, share_size, push_size = self._given_sizes

        errors = torch.ones(count, error_size)
        if samples and error_size:
            errors = self._draw_parameter_errors(count, generator)
        if pushes is None:
            no_push = state.new_zeros(push_size).expand(count, steps, -1)
            pushes = Pushes(state.new_zeros(count, share_size), no_push)
        constants = torch.cat([scenario.parameters, errors.to(state), pushes.share], dim=-1)

        noise = None
        if samples:
            width = samples // 2 * self.step.policy.controls
            noise = torch.randn(count, steps, width, generator=generator).to(state)
        return Batch(scenario, state, constants, pushes.controls, noise)

    def _draw_parameter_errors(self, count: int, generator: torch.Generator) -> Tensor:
        """Return log-normal factors for the trained parameters of every second episode, else 1."""
        is_trained = self.step.trained[0].isfinite().cpu()
        logarithms = torch.randn(count, len(is_trained), generator=generator) * is_trained
        logarithms[1::2] = 0
        return (self.settings.model_error * logarithms).exp()

    def _unpack(self, given: Tensor) -> _Given:
        return _Given(*given.split(self._given_sizes, dim=-1))

    def _true_inputs(self, varying: Tensor, given: Tensor) -> Tensor:
        """Return the packed inputs of the system as it is."""
        state = varying[:, : self.states]
        reference = varying[:, self.states :]
        return self.step.pack_values(state, reference, self._unpack(given).parameters)

    def _seen_inputs(self, varying: Tensor, given: Tensor) -> Tensor:
        """Return the packed inputs as the network is told them."""
        parts = self._unpack(given)
        parameters = parts.parameters
        if self.settings.model_error:
            parameters = parameters * parts.parameter_errors
        state = varying[:, : self.states]
        reference = varying[:, self.states :]
        return self.step.pack_values(state, reference, parameters)

    def features(self, varying: Tensor, given: Tensor) -> Tensor:
        """Return the network's input."""
        return self.step.features(self._seen_inputs(varying, given))

    def act(self, varying: Tensor, given: Tensor, raw: Tensor) -> Tensor:
        """Return the policy's mean, and then the penalty on its saturation.

        `raw` is the output of the mean's head.
        """
        control = self.step.policy.mean(raw)
        if self._explores:
            parts = self._unpack(given)
            control = control + parts.push_share * (parts.push - control)
        penalty = self.settings.saturation_weight * penalties.saturation(raw)
        return torch.cat([control, penalty[:, None]], dim=-1)

    def propose(self, varying: Tensor, given: Tensor, raw: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Return the proposal, the (batch, 1) entropy penalty, and the context for `Step.score`.

        `raw` is the output of all the heads, side by side.
        """
        step = self.step
        proposal = step.policy.finish(raw)
        mean, cholesky = step.policy.gaussian(proposal)
        penalty = -self.settings.entropy_weight * entropy(cholesky)
        aim = None
        if self.settings.uses_cost_to_go:
            aim = step.advance(step.network_inputs(self._seen_inputs(varying, given)), mean)
        context = step.context(self._true_inputs(varying, given), proposal, aim)
        return proposal, penalty[:, None], context

    def advance(self, varying: Tensor, given: Tensor, control: Tensor) -> Tensor:
        """Return the next state, and then the stage cost with the penalty on the states' limits."""
        state_and_cost = self.step.advance(self._true_inputs(varying, given), control)
        if not (self.settings.limit_weight and self._limits.bounded):
            return state_and_cost
        state, cost = state_and_cost.split([self.states, 1], dim=-1)
        excess = self._limits.excess(state)[:, self._limits.bounded]
        penalty = self.settings.limit_weight * self.scale * excess.square().sum(-1, keepdim=True)
        return torch.cat([state, cost + penalty], dim=-1)
