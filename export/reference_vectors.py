"""Inputs with torch's answers, which every backend must reproduce."""

import numpy as np
import torch
from torch import Tensor

from runtime.backends.noise import Noise, even
from train.lookahead.search import Plan, Rollouts
from train.step import Step

COUNT = 32
CANDIDATES = 4
STEADY = 1e-5  # of a control's range
LOOKAHEAD_COUNT = 3
LOOKAHEAD_TRIES = 8
STEADY_COST = 3e-5  # relative


def _steadiest(step: Step, candidates: Tensor, noise: Tensor) -> tuple[Tensor, Tensor]:
    """The first candidate whose control rounding cannot move, else the one that it moves least.

    Where costs are huge beside the temperature, two correct float32 programs disagree. Such an
    input would fail a sound backend.
    """
    found = []
    for inputs in candidates:
        nudged = inputs * torch.tensor([[1.0], [1 + 3e-7], [1 - 3e-7]])
        controls = step(nudged, noise.expand(3, -1, -1))
        change = ((controls - controls[0]).abs() / (2 * step.policy.half_range)).max()
        found.append((change.nan_to_num(torch.inf).item(), inputs, controls[0]))
        if change < STEADY:
            break
    return min(found, key=lambda entry: entry[0])[1:]


@torch.no_grad()
def record(step: Step) -> dict[str, np.ndarray]:
    """Consecutive steps with seed 0, and what the dynamics make of each over half a time step."""
    noise = Noise(0, step.samples, step.policy.controls)
    pairs = [
        _steadiest(step, candidates, torch.from_numpy(noise.draw()))
        for candidates in step.examples(COUNT * CANDIDATES, seed=1).split(CANDIDATES)
    ]
    inputs, controls = (torch.stack(column) for column in zip(*pairs, strict=True))
    states = step.advance(inputs, controls, step.dt / 2)[:, :-1]
    return {"inputs": inputs.numpy(), "controls": controls.numpy(), "states": states.numpy()}


def _two_calls(rollouts: Rollouts, inputs: Tensor, plan: Plan) -> tuple[Tensor, Tensor]:
    """The costs and controls of a fresh controller's call, and of the warm-started one after it."""
    memory = torch.zeros(2 * rollouts.size)
    found = []
    for call in range(2):
        noise = torch.from_numpy(even(0, call, plan.samples, rollouts.controls, rollouts.goals))
        found.append(rollouts.search(inputs, memory, noise, plan))
        memory = found[-1].memory
    return torch.stack([one.costs for one in found]), torch.stack([one.control for one in found])


def record_lookahead(rollouts: Rollouts) -> dict[str, np.ndarray]:
    """Inputs whose rollouts rounding cannot move. Where long rollouts are chaotic, shorter ones."""
    step = rollouts.step
    own = rollouts.plan
    kept: list[tuple[Tensor, ...]] = []
    for steps in (own.steps, min(2, own.steps)):
        plan = own._replace(steps=steps)
        for inputs in step.examples(LOOKAHEAD_TRIES, seed=2):
            costs, controls = _two_calls(rollouts, inputs, plan)
            nudged = _two_calls(rollouts, inputs * (1 + 3e-7), plan)[0]
            if costs.isfinite().any() and torch.allclose(nudged, costs, STEADY_COST, 0):
                kept.append((inputs, costs, controls))
            if len(kept) == LOOKAHEAD_COUNT:
                break
        if kept:
            names = "lookahead_inputs", "lookahead_costs", "lookahead_controls"
            columns = (torch.stack(column).numpy() for column in zip(*kept, strict=True))
            return {**dict(zip(names, columns, strict=True)), "lookahead_steps": np.array(steps)}
    return {}
