"""The feedback loop's filter alone, for a caller that keeps the time itself.

`FeedbackLoop` is called at a fixed period. The car's driver goes by its poses' stamps, so it tells
the filter which control acted for how long. Each such pair is a span. The design must have one
substep and no disturbances.
"""

import ctypes
from collections.abc import Callable
from functools import partial
from typing import Any, Protocol

import numpy as np

from ..backends.native.compiler import load_library
from ..backends.native.library import pointer_to
from .core.design import Design
from .core.estimator import Controls, Estimator
from .core.system import Description, System
from .design_layout import design_struct

MAX_SPANS = 1100  # in one call
FILTER_SOURCE = "timed_filter.c"  # the file of a bundle that has such a filter
PREFIX = "smp_timed_filter"  # of the C's symbols


class TimedFilter(Protocol):
    """One filter. Its entries are the states and then the learnt parameters.

    The caller may read and write the arrays, which stay in place.
    """

    mean: np.ndarray  # (entries,)
    covariance: np.ndarray  # (entries, entries)
    reference: np.ndarray  # (references,) what the model is given beside its state
    spans: np.ndarray  # flat: each span's control, and then its length in steps
    measurement: np.ndarray  # (sensors,), with NaN for no reading
    predicted: np.ndarray  # (states,) the result of `predict`
    advance: Callable[[int], None]  # moves the estimate through so many of the spans
    correct: Callable[[], None]  # takes in the measurement
    predict: Callable[[int], None]  # gives the state after so many spans, and changes nothing else

    def use(self, design: Design) -> None:
        """Go on with another design, which differs only in its noises."""


def _entries(design: Design) -> int:
    return len(design.states.start) + len(design.estimates.parameter)


class NativeTimedFilter:
    """The generated C. `advance`, `correct` and `predict` are the C functions themselves."""

    def __init__(
        self, source: bytes, description: Description, design: Design, parameters: np.ndarray
    ) -> None:
        """Raise `BackendError` if the source cannot be compiled here."""
        self._library = load_library({FILTER_SOURCE: source})
        self._memory = np.zeros(self._function("bytes", ctypes.c_size_t)(), np.uint8)
        self._struct = design_struct(design)  # which C goes on reading
        address = self._function("init", ctypes.c_void_p)(
            pointer_to(self._memory),
            ctypes.byref(self._struct),
            pointer_to(parameters.astype(np.float32)),
        )
        self._handle = ctypes.c_void_p(address)

        entries = _entries(design)
        row_length = self._function("row_length", ctypes.c_int)()
        rows = self._array("covariance", entries * row_length).reshape(entries, row_length)
        self.mean = self._array("mean", entries)
        self.covariance = rows[:, :entries]
        self.reference = self._array("reference", len(description.references))
        self.spans = self._array("spans", MAX_SPANS * (len(description.safe_control) + 1))
        self.measurement = self._array("measurement", len(design.sensors.output))
        self.predicted = self._array("predicted", len(description.states))
        self.advance: Callable[[int], None] = partial(self._function("advance"), self._handle)
        self.correct: Callable[[], None] = partial(self._function("correct"), self._handle)
        self.predict: Callable[[int], None] = partial(self._function("predict"), self._handle)

    def _function(self, name: str, return_type: Any = None) -> Any:
        function = self._library[f"{PREFIX}_{name}"]
        function.restype = return_type
        return function

    def _array(self, getter: str, size: int) -> np.ndarray:
        start = self._function(getter, ctypes.c_void_p)(self._handle) - self._memory.ctypes.data
        return self._memory[start : start + 4 * size].view(np.float32)

    def use(self, design: Design) -> None:
        struct = design_struct(design)
        self._function("use")(self._handle, ctypes.byref(struct))
        self._struct = struct


class NumpyTimedFilter:
    """The same by the estimator of `core`, for an older bundle or a machine with no compiler."""

    def __init__(self, system: System, design: Design, parameters: np.ndarray) -> None:
        description = system.description
        self._system = system
        self._period = design.period
        self._parameters = parameters[None]
        self._estimator = Estimator(system, design, self._parameters)
        self._span_size = len(description.safe_control) + 1

        entries = _entries(design)
        self.mean = self._estimator.filter.mean[0, :entries]
        self.covariance = self._estimator.filter.covariance[0, :entries, :entries]
        self.reference = np.zeros(len(description.references))
        self.spans = np.zeros(MAX_SPANS * self._span_size)
        self.measurement = np.zeros(len(design.sensors.output))
        self.predicted = np.zeros(len(description.states))
        self.advance: Callable[[int], None] = self._advance
        self.correct: Callable[[], None] = self._correct
        self.predict: Callable[[int], None] = self._predict

    def use(self, design: Design) -> None:
        self._estimator.use(design)

    def _first_spans(self, count: int) -> list[tuple[np.ndarray, float]]:
        """Return each span's (1, controls) control, and its length."""
        rows = self.spans.reshape(-1, self._span_size)[:count]
        return [(row[None, :-1], float(row[-1])) for row in rows]

    @np.errstate(all="ignore")  # the caller notices an estimate that overflows
    def _advance(self, count: int) -> None:
        for control, steps in self._first_spans(count):
            controls = Controls(control, control, control)  # the caller knows the delay
            self._estimator.advance_under(controls, self.reference[None], self._parameters, steps)

    @np.errstate(all="ignore")
    def _correct(self) -> None:
        self._estimator.correct(self.measurement[None], self._parameters)

    @np.errstate(all="ignore")
    def _predict(self, count: int) -> None:
        state = self._estimator.state
        parameters = self._estimator.with_estimates(self._parameters)
        for control, steps in self._first_spans(count):
            dt = steps * self._period
            state = self._system.advance(state, control, self.reference[None], parameters, dt)
        self.predicted[:] = state[0]
