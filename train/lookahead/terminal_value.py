"""Estimate the cost that the policy goes on to pay after a rollout's last step.

Without it, a rollout gains by putting its costs off. The estimate is a convex quadratic in the
network's features z, plus a multiple of the stage cost c, which suits costs that are not quadratic:

    V = |A z|^2 + b . z + w c + constant

It is fitted by least squares, in well under a second, to what the policy pays on the model over one
training horizon. Only differences between the ends of rollouts decide anything, so it is fitted to
the differences within pairs of episodes, which start alike and are then pushed apart.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..problem import defaults
from ..step import Step
from .policy_visits import PAIRS, PUSH_STEPS, Visits

SETTLING_STEPS = 6  # after the push, in which the policy damps the quickest motions
# The steps at which each pair gives a difference.
SAMPLED_STEPS = list(range(PUSH_STEPS + SETTLING_STEPS, 50, 4))
KEPT_BACK = PAIRS // 4  # pairs, by which the fit is judged
MAX_CROSSED_FEATURES = 24  # with more, the quadratic has no cross terms
RIDGE = 1e-4  # as a share of each term's own weight
SMALL_VALUE_SHARE = 0.01  # of the mean value: smaller values weigh no more than this one does
LOW_SHARE = 0.1  # of the values, which count as near the goal
MIN_EXPLAINED = 0.8  # of the variance of the kept-back differences. A worse fit is not used
TINY = 1e-30  # avoids a division by zero


def resting_cost(step: Step, inputs: Tensor) -> Tensor:
    """Return the (batch,) stage cost of being in a state, with the controls at their defaults."""
    parts = step.unpack(inputs)
    control = defaults(step.problem.controls).expand(len(inputs), -1)
    return step.problem.cost(parts.state, control, parts.reference, parts.parameters)


def _least_squares(terms: Tensor, targets: Tensor) -> Tensor:
    gram = terms.T @ terms
    gram += torch.diag(RIDGE * gram.diagonal() + TINY)
    return torch.linalg.solve_ex(gram, terms.T @ targets).result.nan_to_num(0.0, 0.0, 0.0)


class _Differences(NamedTuple):
    """Samples of both episodes of each pair, in double precision. Each starts (2, samples)."""

    features: Tensor
    costs: Tensor
    values: Tensor

    def weighted(self, terms: Tensor) -> Tensor:
        """Return the (samples, terms) differences, relative to the size of the values."""
        sizes = self.values.abs().mean(0)
        return (terms[0] - terms[1]) / (sizes + SMALL_VALUE_SHARE * sizes.mean() + TINY)[:, None]


def steps_needed(step: Step) -> int:
    """Return how long the `Visits` must be."""
    return SAMPLED_STEPS[-1] + step.settings.horizon


def _sample_differences(step: Step, visits: Visits) -> tuple[_Differences, _Differences]:
    """Return the samples to fit to, and those that are kept back."""
    horizon = step.settings.horizon
    starts = SAMPLED_STEPS
    inputs = visits.inputs[starts].flatten(0, 1)
    values = torch.stack([visits.costs[start : start + horizon].sum(0) for start in starts])
    columns = [step.features(inputs), resting_cost(step, inputs)[:, None], values.view(-1, 1)]
    # (2, pairs, sampled steps, columns)
    table = torch.cat(columns, dim=-1).double().view(len(starts), 2, PAIRS, -1).permute(1, 2, 0, 3)

    def differences(part: Tensor) -> _Differences:
        part = part.flatten(1, 2)
        part = part[:, part.isfinite().all(-1).all(0)]
        return _Differences(part[..., :-2], part[..., -2], part[..., -1])

    return differences(table[:, KEPT_BACK:]), differences(table[:, :KEPT_BACK])


class TerminalValue:
    """The fitted value of a step's policy. It is zero everywhere if the fit is poor.

    Attributes:
        explained: The share of the variance of the kept-back differences that it explains.
    """

    @torch.no_grad()
    def __init__(self, step: Step, visits: Visits | None) -> None:
        self._step = step
        self.explained = 0.0
        if visits is None:
            return
        fitted, kept_back = _sample_differences(step, visits)
        if min(fitted.values.shape[1], kept_back.values.shape[1]) < KEPT_BACK:
            return  # most episodes diverged
        targets = fitted.weighted(fitted.values[..., None])[:, 0]
        self._root = self._fit_convex_root(fitted, targets)
        # Making it convex has changed it, so its size and the other terms are fitted again.
        terms = self._terms(fitted.features, fitted.costs)
        weights = _least_squares(fitted.weighted(terms), targets)
        weights[[0, -1]] = weights[[0, -1]].clamp(min=0)

        wanted = kept_back.weighted(kept_back.values[..., None])[:, 0]
        found = kept_back.weighted(self._terms(kept_back.features, kept_back.costs)) @ weights
        unexplained = (found - wanted).square().sum() / wanted.square().sum()
        self.explained = float((1 - unexplained).nan_to_num(0.0))

        # Differences leave the constant open. It is set where the values are least, near the goal.
        is_low = fitted.values <= fitted.values.quantile(LOW_SHARE)
        self._constant = float((fitted.values - terms @ weights)[is_low].median())
        self._lowest = 0.0 if fitted.values.min() >= 0 else -math.inf
        self._root = self._root.float()
        self._weights = weights.float()

    @staticmethod
    def _fit_convex_root(samples: _Differences, targets: Tensor) -> Tensor:
        """Return the transpose of A, or its diagonal if there are too many features to cross."""
        features = samples.features
        count = features.shape[-1]
        is_crossed = count <= MAX_CROSSED_FEATURES
        rows, columns = (
            torch.triu_indices(count, count) if is_crossed else [torch.arange(count)] * 2
        )
        products = features[..., rows] * features[..., columns]
        terms = torch.cat([products, features, samples.costs[..., None]], dim=-1)
        weights = _least_squares(samples.weighted(terms), targets)[: len(rows)]
        if not is_crossed:
            return weights.clamp(min=0).sqrt()
        upper = torch.zeros(count, count, dtype=weights.dtype).index_put((rows, columns), weights)
        curvatures, axes = torch.linalg.eigh((upper + upper.T).nan_to_num() / 2)
        return axes * curvatures.clamp(min=0).sqrt()

    def _terms(self, features: Tensor, costs: Tensor) -> Tensor:
        rooted = features @ self._root if self._root.dim() == 2 else features * self._root
        return torch.cat(
            [rooted.square().sum(-1, keepdim=True), features, costs[..., None]], dim=-1
        )

    def __call__(self, inputs: Tensor) -> Tensor:
        """Return the (batch,) value of the states in `inputs`."""
        if self.explained < MIN_EXPLAINED:
            return torch.zeros_like(inputs[:, 0])
        step = self._step
        terms = self._terms(step.features(inputs), resting_cost(step, inputs))
        return (terms @ self._weights + self._constant).clamp(min=self._lowest)
