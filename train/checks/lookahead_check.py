"""Check the parts of a problem that only lookahead uses.

Lookahead is the optional run-time search that rolls the policy out over several steps. Its parts
can be edited after training, so export checks them again.
"""

import math
from collections.abc import Sequence
from numbers import Real
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..errors import TrainError
from ..lookahead.plan import declared_lookahead
from ..problem import Lookahead, Problem, Variable, defaults, draw_scenario
from ..problem_file import user_code_errors
from ..settings import Settings
from .declarations import check_variable
from .tensor_check import BATCH_SIZE, check_tensor


class _AllowedRange(NamedTuple):
    number_type: Any
    low: float
    high: float


# By field of `Lookahead`. Both ends are allowed, and so is None.
_OPTION_RANGES = {
    "steps": _AllowedRange(int, 1, 1000),
    "samples": _AllowedRange(int, 1, 65_536),
    "decay": _AllowedRange(Real, 0, 1),
    "margin": _AllowedRange(Real, 0, 0.99),
    "caution": _AllowedRange(Real, 0, 100),
    "smoothing": _AllowedRange(Real, 0, 100),
    "patience": _AllowedRange(int, 0, 1_000_000),
    "goal_share": _AllowedRange(Real, 0, 1),
}
# How far ask() may move a value that it should leave as it is.
_ASK_RELATIVE_TOLERANCE = 1e-4
_ASK_ABSOLUTE_TOLERANCE = 1e-5


def check_lookahead(problem: Problem, settings: Settings) -> None:
    """Check the lookahead options, the goals, `reference_ahead` and `ask`.

    Raises:
        TrainError: For the first fault that is found.
    """
    options = getattr(problem, "lookahead", None)
    if isinstance(options, Lookahead):
        _check_options(options)
    goals = declared_lookahead(problem).goals
    for goal in goals:
        check_variable("goals", goal)
        if not math.isfinite(goal.high - goal.low):
            raise TrainError(f"goals: {goal.name!r} needs finite bounds")

    scenario = draw_scenario(problem, BATCH_SIZE, settings.horizon, seed=0)
    state = scenario.state
    parameters = scenario.parameters
    assert parameters is not None
    reference = problem.reference_at(scenario, state, 0)
    with user_code_errors("reference_ahead()"):
        ahead = problem.reference_ahead(state, reference, parameters)
    check_tensor("the result of reference_ahead()", ahead, reference.shape, problem.references)

    if goals:
        with user_code_errors("ask(), which must return a state and a reference,"):
            default_goals = defaults(goals).expand(BATCH_SIZE, -1)
            asked_state, asked_reference = problem.ask(state, reference, parameters, default_goals)
        _check_unchanged("state", asked_state, state, problem.states)
        _check_unchanged("reference", asked_reference, reference, problem.references)


def _check_options(options: Lookahead) -> None:
    for name, (number_type, low, high) in _OPTION_RANGES.items():
        value = getattr(options, name)
        if value is None:
            continue
        if not isinstance(value, number_type) or not low <= value <= high:
            raise TrainError(f"lookahead: {name} must be from {low} to {high:,}, not {value!r}")


def _check_unchanged(
    name: str, returned: Tensor, original: Tensor, variables: Sequence[Variable]
) -> None:
    """Require that ask() has returned its argument, since a goal's default asks for nothing."""
    check_tensor(f"the {name} from ask()", returned, original.shape, variables)
    is_unchanged = torch.allclose(
        returned, original, rtol=_ASK_RELATIVE_TOLERANCE, atol=_ASK_ABSOLUTE_TOLERANCE
    )
    if not is_unchanged:
        raise TrainError(f"ask() changes the {name} when every goal is at its default")
