"""Measure what the network saw in training, so that the runtime can warn of anything else.

The limits apply to the network's features and not to the raw inputs. A policy whose feature is its
goal minus its position works at any position, but not when the goal is far away.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch

from train.lowering.graph import Node
from train.problem import draw_scenario
from train.step import Step

from .input_limits import resolved_magnitudes
from .program import input_positions

EPISODES = 256  # training scenarios that are rolled out to measure the ranges
SEED = 3
OUTLIERS = 1  # episodes ignored at each end of a range, since one that diverged would swamp it
# Training draws far more episodes than these, and a network holds up for a little way beyond them.
MARGIN_SHARE = 0.25  # the share of a range's width that is added on each side
MIN_MARGIN = 0.1  # features are about 1 in size, and the network barely responds to less than this
MAX_LIMIT = 3e38  # keeps a limit finite in float32


class Range(NamedTuple):
    """The values that one feature or input took."""

    low: float
    typical: float  # the median over the episodes of each episode's mean
    high: float


@torch.no_grad()
def _measure_ranges(step: Step) -> list[Range]:
    """Roll out the policy's mean. Returns the range of each feature, then of each packed input."""
    horizon = step.settings.horizon
    policy = step.policy
    scenario = draw_scenario(step.problem, EPISODES, horizon, SEED)
    state = scenario.state
    # Grows to (2, episodes, values): each episode's maximum of minus the value, and of the value.
    maxima = torch.tensor(-torch.inf)
    episode_means = torch.tensor(0.0)
    with torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(SEED)  # `reference_at` may draw numbers
        for index in range(horizon):
            inputs = step.pack(scenario, state, index)
            features = step.features(inputs)
            values = torch.cat([features, inputs], dim=-1)
            episode_means = episode_means + values / horizon
            both_signs = torch.stack([-values, values])
            maxima = maxima.maximum(torch.where(both_signs.isfinite(), both_signs, -torch.inf))
            mean_control = policy(features)[:, : policy.controls]
            state = step.advance(inputs, mean_control)[:, :-1]
    negated_low, high = maxima.topk(OUTLIERS + 1, dim=1).values[:, -1].nan_to_num()
    typical = episode_means.nanmedian(0).values.nan_to_num()
    rows = torch.stack([-negated_low, typical, high], dim=-1)
    return [Range(*row) for row in rows.tolist()]


def _limits(measured: Range) -> list[float]:
    """The measured range with a margin on each side, as [low, high]."""
    low, typical, high = measured
    margin = max(MARGIN_SHARE * (high - low), MIN_MARGIN)
    # A feature that is usually near one end, as an amount near zero is, has a thin tail at the
    # other. That side's margin grows by as much as it reaches further from the typical value.
    skew = (high - typical) - (typical - low)
    margin_below = margin + max(-skew, 0)
    margin_above = margin + max(skew, 0)
    return np.clip([low - margin_below, high + margin_above], -MAX_LIMIT, MAX_LIMIT).tolist()


def _parameters_checked_by_tune(step: Step, input_ranges: Sequence[Range]) -> set[int]:
    """The positions, in the packed inputs, of parameters that `Controller.tune` already checks.

    That is all of them, except any that training varied over a range which is not declared.
    """
    first_parameter = len(step.problem.states) + len(step.problem.references)
    positions = set()
    for position, variable in enumerate(step.problem.parameters, first_parameter):
        is_constant = input_ranges[position].low == input_ranges[position].high
        if variable.trained or is_constant:
            positions.add(position)
    return positions


def _rounded(values: Sequence[float]) -> list[float]:
    """The shortest decimals that give the same float32s. Adding zero turns -0.0 into 0.0."""
    return [float(str(np.float32(value))) + 0.0 for value in values]


def describe(step: Step, features: Sequence[Node]) -> dict[str, Any]:
    """The manifest's `ranges`.

    Its `features` has each feature's limits and the positions of the inputs that it is made from.
    The limits are None if `Controller.tune` checks all of those inputs. Its `inputs` has the
    measured range of each state, reference and parameter, and its `max_magnitudes` how large each
    state and reference may be.
    """
    problem = step.problem
    ranges = _measure_ranges(step)
    feature_ranges = ranges[: len(features)]
    input_count = len(problem.states) + len(problem.references) + len(problem.parameters)
    input_ranges = ranges[len(features) : len(features) + input_count]
    checked_by_tune = _parameters_checked_by_tune(step, input_ranges)

    # Training need not have reached every last control, but any within its bounds is expected.
    unwatched = checked_by_tune.union(range(step.rates.own_states, step.num_states))

    entries = []
    for feature, measured in zip(features, feature_ranges, strict=True):
        sources = input_positions([feature])
        limits = None if unwatched.issuperset(sources) else _rounded(_limits(measured))
        entries.append({"limits": limits, "inputs": sources})
    trained = [_rounded([measured.low, measured.high]) for measured in input_ranges]
    return {
        "features": entries,
        "inputs": trained,
        "max_magnitudes": resolved_magnitudes(step, trained),
    }
