"""A bundle's dynamics, sensors and policy, in the form that the feedback loop takes."""

import math
from collections.abc import Mapping
from contextlib import suppress
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..backends.base import Backend
from ..backends.native.single_step import Native
from ..backends.onnx.cpu import OnnxRuntime
from ..backends.onnx.sessions import cpu_session
from ..backends.recorded_vectors import load_vectors
from ..errors import BackendError
from ..model import Model
from ..packed_inputs import PackedInputs
from .core.system import (
    HONOURS_DT,
    LONG_AGO,
    SETTLING_CALLS,
    Description,
    Examples,
    Parameter,
    SensorFunction,
)
from .native import SensorFunctions


def describe(manifest: Mapping[str, Any]) -> Description:
    """Return the variables and time scales of a bundle's problem."""
    parameters = [
        Parameter(
            name=entry["name"],
            low=-math.inf if entry["low"] is None else entry["low"],
            high=math.inf if entry["high"] is None else entry["high"],
            default=entry["default"],
            trained=entry["trained"],
        )
        for entry in manifest["parameters"]
    ]
    controls = manifest["controls"]
    return Description(
        dt=manifest["dt"],
        horizon=manifest["horizon"],
        states=[state["name"] for state in manifest["states"]],
        state_units=[state["unit"] for state in manifest["states"]],
        references=[reference["name"] for reference in manifest["references"]],
        parameters=parameters,
        functions=[SensorFunction(**entry) for entry in manifest["sensor_functions"]],
        control_low=np.array([control["low"] for control in controls], float),
        control_high=np.array([control["high"] for control in controls], float),
        safe_control=np.array([control["default"] for control in controls], float),
        honours_dt=HONOURS_DT.get(manifest["stepping"]),
    )


def declared_arguments(manifest: Mapping[str, Any]) -> dict[str, Any]:
    """Return the problem's own `Feedback`, as the arguments of a loop."""
    declared = manifest["feedback"]
    if declared is None:
        return {}
    return {**declared, "sensors": dict(declared["sensors"])}


def recorded_examples(
    manifest: Mapping[str, Any], inputs: np.ndarray, parameters: ArrayLike
) -> Examples:
    """Return the starts in the packed `inputs` of vectors.npz, all with the given parameters."""
    recorded = PackedInputs(manifest, inputs.astype(float))
    recorded.parameters[:] = parameters
    return Examples(recorded.state, recorded.reference, recorded.parameters)


class BundleSystem:
    """The `System` of `core.system`, computed by a controller's bundle."""

    def __init__(self, model: Model) -> None:
        self.description = describe(model.bundle.manifest)
        self._model = model

    def examples(self) -> Examples:
        """Return the training starts that the bundle records, with the present parameters."""
        bundle = self._model.bundle
        inputs = load_vectors(bundle)["inputs"]
        return recorded_examples(bundle.manifest, inputs, self._model.inputs.parameters)

    def advance(
        self,
        state: np.ndarray,
        control: np.ndarray,
        reference: np.ndarray,
        parameters: np.ndarray,
        dt: float,
    ) -> np.ndarray:
        batch = self._model.batch(len(state))
        batch.inputs.state[:] = state
        batch.inputs.reference[:] = reference
        batch.inputs.parameters[:] = parameters
        batch.inputs.low[:] = -np.inf
        batch.inputs.high[:] = np.inf
        batch.control[:] = control
        batch.dt[:] = dt
        batch.predict()
        return batch.next_state.astype(float)

    @cached_property
    def _sensor_functions(self) -> Any:
        bundle = self._model.bundle
        with suppress(BackendError):
            return SensorFunctions(bundle).evaluate
        session = cpu_session(bundle.read("sensors.onnx"))
        return lambda rows: session.run(None, {"rows": rows})[0]

    def sense(self, state: np.ndarray, parameters: np.ndarray) -> np.ndarray:
        rows = np.concatenate([state, parameters], axis=-1, dtype=np.float32)
        return self._sensor_functions(rows).astype(float)

    @cached_property
    def _policy(self) -> Backend:
        """A backend of one sample, which is the mean. The controller's own is left undisturbed."""
        bundle = self._model.bundle
        with suppress(BackendError):
            return Native(bundle, seed=0, samples=1)
        return OnnxRuntime(bundle, 0, 1)

    def act(self, state: np.ndarray, reference: np.ndarray, parameters: np.ndarray) -> np.ndarray:
        policy = self._policy
        inputs = PackedInputs(self._model.bundle.manifest, policy.inputs)
        inputs.period[:] = LONG_AGO
        has_memory = inputs.last_control.size > 0
        controls = np.empty((len(state), len(policy.control)))
        for row, control in enumerate(controls):
            inputs.state[:] = state[row]
            inputs.reference[:] = reference[row]
            inputs.parameters[:] = parameters[row]
            if has_memory:
                inputs.last_control[:] = self.description.safe_control
            for _ in range(SETTLING_CALLS if has_memory else 1):
                policy.run()
            control[:] = policy.control
        return controls
