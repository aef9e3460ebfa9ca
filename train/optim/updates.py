"""One update of the policy: draw a batch, take the loss's gradient, and step with Adam.

Training has two phases. The warm-up trains the policy's mean alone, which is cheap. The layer phase
then trains through the MPPI layer, or for DPC goes on with the mean. All of an update's random
numbers follow from its number, so a run that is resumed equals an unbroken one.
"""

import logging
import math
from functools import partial
from typing import NamedTuple

import torch

from ..problem import Scenario, draw_scenario
from ..settings import Settings
from . import restarts
from .rollout import Rollout
from .training_step import Batch

ADAM_BETAS = (0.9, 0.99)  # the decay of Adam's averages of the gradient and of its square
# The heads that only the layer phase trains have few updates to learn in, so their learning rate is
# this many times the others'.
LATE_HEAD_RATE = 5
SEED_MULTIPLIER = 2_654_435_761  # Knuth's multiplicative hash: it sets runs' seeds far apart

HORIZON_GROWTH_SHARE = 0.4  # the horizon grows to its full length over this share of the warm-up
# In each phase the learning rate ramps up, and then falls along half a cosine from its peak to 1%
# of it. The next four are shares of that peak, except for the ramp's length.
RAMP_START = 0.04
RAMP_LENGTH = 0.1  # the share of the phase over which the ramp rises by one peak
COSINE_MIDDLE = 0.505
COSINE_AMPLITUDE = 0.495

# When some episodes diverge, only this cheapest share of the finite ones is used, since the dearest
# of those may be about to diverge too.
RETRY_SHARE = 0.75

log = logging.getLogger(__name__)


class UpdateSchedule(NamedTuple):
    """What changes from one update to the next."""

    learning_rate: float
    horizon: int  # steps in each episode
    samples: int  # in each step; 0 applies the policy's mean
    growth: float  # of the horizon and of the plant's imperfections, from 0 to 1


def layer_samples(settings: Settings) -> int:
    """Return the number of samples in the layer phase and in validation. DPC draws none."""
    return 0 if settings.method == "dpc" else settings.train_samples


def schedule(settings: Settings, update: int) -> UpdateSchedule:
    """Return the learning rate, horizon and samples of an update, counted from 0."""
    if update < settings.warmup_updates:
        progress = update / settings.warmup_updates
        peak_rate = settings.learning_rate
        samples = 0
        start = min(settings.start_horizon, settings.horizon)
        growth = min(1.0, progress / HORIZON_GROWTH_SHARE)
        horizon = round(start + (settings.horizon - start) * growth)
    else:
        progress = (update - settings.warmup_updates) / settings.layer_updates
        peak_rate = settings.layer_learning_rate
        growth = 1.0
        samples = layer_samples(settings)
        horizon = settings.horizon
    ramp = RAMP_START + progress / RAMP_LENGTH
    cosine = COSINE_MIDDLE + COSINE_AMPLITUDE * math.cos(math.pi * progress)
    return UpdateSchedule(peak_rate * min(ramp, cosine), horizon, samples, growth)


class Updater:
    """Improves a policy's weights, one numbered update at a time.

    Attributes:
        optimiser: Adam, whose state a resumed run needs.
    """

    def __init__(self, rollout: Rollout, device: str) -> None:
        self._rollout = rollout
        self._model = rollout.model
        self._settings = rollout.model.settings
        self._device = device
        self._weights = list(self._model.step.policy.parameters())
        # The warm-up trains a weight and a bias for each hidden layer, and for the mean's head.
        early = 2 * (len(self._settings.hidden) + 1)
        groups = [{"params": self._weights[:early]}, {"params": self._weights[early:]}]
        self.optimiser = torch.optim.Adam(groups, betas=ADAM_BETAS, fused=True)
        self._pool: Scenario | None = None  # the states from which some episodes restart
        self._drawn_ahead: dict[int, Batch] = {}  # by the update's number
        self._has_warned = False

    def forget_pool(self) -> None:
        """Drop the pool of restarts. It is not saved, so a resumed run would not have it either."""
        self._pool = None

    def _seed(self, number: int) -> int:
        return (self._settings.seed * SEED_MULTIPLIER + 2 * number + 2) % 2**32  # torch's 32 bits

    def _draw(self, number: int) -> Batch:
        settings = self._settings
        problem = self._model.step.problem
        seed = self._seed(number)
        scenario = draw_scenario(problem, settings.batch, settings.horizon, seed, self._device)
        if settings.restart_share and restarts.can_restart(problem, scenario):
            if self._pool is None or number % restarts.POOL_LIFETIME == 0:
                self._pool = restarts.build_pool(self._rollout, seed + 1, self._device)
            scenario = restarts.mix_into_batch(scenario, self._pool, settings.restart_share, seed)
        _, horizon, samples, growth = schedule(settings, number)
        return self._model.make_batch(scenario, horizon, samples, seed + 1, growth=growth)

    def _draw_ahead(self, number: int) -> None:
        """Draw a later update's batch, unless it may need a new pool, which needs its weights."""
        settings = self._settings
        may_renew_pool = (
            number % restarts.POOL_LIFETIME == 0 or number % settings.checkpoint_interval == 0
        )
        if number < settings.updates and not may_renew_pool:
            self._drawn_ahead[number] = self._draw(number)

    def _differentiate(self, batch: Batch, number: int | None = None) -> float:
        """Compute and clip the gradient. Return the cost, or NaN if either is not finite.

        While other cores compute, this one draws the batch of the update `number`.
        """
        meanwhile = None if number is None else partial(self._draw_ahead, number)
        trajectories = self._rollout.differentiate(batch, meanwhile)
        norm = torch.nn.utils.clip_grad_norm_(
            self._weights, self._settings.gradient_clip, foreach=True
        )
        cost = self._rollout.cost(trajectories).item()
        is_finite = math.isfinite(cost + trajectories.penalties.sum().item() + norm.item())
        return cost if is_finite else math.nan

    def _without_diverging(self, batch: Batch) -> Batch | None:
        """Drop the episodes that diverge or nearly do. Return None if over half diverge."""
        costs = self._rollout.simulate(batch).costs.mean(1)
        is_finite = costs.isfinite()
        if is_finite.sum() < len(costs) / 2:  # the rest would not stand for the problem
            return None
        if not self._has_warned:
            log.warning("Some episodes diverge, and are left out of their updates. Is dt too long?")
            self._has_warned = True
        return batch.part((costs <= costs[is_finite].quantile(RETRY_SHARE)).nonzero()[:, 0])

    def update(self, number: int) -> float:
        """Take the gradient step of this number, counted from 0, and return its cost.

        If the loss or its gradient is not finite, the step is tried again without the worst
        episodes. If that fails too, the weights stay as they are and the result is NaN.
        """
        batch = self._drawn_ahead.pop(number, None) or self._draw(number)
        cost = self._differentiate(batch, number + 1)
        if math.isnan(cost):
            rest = self._without_diverging(batch)
            cost = self._differentiate(rest) if rest else math.nan
        if not math.isnan(cost):
            rate = schedule(self._settings, number).learning_rate
            self.optimiser.param_groups[0]["lr"] = rate
            self.optimiser.param_groups[1]["lr"] = rate * LATE_HEAD_RATE
            self.optimiser.step()
        return cost
