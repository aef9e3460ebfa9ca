"""Find a problem's faults in seconds, before it is trained, and report them all at once."""

import json
import logging
import math
import sys
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from numbers import Real
from types import CodeType, FrameType
from typing import Any

import torch
from torch import Tensor

from ..errors import TrainError
from ..lookahead.search import settled
from ..problem import Lookahead, Problem, Variable, bounds, defaults, draw
from ..problem_file import blaming
from ..settings import Settings
from . import warnings
from .function_check import BATCH, Trial, checked
from .warnings import Slip, place

GROUPS = {"states": 2048, "controls": 128, "references": 2048, "parameters": 1024}  # size limits
LOOKAHEAD_LIMITS: list[tuple[str, int, float, Any]] = [
    ("steps", 1, 1000, int),
    ("samples", 1, 65_536, int),
    ("decay", 0, 1, Real),
    ("margin", 0, 0.99, Real),
    ("caution", 0, 100, Real),
    ("goal_share", 0, 1, Real),
]
MOST_ERRORS = 20  # that are shown
SCENARIOS = 256  # enough to see a parameter that is seldom varied
log = logging.getLogger(__name__)


def _variable(group: str, variable: Any) -> None:
    if not isinstance(variable, Variable) or not (variable.name and isinstance(variable.name, str)):
        raise TrainError(f'{group} must hold entries like Variable("name"), not {variable!r}')
    label = f"{group}: {variable.name!r}"
    low = variable.low
    high = variable.high
    if not (isinstance(variable.unit, str) and isinstance(low, Real) and isinstance(high, Real)):
        raise TrainError(f"{label} must be given as Variable(name, unit, low, high)")
    if not low < high:
        raise TrainError(f"{label} has the bounds {low} to {high}, and low must be below high")
    default = variable.default
    if default is None:
        if group == "parameters":
            raise TrainError(f"{label} needs a value: Variable(name, default=...)")
    elif not (isinstance(default, Real) and math.isfinite(default) and low <= default <= high):
        raise TrainError(f"{label} has the default {default!r}, which is not within its bounds")


def _declarations(problem: Problem, errors: list[str]) -> bool:
    """Whether the functions can be tried, whatever it adds to `errors`."""
    usable = True
    if not _has_dt(problem):
        dt = getattr(problem, "dt", None)
        errors.append(f"dt must be the time step in seconds, above 0, not {dt!r}")
    for group, limit in GROUPS.items():
        variables = getattr(problem, group, ())
        least = int(group in ("states", "controls"))
        if not isinstance(variables, Sequence) or not least <= len(variables) <= limit:
            errors.append(f"{group} must be a list of {least} to {limit} Variables")
            usable = False
            variables = ()
        names = Counter[str]()
        for variable in variables:
            try:
                _variable(group, variable)
            except TrainError as error:
                errors.append(str(error))
                usable = False
                continue
            names[variable.name] += 1
            if group == "controls" and not math.isfinite(variable.high - variable.low):
                errors.append(
                    f"{group}: {variable.name!r} needs finite bounds: "
                    "Variable(name, unit, low, high)"
                )
        errors += [f"{group}: {name!r} is given twice" for name in names if names[name] > 1]
    return usable


def _has_dt(problem: Problem) -> bool:
    dt = getattr(problem, "dt", None)
    return isinstance(dt, int | float) and 0 < dt < math.inf


def check_lookahead(problem: Problem, settings: Settings) -> None:
    """What only lookahead uses. It can be edited after training, so export checks it too."""
    given = getattr(problem, "lookahead", None)
    for name, low, high, kind in LOOKAHEAD_LIMITS if isinstance(given, Lookahead) else ():
        value = getattr(given, name)
        if value is not None and not (isinstance(value, kind) and low <= value <= high):
            raise TrainError(f"lookahead: {name} must be from {low} to {high:,}, not {value!r}")
    goals = settled(problem, settings.horizon).goals
    for goal in goals:
        _variable("goals", goal)
        if not math.isfinite(goal.high - goal.low):
            raise TrainError(f"goals: {goal.name!r} needs finite bounds")
    scenario = draw(problem, BATCH, settings.horizon, 0)
    state = scenario.state
    parameters = scenario.parameters
    assert parameters is not None
    reference = problem.reference_at(scenario, state, 0)
    with blaming("reference_ahead()"):
        ahead = problem.reference_ahead(state, reference, parameters)
    checked("the result of reference_ahead()", ahead, reference.shape, problem.references)
    if goals:
        with blaming("ask(), which must return a state and a reference,"):
            shown, told = problem.ask(
                state, reference, parameters, defaults(goals).expand(BATCH, -1)
            )
        for name, found, wanted in (("state", shown, state), ("reference", told, reference)):
            checked(f"the {name} from ask()", found, wanted.shape, getattr(problem, f"{name}s"))
            if not torch.allclose(found, wanted, 1e-4, 1e-5):
                raise TrainError(f"ask() changes the {name} when every goal is at its default")


def _inputs(trial: Trial, settings: Settings) -> dict[str, Tensor]:
    """Arguments from the problem's scenarios. Where it fails to give a part, a made-up one."""
    problem = trial.problem
    generator = torch.Generator().manual_seed(0)

    def inside(variables: Sequence[Variable]) -> Tensor:
        low, high = bounds(variables).view(2, -1)
        low = torch.where(low.isfinite(), low, high.clamp(max=1) - 2)
        high = torch.where(high.isfinite(), high, low + 2)
        share = torch.rand(BATCH, len(variables), generator=generator)
        if variables is problem.controls:
            share[1::4] = 0.5  # where an untrained policy starts
        return low + share * (high - low)

    control = inside(problem.controls)
    given = {
        "state": inside(problem.states),
        "control": control,
        "reference": inside(problem.references),
        "parameters": defaults(problem.parameters).repeat(BATCH, 1),
    }

    def take(key: str, what: str, value: Any, variables: Sequence[Variable]) -> None:
        given[key] = checked(what, value, given[key].shape, variables).detach()

    scenario = None
    where = place(problem.sample)
    with trial.noting("sample(), which must return a Scenario,", where):
        scenario = draw(problem, BATCH, settings.horizon, 0)
    if scenario is None:
        return given
    with trial.noting("sample()", where):
        take("state", "the scenario's state", scenario.state, problem.states)
    with trial.noting("sample()", where):
        take("parameters", "the scenario's parameters", scenario.parameters, problem.parameters)
    own = type(problem).reference_at is not Problem.reference_at
    with trial.noting("reference_at()", place(problem.reference_at) if own else where):
        for variable in problem.references if scenario.reference is None and not own else ():
            if variable.default is None:
                raise TrainError(
                    f"the reference {variable.name!r} has no default, and sample() gives none. "
                    "Return Scenario(state, reference)"
                )
        reference = problem.reference_at(scenario, given["state"], 0)
        take("reference", "the reference", reference, problem.references)
    return given


def _success(trial: Trial, seen: dict[str, Tensor]) -> None:
    success = trial.problem.success
    with trial.noting("success()", place(success)):
        found = success(*(value.clone() for value in seen.values()))
        if found is None and type(trial.problem).success is Problem.success:
            return
        if not isinstance(found, Tensor) or (found.shape, found.dtype) != ((BATCH,), torch.bool):
            kind = type(found).__name__
            if isinstance(found, Tensor):
                kind = f"{found.dtype} of shape {tuple(found.shape)} for a batch of {BATCH}"
            raise TrainError(
                f"success() must return (batch,) booleans, such as distance < 0.1, not {kind}"
            )


def _functions(trial: Trial, settings: Settings) -> list[Slip]:
    problem = trial.problem
    found = list[Slip]()
    before = len(trial.errors)
    given = _inputs(trial, settings)
    sampled = len(trial.errors) == before
    seen = {key: value for key, value in given.items() if key != "control"}
    trial.function("features", seen, (BATCH, None))
    control = trial.function("constrain", given, given["control"].shape, problem.controls)
    if control is not None:
        low, high = bounds(problem.controls).chunk(2)
        if ((control < low - 1e-6) | (control > high + 1e-6)).any():
            where = place(problem.constrain)
            trial.errors.append(f"{where}constrain() moves a control out of its bounds")
        given["control"] = control
    timed = {**given, "dt": torch.tensor(float(problem.dt) if _has_dt(problem) else 0.01)}
    state = trial.function("dynamics", timed, given["state"].shape, problem.states)
    if state is not None:
        given["state"] = state
        with trial.noting("dynamics()"):
            found += warnings.ignored_dt(problem, timed)
    cost = trial.function("cost", given, (BATCH,))
    # A cost that cannot run has its error already.
    with suppress(Exception) if cost is None else trial.noting("cost()"):
        found += warnings.no_gradient(problem, given)
    _success(trial, seen)
    if sampled:
        with trial.noting("lookahead"):
            check_lookahead(problem, settings)
        with trial.noting("sample()", place(problem.sample)):
            drawn = draw(problem, SCENARIOS, settings.horizon, 0).parameters
            assert drawn is not None
            found += warnings.parameters(problem, drawn, trial.graphs)
    return found


@contextmanager
def _calls(called: set[CodeType]) -> Iterator[None]:
    """Note each Python function that runs, unless a debugger or profiler is at work."""

    def note(frame: FrameType, event: str, _: Any) -> None:
        called.add(frame.f_code)

    if sys.gettrace() is not None:
        yield
        return
    sys.settrace(note)
    try:
        yield
    finally:
        sys.settrace(None)


def check(problem: Problem, settings: Settings) -> list[Slip]:
    """Log and return the warnings. If there are errors, raise one that lists them all."""
    trial = Trial(problem)
    found = list[Slip]()
    called = set[CodeType]()
    usable = _declarations(problem, trial.errors)
    with trial.noting("writing options and details as JSON"):
        json.dumps([dict(problem.options), dict(problem.details)])
    if usable:
        with _calls(called):
            found += _functions(trial, settings)
    found += warnings.members(problem, called)
    for slip in found:
        log.warning("Warning: %s", slip.text)
    errors = trial.errors
    if len(errors) > 1:
        lines = [f"{number}. {text}" for number, text in enumerate(errors[:MOST_ERRORS], 1)]
        lines += [f"and {len(errors) - MOST_ERRORS} more"] * (len(errors) > MOST_ERRORS)
        raise TrainError("\n  ".join([f"the problem has {len(errors)} faults:", *lines]))
    if errors:
        raise TrainError(errors[0])
    return found
