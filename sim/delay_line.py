"""The controls that have been sent to a simulated plant, and are still on their way."""

import math

import numpy as np

DELAY_DECIMALS = 9  # of a step: in floating point, 0.3 / 0.1 is not a whole number of steps


class DelayLine:
    """Delays each control by a number of steps that need not be whole.

    A plant is integrated in `substeps` equal parts of a step. A part in which one control takes
    over from another gets their mean, weighted by how long each acts.
    """

    def __init__(self, idle_control: np.ndarray, steps: float, substeps: int = 1) -> None:
        """`idle_control` acts until the first control arrives."""
        steps = round(steps, DELAY_DECIMALS)
        ages = np.arange(math.ceil(steps) + 1)
        arrivals = steps - ages  # in steps from the start of the present one
        edges = np.linspace(0, 1, substeps + 1)[:, None]
        overlaps = np.minimum(edges[1:], arrivals + 1) - np.maximum(edges[:-1], arrivals)
        self._weights = substeps * overlaps.clip(min=0)  # (substeps, ages)
        self._idle_control = idle_control
        self._sent = np.empty((len(ages), len(idle_control)))  # the newest first
        self.reset()

    def reset(self) -> None:
        """Drop the controls that are on their way."""
        self._sent[:] = self._idle_control

    def push(self, control: np.ndarray) -> np.ndarray:
        """Send a control, and return the (substeps, controls) that act during this step."""
        self._sent[1:] = self._sent[:-1]
        self._sent[0] = control
        return (self._weights @ self._sent).astype(np.float32)
