"""Record inputs with torch's answers to them (vectors.npz), which every backend must reproduce.

Where costs are huge beside the temperature, or rollouts are chaotic, two correct float32 programs
disagree. Such an input would fail a sound backend. So each input is first nudged by about a
rounding error, and those whose answer barely moves are preferred.
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from runtime.backends.noise import Noise, lookahead_noise
from train.lookahead.search import LookaheadSearch, Plan
from train.step import Step

from .input_limits import accepted_examples

NUDGE = 3e-7  # relative change to the inputs: a few float32 rounding errors

STEP_CASES = 32  # recorded for the single step
TRIES_PER_STEP_CASE = 4
CONTROL_TOLERANCE = 1e-5  # share of a control's range by which the nudge may move it

LOOKAHEAD_CASES = 3  # the most that are recorded for lookahead
LOOKAHEAD_TRIES = 8  # the most example inputs that are tried to find those cases
COST_TOLERANCE = 3e-5  # relative change that the nudge may make to a rollout's cost
TIE_TOLERANCE = 1e-4  # relative difference of two scores that rounding could reverse
SHORT_ROLLOUT_STEPS = 2  # used if no rollout of the full length meets that tolerance


class _StepCase(NamedTuple):
    inputs: Tensor  # (inputs,)
    control: Tensor  # (controls,)
    sensitivity: float  # share of its range by which the nudge moves a control, at most


class _LookaheadCase(NamedTuple):
    """A fresh controller's first call, and the warm-started call after it, on the same inputs."""

    inputs: Tensor  # (inputs,)
    costs: Tensor  # (2, samples)
    controls: Tensor  # (2, controls)
    is_close_call: bool  # whether rounding could have made either call choose another sample


def _best_conditioned(step: Step, candidates: Tensor, noise: Tensor) -> _StepCase:
    """The first row of `candidates` that meets the tolerance, or else the least sensitive."""
    cases = []
    for inputs in candidates:
        nudged = inputs * torch.tensor([[1.0], [1 + NUDGE], [1 - NUDGE]])
        controls = step(nudged, noise.expand(3, -1, -1))
        change = ((controls - controls[0]).abs() / (2 * step.policy.half_range)).max()
        cases.append(_StepCase(inputs, controls[0], change.nan_to_num(torch.inf).item()))
        if change < CONTROL_TOLERANCE:
            break
    return min(cases, key=lambda case: case.sensitivity)


@torch.no_grad()
def record(step: Step) -> dict[str, np.ndarray]:
    """Consecutive steps of a controller with seed 0, and the state half a time step after each."""
    noise = Noise(0, step.samples, step.policy.controls)
    examples = accepted_examples(step, STEP_CASES * TRIES_PER_STEP_CASE, seed=1)
    cases = [
        _best_conditioned(step, candidates, torch.from_numpy(noise.draw()))
        for candidates in examples.split(TRIES_PER_STEP_CASE)
    ]
    inputs = torch.stack([case.inputs for case in cases])
    controls = torch.stack([case.control for case in cases])
    states = step.predict(inputs, controls, step.dt / 2)[:, :-1]
    return {"inputs": inputs.numpy(), "controls": controls.numpy(), "states": states.numpy()}


def _search_twice(rollouts: LookaheadSearch, inputs: Tensor, plan: Plan) -> list[_LookaheadCase]:
    """Return a case for each row of `inputs`. They are searched as one batch, which is quicker."""
    count = len(inputs)
    warm_start = torch.zeros(count, 2 * rollouts.size)
    costs = []
    controls = []
    is_close_call = torch.zeros(count, dtype=torch.bool)
    for call in range(2):
        noise = torch.from_numpy(
            lookahead_noise(0, call, plan.samples, rollouts.paired, rollouts.goals)
        )
        result = rollouts.search_each(inputs, warm_start, noise.expand(count, -1, -1), plan, None)
        warm_start = result.memory
        costs.append(result.costs)
        controls.append(result.control)
        best = result.best[:, None]
        is_tied = torch.isclose(result.scores, result.scores.gather(1, best), TIE_TOLERANCE, atol=0)
        # The check allows for a tie in the costs, but cannot see one in the scores.
        is_same = torch.isclose(result.costs, result.costs.gather(1, best), COST_TOLERANCE, atol=0)
        is_close_call |= (is_tied & ~is_same).any(1)
    columns = (inputs, torch.stack(costs, 1), torch.stack(controls, 1), is_close_call.tolist())
    return [_LookaheadCase(*row) for row in zip(*columns, strict=True)]


def _well_conditioned_cases(rollouts: LookaheadSearch, plan: Plan) -> list[_LookaheadCase]:
    """Up to `LOOKAHEAD_CASES` cases whose costs the nudge does not move."""
    inputs = accepted_examples(rollouts.step, LOOKAHEAD_TRIES, seed=2)
    searched = _search_twice(rollouts, torch.cat([inputs, inputs * (1 + NUDGE)]), plan)
    cases = []
    for case, nudged in zip(searched[: len(inputs)], searched[len(inputs) :], strict=True):
        is_steady = torch.allclose(nudged.costs, case.costs, rtol=COST_TOLERANCE, atol=0)
        if is_steady and not case.is_close_call and case.costs.isfinite().any():
            cases.append(case)
    return cases[:LOOKAHEAD_CASES]


def record_lookahead(rollouts: LookaheadSearch) -> dict[str, np.ndarray]:
    """Lookahead's costs and controls, or nothing if even short rollouts are too sensitive."""
    default_plan = rollouts.plan
    for steps in (default_plan.steps, min(SHORT_ROLLOUT_STEPS, default_plan.steps)):
        cases = _well_conditioned_cases(rollouts, default_plan._replace(steps=steps))
        if cases:
            return {
                "lookahead_inputs": torch.stack([case.inputs for case in cases]).numpy(),
                "lookahead_costs": torch.stack([case.costs for case in cases]).numpy(),
                "lookahead_controls": torch.stack([case.controls for case in cases]).numpy(),
                "lookahead_steps": np.array(steps),
            }
    return {}
