"""Start some training episodes from states that rollouts reached.

A policy that only sees the problem's own starts never meets what lies beyond one horizon, nor the
states from which a way out of a local optimum can be seen. So the trainer keeps a pool of states
that the policy and random controls have led to, and draws a part of each batch from it.
"""

import math
from dataclasses import replace

import torch
from torch import Tensor

from ..policy import Policy
from ..problem import (
    Problem,
    Scenario,
    draw_scenario,
    overrides_reference_at,
    reference_trajectory,
)
from .rollout import Rollout
from .training_step import Pushes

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


def _draw_pushes(policy: Policy, steps: int, generator: torch.Generator, device: str) -> Pushes:
    """Draw random controls, each held for a random time, and each episode's share of them."""
    # A third of the episodes follow the policy alone, a third are wholly random, and a third blend.
    share = (3 * torch.rand(POOL_SIZE, 1, generator=generator) - 1).clamp(0, 1)
    changes = torch.rand(POOL_SIZE, steps, generator=generator) < 1 / MEAN_PUSH_STEPS
    push_numbers = changes.cumsum(1)
    shape = (POOL_SIZE, int(push_numbers.max()) + 1, policy.controls)
    # Drawn from twice the range and clamped, so that half of the pushes are at a bound.
    levels = (4 * torch.rand(shape, generator=generator) - 2).clamp(-1, 1).to(device)
    pushes = policy.centre + policy.half_range * levels
    held = pushes.gather(1, push_numbers.to(device)[..., None].expand(-1, -1, policy.controls))
    return Pushes(share.to(device), held)


def _explore(rollout: Rollout, scenario: Scenario, seed: int, device: str) -> Tensor:
    """Return the states after a random time under a blend of the policy and random controls.

    An episode stops early, in its last good state, before it would leave the states' bounds or
    exceed the cost limit.
    """
    model = rollout.model
    max_steps = MAX_HORIZONS * model.settings.horizon
    generator = torch.Generator().manual_seed(seed)
    pushes = _draw_pushes(model.step.policy, max_steps, generator, device)
    stop_step = torch.rand(POOL_SIZE, 1, generator=generator) * max_steps
    carried, costs, _ = rollout.simulate(model.make_batch(scenario, max_steps, 0, seed, pushes))
    states = model.problem_state(carried)

    is_good = (costs <= _cost_limit(costs[:, 0])) & (torch.arange(max_steps) < stop_step).to(device)
    for index, variable in enumerate(model.step.problem.states):
        if math.isfinite(variable.low) or math.isfinite(variable.high):
            is_good &= (variable.low <= states[..., index]) & (states[..., index] <= variable.high)
    good_steps = is_good.cumprod(1).sum(1)
    last_good = states[torch.arange(POOL_SIZE), (good_steps - 1).clamp(min=0)]
    return torch.where(good_steps[:, None] > 0, last_good, scenario.state)


def build_pool(rollout: Rollout, seed: int, device: str) -> Scenario:
    """Return a new pool: `POOL_SIZE` scenarios whose starts are states that rollouts reached."""
    model = rollout.model
    horizon = model.settings.horizon
    pool = draw_scenario(model.step.problem, POOL_SIZE, horizon, seed, device)
    states = _explore(rollout, pool, seed, device)
    # The model itself may blow up from a state that random controls led to. Such an episode keeps
    # the start that it was drawn with.
    onward = rollout.simulate(model.make_batch(replace(pool, state=states), horizon, 0, seed))
    stays_finite = (onward.costs.sum(1) + onward.states[:, -1].sum(1)).isfinite()
    pool.state = torch.where(stays_finite[:, None], states, pool.state)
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
