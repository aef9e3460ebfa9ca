"""The self-supervised loss: the policy's closed-loop cost on the problem's own model.

    loss = mean over episodes of asinh(J / cost_scale)
           - entropy_weight * the mean entropy of the policy's Gaussians
           + saturation_weight * the penalty on saturated means

J is an episode's mean stage cost, plus the penalty on leaving the states' limits. The gradient is
taken back through every step of the episode. The entropy only counts when samples are drawn, and
the saturation only when they are not.
"""

import logging
import subprocess
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from ..lowering.codegen.compiled import Batched, compiled, eager
from ..policy import entropy
from ..problem import Scenario
from ..step import Step
from . import penalties
from .mppi_layer import antithetic, autograd_layer, closed_form_layer

MAX_GRADIENT_RATIO = 4.0  # the limit on an episode's gradient norm, in medians of the batch
MIN_GRADIENT_NORM = 1e-30  # avoids a division by zero
# When some episodes diverge, only this cheapest share of the finite ones is used, since the dearest
# of those may be about to diverge too.
RETRY_SHARE = 0.75
CHECK_ROWS = 64  # inputs on which a compiled function is compared with eager torch
CHECK_RELATIVE_TOLERANCE = 1e-3  # the allowed error, as a share of an output's mean size
CHECK_ABSOLUTE_TOLERANCE = 1e-4
log = logging.getLogger(__name__)


def _result_and_gradients(function: Batched, row: Tensor, sample: Tensor) -> list[Tensor] | None:
    """Return the result and its sum's gradients by both arguments, or None if it has none."""
    row = row.clone().requires_grad_()
    samples = sample[:, None].clone().requires_grad_()
    result = function(row, samples)
    if not result.requires_grad:
        return None
    gradients = torch.autograd.grad(result.sum(), (row, samples), materialize_grads=True)
    return [result, *gradients]


def _compile_if_correct(
    function: Callable[[Tensor, Tensor], Tensor], row: Tensor, sample: Tensor
) -> Batched:
    """Return `function` compiled to C, or in eager torch if that fails or disagrees with autograd.

    `row` and `sample` are (batch, entries) examples of its two arguments.
    """
    in_torch = eager(function)
    try:
        in_c = compiled(function, row[:1], sample[:1])
    except (OSError, subprocess.CalledProcessError):
        log.warning("No working C compiler (set CC): training in eager torch, which is slower.")
        return in_torch
    from_torch = _result_and_gradients(in_torch, row, sample)
    if from_torch is None:
        return in_torch
    from_c = _result_and_gradients(in_c, row, sample)
    if from_c is None:
        return in_torch
    # The two can differ because the tracer does not see `detach` or a custom backward pass. Medians
    # overlook the few rows that sit on a kink, where two correct gradients may differ.
    for expected, actual in zip(from_torch, from_c, strict=True):
        error = (actual - expected).abs().median(0).values
        tolerance = CHECK_RELATIVE_TOLERANCE * expected.abs().mean(0) + CHECK_ABSOLUTE_TOLERANCE
        if not (error <= tolerance).all():
            log.warning("A compiled gradient differs from autograd's: using eager torch for it.")
            return in_torch
    return in_c


def _clip_episode_gradients(gradient: Tensor) -> Tensor:
    """Limit each episode's gradient to a few times the typical one.

    An episode that goes unstable has a gradient that grows with every step back through time.
    Clipping only the sum would leave that one episode to steer the whole update.
    """
    sizes = torch.linalg.vector_norm(gradient, dim=1, keepdim=True)
    limit = MAX_GRADIENT_RATIO * sizes.median()
    return (
        gradient * (limit / sizes.clamp(min=MIN_GRADIENT_NORM)).clamp(max=1)
        if limit > 0
        else gradient
    )


class Costs(NamedTuple):
    """The terms of the loss, for a batch of episodes."""

    mean: Tensor  # (batch,) mean stage cost, with the penalty on the states' limits
    entropy: Tensor  # (batch,) mean entropy of the Gaussians in nats, or zero without samples
    saturation: Tensor  # the scalar penalty on saturated means, or zero with samples


class Rollout:
    """Runs the policy in closed loop on the problem's own model, differentiably.

    Its methods take the episodes as a `scenario`, their length as `steps`, the number of MPPI
    `samples` in each step, and the `seed` of the noise. With 0 samples the policy's mean is applied
    as it is. `inputs` are packed as `Step` describes.

    Attributes:
        scale: The cost scale that the loss divides by.
    """

    def __init__(self, step: Step, device: str = "cpu") -> None:
        self.step = step
        self.settings = step.settings
        self._warned = False
        self.scale = penalties.cost_scale(step)
        self._limits = penalties.Limits(step.problem, penalties.TRAINING_INSET)
        functions: list[Callable[[Tensor, Tensor], Tensor]]
        functions = [lambda inputs, _: step.features(inputs), step.advance, step.score]
        if self.settings.compile and device == "cpu":
            inputs = step.examples(CHECK_ROWS)
            policy = step.policy
            generator = torch.Generator().manual_seed(0)
            raw = torch.randn(CHECK_ROWS, policy.controls, generator=generator)
            context = step.context(inputs, policy(step.features(inputs))).detach()
            rows = zip(functions, (inputs, inputs, context), strict=True)
            built = [_compile_if_correct(function, row, policy.mean(raw)) for function, row in rows]
        else:
            built = [eager(function) for function in functions]
        self._features, self._advance, self._score = built
        closed_form = self.settings.backward == "closed-form"
        self._layer: Callable[..., Tensor] = closed_form_layer if closed_form else autograd_layer

    def _model_error(self, count: int, generator: torch.Generator) -> Tensor:
        """Return (count, size) factors on the inputs that mislead the network about the system.

        They are log-normal for the parameters that have a trained range, in every second episode,
        and 1 everywhere else.
        """
        factors = torch.ones(count, sum(self.step.sizes))
        parameters = factors.split(self.step.sizes, dim=1)[2]
        errors = self.settings.model_error * torch.randn(parameters.shape, generator=generator)
        parameters[::2] = (errors * self.step.trained[0].isfinite().cpu()).exp()[::2]
        return factors

    def mean(self, inputs: Tensor) -> Tensor:
        """Return the (batch, controls) mean of the policy's Gaussian."""
        policy = self.step.policy
        features = self._features(inputs, inputs.new_zeros(len(inputs), 1, policy.controls))
        return policy.mean(policy.mean_head(policy.backbone(features.squeeze(1))))

    def advance(self, inputs: Tensor, control: Tensor) -> tuple[Tensor, Tensor]:
        """Apply a control, and return the next state and the (batch, 1) stage cost."""
        result = self._advance(inputs, control[:, None]).squeeze(1)
        state, cost = result.split([self.step.sizes[0], 1], dim=1)
        return state, cost

    def costs(self, scenario: Scenario, steps: int, samples: int, seed: int) -> Costs:
        """Run the episodes, and return the terms of the loss."""
        step = self.step
        policy = self.step.policy
        state = scenario.state
        generator = torch.Generator().manual_seed(seed)
        unused = state.new_zeros(len(state), 1, policy.controls)
        misled = samples and self.settings.model_error
        error = self._model_error(len(state), generator).to(state) if misled else None
        costs = []
        factors = []
        raws = []
        states = []
        for index in range(steps):
            inputs = step.pack(scenario, state, index)
            seen = inputs if error is None else inputs * error
            features = self._features(seen, unused).squeeze(1)
            if samples:
                proposal = policy(features)
                aim = None
                mean, cholesky = policy.gaussian(proposal)
                if self.settings.uses_cost_to_go:
                    aim = self._advance(step.network_inputs(seen), mean[:, None]).squeeze(1)
                context = step.context(inputs, proposal, aim)
                temperature = self.settings.temperature
                noise = antithetic((len(state), samples, policy.controls), generator).to(state)
                control = self._layer(self._score, context, mean, cholesky, noise, temperature)
                factors.append(entropy(cholesky))
            else:
                raws.append(policy.mean_head(policy.backbone(features)))
                control = policy.mean(raws[-1])
            state, cost = self.advance(inputs, control)
            if state.requires_grad and index % 2 and index + 1 < steps:
                state.register_hook(_clip_episode_gradients)
            costs.append(cost)
            states.append(state)
        mean_cost = torch.cat(costs, dim=1).mean(1)
        zero = state.new_zeros(())
        if self.settings.limit_weight and self._limits.bounded:
            excess = self._limits.excess(torch.stack(states)).square().sum(-1).mean(0)
            mean_cost = mean_cost + self.settings.limit_weight * self.scale * excess
        if samples:
            return Costs(mean_cost, torch.stack(factors).mean(0), zero)
        stuck = penalties.saturation(torch.stack(raws)) if self.settings.saturation_weight else zero
        return Costs(mean_cost, zero, stuck)

    @torch.no_grad()
    def without_diverging(
        self, scenario: Scenario, steps: int, samples: int, seed: int
    ) -> Scenario | None:
        """Return the scenario without the episodes that diverge or nearly do.

        An update that was not finite is tried again on these. The result is None if more than half
        of the episodes diverge.
        """
        costs = self.costs(scenario, steps, samples, seed).mean
        if costs.isfinite().sum() < len(costs) / 2:  # the rest would not stand for the problem
            return None
        if not self._warned:
            log.warning("Some episodes diverge, and are left out of their updates. Is dt too long?")
            self._warned = True
        rows = (costs <= costs[costs.isfinite()].quantile(RETRY_SHARE)).nonzero()[:, 0]
        return scenario.part(rows)

    def loss(
        self, scenario: Scenario, steps: int, samples: int, seed: int
    ) -> tuple[Tensor, Tensor]:
        """Return the loss, and its cost term alone.

        asinh is linear for small costs and logarithmic for large ones, so a few hopeless episodes
        do not drown the rest.
        """
        found = self.costs(scenario, steps, samples, seed)
        settings = self.settings
        cost = torch.asinh(found.mean / self.scale).mean()
        bonus = settings.entropy_weight * found.entropy.mean()
        return cost - bonus + settings.saturation_weight * found.saturation, cost
