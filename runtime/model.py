"""A bundle's dynamics and cost, for the code that works beside a controller."""

import numpy as np

from .backends.base import Backend
from .bundle import Bundle
from .errors import BackendError
from .packed_inputs import Inputs


class Model:
    """The system that a controller steps, with the inputs and tuning that it has now."""

    def __init__(self, bundle: Bundle, backend: Backend) -> None:
        self.bundle = bundle
        self.inputs = Inputs(bundle.manifest, backend.inputs)
        self.tables = backend.tables
        self.lookahead = backend.lookahead
        self._backend: Backend | None = backend

    def parameter_index(self, name: str) -> int:
        return self.bundle.names("parameters").index(name)

    def batch(self, count: int) -> "Batch":
        return Batch(self, count)

    def predict(self, rows: np.ndarray, results: np.ndarray) -> None:
        """As `Backend.predict`. A `Batch` names the columns."""
        if self._backend is None:
            raise BackendError("this controller is closed")
        self._backend.predict(rows, results)

    def detach(self) -> None:
        """Let go of the backend's memory. The inputs can still be read."""
        self.inputs = Inputs(self.bundle.manifest, self.inputs.packed.copy())
        self._backend = self.tables = self.lookahead = None


class Batch:
    """Rows to predict from: fill `inputs`, `control` and `dt`, and `predict` fills the rest.

    The rows start with the model's tuning, and zeros. Using a batch again allocates nothing.
    """

    def __init__(self, model: Model, count: int) -> None:
        self._model = model
        size = len(model.inputs.packed)
        self.rows = np.zeros((count, size + len(model.inputs.low) + 1), np.float32)
        self.inputs = Inputs(model.bundle.manifest, self.rows[:, :size])
        self.control, self.dt = self.rows[:, size:-1], self.rows[:, -1]
        self._results = np.zeros((count, len(model.inputs.state) + 1), np.float32)
        self.next_state = self._results[:, :-1]
        self.cost = self._results[:, -1]
        self.inputs.tuning[:] = model.inputs.tuning

    def predict(self) -> None:
        if self.rows.size:
            self._model.predict(self.rows, self._results)
