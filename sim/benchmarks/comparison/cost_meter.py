"""Measure a controller's closed-loop cost, by the problem's own cost function."""

import numpy as np

from runtime.backends.base import Backend
from runtime.model import Model


class CostMeter:
    """A backend that passes everything on to another, and records each step's inputs and control.

    It sits below the controller, so it works whichever driver or walker calls that.
    """

    def __init__(self, backend: Backend) -> None:
        self._backend = backend
        self.name = backend.name
        self.inputs = backend.inputs
        self.control = backend.control
        self.tables = backend.tables
        self.lookahead = backend.lookahead
        self._recorded_inputs: list[np.ndarray] = []
        self._recorded_controls: list[np.ndarray] = []

    def run(self) -> int:
        status = self._backend.run()
        self._recorded_inputs.append(self.inputs.copy())
        self._recorded_controls.append(self.control.copy())
        return status

    def predict(self, rows: np.ndarray, results: np.ndarray) -> None:
        self._backend.predict(rows, results)

    def reset(self) -> None:
        self._backend.reset()

    def close(self) -> None:
        self._backend.close()

    def take_mean_cost(self, model: Model, skipped_steps: int = 0) -> float:
        """Return the mean stage cost of the recorded steps, and forget them.

        The first `skipped_steps` are left out, unless that would leave none.
        """
        recorded = len(self._recorded_inputs)
        first = skipped_steps if skipped_steps < recorded else 0
        batch = model.batch(recorded - first)
        batch.inputs.packed[:] = self._recorded_inputs[first:]
        batch.control[:] = self._recorded_controls[first:]
        self._recorded_inputs.clear()
        self._recorded_controls.clear()
        # A new batch has a time step of 0, so this scores the plant's states and not predictions.
        batch.predict()
        return float(batch.cost.mean())
