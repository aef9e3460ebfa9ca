"""What a `FeedbackLoop` needs of the code that does its arithmetic, and that code in NumPy."""

from collections.abc import Callable
from typing import NamedTuple, Protocol

import numpy as np

from ..model import Model
from ..status import Status
from .core.design import Design
from .core.loop import Loop, Tuning
from .core.system import System


class Buffers(NamedTuple):
    """The float32 arrays through which an engine is given a step, and gives its results."""

    measurement: np.ndarray  # in: (sensors,)
    reference: np.ndarray  # in: (references,)
    commanded: np.ndarray  # in: (controls,) the controller's last result
    applied: np.ndarray  # in: (controls,) what was sent in its place. A step resets it to NaN
    predicted_state: np.ndarray  # out: (states,) when the control will act
    shifted_reference: np.ndarray  # out: (references,)
    state: np.ndarray  # out: (states,) at the time of the measurement
    delay: np.ndarray  # out: (1,) in s
    is_held_back: np.ndarray  # in: (1,) whether lookahead keeps the plant from its set-points


def buffer_sizes(sensors: int, states: int, references: int, controls: int) -> tuple[int, ...]:
    """Return the length of each of the `Buffers`, in their order."""
    return (sensors, references, controls, controls, states, references, states, 1, 1)


class Engine(Protocol):
    """One loop. It reads the controller's bounds and parameters, and writes those it learns."""

    buffers: Buffers
    update: Callable[[], int]  # runs one step, and returns its status code
    reset: Callable[[], None]  # starts again from the controller's present parameters


class NumpyEngine:
    """The loop of `core`, which reaches the dynamics through the bundle's `predict`."""

    def __init__(self, system: System, design: Design, model: Model) -> None:
        self._system = system
        self._design = design
        self._model = model
        states = len(system.description.states)
        references = len(system.description.references)
        controls = len(system.description.safe_control)
        sensors = len(design.sensors.output)
        sizes = buffer_sizes(sensors, states, references, controls)
        self.buffers = Buffers(*(np.zeros(size, np.float32) for size in sizes))
        self.update: Callable[[], int] = self._update
        self.reset: Callable[[], None] = self._reset
        self.reset()

    def _parameters(self) -> np.ndarray:
        return self._model.inputs.parameters[None].astype(float)

    def _reset(self) -> None:
        self._loop = Loop(self._system, self._design, self._parameters())
        self.buffers.commanded[:] = self._system.description.safe_control
        self.buffers.applied[:] = np.nan
        self.buffers.state[:] = np.nan
        self.buffers.delay[:] = self._design.delay * self._design.period

    def _update(self) -> int:
        buffers = self.buffers
        inputs = self._model.inputs
        given = (buffers.measurement, buffers.reference, buffers.commanded, buffers.applied)
        measurement, reference, commanded, applied = (row[None].astype(float) for row in given)
        tuning = Tuning(self._parameters(), inputs.low, inputs.high)
        result = self._loop.update(
            measurement, reference, commanded, applied, tuning, bool(buffers.is_held_back[0])
        )

        estimator = self._loop.estimator
        with np.errstate(over="ignore"):
            buffers.predicted_state[:] = result.state[0]
        buffers.shifted_reference[:] = result.reference[0]
        buffers.state[:] = estimator.state[0] if result.has_started[0] else np.nan
        buffers.delay[:] = estimator.delay[0] * self._design.period
        buffers.applied[:] = np.nan
        inputs.parameters[:] = result.parameters[0]
        if result.is_stale[0]:
            return Status.STALE_INPUT
        return Status.MODEL_MISMATCH if result.is_contradicted[0] else Status.OK
