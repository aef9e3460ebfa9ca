"""Run the policy on the model, to learn where it goes and what it pays there."""

import logging
from typing import NamedTuple

import torch
from torch import Tensor

from ..problem import Scenario, draw_scenario, overrides_reference_at
from ..step import Step

PAIRS = 192  # of episodes
PUSH_STEPS = 6  # in which a random change to the control pushes each episode
PUSH_SIZE = 0.3  # halves of a control's range, at the most

log = logging.getLogger(__name__)


class Visits(NamedTuple):
    """Pairs of episodes that start alike and are pushed apart: row i + PAIRS starts as row i.

    Each tensor starts (steps, 2 * PAIRS).
    """

    inputs: Tensor  # packed, as `Step` describes
    costs: Tensor  # of the step that starts there


def _draw_pairs(step: Step, steps: int) -> tuple[Scenario, int]:
    """Return the episodes, and for how many steps their references are given."""
    horizon = step.settings.horizon
    try:
        scenario = draw_scenario(step.problem, PAIRS, steps, seed=0)
        step.pack(scenario, scenario.state, steps - 1)
    except Exception:  # the problem's own code may raise anything for an episode this long
        scenario = draw_scenario(step.problem, PAIRS, horizon, seed=0)
        steps = horizon
    return scenario.part(torch.arange(PAIRS).repeat(2)), steps


def visit(step: Step, steps: int) -> Visits | None:
    """Run the policy's mean for `steps` steps, or return None if that cannot be done."""
    if overrides_reference_at(step.problem):
        return None  # a rollout cannot follow a reference that is worked out from the episode
    try:
        return _run_pairs(step, steps)
    except RuntimeError as error:  # such as a factorisation, in a state that the policy reached
        log.warning("Lookahead has no terminal value, since the policy's episodes fail: %s", error)
        return None


@torch.no_grad()
def _run_pairs(step: Step, steps: int) -> Visits:
    """Run the episodes. A reference that ends before they do is held."""
    scenario, known_steps = _draw_pairs(step, steps)
    policy = step.policy
    generator = torch.Generator().manual_seed(0)
    sizes = PUSH_SIZE * torch.rand(2 * PAIRS, 1, generator=generator)
    directions = 2 * torch.rand(2 * PAIRS, policy.controls, generator=generator) - 1
    push = sizes * directions * policy.half_range * step.authority

    state = scenario.state
    visited = []
    costs = []
    for index in range(steps):
        inputs = step.pack(scenario, state, min(index, known_steps - 1))
        control = step.mean_control(inputs)
        result = step.advance(inputs, control + push if index < PUSH_STEPS else control)
        visited.append(inputs)
        costs.append(result[:, -1])
        # A diverged episode stays where it was, since the problem's code may not take a NaN.
        is_finite = result.isfinite().all(-1, keepdim=True)
        state = torch.where(is_finite, result[:, :-1], state)
    return Visits(torch.stack(visited), torch.stack(costs))
