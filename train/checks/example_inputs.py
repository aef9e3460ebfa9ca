"""Make the batch of inputs that a problem's functions are checked on.

The inputs come from the problem's own scenarios, so this also checks `sample` and `reference_at`.
Where those fail, made-up values stand in, so that the other functions can still be checked.
"""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from ..errors import TrainError
from ..problem import Problem, Variable, bounds, defaults, draw_scenario
from .error_collector import ErrorCollector
from .source_lines import definition_prefix
from .tensor_check import BATCH_SIZE, check_tensor

_UNBOUNDED_WIDTH = 2  # an unbounded variable is drawn from a range this wide, in its own unit
# In these rows each control is in the middle of its range, where an untrained policy starts.
_MID_RANGE_ROWS = slice(1, None, 4)


def example_inputs(problem: Problem, horizon: int, errors: ErrorCollector) -> dict[str, Tensor]:
    """Return "state", "control", "reference" and "parameters", each (BATCH_SIZE, entries).

    `horizon` is the steps in a scenario. What is wrong with the scenarios is added to `errors`.
    """
    inputs = _made_up_inputs(problem)

    def replace_input(
        name: str, description: str, value: Any, variables: Sequence[Variable]
    ) -> None:
        inputs[name] = check_tensor(description, value, inputs[name].shape, variables).detach()

    scenario = None
    sample_location = definition_prefix(problem.sample)
    with errors.catching("sample(), which must return a Scenario,", sample_location):
        scenario = draw_scenario(problem, BATCH_SIZE, horizon, seed=0)
    if scenario is None:
        return inputs
    with errors.catching("sample()", sample_location):
        replace_input("state", "the scenario's state", scenario.state, problem.states)
    with errors.catching("sample()", sample_location):
        replace_input(
            "parameters", "the scenario's parameters", scenario.parameters, problem.parameters
        )

    # Unless the problem has its own reference_at(), a bad reference is the fault of sample().
    has_reference_at = type(problem).reference_at is not Problem.reference_at
    location = definition_prefix(problem.reference_at) if has_reference_at else sample_location
    with errors.catching("reference_at()", location):
        if scenario.reference is None and not has_reference_at:
            _require_defaults(problem.references)
        reference = problem.reference_at(scenario, inputs["state"], 0)
        replace_input("reference", "the reference", reference, problem.references)
    return inputs


def _made_up_inputs(problem: Problem) -> dict[str, Tensor]:
    """Return the default parameters, and seeded random values within bounds for all the rest."""
    generator = torch.Generator().manual_seed(0)

    def draw_within_bounds(variables: Sequence[Variable]) -> Tensor:
        low, high = bounds(variables).view(2, -1)
        # A variable with no bounds at all is drawn from -1 to 1.
        stand_in_low = high.clamp(max=_UNBOUNDED_WIDTH / 2) - _UNBOUNDED_WIDTH
        low = torch.where(low.isfinite(), low, stand_in_low)
        high = torch.where(high.isfinite(), high, low + _UNBOUNDED_WIDTH)
        share = torch.rand(BATCH_SIZE, len(variables), generator=generator)
        if variables is problem.controls:
            share[_MID_RANGE_ROWS] = 0.5
        return low + share * (high - low)

    control = draw_within_bounds(problem.controls)
    state = draw_within_bounds(problem.states)
    reference = draw_within_bounds(problem.references)
    parameters = defaults(problem.parameters).repeat(BATCH_SIZE, 1)
    return {"state": state, "control": control, "reference": reference, "parameters": parameters}


def _require_defaults(references: Sequence[Variable]) -> None:
    for variable in references:
        if variable.default is None:
            raise TrainError(
                f"the reference {variable.name!r} has no default, and sample() gives none. "
                "Return Scenario(state, reference)"
            )
