"""Things that a problem may do, and that are more often a mistake."""

import difflib
import inspect
import logging
from collections.abc import Iterator, Mapping, Sequence
from types import CodeType, FunctionType
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..lowering.graph import Node, needed
from ..problem import Problem, defaults, draw
from ..settings import Settings
from .flat_terms import flat_terms

MEMBERS = {*dir(Problem), *Problem.__annotations__, "lookahead", "success"}
MOST_NAMED = 6  # parameters in one message
SMOOTH = {
    "comparison": "Write a penalty that grows with the depth and starts a little early, such as "
    "100 * torch.relu(radius + margin - distance) ** 2, or add one beside it",
    "table": "Leave out interpolate=False, and blur a map of sharp edges so that it has slopes",
    "sign": "Write torch.tanh(x / width) for sign(x)",
}
log = logging.getLogger(__name__)


class Slip(NamedTuple):
    """A warning of `check`."""

    # no_gradient, unseen_parameter, unvaried_parameter, uncalled_method, misspelt or ignores_dt
    kind: str
    text: str


def _function(member: Any) -> FunctionType | None:
    """What a method, static method or decorated method runs."""
    found = inspect.unwrap(getattr(member, "__func__", member)) if member is not None else None
    return found if isinstance(found, FunctionType) else None


def place(member: Any) -> str:
    """Where a method is defined, as the start of a message."""
    function = _function(member)
    code = function.__code__ if function else None
    return f"{code.co_filename}, line {code.co_firstlineno}: " if code else ""


def _mentions(code: CodeType) -> Iterator[str]:
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _mentions(constant)
        else:  # a name for getattr
            texts = constant if isinstance(constant, tuple) else (constant,)
            yield from (text for text in texts if isinstance(text, str))


def _uncalled(problem: Problem, called: set[CodeType]) -> dict[str, FunctionType]:
    """The methods that did not run, and that no function which training uses mentions."""
    methods: list[tuple[str, FunctionType]] = []
    for owner in type(problem).__mro__:
        if owner is not Problem and not owner.__module__.startswith("torch."):
            for name, member in vars(owner).items():
                if isinstance(member, property):
                    name = "__property__"
                    member = member.fget
                if function := _function(member):
                    methods.append((name, function))
    pending = [
        function
        for name, function in methods
        if name in MEMBERS or name.startswith("__") or function.__code__ in called
    ]
    reached = set()
    while pending:
        function = pending.pop()
        if function not in reached:
            reached.add(function)
            names = set(_mentions(function.__code__))
            pending += [method for name, method in methods if name in names]
            beside = (function.__globals__.get(name) for name in names)
            pending += [
                other
                for other in beside
                if isinstance(other, FunctionType) and other.__module__ == function.__module__
            ]
    return {name: function for name, function in methods if function not in reached}


def members(problem: Problem, called: set[CodeType]) -> Iterator[Slip]:
    """Misspelt members, and methods that nothing calls. `called` is what was seen to run."""
    inherited = [
        name
        for name in sorted(MEMBERS)
        if not name.startswith("_")
        and name not in vars(problem)
        and getattr(type(problem), name, None) is getattr(Problem, name, None)
    ]
    uncalled = _uncalled(problem, called)
    for name in sorted(set(dir(problem)) - MEMBERS):
        member = inspect.getattr_static(problem, name, None)
        meant = difflib.get_close_matches(name, inherited, 1, 0.85)
        in_use = name not in uncalled and _function(member)
        if meant and not name.startswith("_") and not in_use:
            text = f"{name} is not a member of Problem. Did you mean {meant[0]}?"
            yield Slip("misspelt", place(member) + text)
        elif name in uncalled:
            cure = "Call it from one of the Problem's own methods, if it is meant to count"
            if "terminal" in name or "final" in name:
                cure = "There is no terminal cost: add it to cost(), which counts at every step"
            elif "cost" in name or "reward" in name:
                cure = "Only cost() counts: give it that name, or call it from there"
            yield Slip("uncalled_method", f"{place(member)}nothing calls {name}(). {cure}")


def no_gradient(problem: Problem, inputs: dict[str, Tensor] | None = None) -> list[Slip]:
    """The cost's flat terms, at `inputs` or else at the starts of a few scenarios. Logs nothing."""
    if inputs is None:
        scenario = draw(problem, 32, Settings().horizon, 0)
        assert scenario.parameters is not None
        inputs = {
            "state": scenario.state,
            "control": defaults(problem.controls).expand(len(scenario.state), -1),
            "reference": problem.reference_at(scenario, scenario.state, 0),
            "parameters": scenario.parameters,
        }
    return list(_flat(problem, inputs))


def _flat(problem: Problem, inputs: dict[str, Tensor]) -> Iterator[Slip]:
    for term in flat_terms(problem.cost, inputs):
        cause = {"comparison": "a comparison", "table": "a table's nearest cell"}.get(term.cause)
        used = f" (used at {term.used})" if term.used not in ("", term.line) else ""
        cure = SMOOTH.get(term.cause, "Use the value itself, not rounded, or an interpolated Table")
        yield Slip(
            "no_gradient",
            f"{term.line}: a cost term made from {cause or term.cause}{used} has no gradient. "
            f"Lookahead honours it, but training cannot. {cure}",
        )


def ignored_dt(problem: Problem, timed: dict[str, Tensor]) -> Iterator[Slip]:
    whole, half = (
        problem.dynamics(*(value.clone() for value in inputs.values()))
        for inputs in (timed, {**timed, "dt": timed["dt"] / 2})
    )
    if torch.equal(whole, half):
        text = "dynamics() ignores its argument dt, and so will the controller's predict()"
        yield Slip("ignores_dt", f"{place(problem.dynamics)}{text}. Use dt, not a constant")


def _listed(names: Sequence[str]) -> str:
    more = f" and {len(names) - MOST_NAMED} more" if len(names) > MOST_NAMED else ""
    return ", ".join(map(repr, names[:MOST_NAMED])) + more


def parameters(
    problem: Problem, drawn: Tensor, graphs: Mapping[str, Sequence[Node]]
) -> Iterator[Slip]:
    """`drawn` is (scenarios, parameters), and `graphs` holds each function that could be traced."""
    varied = (drawn != drawn[:1]).any(0).tolist()
    ranged = [bool(v.trained and v.trained[0] < v.trained[1]) for v in problem.parameters]
    for variable, has_range, varies in zip(problem.parameters, ranged, varied, strict=True):
        if has_range and not varies:
            yield Slip(
                "unvaried_parameter",
                f"{place(problem.sample)}{variable.name!r} has a trained range, but sample() never "
                "varies it. Return Scenario(state, parameters=...), drawn from that range",
            )
    if "features" not in graphs:
        return
    seen = {node.position for node in needed(graphs["features"]) if node.array == "parameters"}
    unseen = list[str]()
    fixed = list[str]()
    for index, variable in enumerate(problem.parameters):
        if index not in seen:
            (unseen if varied[index] or ranged[index] else fixed).append(variable.name)
    if unseen:
        yield Slip(
            "unseen_parameter",
            f"{place(problem.features)}features() leaves out {_listed(unseen)}, which training is "
            "meant to vary, so the network cannot adapt to it. Add its column of `parameters` to "
            "the features, unless one policy is to serve for every value",
        )
    if fixed:
        log.info(
            "Note: the network does not see %s. Only lookahead follows a change.", _listed(fixed)
        )
