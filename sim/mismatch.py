"""How a simulated plant differs from the model that its controller has."""

import math
from collections.abc import Mapping, Sequence
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from runtime import Controller, InputError
from runtime.errors import unknown_name_error
from runtime.feedback.bundle_system import describe
from runtime.feedback.core.declaration import MAX_DELAY_PERIODS, Estimate

from .episode_starts import Starts

LARGEST_FLOAT = float(np.finfo(np.float32).max)  # a bundle computes in float32


class Mismatch(NamedTuple):
    """What the controller is not told. The default is no difference at all."""

    delay: float = 0.0  # s by which the simulation holds back each control
    substeps: int = 1  # in which a bundle's model is integrated over one step
    parameters: Mapping[int, float] = {}  # the plant's true values, by their index

    def true_parameters(self, nominal: np.ndarray) -> np.ndarray:
        """Return a copy of the (parameters,) values, with the plant's own in their places."""
        values = nominal.copy()
        values[list(self.parameters)] = list(self.parameters.values())
        return values


def _number(label: str, value: Any, low: float, high: float) -> float:
    is_number = isinstance(value, Real) and not isinstance(value, bool)
    if not is_number or not low <= float(value) <= high or abs(float(value)) > LARGEST_FLOAT:
        span = "" if math.isinf(low) and math.isinf(high) else f" from {low:g} to {high:g}"
        raise InputError(f"{label} must be a finite number{span}, not {value!r}")
    return float(value)


def checked_mismatch(
    controller: Controller, delay: float, parameters: Mapping[str, float]
) -> Mismatch:
    """Check a user's delay in seconds, and their true parameters by name."""
    if not isinstance(parameters, Mapping):
        raise InputError(f"parameters must map names to the plant's values, not {parameters!r}")
    declared = describe(controller.model.bundle.manifest).parameters
    known = controller.model.bundle.names("parameters")
    by_index = {}
    for name, value in parameters.items():
        if name not in known:
            raise unknown_name_error("parameter", name, known)
        index = known.index(name)
        bounds = declared[index]
        by_index[index] = _number(f"the plant's {name!r}", value, bounds.low, bounds.high)
    seconds = _number("the plant's delay, in s,", delay, 0, MAX_DELAY_PERIODS * controller.dt)
    return Mismatch(delay=seconds, parameters=by_index)


def vary_learnt_parameters(starts: Starts, estimates: Sequence[Estimate], seed: int) -> Starts:
    """Draw each learnt parameter from its range, unless the starts already vary it.

    Otherwise the loop's first guess would be right, and its learning would go untested.
    """
    generator = np.random.default_rng(seed)
    parameters = starts.parameters.copy()
    for estimate in estimates:
        values = parameters[:, estimate.parameter]
        if np.ptp(values) == 0:
            values[:] = generator.uniform(estimate.low, estimate.high, len(values))
    return starts._replace(parameters=parameters)
