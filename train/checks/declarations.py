"""Check what a problem declares: its time step and its lists of variables."""

import math
from collections import Counter
from collections.abc import Sequence
from numbers import Real
from typing import Any, NamedTuple

from ..errors import TrainError
from ..feedback import estimated_names
from ..problem import Problem, Variable
from .error_collector import ErrorCollector


class _CountLimits(NamedTuple):
    fewest: int
    most: int


# How many variables each of a problem's lists may hold.
_VARIABLE_GROUPS = {
    "states": _CountLimits(1, 2048),
    "controls": _CountLimits(1, 128),
    "references": _CountLimits(0, 2048),
    "parameters": _CountLimits(0, 1024),
}
# The range of `max_rate`, within which the limit's arithmetic stays sound in float32.
_MIN_RATE = 1e-9
_MAX_RATE = 1e12


def check_declarations(problem: Problem, errors: ErrorCollector) -> bool:
    """Add what is wrong with the declarations to `errors`.

    Returns:
        Whether the variables are well formed enough for the problem's functions to be run. That
        can be so in spite of some errors, such as a repeated name.
    """
    if not has_valid_dt(problem):
        dt = getattr(problem, "dt", None)
        errors.add(f"dt must be the time step in seconds, above 0, not {dt!r}")
    well_formed = [_check_group(problem, group, errors) for group in _VARIABLE_GROUPS]
    return all(well_formed) and _check_estimated_ranges(problem, errors)


def _check_estimated_ranges(problem: Problem, errors: ErrorCollector) -> bool:
    """Check that each estimated parameter can be drawn from its trained range, if it has one."""
    estimated = estimated_names(problem)
    well_formed = True
    for variable in problem.parameters:
        if variable.name not in estimated or not variable.trained:
            continue
        low, high = variable.trained
        if not (math.isfinite(high - low) and variable.low <= low <= high <= variable.high):
            errors.add(
                f"parameters: {variable.name!r} is estimated, so its trained range must be finite, "
                f"rising and within its bounds, not {low} to {high}"
            )
            well_formed = False
    return well_formed


def has_valid_dt(problem: Problem) -> bool:
    dt = getattr(problem, "dt", None)
    return isinstance(dt, int | float) and 0 < dt < math.inf


def _check_group(problem: Problem, group: str, errors: ErrorCollector) -> bool:
    """Check one list of variables, such as "states", and return whether it is well formed."""
    variables = getattr(problem, group, ())
    fewest, most = _VARIABLE_GROUPS[group]
    if not isinstance(variables, Sequence) or not fewest <= len(variables) <= most:
        errors.add(f"{group} must be a list of {fewest} to {most} Variables")
        return False

    well_formed = True
    name_counts = Counter[str]()
    for variable in variables:
        try:
            check_variable(group, variable)
        except TrainError as error:
            errors.add(str(error))
            well_formed = False
            continue
        name_counts[variable.name] += 1
        if group == "controls" and not math.isfinite(variable.high - variable.low):
            errors.add(
                f"{group}: {variable.name!r} needs finite bounds: Variable(name, unit, low, high)"
            )
    for name, count in name_counts.items():
        if count > 1:
            errors.add(f"{group}: {name!r} is given twice")
    return well_formed


def _check_trained_range(label: str, variable: Variable) -> None:
    trained: Any = variable.trained
    if trained is None or (isinstance(trained, Sequence) and not trained):
        return
    is_pair = isinstance(trained, tuple | list) and len(trained) == 2
    if not is_pair or not all(isinstance(end, Real) for end in trained):
        raise TrainError(f"{label} must have two numbers as trained=(low, high), not {trained!r}")


def _check_rate(label: str, group: str, variable: Variable) -> None:
    max_rate: Any = variable.max_rate
    weight: Any = variable.rate_weight
    if group != "controls" and (max_rate is not None or weight):
        raise TrainError(f"{label} has a max_rate or a rate_weight, which only a control can have")

    def is_number(value: Any) -> bool:
        return isinstance(value, Real) and not isinstance(value, bool)

    is_in_range = is_number(max_rate) and _MIN_RATE <= max_rate <= _MAX_RATE
    if not (is_in_range or max_rate is None or (is_number(max_rate) and max_rate == math.inf)):
        raise TrainError(
            f"{label} has max_rate={max_rate!r}. It must be the largest change per second, either "
            f"way: one number from {_MIN_RATE:g} to {_MAX_RATE:g}, or None for no limit"
        )
    if not (is_number(weight) and 0 <= weight < math.inf):
        raise TrainError(
            f"{label} has rate_weight={weight!r}. It must be a finite number from 0 up"
        )


def check_variable(group: str, variable: Any) -> None:
    """Raise `TrainError` unless an entry of the list named `group` is a well-formed `Variable`."""
    is_named = isinstance(variable, Variable) and variable.name and isinstance(variable.name, str)
    if not is_named:
        raise TrainError(f'{group} must hold entries like Variable("name"), not {variable!r}')
    label = f"{group}: {variable.name!r}"
    low = variable.low
    high = variable.high
    has_numeric_bounds = isinstance(low, Real) and isinstance(high, Real)
    if not isinstance(variable.unit, str) or not has_numeric_bounds:
        raise TrainError(f"{label} must be given as Variable(name, unit, low, high)")
    if not low < high:
        raise TrainError(f"{label} has the bounds {low} to {high}, and low must be below high")
    _check_rate(label, group, variable)
    if group == "parameters":
        _check_trained_range(label, variable)

    default = variable.default
    if default is None:
        if group == "parameters":
            raise TrainError(f"{label} needs a value: Variable(name, default=...)")
        return
    is_finite_number = isinstance(default, Real) and math.isfinite(default)
    if not is_finite_number or not low <= default <= high:
        raise TrainError(f"{label} has the default {default!r}, which is not within its bounds")
