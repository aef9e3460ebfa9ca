"""A backend that records its steps, so that the problem's own cost can judge them."""

import numpy as np

from runtime.backends.base import Backend
from runtime.model import Model


class Metered:
    def __init__(self, backend: Backend) -> None:
        self._backend = backend
        self.name = backend.name
        self.inputs = backend.inputs
        self.control = backend.control
        self.tables = backend.tables
        self.lookahead = backend.lookahead
        self._steps: list[tuple[np.ndarray, np.ndarray]] = []

    def run(self) -> int:
        status = self._backend.run()
        self._steps.append((self.inputs.copy(), self.control.copy()))
        return status

    def predict(self, rows: np.ndarray, results: np.ndarray) -> None:
        self._backend.predict(rows, results)

    def reset(self) -> None:
        self._backend.reset()

    def close(self) -> None:
        self._backend.close()

    def cost(self, model: Model, skipped: int = 0) -> float:
        """The mean stage cost of the plant's states since the last call: a time step of 0."""
        steps = self._steps[skipped:] or self._steps
        self._steps = []
        batch = model.batch(len(steps))
        batch.inputs.packed[:], batch.control[:] = zip(*steps, strict=True)
        batch.predict()
        return float(batch.cost.mean())
