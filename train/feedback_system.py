"""A problem and its policy in torch, in the form that the feedback loop takes."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .errors import TrainError
from .feedback import Feedback, Sensor, feedback_of, sensor_functions
from .feedback_core import declaration
from .feedback_core.system import (
    FIXED,
    HONOURS_DT,
    INTEGRATED,
    LONG_AGO,
    SETTLING_CALLS,
    Description,
    Parameter,
    SensorFunction,
)
from .integrator_choice import has_fixed_step, is_integrated
from .problem import Problem, bounds, defaults
from .rate_limits import without_memory
from .step import Step


def stepping_of(problem: Problem) -> str | None:
    """Return `FIXED` or `INTEGRATED`, or None for other dynamics that the user wrote."""
    if has_fixed_step(problem):
        return FIXED
    return INTEGRATED if is_integrated(problem) else None


def describe(problem: Problem, horizon: int) -> Description:
    """Return the problem's variables and time scales."""
    problem = without_memory(problem)
    low, high = bounds(problem.controls).double().view(2, -1).numpy()
    parameters = [
        Parameter(variable.name, variable.low, variable.high, default, variable.trained)
        for variable, default in zip(
            problem.parameters, defaults(problem.parameters).tolist(), strict=True
        )
    ]
    functions = sensor_functions(problem).items()
    return Description(
        dt=problem.dt,
        horizon=horizon,
        states=[variable.name for variable in problem.states],
        state_units=[variable.unit for variable in problem.states],
        references=[variable.name for variable in problem.references],
        parameters=parameters,
        functions=[SensorFunction(name, bool(sensor.is_angle)) for name, sensor in functions],
        control_low=low,
        control_high=high,
        safe_control=defaults(problem.controls).double().numpy(),
        honours_dt=HONOURS_DT.get(stepping_of(problem)),
    )


def loop_arguments(feedback: Feedback) -> dict[str, Any]:
    """Return the declaration as the arguments of a feedback loop: a `Sensor` becomes its noise."""
    sensors: Any = feedback.sensors
    if isinstance(sensors, Mapping):
        sensors = {
            name: sensor.noise if isinstance(sensor, Sensor) else sensor
            for name, sensor in sensors.items()
        }
    return {**vars(feedback), "sensors": sensors}


def declaration_of(problem: Problem, horizon: int) -> declaration.Declaration | None:
    """Return the problem's checked feedback, or None if it declares none.

    Raises:
        TrainError: The declaration is wrong.
    """
    feedback = feedback_of(problem)
    if feedback is None:
        return None
    description = describe(problem, horizon)
    for function in description.functions:
        if function.name in description.states:
            raise TrainError(f"feedback: the Sensor {function.name!r} has the name of a state")
    try:
        return declaration.resolve(description, **loop_arguments(feedback))
    except declaration.DeclarationError as error:
        raise TrainError(f"feedback: {error}") from None


def sense(problem: Problem, state: Tensor, parameters: Tensor) -> Tensor:
    """Return the (batch, functions) values of the problem's sensor functions."""
    sensors = sensor_functions(problem).values()
    own_state = state[:, : len(without_memory(problem).states)]
    columns = [sensor.function(own_state, parameters)[:, None] for sensor in sensors]
    return torch.cat([state[:, :0], *columns], dim=-1)


def _tensor(values: np.ndarray) -> Tensor:
    """Convert to finite float32, since the problem's own code may raise an error on a NaN."""
    return torch.tensor(values, dtype=torch.float32).nan_to_num()


class TorchSystem:
    """The `System` of `feedback_core.system`, computed by torch."""

    def __init__(self, step: Step, next_state: Callable[..., Tensor] | None = None) -> None:
        """`next_state` may be a quicker equal of the step's method of that name."""
        self._next_state = next_state or step.next_state
        self.description = describe(step.problem, step.settings.horizon)
        self._step = step

    @torch.no_grad()
    def advance(
        self,
        state: np.ndarray,
        control: np.ndarray,
        reference: np.ndarray,
        parameters: np.ndarray,
        dt: float,
    ) -> np.ndarray:
        rates = self._step.rates
        start = rates.remember(_tensor(state), elapsed=LONG_AGO)
        inputs = self._step.pack_values(start, _tensor(reference), _tensor(parameters))
        parts = self._step.unpack(inputs)
        parts.low.fill_(-torch.inf)
        parts.high.fill_(torch.inf)
        next_state = self._next_state(inputs, _tensor(control), torch.tensor(float(dt)))
        return rates.own(next_state).double().numpy()

    @torch.no_grad()
    def sense(self, state: np.ndarray, parameters: np.ndarray) -> np.ndarray:
        return sense(self._step.problem, _tensor(state), _tensor(parameters)).double().numpy()

    @torch.no_grad()
    def act(self, state: np.ndarray, reference: np.ndarray, parameters: np.ndarray) -> np.ndarray:
        step = self._step
        control = _tensor(np.tile(self.description.safe_control, (len(state), 1)))
        for _ in range(SETTLING_CALLS if step.rates.memory_size else 1):
            held = step.rates.remember(_tensor(state), control, LONG_AGO)
            inputs = step.pack_values(held, _tensor(reference), _tensor(parameters))
            control = step.constrain(inputs, step.mean_control(inputs))
        return control.double().numpy()
