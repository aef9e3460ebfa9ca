"""Check a problem's `feedback`: its declaration, its sensor functions and what it estimates."""

import inspect
from collections.abc import Iterator, Mapping
from dataclasses import fields

from torch import Tensor

from ..feedback import Feedback, feedback_of, sensor_functions
from ..problem import Problem
from .function_check import FunctionChecker
from .tensor_check import BATCH_SIZE
from .warnings import ProblemWarning

_FIELDS = {field.name for field in fields(Feedback)}


def ignored_feedback(problem: Problem) -> Iterator[ProblemWarning]:
    """Warn of a `feedback` that was meant as a declaration, but is not one.

    Anything else of that name, such as a method or a gain, is the problem's own business.
    """
    if feedback_of(problem) is not None:
        return
    member = inspect.getattr_static(problem, "feedback", None)
    if isinstance(member, type) and issubclass(member, Feedback):
        mistake = "is a class, and not an instance of it"
    elif isinstance(member, Mapping) and (_FIELDS & set(member) or not member):
        mistake = "is a dict"
    elif isinstance(member, tuple | list) and any(isinstance(one, Feedback) for one in member):
        mistake = f"is a {type(member).__name__} (look for a comma at the end of its line)"
    else:
        return
    yield ProblemWarning(
        "ignored_feedback",
        f"feedback {mistake}, so it is ignored. Write feedback = Feedback(sensors=..., delay=...)",
    )


def check_sensor_functions(checker: FunctionChecker, state: Tensor, parameters: Tensor) -> None:
    """Check each `Sensor.function` as the problem's own functions are checked."""
    inputs = {"state": state, "parameters": parameters}
    for name, sensor in sensor_functions(checker.problem).items():
        if callable(sensor.function):
            label = f"feedback.sensors[{name!r}].function"
            checker.check(label, inputs, (BATCH_SIZE,), function=sensor.function)
        else:
            checker.errors.add(
                f"feedback: the Sensor {name!r} must be given as Sensor(function, noise), and "
                f"{sensor.function!r} is not a function"
            )
