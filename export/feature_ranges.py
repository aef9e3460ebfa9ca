"""What the network saw in training, so that the runtime can tell when it is shown something else.

The judge is the features, not the inputs: a policy that sees its goal less its position is at home
at any position, and lost when the goal is far.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from train.lowering.graph import Node, needed
from train.problem import draw
from train.step import Step

EPISODES = 256
SEED = 3
STRAYS = 1  # episodes that are ignored at each end of a range: one that diverged would hide all
# Training draws far more episodes than these, and a network holds up for a little way beyond them.
MARGIN = 0.25  # of a range's width, on each side
LEAST_MARGIN = 0.1  # of the network's inputs, which are about 1 in size: it barely feels less


@torch.no_grad()
def _extremes(step: Step) -> Tensor:
    """(3, features + inputs): the lowest, usual and highest that the policy's mean meets."""
    horizon = step.settings.horizon
    policy = step.policy
    scenario = draw(step.problem, EPISODES, horizon, SEED)
    state = scenario.state
    reach = torch.tensor(-torch.inf)
    mean = torch.tensor(0.0)
    with torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(SEED)  # `reference_at` may draw numbers
        for index in range(horizon):
            inputs = step.pack(scenario, state, index)
            features = step.features(inputs)
            seen = torch.cat([features, inputs], dim=-1)
            mean = mean + seen / horizon
            both = torch.stack([-seen, seen])
            reach = reach.maximum(torch.where(both.isfinite(), both, -torch.inf))
            state = step.advance(inputs, policy(features)[:, : policy.controls])[:, :-1]
    reach = reach.topk(STRAYS + 1, dim=1).values[:, -1].nan_to_num()
    return torch.stack([-reach[0], mean.nanmedian(0).values.nan_to_num(), reach[1]])


def _short(values: Sequence[float]) -> list[float]:
    return [float(str(np.float32(value))) + 0.0 for value in values]


def describe(step: Step, features: Sequence[Node]) -> dict[str, Any]:
    """The manifest's `ranges`. A feature that is not watched has no limits."""
    extremes = _extremes(step).T.tolist()
    first = sum(step.sizes[:2])
    count = len(features)
    inputs = [(low, high) for low, _, high in extremes[count : count + sum(step.sizes[:3])]]
    # `tune` answers for a parameter, unless training varied it over a range that is not declared.
    tuned = {
        index
        for index, variable in enumerate(step.problem.parameters, first)
        if variable.trained or inputs[index][0] == inputs[index][1]
    }
    entries = []
    for feature, (low, usual, high) in zip(features, extremes[:count], strict=True):
        sources = sorted(node.position for node in needed([feature]) if node.op == "input")
        margin = max(MARGIN * (high - low), LEAST_MARGIN)
        skew = (high - usual) - (usual - low)
        # A feature that is usually near one end, as an amount near zero is, has a thin tail at the
        # other. That side gets as much more as it reaches further.
        below = margin + max(-skew, 0)
        above = margin + max(skew, 0)
        limits = np.clip([low - below, high + above], -3e38, 3e38).tolist()
        watched = not tuned.issuperset(sources)
        entries.append({"limits": _short(limits) if watched else None, "inputs": sources})
    return {"features": entries, "inputs": [_short(pair) for pair in inputs]}
