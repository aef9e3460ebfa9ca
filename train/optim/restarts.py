"""Start some episodes from states that rollouts reached, and not only from the problem's own.

A policy that only sees the problem's starts never meets what lies beyond one horizon, nor the
states from which a way out of a local optimum can be seen.
"""

from dataclasses import replace

import torch

from ..problem import Problem, Scenario, bounds, draw
from .rollout import Rollout

POOL = 1024
REFRESH = 50  # updates for which one pool is used
REACH = 2  # horizons that a rollout runs for
PUSH_STEPS = 8  # that a random control is held for, on average: a system hardly feels a shorter one
WORST = 3.0  # times the problem's worst starts' cost: a state beyond is lost, and teaches nothing


def possible(problem: Problem, scenario: Scenario) -> bool:
    """A reference that follows the time or a world of its own would not fit a later state."""
    timed = scenario.reference is not None and scenario.reference.dim() == 3
    return not timed and type(problem).reference_at is Problem.reference_at


@torch.no_grad()
def reached(rollout: Rollout, seed: int, device: str) -> Scenario:
    """Scenarios moved on by a random time, under a random blend of the policy and chance."""
    step = rollout.step
    policy = rollout.step.policy
    steps = REACH * rollout.settings.horizon
    scenario = draw(step.problem, POOL, rollout.settings.horizon, seed, device)
    generator = torch.Generator().manual_seed(seed)

    def uniform(width: int) -> torch.Tensor:
        return torch.rand(POOL, width, generator=generator).to(device)

    chance = (3 * uniform(1) - 1).clamp(0, 1)
    until = uniform(1) * steps
    low, high = bounds(step.problem.states).to(device).chunk(2)
    state = scenario.state
    push = uniform(policy.controls)
    for index in range(steps):
        push = torch.where(uniform(1) < 1 / PUSH_STEPS, uniform(policy.controls), push)
        random = policy.centre + policy.half_range * (4 * push - 2).clamp(-1, 1)
        inputs = step.pack(scenario, state, 0)
        following, cost = rollout.advance(inputs, rollout.mean(inputs).lerp(random, chance))
        if not index:
            worst = cost.nanquantile(0.99)
            usual = cost.nanmedian()
            worst = worst + (WORST - 1) * (worst - usual).maximum(worst.abs())
        kept = (cost <= worst) & (index < until)
        kept &= ((low <= following) & (following <= high)).all(1, keepdim=True)
        state = torch.where(kept, following, state)
        until = until * kept
    # The model itself may blow up from a state that chance has reached.
    later = rollout.costs(replace(scenario, state=state), rollout.settings.horizon, 0, seed).mean
    scenario.state = torch.where(later[:, None].isfinite(), state, scenario.state)
    return scenario


def mixed(fresh: Scenario, pool: Scenario, share: float, seed: int) -> Scenario:
    count = round(share * len(fresh.state))
    rows = torch.randint(POOL, (count,), generator=torch.Generator().manual_seed(seed))
    pairs = zip(vars(pool.part(rows)).values(), vars(fresh).values(), strict=True)
    state, *rest = (None if a is None else torch.cat([a, b[count:]]) for a, b in pairs)
    assert state is not None
    return Scenario(state, *rest)
