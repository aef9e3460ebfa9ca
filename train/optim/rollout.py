"""The self-supervised loss: closed-loop cost over a long horizon, less the entropy bonus."""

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

OUTLIER = 4.0
TAME_SHARE = 0.75  # of the finite episodes: the dearest of them may be about to diverge
log = logging.getLogger(__name__)


def _fastest(function: Callable[[Tensor, Tensor], Tensor], row: Tensor, sample: Tensor) -> Batched:
    """Compiled where that is possible and agrees with autograd, else eager."""
    plain = eager(function)
    try:
        fast = compiled(function, row[:1], sample[:1])
    except (OSError, subprocess.CalledProcessError):
        log.warning("No working C compiler (set CC): training in eager torch, which is slower.")
        return plain
    found = []
    for run in (plain, fast):
        leaves = row.clone().requires_grad_(), sample[:, None].clone().requires_grad_()
        result = run(*leaves)
        if not result.requires_grad:
            return plain
        found.append([result, *torch.autograd.grad(result.sum(), leaves, materialize_grads=True)])
    # The tracer does not see `detach` or a custom backward pass. Medians overlook the few rows
    # that sit on a kink, where two correct gradients may differ.
    for want, got in zip(*found, strict=True):
        error = (got - want).abs().median(0).values
        if not (error <= 1e-3 * want.abs().mean(0) + 1e-4).all():
            log.warning("A compiled gradient differs from autograd's: using eager torch for it.")
            return plain
    return fast


def _tame(gradient: Tensor) -> Tensor:
    """Limit each episode's gradient to a few times the typical one.

    An episode that goes unstable has a gradient that grows with every step back through time.
    Clipping only the sum would leave that one episode to steer the whole update.
    """
    sizes = torch.linalg.vector_norm(gradient, dim=1, keepdim=True)
    limit = OUTLIER * sizes.median()
    return gradient * (limit / sizes.clamp(min=1e-30)).clamp(max=1) if limit > 0 else gradient


class Costs(NamedTuple):
    mean: Tensor  # (batch,) of the stage costs, with the penalty on the states' limits
    entropy: Tensor
    saturation: Tensor


class Rollout:
    """Runs the policy in closed loop on the problem's own model."""

    def __init__(self, step: Step, device: str = "cpu") -> None:
        self.step = step
        self.settings = step.settings
        self._warned = False
        self.scale = penalties.cost_scale(step)
        self._limits = penalties.Limits(step.problem, penalties.INSET)
        functions: list[Callable[[Tensor, Tensor], Tensor]]
        functions = [lambda inputs, _: step.features(inputs), step.advance, step.score]
        if self.settings.compile and device == "cpu":
            inputs = step.examples(64)
            policy = step.policy
            raw = torch.randn(64, policy.controls, generator=torch.Generator().manual_seed(0))
            context = step.context(inputs, policy(step.features(inputs))).detach()
            rows = zip(functions, (inputs, inputs, context), strict=True)
            built = [_fastest(function, row, policy.mean(raw)) for function, row in rows]
        else:
            built = [eager(function) for function in functions]
        self._features, self._advance, self._score = built
        closed_form = self.settings.backward == "closed-form"
        self._layer: Callable[..., Tensor] = closed_form_layer if closed_form else autograd_layer

    def _model_error(self, count: int, generator: torch.Generator) -> Tensor:
        """Factors on the inputs that mislead the network about the system, in half the episodes."""
        factors = torch.ones(count, sum(self.step.sizes))
        parameters = factors.split(self.step.sizes, dim=1)[2]
        errors = self.settings.model_error * torch.randn(parameters.shape, generator=generator)
        parameters[::2] = (errors * self.step.trained[0].isfinite().cpu()).exp()[::2]
        return factors

    def mean(self, inputs: Tensor) -> Tensor:
        """The policy's own control."""
        policy = self.step.policy
        features = self._features(inputs, inputs.new_zeros(len(inputs), 1, policy.controls))
        return policy.mean(policy.mean_head(policy.backbone(features.squeeze(1))))

    def advance(self, inputs: Tensor, control: Tensor) -> tuple[Tensor, Tensor]:
        """The next state, and the (batch, 1) stage cost."""
        result = self._advance(inputs, control[:, None]).squeeze(1)
        state, cost = result.split([self.step.sizes[0], 1], dim=1)
        return state, cost

    def costs(self, scenario: Scenario, steps: int, samples: int, seed: int) -> Costs:
        """With 0 samples, applies the mean."""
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
                    aim = self._advance(step.believed(seen), mean[:, None]).squeeze(1)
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
                state.register_hook(_tame)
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
    def tamest(self, scenario: Scenario, steps: int, samples: int, seed: int) -> Scenario | None:
        """Without the episodes that diverge or nearly do, so that the rest can teach not to."""
        costs = self.costs(scenario, steps, samples, seed).mean
        if costs.isfinite().sum() < len(costs) / 2:  # the rest would not stand for the problem
            return None
        if not self._warned:
            log.warning("Some episodes diverge, and are left out of their updates. Is dt too long?")
            self._warned = True
        rows = (costs <= costs[costs.isfinite()].quantile(TAME_SHARE)).nonzero()[:, 0]
        return scenario.part(rows)

    def loss(
        self, scenario: Scenario, steps: int, samples: int, seed: int
    ) -> tuple[Tensor, Tensor]:
        """The loss, and its cost term alone.

        asinh is linear for small costs and logarithmic for large ones, so a few hopeless episodes
        do not drown the rest.
        """
        found = self.costs(scenario, steps, samples, seed)
        settings = self.settings
        cost = torch.asinh(found.mean / self.scale).mean()
        bonus = settings.entropy_weight * found.entropy.mean()
        return cost - bonus + settings.saturation_weight * found.saturation, cost
