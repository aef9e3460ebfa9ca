"""Warn of the members of a user's `Problem` subclass that have no effect.

Such a member is usually a misspelt override, or a method such as `terminal_cost` that the user
expects training to call. A method counts as used if it ran during the checks, or if used code
mentions its name.
"""

import difflib
import inspect
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from types import CodeType, FrameType, FunctionType
from typing import Any, NamedTuple

from ..integrator_choice import inherits_dynamics
from ..problem import Problem
from .source_lines import definition_prefix, underlying_function
from .warnings import ProblemWarning

# The names that mean something to training.
_PROBLEM_MEMBERS = {*dir(Problem), *Problem.__annotations__, "feedback", "lookahead", "success"}
_INTEGRATION_MEMBERS = {"derivative", "integrator"}  # and these, if it has no dynamics of its own
_MISSPELLING_SIMILARITY = 0.85  # difflib's ratio, from 0 to 1, from which a name is a near miss
_PROPERTY = "__property__"  # stands for any property's name, so that it counts as a special method


class _Method(NamedTuple):
    name: str
    function: FunctionType


@contextmanager
def recording_calls(called: set[CodeType]) -> Iterator[None]:
    """Add the code of each Python function that runs in the block to `called`.

    Python has one trace hook, so nothing is recorded while a debugger or a like tool holds it.
    """

    def on_call(frame: FrameType, event: str, _: Any) -> None:
        called.add(frame.f_code)

    if sys.gettrace() is not None:
        yield
        return
    sys.settrace(on_call)
    try:
        yield
    finally:
        sys.settrace(None)


def member_warnings(problem: Problem, called: set[CodeType]) -> Iterator[ProblemWarning]:
    """Warn of misspelt members and of unused methods. `called` is the code that was seen to run."""
    members = _meaningful_names(problem)
    not_overridden = [name for name in sorted(members) if _is_inherited(problem, name)]
    unused_methods = _unused_method_names(problem, called)
    for name in sorted(set(dir(problem)) - members):
        member = inspect.getattr_static(problem, name, None)
        similar_names = difflib.get_close_matches(
            name, not_overridden, n=1, cutoff=_MISSPELLING_SIMILARITY
        )
        is_used_method = name not in unused_methods and underlying_function(member) is not None
        if similar_names and not name.startswith("_") and not is_used_method:
            text = f"{name} is not a member of Problem. Did you mean {similar_names[0]}?"
            yield ProblemWarning("misspelt", definition_prefix(member) + text)
        elif name in unused_methods:
            text = f"nothing calls {name}(). {_unused_method_advice(name)}"
            yield ProblemWarning("uncalled_method", definition_prefix(member) + text)


def _meaningful_names(problem: Problem) -> set[str]:
    if inherits_dynamics(problem):
        return _PROBLEM_MEMBERS | _INTEGRATION_MEMBERS
    return _PROBLEM_MEMBERS


def _is_inherited(problem: Problem, name: str) -> bool:
    """Return whether `name` is a public member of `Problem` that this problem leaves as it is."""
    if name.startswith("_") or name in vars(problem):
        return False
    return getattr(type(problem), name, None) is getattr(Problem, name, None)


def _unused_method_advice(name: str) -> str:
    if name == "derivative":
        return "dynamics() takes its place: remove that, if derivative() is to be integrated"
    if "terminal" in name or "final" in name:
        return "There is no terminal cost: add it to cost(), which counts at every step"
    if "cost" in name or "reward" in name:
        return "Only cost() counts: give it that name, or call it from there"
    return "Call it from one of the Problem's own methods, if it is meant to count"


def _unused_method_names(problem: Problem, called: set[CodeType]) -> set[str]:
    """Return the methods that did not run, and that no used function mentions."""
    methods = _own_methods(problem)
    pending = []
    for name, function in methods:
        is_entry_point = name in _meaningful_names(problem) or name.startswith("__")
        if is_entry_point or function.__code__ in called:
            pending.append(function)

    used = set()
    while pending:
        function = pending.pop()
        if function not in used:
            used.add(function)
            pending += _mentioned_functions(function, methods)
    return {name for name, function in methods if function not in used}


def _own_methods(problem: Problem) -> list[_Method]:
    """Return the methods and properties of the problem's classes, but for Problem's and torch's."""
    methods = []
    for owner in type(problem).__mro__:
        if owner is Problem or owner.__module__.startswith("torch."):
            continue
        for name, member in vars(owner).items():
            if isinstance(member, property):
                name = _PROPERTY
                member = member.fget
            function = underlying_function(member)
            if function is not None:
                methods.append(_Method(name, function))
    return methods


def _mentioned_functions(function: FunctionType, methods: list[_Method]) -> list[FunctionType]:
    """Return the `methods`, and the functions of its own module, that `function` names."""
    names = set(_mentioned_names(function.__code__))
    mentioned = [method for name, method in methods if name in names]
    for name in names:
        value = function.__globals__.get(name)
        if isinstance(value, FunctionType) and value.__module__ == function.__module__:
            mentioned.append(value)
    return mentioned


def _mentioned_names(code: CodeType) -> Iterator[str]:
    """Yield the names that code and its nested functions use, and strings that getattr might."""
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _mentioned_names(constant)
        elif isinstance(constant, tuple):
            yield from (item for item in constant if isinstance(item, str))
        elif isinstance(constant, str):
            yield constant
