"""The interface between a `Controller` and a backend, and a base class for writing a backend."""

import logging
from collections.abc import Callable
from typing import Protocol, runtime_checkable

import numpy as np

from ..bundle import Bundle, default_inputs
from ..packed_inputs import PackedInputs
from ..resolution import max_magnitudes
from ..status import Status
from ..warn_once import WarnOnce
from .cpu_model import CpuModel
from .native.lookahead import Lookahead
from .native.table_inputs import Tables

# Added to a step's status code when the network's features are outside their training range. It is
# larger than any Status, so the two can be told apart again.
OUTSIDE_TRAINING_RANGE = 64

log = logging.getLogger(__name__)


class Backend(Protocol):
    """What a controller needs from a backend.

    For each step the controller writes to `inputs`, calls `run` and reads `control`.
    """

    name: str
    inputs: np.ndarray  # float32: state, reference, parameters, control bounds and temperature
    control: np.ndarray  # (controls,) float32
    tables: Tables | None  # None unless the problem's tables can be replaced
    lookahead: Lookahead | None  # None unless `run` scores its samples by rollouts

    @property
    def run(self) -> Callable[[], int]:
        """A function that computes one step and returns its status code. It never raises."""

    def predict(self, rows: np.ndarray, results: np.ndarray) -> None:
        """Map rows of packed inputs, control and time step to rows of next state and stage cost.

        Args:
            rows: A float32 array with the shape (count, len(inputs) + controls + 1).
            results: The float32 buffer that is filled, with the shape (count, states + 1).
        """

    def reset(self) -> None:
        """Restart the noise, and forget whatever earlier steps left behind."""

    def close(self) -> None:
        """Free the backend's resources."""


@runtime_checkable
class FeatureSource(Protocol):
    """A backend that can report the features, which are what the policy network is given."""

    # Like `run`, but it adds OUTSIDE_TRAINING_RANGE to the status if a feature is outside its
    # training range. It is None unless the backend can make that check at no extra cost.
    run_with_range_check: Callable[[], int] | None

    def feature_reader(self) -> Callable[[], np.ndarray]:
        """Return a function that gives the features of the current `inputs`.

        The bundle's manifest must have `ranges`.
        """


class GuardedBackend:
    """The base class of the backends whose step is not the generated C.

    A subclass provides `solve`, `reset` and `close`. This class guards `solve` with the checks
    that the C makes for itself: after an exception, a bad input or a result that is not finite,
    `run` gives the safe control and a status that says why. The safe control is each control's
    default, as far as its `max_rate` allows, clipped to its current bounds.

    Attributes:
        inputs: The packed inputs.
        named_inputs: Views of the parts of `inputs`, by name.
        control: The result of the last step.
    """

    name: str
    tables: Tables | None = None
    lookahead: Lookahead | None = None
    run_with_range_check: Callable[[], int] | None = None

    def __init__(self, bundle: Bundle) -> None:
        self.inputs = default_inputs(bundle.manifest)
        self.named_inputs = PackedInputs(bundle.manifest, self.inputs)
        defaults = [control["default"] for control in bundle.manifest["controls"]]
        self._safe_control = np.array(defaults)
        self.control = self._safe_control.astype(np.float32)
        self._max_magnitudes = max_magnitudes(bundle.manifest)
        self._state_and_reference = self.inputs[: len(self._max_magnitudes)]
        self._has_memory = self.named_inputs.last_control.size > 0
        rates = [control.get("max_rate") or np.inf for control in bundle.manifest["controls"]]
        self._max_rates = np.array(rates)
        self._cpu_model = CpuModel(bundle)
        self._logged_errors = WarnOnce(log)

    def solve(self) -> np.ndarray:
        """Compute one step from `inputs`, and return the control followed by the lowest cost.

        It is called even for bad inputs, so that the noise advances alike on every backend.
        """
        raise NotImplementedError

    def run(self) -> int:
        """Compute one step into `control`, and return its status."""
        try:
            result = self.solve()
        except Exception as error:  # a control loop needs a command, whatever went wrong
            if self._logged_errors.is_new(type(error).__name__):
                log.error("The %s backend failed: %s", self.name, error)
            return self._fail(Status.BACKEND_ERROR)
        if not np.isfinite(self.inputs).all():
            return self._fail(Status.BAD_INPUT)
        if not np.isfinite(result).all():
            return self._fail(Status.NO_FINITE_COST)
        if np.count_nonzero(np.abs(self._state_and_reference) > self._max_magnitudes):
            return self._fail(Status.BAD_INPUT)
        self.control[:] = result[:-1]
        if self._has_memory:
            self.named_inputs.last_control[:] = self.control
        return Status.OK

    def _fail(self, status: Status) -> Status:
        """Set the safe control, within the current bounds, and pass the status on."""
        inputs = self.named_inputs
        safe = self._safe_control
        if self._has_memory:
            reach = self._max_rates * inputs.period
            # Unlike `clip`, these two pass over a limit that is NaN.
            safe = np.fmin(np.fmax(safe, inputs.last_control - reach), inputs.last_control + reach)
        self.control[:] = np.clip(safe, inputs.low, inputs.high)
        if self._has_memory:
            inputs.last_control[:] = self.control
        return status

    def predict(self, rows: np.ndarray, results: np.ndarray) -> None:
        """Evaluate the dynamics on the CPU: a few rows take less time than the trip to a GPU.

        `rows` is (count, len(inputs) + controls + 1), and `results` is (count, states + 1), as in
        `Backend.predict`.
        """
        self._cpu_model.predict(rows, results)

    def feature_reader(self) -> Callable[[], np.ndarray]:
        """Return a function that computes the features of the current `inputs`, on the CPU."""
        return self._cpu_model.feature_reader(self.inputs)
