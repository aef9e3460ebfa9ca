"""What a backend provides."""

import logging
from collections.abc import Callable
from functools import cached_property
from typing import Protocol, runtime_checkable

import numpy as np

from ..bundle import Bundle, default_inputs
from ..errors import BackendError
from ..packed_inputs import Inputs
from ..status import Status
from ..warn_once import Once
from .native.lookahead import Lookahead
from .native.table_inputs import Tables

OUTSIDE = 64  # added to a status: the features are unlike those of training
log = logging.getLogger(__name__)


class Backend(Protocol):
    """`run` reads the packed `inputs`, fills `control` and returns a status. It never raises."""

    name: str
    inputs: np.ndarray
    control: np.ndarray
    tables: Tables | None  # if they can be replaced
    lookahead: Lookahead | None  # if `run` looks ahead

    @property
    def run(self) -> Callable[[], int]: ...

    def predict(self, rows: np.ndarray, results: np.ndarray) -> None:
        """Rows of packed inputs, control and time step, to rows of next state and stage cost."""

    def reset(self) -> None: ...

    def close(self) -> None: ...


@runtime_checkable
class Watchable(Protocol):
    """A backend that runs the bundle's network, and can tell what that sees."""

    run_watched: Callable[[], int] | None  # `run` that adds OUTSIDE, if that costs it nothing

    def feature_reader(self) -> Callable[[], np.ndarray]:
        """A function that gives the features of `inputs`. Needs a bundle with `ranges`."""


class Guarded:
    """For backends whose step is not C: the checks that the generated C makes for itself."""

    name: str
    tables: Tables | None = None
    lookahead: Lookahead | None = None
    run_watched: Callable[[], int] | None = None

    def __init__(self, bundle: Bundle) -> None:
        self.inputs = default_inputs(bundle.manifest)
        self.named = Inputs(bundle.manifest, self.inputs)
        self._safe = np.array([entry["default"] for entry in bundle.manifest["controls"]])
        self.control = self._safe.astype(np.float32)
        self._once = Once(log)
        self._bundle = bundle

    @cached_property
    def _model(self) -> Backend:
        from . import first_available

        return first_available(self._bundle, ("native", "onnxruntime"), 0, 1)

    def predict(self, rows: np.ndarray, results: np.ndarray) -> None:
        """On the CPU: a few rows of dynamics take less time than the trip to a GPU."""
        self._model.predict(rows, results)

    def feature_reader(self) -> Callable[[], np.ndarray]:
        """On the CPU: by onnxruntime, which starts at once, or else by the bundle's C."""
        from .onnx.cpu import cpu_session

        try:
            session = cpu_session(self._bundle.read("features.onnx"))
        except BackendError:
            model = self._model
            assert isinstance(model, Watchable)
            read = model.feature_reader()
            inputs = self.inputs

            def features() -> np.ndarray:
                model.inputs[:] = inputs
                return read()

            return features
        feed = {"inputs": self.inputs[None]}
        return lambda: session.run(None, feed)[0]

    def solve(self) -> np.ndarray:
        """The control, then the lowest cost. Called at every step, so that the noise moves on."""
        raise NotImplementedError

    def run(self) -> int:
        try:
            result = self.solve()
        except Exception as error:  # a control loop needs a command, whatever went wrong
            if self._once.is_new(type(error).__name__):
                log.error("The %s backend failed: %s", self.name, error)
            status = Status.BACKEND_ERROR
        else:
            if not np.isfinite(self.inputs).all():
                status = Status.BAD_INPUT
            elif not np.isfinite(result).all():
                status = Status.NO_FINITE_COST
            else:
                self.control[:] = result[:-1]
                return Status.OK
        self.control[:] = np.clip(self._safe, self.named.low, self.named.high)
        return status
