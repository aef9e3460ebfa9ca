"""The self-supervised loss, and the rollout in eager torch that defines it.

    loss = mean over episodes of asinh(J / cost_scale) + the mean of the policy's penalty

J is an episode's mean stage cost, with the penalty on leaving the states' limits. The policy's
penalty is on saturated means during the warm-up, and on low entropy in the MPPI layer. The gradient
is taken back through every step of the episode.

This is the reference, and the path for a GPU. On a CPU, `compiled` computes the same much sooner.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from ..device import on_device
from ..lowering.codegen.compiled import eager
from .mppi_layer import autograd_layer, closed_form_layer, in_pairs
from .training_step import Batch, TrainingStep

# Episodes are handled in groups of this many, which need nothing from each other. With G groups,
# episode e is in group e % G, so that each group has its share of the restarted episodes.
GROUP_SIZE = 16
MAX_GRADIENT_RATIO = 4.0  # the limit on an episode's gradient norm, in medians of its group
MIN_GRADIENT_NORM = 1e-30  # avoids a division by zero


class Trajectories(NamedTuple):
    """What a batch of episodes came to."""

    states: Tensor  # (batch, steps, states): the carried state that each step led to
    costs: Tensor  # (batch, steps)
    penalties: Tensor  # (batch, steps): the policy's penalty


def group_count(episodes: int) -> int:
    """Return the number of groups that so many episodes are split into."""
    return math.ceil(episodes / GROUP_SIZE)


def _clip_episode_gradients(gradient: Tensor) -> Tensor:
    """Limit each episode's gradient to a few times the typical one of its group.

    An episode that goes unstable has a gradient that grows with every step back through time.
    Clipping only the sum would leave that one episode to steer the whole update.
    """
    count = len(gradient)
    norms = torch.linalg.vector_norm(gradient, dim=1)
    missing = group_count(count) * GROUP_SIZE - count
    by_group = torch.nn.functional.pad(norms, (0, missing), value=math.nan).view(GROUP_SIZE, -1)
    medians = by_group.nanquantile(0.5, dim=0, interpolation="lower")
    limits = MAX_GRADIENT_RATIO * medians.repeat(GROUP_SIZE)[:count]
    factors = (limits / norms.clamp(min=MIN_GRADIENT_NORM)).clamp(max=1)
    return gradient * torch.where(limits > 0, factors, 1.0)[:, None]


class Rollout:
    """Runs the policy in closed loop on the problem's own model, in eager torch.

    Attributes:
        model: The functions of one step.
        may_draw_ahead: Whether `differentiate` calls its `meanwhile`.
    """

    may_draw_ahead = False

    def __init__(self, model: TrainingStep) -> None:
        self.model = model

    def cost(self, trajectories: Trajectories) -> Tensor:
        """Return the loss's cost term.

        asinh is linear for small costs and logarithmic for large ones, so a few hopeless episodes
        do not drown the rest.
        """
        return torch.asinh(trajectories.costs.mean(1) / self.model.scale).mean()

    def loss(self, trajectories: Trajectories) -> Tensor:
        return self.cost(trajectories) + trajectories.penalties.mean()

    def simulate(self, batch: Batch) -> Trajectories:
        """Run the episodes, with no gradient."""
        with torch.no_grad(), on_device(batch.start.device.type):
            return self._run(batch)

    def differentiate(
        self, batch: Batch, meanwhile: Callable[[], None] | None = None
    ) -> Trajectories:
        """Run the episodes, and set the `grad` of each weight that the loss depends on.

        `meanwhile` is other work, for a rollout that can leave its own to other cores.
        """
        self.model.step.policy.zero_grad()
        with on_device(batch.start.device.type):
            trajectories = self._run(batch)
            self.loss(trajectories).backward()
        return Trajectories(*(part.detach() for part in trajectories))

    def _run(self, batch: Batch) -> Trajectories:
        model = self.model
        scenario = replace(batch.scenario)  # a copy, since `reference_at` may change its `world`
        state = batch.start
        states = []
        costs = []
        penalties = []
        for index in range(batch.steps):
            reference = model.step.problem.reference_at(scenario, model.problem_state(state), index)
            varying = torch.cat([state, reference], dim=-1)
            given = torch.cat([batch.constants, batch.draws[:, index]], dim=-1)
            noise = None if batch.noise is None else batch.noise[:, index]
            control, penalty = self._choose_control(varying, given, noise)
            state, cost = model.advance(varying, given, control).split([model.states, 1], dim=-1)
            # Every second step is enough, since a gradient takes several steps to explode.
            if state.requires_grad and index % 2 == 1 and index + 1 < batch.steps:
                state.register_hook(_clip_episode_gradients)
            states.append(state)
            costs.append(cost)
            penalties.append(penalty)
        return Trajectories(torch.stack(states, 1), torch.cat(costs, 1), torch.cat(penalties, 1))

    def _choose_control(
        self, varying: Tensor, given: Tensor, noise: Tensor | None
    ) -> tuple[Tensor, Tensor]:
        """Return the control and the (batch, 1) penalty, through the MPPI layer if given noise."""
        model = self.model
        policy = model.step.policy
        activations = policy.backbone(model.features(varying, given))
        if noise is None:
            control_and_penalty = model.act(varying, given, policy.mean_head(activations))
            return control_and_penalty[:, :-1], control_and_penalty[:, -1:]

        settings = model.settings
        raw = torch.cat([head(activations) for head in policy.heads()], dim=-1)
        proposal, penalty, context = model.propose(varying, given, raw)
        mean, cholesky = policy.gaussian(proposal)
        half = noise.view(len(noise), settings.train_samples // 2, policy.controls)
        paired = in_pairs(half, settings.train_samples)
        layer = closed_form_layer if settings.backward == "closed-form" else autograd_layer
        score = eager(model.step.score)
        return layer(score, context, mean, cholesky, paired, settings.temperature), penalty
