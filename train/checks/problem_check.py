"""Find a problem's faults in seconds, before it is trained, and report them all at once."""

import json
import logging
from contextlib import suppress
from types import CodeType

import torch
from torch import Tensor

from ..errors import TrainError
from ..feedback_system import declaration_of
from ..problem import Problem, bounds, draw_scenario
from ..settings import Settings
from .declarations import check_declarations, has_valid_dt
from .error_collector import ErrorCollector
from .example_inputs import example_inputs
from .feedback_check import check_sensor_functions, ignored_feedback
from .function_check import FunctionChecker
from .integration_check import check_motion
from .lookahead_check import check_lookahead
from .source_lines import definition_prefix
from .tensor_check import BATCH_SIZE
from .unused_members import member_warnings, recording_calls
from .warnings import ProblemWarning, flat_term_warnings, parameter_warnings

_PARAMETER_SCENARIOS = 256  # enough to see a parameter that is seldom varied
_BOUNDS_TOLERANCE = 1e-6  # how far constrain() may leave a control's bounds, in the control's unit

log = logging.getLogger(__name__)


def check(problem: Problem, settings: Settings) -> list[ProblemWarning]:
    """Check that a problem can be trained and exported.

    Args:
        problem: The problem to check.
        settings: The training settings, whose horizon is the length of the scenarios.

    Returns:
        The warnings. They are also logged, even if there are errors.

    Raises:
        TrainError: The problem has errors. The message lists them.
    """
    errors = ErrorCollector()
    warnings: list[ProblemWarning] = []
    called: set[CodeType] = set()

    can_run_functions = check_declarations(problem, errors)
    with errors.catching("writing options and details as JSON"):
        json.dumps([dict(problem.options), dict(problem.details)])
    if can_run_functions and has_valid_dt(problem):
        with errors.catching("reading feedback"):
            declaration_of(problem, settings.horizon)
    if can_run_functions:
        with recording_calls(called):
            warnings += _check_functions(problem, settings, errors)
    warnings += member_warnings(problem, called)
    warnings += ignored_feedback(problem)

    for warning in warnings:
        log.warning("Warning: %s", warning.text)
    errors.raise_if_any()
    return warnings


def _check_functions(
    problem: Problem, settings: Settings, errors: ErrorCollector
) -> list[ProblemWarning]:
    """Run the functions in the order of a control step, each on the results of those before it."""
    warnings: list[ProblemWarning] = []
    earlier_error_count = len(errors.messages)
    inputs = example_inputs(problem, settings.horizon, errors)
    scenarios_are_valid = len(errors.messages) == earlier_error_count
    checker = FunctionChecker(problem, errors)

    observation = {name: value for name, value in inputs.items() if name != "control"}
    checker.check("features", observation, (BATCH_SIZE, None))
    check_sensor_functions(checker, inputs["state"], inputs["parameters"])

    control = checker.check("constrain", inputs, inputs["control"].shape, problem.controls)
    if control is not None:
        _check_control_bounds(problem, control, errors)
        inputs["control"] = control

    next_state, motion_warnings = check_motion(checker, inputs, scenarios_are_valid)
    warnings += motion_warnings
    if next_state is not None:
        inputs["state"] = next_state

    cost = checker.check("cost", inputs, (BATCH_SIZE,))
    # A cost that has failed has its error already, but may still give useful warnings.
    cost_error_handler = suppress(Exception) if cost is None else errors.catching("cost()")
    with cost_error_handler:
        warnings += flat_term_warnings(problem, inputs)

    with errors.catching("success()", definition_prefix(problem.success)):
        _check_success(problem, observation)

    if scenarios_are_valid:
        with errors.catching("lookahead"):
            check_lookahead(problem, settings)
        with errors.catching("sample()", definition_prefix(problem.sample)):
            scenario = draw_scenario(problem, _PARAMETER_SCENARIOS, settings.horizon, seed=0)
            assert scenario.parameters is not None
            warnings += parameter_warnings(problem, scenario.parameters, checker.traces)
    return warnings


def _check_control_bounds(problem: Problem, control: Tensor, errors: ErrorCollector) -> None:
    """Add an error if the (batch, controls) result of constrain() is outside the bounds."""
    low, high = bounds(problem.controls).chunk(2)
    too_low = control < low - _BOUNDS_TOLERANCE
    too_high = control > high + _BOUNDS_TOLERANCE
    if (too_low | too_high).any():
        location = definition_prefix(problem.constrain)
        errors.add(f"{location}constrain() moves a control out of its bounds")


def _check_success(problem: Problem, observation: dict[str, Tensor]) -> None:
    """Require that success(), if the problem defines it, returns one boolean for each row."""
    result = problem.success(*(value.clone() for value in observation.values()))
    is_inherited = type(problem).success is Problem.success
    if result is None and is_inherited:
        return
    if not isinstance(result, Tensor):
        actual = type(result).__name__
    elif result.shape != (BATCH_SIZE,) or result.dtype != torch.bool:
        actual = f"{result.dtype} of shape {tuple(result.shape)} for a batch of {BATCH_SIZE}"
    else:
        return
    raise TrainError(
        f"success() must return (batch,) booleans, such as distance < 0.1, not {actual}"
    )
