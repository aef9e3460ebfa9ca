"""One step of a training episode, as functions that both eager torch and generated C run.

    features = features(varying, given)
    raw      = network(features)
    control  = act(varying, given, raw), or the MPPI layer on propose(varying, given, raw)
    state'   = advance(varying, given, control)

`varying` is the carried state and then the reference, and the gradient flows back through it. The
carried state is the problem's own, and then any controls that a delay holds back. `given` is what
the episode's random draws fixed beforehand, and has no gradient: its constants, and then this
step's draws. Every tensor is (batch, entries).
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ..feedback_system import declaration_of
from ..policy import entropy
from ..problem import Scenario
from ..step import Step
from . import penalties
from .imperfections import EpisodeErrors, Imperfections


class Batch(NamedTuple):
    """The episodes of one rollout, with every random number that they will need."""

    scenario: Scenario
    start: Tensor  # (batch, entries): the carried state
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
    episode_errors: Tensor  # the fields of `EpisodeErrors`, side by side
    push_share: Tensor
    push: Tensor
    state_noise: Tensor  # added to the state that the network is shown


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
        declaration = declaration_of(step.problem, self.settings.horizon)
        self._imperfections = None
        if declaration and self.settings.robustness:
            self._imperfections = Imperfections(step, declaration)
        imperfections = self._imperfections
        self.states = step.num_states + (imperfections.pending_size if imperfections else 0)
        self._limits = penalties.Limits(step)
        self._explores = self.settings.restart_share > 0
        parameters = len(step.problem.parameters)
        self._given_sizes = [
            parameters,
            parameters if self.settings.model_error else 0,
            sum(imperfections.episode_sizes) if imperfections else 0,
            1 if self._explores else 0,
            step.policy.controls if self._explores else 0,
            step.num_states if imperfections else 0,
        ]

    def make_batch(
        self,
        scenario: Scenario,
        steps: int,
        samples: int,
        seed: int,
        pushes: Pushes | None = None,
        growth: float = 1.0,
    ) -> Batch:
        """Draw what the scenario's episodes need. With 0 `samples`, the mean is to be applied.

        `growth` is the share of their full size that the plant's imperfections have.
        """
        assert scenario.parameters is not None
        state = scenario.state
        count = len(state)
        generator = torch.Generator().manual_seed(seed)
        _, error_size, _, share_size, push_size, _ = self._given_sizes

        errors = torch.ones(count, error_size)
        if samples and error_size:
            errors = self._draw_parameter_errors(count, generator)
        if pushes is None:
            no_push = state.new_zeros(push_size).expand(count, steps, -1)
            pushes = Pushes(state.new_zeros(count, share_size), no_push)
        draws = pushes.controls
        if self._imperfections:
            episode_errors = self._imperfections.draw_episodes(count, growth, generator)
            errors = torch.cat([errors, *episode_errors], dim=-1)
            state_noise = self._imperfections.draw_noise(count, steps, generator)
            draws = torch.cat([draws, state_noise.to(state)], dim=-1)
            state = torch.cat([state, state.new_zeros(count, self._imperfections.pending_size)], -1)
        constants = torch.cat([scenario.parameters, errors.to(state), pushes.share], dim=-1)

        noise = None
        if samples:
            width = samples // 2 * self.step.policy.controls
            noise = torch.randn(count, steps, width, generator=generator).to(state)
        return Batch(scenario, state, constants, draws, noise)

    def _draw_parameter_errors(self, count: int, generator: torch.Generator) -> Tensor:
        """Return log-normal factors for the trained parameters of every second episode, else 1."""
        is_trained = self.step.trained[0].isfinite().cpu()
        logarithms = torch.randn(count, len(is_trained), generator=generator) * is_trained
        logarithms[1::2] = 0
        return (self.settings.model_error * logarithms).exp()

    def _unpack(self, given: Tensor) -> _Given:
        return _Given(*given.split(self._given_sizes, dim=-1))

    def _episode_errors(self, parts: _Given) -> EpisodeErrors:
        assert self._imperfections
        return EpisodeErrors(*parts.episode_errors.split(self._imperfections.episode_sizes, dim=-1))

    def problem_state(self, carried: Tensor) -> Tensor:
        """Return the problem's own part of (..., entries) that begin with the carried state."""
        return carried[..., : self.step.num_states]

    def _true_inputs(self, varying: Tensor, given: Tensor) -> Tensor:
        """Return the packed inputs of the system as it is."""
        reference = varying[:, self.states :]
        parameters = self._unpack(given).parameters
        return self.step.pack_values(self.problem_state(varying), reference, parameters)

    def _estimated_inputs(self, varying: Tensor, given: Tensor) -> Tensor:
        """Return the packed inputs as an estimator would give them."""
        if not self._imperfections:
            return self._true_inputs(varying, given)
        parts = self._unpack(given)
        state = self.problem_state(varying) + parts.state_noise
        parameters = parts.parameters + self._episode_errors(parts).parameters
        return self.step.pack_values(state, varying[:, self.states :], parameters)

    def _seen_inputs(self, varying: Tensor, given: Tensor) -> Tensor:
        """Return the packed inputs as the network is told them."""
        inputs = self._estimated_inputs(varying, given)
        if not self.settings.model_error:
            return inputs
        state, reference, parameters, *_ = self.step.unpack(inputs)
        parameters = parameters * self._unpack(given).parameter_errors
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
        control = self.step.actuate(self._seen_inputs(varying, given), control)
        penalty = self.settings.saturation_weight * penalties.saturation(raw)
        return torch.cat([control, penalty[:, None]], dim=-1)

    def propose(self, varying: Tensor, given: Tensor, raw: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Return the proposal, the (batch, 1) entropy penalty, and the context for `Step.score`.

        `raw` is the output of all the heads, side by side.
        """
        step = self.step
        proposal = step.actuate_proposal(self._seen_inputs(varying, given), step.policy.finish(raw))
        mean, cholesky = step.policy.gaussian(proposal)
        penalty = -self.settings.entropy_weight * entropy(cholesky)
        aim = None
        if self.settings.uses_cost_to_go:
            aim = step.advance(step.network_inputs(self._seen_inputs(varying, given)), mean)
        context = step.context(self._estimated_inputs(varying, given), proposal, aim)
        return proposal, penalty[:, None], context

    def advance(self, varying: Tensor, given: Tensor, control: Tensor) -> Tensor:
        """Return the next carried state, and then the stage cost with its penalties."""
        inputs = self._true_inputs(varying, given)
        if not self._imperfections:
            return self._advance_problem(inputs, control)
        pending = varying[:, self.step.num_states : self.states]
        errors = self._episode_errors(self._unpack(given))
        control = self.step.constrain(inputs, control)
        acting, pending, change_cost = self._imperfections.actuate(control, pending, errors)
        rates = self.step.rates
        state_and_cost = self._advance_problem(rates.release(inputs), acting)
        state, cost = state_and_cost.split([self.step.num_states, 1], dim=-1)
        # The rate limit and its cost are on what was commanded, and not on what acts.
        state = rates.remember(rates.own(state), control)
        cost = rates.add_cost(cost[:, 0], inputs, control)[:, None]
        return torch.cat([state, pending, cost + self.scale * change_cost], dim=-1)

    def _advance_problem(self, inputs: Tensor, control: Tensor) -> Tensor:
        """Return the problem's next state, and then its cost with the penalty on its limits."""
        state_and_cost = self.step.advance(inputs, control)
        if not (self.settings.limit_weight and self._limits.bounded):
            return state_and_cost
        state, cost = state_and_cost.split([self.step.num_states, 1], dim=-1)
        excess = self._limits.excess(state)[:, self._limits.bounded]
        penalty = self.settings.limit_weight * self.scale * excess.square().sum(-1, keepdim=True)
        return torch.cat([state, cost + penalty], dim=-1)
