"""Find a problem's faults in seconds, before it is trained."""

import difflib
import json
import logging
import math
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from numbers import Real
from typing import Any

import torch
from torch import Tensor

from .errors import TrainError
from .lookahead import settled
from .lowering.trace import trace
from .problem import Lookahead, Problem, Variable, bounds, defaults, draw
from .settings import Settings
from .user import blaming

GROUPS = {"states": 2048, "controls": 128, "references": 2048, "parameters": 1024}  # size limits
LOOKAHEAD_LIMITS: list[tuple[str, int, float, Any]] = [
    ("steps", 1, 1000, int),
    ("samples", 1, 65_536, int),
    ("decay", 0, 1, Real),
    ("margin", 0, 0.99, Real),
    ("goal_share", 0, 1, Real),
]
BATCH = 37  # unlike any likely width, so that a swapped axis shows
log = logging.getLogger(__name__)


def _variable(group: str, variable: Any) -> None:
    if not isinstance(variable, Variable) or not (variable.name and isinstance(variable.name, str)):
        raise TrainError(f'{group} must hold entries like Variable("name"), not {variable!r}')
    label, low, high = f"{group}: {variable.name!r}", variable.low, variable.high
    if not (isinstance(variable.unit, str) and isinstance(low, Real) and isinstance(high, Real)):
        raise TrainError(f"{label} must be given as Variable(name, unit, low, high)")
    if not low < high:
        raise TrainError(f"{label} has the bounds {low} to {high}, and low must be below high")
    if group == "controls" and not math.isfinite(high - low):
        raise TrainError(f"{label} needs finite bounds: Variable(name, unit, low, high)")
    default = variable.default
    if default is None:
        if group == "parameters":
            raise TrainError(f"{label} needs a value: Variable(name, default=...)")
    elif not (isinstance(default, Real) and math.isfinite(default) and low <= default <= high):
        raise TrainError(f"{label} has the default {default!r}, which is not within its bounds")


def _declarations(problem: Problem) -> None:
    dt = getattr(problem, "dt", None)
    if not (isinstance(dt, int | float) and 0 < dt < math.inf):
        raise TrainError(f"dt must be the time step in seconds, above 0, not {dt!r}")
    for group, limit in GROUPS.items():
        variables, least = getattr(problem, group, ()), int(group in ("states", "controls"))
        if not isinstance(variables, Sequence) or not least <= len(variables) <= limit:
            raise TrainError(f"{group} must be a list of {least} to {limit} Variables")
        for variable in variables:
            _variable(group, variable)
        for name, count in Counter(variable.name for variable in variables).items():
            if count > 1:
                raise TrainError(f"{group}: {name!r} is given twice")
    with blaming("writing options and details as JSON"):
        json.dumps([dict(problem.options), dict(problem.details)])


def _tensor(
    what: str, value: Any, shape: Sequence[int | None], names: Sequence[Variable]
) -> Tensor:
    wanted = str(tuple("batch" if size == BATCH else size or "any" for size in shape)).replace(
        "'", ""
    )
    if not isinstance(value, Tensor):
        raise TrainError(f"{what} must be a tensor of shape {wanted}, not {type(value).__name__}")
    sizes = zip(shape, value.shape, strict=False)
    if value.dim() != len(shape) or any(size not in (None, found) for size, found in sizes):
        raise TrainError(
            f"{what} has shape {tuple(value.shape)} for a batch of {BATCH}, not {wanted}"
        )
    if value.dtype != torch.float32:
        raise TrainError(f"{what} is {value.dtype}, not float32: convert constants with .float()")
    for place in (~value.isfinite()).nonzero()[:1].tolist():
        entry = f" for {names[place[-1]].name!r}" if names else ""
        raise TrainError(
            f"{what} is not finite{entry}. Look for a division by zero, or a square root or "
            "logarithm of zero or less"
        )
    return value


def _function(
    problem: Problem,
    name: str,
    inputs: dict[str, Tensor],
    shape: Sequence[int | None],
    names: Any = (),
) -> Tensor:
    function: Callable[..., Tensor] = getattr(problem, name)
    leaves = [value.detach().clone().requires_grad_(value.dim() > 0) for value in inputs.values()]
    first = {key: value[:1] if value.dim() else value for key, value in inputs.items()}
    with blaming(f"{name}()"):
        trace(function, first)  # first, since it best explains an `if` on a tensor
        copies = [leaf.clone() for leaf in leaves]
        result = _tensor(f"the result of {name}()", function(*copies), shape, names)
        for key, copy, leaf in zip(inputs, copies, leaves, strict=True):
            if not torch.equal(copy, leaf):
                raise TrainError(f"{name}() changes its argument {key}. Work on {key}.clone()")
        alone = function(*first.values())
        if alone.shape != result[:1].shape or not torch.allclose(alone, result[:1], 1e-3, 1e-3):
            raise TrainError(
                f"{name}() mixes the rows of a batch. Reduce with dim=-1, and avoid squeeze()"
            )
        wanted = {
            k: leaf for k, leaf in zip(inputs, leaves, strict=True) if k in ("state", "control")
        }
        if result.requires_grad:
            found = torch.autograd.grad(result.sum(), list(wanted.values()), materialize_grads=True)
            for key, gradient in zip(wanted, found, strict=True):
                variables = getattr(problem, f"{key}s")
                _tensor(f"the gradient of {name}() by {key}", gradient, gradient.shape, variables)
        elif name in ("dynamics", "cost"):
            raise TrainError(
                f"{name}() has no gradient by state or control, so nothing can be learnt"
            )
    return result.detach()


def _likely_slips(problem: Problem, settings: Settings, timed: dict[str, Tensor]) -> Iterator[str]:
    """Each of these is allowed, and is more often a mistake."""
    members = [*GROUPS, "settings", "features", "constrain", "reference_at"]
    inherited = [
        name
        for name in members
        if name not in vars(problem) and getattr(type(problem), name) is getattr(Problem, name, 0)
    ]
    for name in set(dir(problem)) - set(dir(Problem)) - set(members):
        for meant in difflib.get_close_matches(name, inherited, 1, 0.85):
            if not name.startswith("_"):
                yield f"{name} is not a member of Problem. Did you mean {meant}?"
    halved = {**timed, "dt": timed["dt"] / 2}
    if torch.equal(problem.dynamics(*timed.values()), problem.dynamics(*halved.values())):
        yield "dynamics() ignores its argument dt, and so will the controller's predict()"
    drawn = draw(problem, 256, settings.horizon, 0).parameters
    assert drawn is not None
    for variable, values in zip(problem.parameters, drawn.T, strict=True):
        if variable.trained and variable.trained[0] < variable.trained[1] and values.std() < 1e-6:
            yield f"{variable.name!r} has a trained range, but sample() never varies it"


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
    state, parameters = scenario.state, scenario.parameters
    assert parameters is not None
    reference = problem.reference_at(scenario, state, 0)
    with blaming("reference_ahead()"):
        ahead = problem.reference_ahead(state, reference, parameters)
    _tensor("the result of reference_ahead()", ahead, reference.shape, problem.references)
    if goals:
        with blaming("ask(), which must return a state and a reference,"):
            shown, told = problem.ask(
                state, reference, parameters, defaults(goals).expand(BATCH, -1)
            )
        for name, found, wanted in (("state", shown, state), ("reference", told, reference)):
            _tensor(f"the {name} from ask()", found, wanted.shape, getattr(problem, f"{name}s"))
            if not torch.allclose(found, wanted, 1e-4, 1e-5):
                raise TrainError(f"ask() changes the {name} when every goal is at its default")


def check(problem: Problem, settings: Settings) -> None:
    """Declarations, shapes, finite values and gradients, and that all can be exported."""
    _declarations(problem)
    with blaming("sample(), which must return a Scenario,"):
        scenario = draw(problem, BATCH, settings.horizon, 0)
    shapes = {group: (BATCH, len(getattr(problem, group))) for group in GROUPS}
    state = _tensor("the scenario's state", scenario.state, shapes["states"], problem.states)
    parameters = _tensor(
        "the scenario's parameters", scenario.parameters, shapes["parameters"], problem.parameters
    )
    if scenario.reference is None and type(problem).reference_at is Problem.reference_at:
        for variable in problem.references:
            if variable.default is None:
                raise TrainError(
                    f"the reference {variable.name!r} has no default, and sample() gives none. "
                    "Return Scenario(state, reference)"
                )
    with blaming("reference_at()"):
        reference = problem.reference_at(scenario, state, 0)
    reference = _tensor("the reference", reference, shapes["references"], problem.references)

    low, high = bounds(problem.controls).chunk(2)
    share = torch.rand(shapes["controls"], generator=torch.Generator().manual_seed(0))
    share[1::4] = 0.5  # where an untrained policy starts
    given = {
        "state": state,
        "control": low + share * (high - low),
        "reference": reference,
        "parameters": parameters,
    }
    _function(
        problem, "features", {k: v for k, v in given.items() if k != "control"}, (BATCH, None)
    )
    given["control"] = _function(problem, "constrain", given, shapes["controls"], problem.controls)
    if ((given["control"] < low - 1e-6) | (given["control"] > high + 1e-6)).any():
        raise TrainError("constrain() moves a control out of its bounds")
    timed = {**given, "dt": torch.tensor(float(problem.dt))}
    given["state"] = _function(problem, "dynamics", timed, shapes["states"], problem.states)
    _function(problem, "cost", given, (BATCH,))
    check_lookahead(problem, settings)
    for slip in _likely_slips(problem, settings, timed):
        log.warning("Warning: %s", slip)
