"""Write a control problem once, in PyTorch, and train a Step-MPPI policy for it."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from .api import fit
    from .feedback import Feedback, Sensor
    from .integrators import FixedStep, Integrator
    from .problem import Lookahead, Problem, Scenario, Variable, violation
    from .robot.robot import Robot
    from .table import Table

__all__ = [
    "Feedback",
    "FixedStep",
    "Integrator",
    "Lookahead",
    "Problem",
    "Robot",
    "Scenario",
    "Sensor",
    "Table",
    "Variable",
    "fit",
    "violation",
]
# The module that defines each of those names, where it is not `.problem`.
_MODULES = {
    "Feedback": ".feedback",
    "FixedStep": ".integrators",
    "Integrator": ".integrators",
    "Robot": ".robot.robot",
    "Sensor": ".feedback",
    "Table": ".table",
    "fit": ".api",
}


def __getattr__(name: str) -> Any:
    # Loaded on demand, so that a command can explain a missing torch instead of crashing on it.
    if name in __all__:
        module = import_module(_MODULES.get(name, ".problem"), __name__)
        return getattr(module, name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
