"""Start some training episodes from states that rollouts reached.

A policy that only sees the problem's own starts never meets what lies beyond one horizon, nor the
states from which a way out of a local optimum can be seen. So the trainer keeps a pool of states
that the policy and random controls have led to, and draws a part of each batch from it.
"""

from dataclasses import replace

import torch
from torch import Tensor

from ..problem import (
    Problem,
    Scenario,
    bounds,
    draw_scenario,
    overrides_reference_at,
    reference_trajectory,
)
from .rollout import Rollout

POOL_SIZE = 1024  # episodes
POOL_LIFETIME = 50  # updates for which one pool is used
MAX_HORIZONS = 2  # the longest rollout towards a state of the pool, in training horizons
# A random control is held for this many steps on average: a system hardly feels a shorter push.
MEAN_PUSH_STEPS = 8
# A state that costs several times what the worst starts do is lost, and teaches nothing.
WORST_START_QUANTILE = 0.99  # the worst starts' cost is this quantile of the first step's costs
MAX_COST_FACTOR = 3.0  # a state is lost beyond this multiple of the worst starts' cost


def can_restart(problem: Problem, scenario: Scenario) -> bool:
    """Whether the problem's episodes can be restarted from a later state.

    They cannot if the reference changes with time or is computed by the problem, since it would
    not fit that state.
    """
    return reference_trajectory(scenario) is None and not overrides_reference_at(problem)


def _cost_limit(first_costs: Tensor) -> Tensor:
    """Return the stage cost beyond which a state is lost.

    It is `MAX_COST_FACTOR` times the worst starts' cost, in a form that allows for negative costs.
    """
    worst = first_costs.nanquantile(WORST_START_QUANTILE)
    median = first_costs.nanmedian()
    size = (worst - median).maximum(worst.abs())
    return worst + (MAX_COST_FACTOR - 1) * size


def _explore(rollout: Rollout, scenario: Scenario, seed: int, device: str) -> Tensor:
    """Return the states after a random time under a blend of the policy and random controls.

    An episode stops early, in its last good state, before it would leave the states' bounds or
    exceed the cost limit.
    """
    step = rollout.step
    policy = step.policy
    max_steps = MAX_HORIZONS * rollout.settings.horizon
    generator = torch.Generator().manual_seed(seed)

    def uniform(width: int) -> Tensor:
        return torch.rand(POOL_SIZE, width, generator=generator).to(device)

    # A third of the episodes follow the policy alone, a third are wholly random, and a third blend.
    random_share = (3 * uniform(1) - 1).clamp(0, 1)
    stop_step = uniform(1) * max_steps
    low, high = bounds(step.problem.states).to(device).chunk(2)
    state = scenario.state
    push = uniform(policy.controls)
    for index in range(max_steps):
        changes_push = uniform(1) < 1 / MEAN_PUSH_STEPS
        push = torch.where(changes_push, uniform(policy.controls), push)
        # Drawn from twice the range and clamped, so that half of the pushes are at a bound.
        random_control = policy.centre + policy.half_range * (4 * push - 2).clamp(-1, 1)
        inputs = step.pack(scenario, state, 0)
        control = rollout.mean(inputs).lerp(random_control, random_share)
        next_state, cost = rollout.advance(inputs, control)
        if index == 0:
            cost_limit = _cost_limit(cost)
        within_bounds = ((low <= next_state) & (next_state <= high)).all(1, keepdim=True)
        goes_on = (cost <= cost_limit) & (index < stop_step) & within_bounds
        state = torch.where(goes_on, next_state, state)
        stop_step = stop_step * goes_on  # zero, so that an episode that has stopped stays so
    return state


@torch.no_grad()
def build_pool(rollout: Rollout, seed: int, device: str) -> Scenario:
    """Return a new pool: `POOL_SIZE` scenarios whose starts are states that rollouts reached."""
    horizon = rollout.settings.horizon
    pool = draw_scenario(rollout.step.problem, POOL_SIZE, horizon, seed, device)
    states = _explore(rollout, pool, seed, device)
    # The model itself may blow up from a state that random controls led to. Such an episode keeps
    # the start that it was drawn with.
    costs = rollout.costs(replace(pool, state=states), horizon, samples=0, seed=seed).mean
    pool.state = torch.where(costs[:, None].isfinite(), states, pool.state)
    return pool


def mix_into_batch(fresh: Scenario, pool: Scenario, share: float, seed: int) -> Scenario:
    """Return the batch `fresh`, with its first `share` replaced by random episodes of the pool."""
    count = round(share * len(fresh.state))
    generator = torch.Generator().manual_seed(seed)
    restarted = pool.part(torch.randint(POOL_SIZE, (count,), generator=generator))
    joined = {}
    for name, values in vars(restarted).items():
        if values is not None:
            joined[name] = torch.cat([values, getattr(fresh, name)[count:]])
    return Scenario(**joined)
