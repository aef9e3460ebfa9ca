"""What a traced `reference_at` takes to be fixed, so that a change can be noticed.

Tracing turns the scenario's shapes, and every Python value that the method reads, into constants of
the C. A `sample` that makes a curriculum harder, say, would then go unseen.
"""

import inspect
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from torch import Tensor

from ...problem import Problem, Scenario
from ...rate_limits import without_memory

MAX_DEPTH = 4  # of containers and objects within each other; it also ends a cycle
_DECLARATIONS = ("states", "controls", "references", "parameters")  # long, and never changed


class Assumptions(NamedTuple):
    shapes: dict[str, tuple[int, ...]]  # of one episode's part of each tensor in the scenario
    python_values: object  # a copy of those that `reference_at` can reach, to compare with ==


def _snapshot(value: object, depth: int = MAX_DEPTH) -> object:
    """Return a copy of a value that equals a later copy unless the value has changed."""
    if isinstance(value, Tensor):
        value = value.detach().cpu().numpy()
    if isinstance(value, np.ndarray | np.generic | float):
        return np.asarray(value).tobytes()  # so that NaN equals itself
    if isinstance(value, int | str):
        return value
    is_code = inspect.ismodule(value) or inspect.isclass(value) or inspect.isroutine(value)
    if depth == 0 or is_code:
        return id(value)
    if isinstance(value, Mapping):
        return {key: _snapshot(item, depth - 1) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_snapshot(item, depth - 1) for item in value]
    if hasattr(value, "__dict__"):
        return _snapshot(vars(value), depth)
    return id(value)


def python_values(problem: Problem) -> object:
    """Copy the problem's attributes, and the outer variables that its methods name."""
    problem = without_memory(problem)
    attributes = vars(problem).items()
    values: list[object] = [value for name, value in attributes if name not in _DECLARATIONS]
    for owner in type(problem).__mro__:
        if owner in Problem.__mro__:
            continue
        for name, member in vars(owner).items():
            if inspect.isfunction(member):
                names = member.__code__.co_names
                values.append([member.__globals__.get(name) for name in names])
                values.append([cell.cell_contents for cell in member.__closure__ or ()])
            elif not name.startswith("__") and name not in _DECLARATIONS:
                values.append(member)
    return [_snapshot(value) for value in values]


def assumptions(problem: Problem, scenario: Scenario) -> Assumptions:
    """Return what tracing `reference_at` on this scenario would now take to be fixed."""
    tensors = {name: value for name, value in vars(scenario).items() if value is not None}
    shapes = {name: tuple(value.shape[1:]) for name, value in tensors.items()}
    return Assumptions(shapes, python_values(problem))
