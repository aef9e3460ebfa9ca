"""The `onnxruntime` backend, which runs the whole step as one ONNX graph on the CPU."""

import numpy as np

from ...bundle import Bundle
from ..base import GuardedBackend
from ..noise import Noise
from .sessions import OnnxDynamics, cpu_session


class OnnxRuntime(GuardedBackend):
    """Runs the bundle's `step.onnx`: the policy, the samples, their costs and the weighted mean.

    It needs no compiler. The graph has no random numbers, so each step's noise is one of its
    inputs.
    """

    name = "onnxruntime"

    def __init__(self, bundle: Bundle, seed: int, samples: int) -> None:
        super().__init__(bundle)
        self._noise = Noise(seed, samples, len(self.control))
        # These are views, so each run sees the current inputs and noise.
        self._feed = {"inputs": self.inputs[None], "noise": self._noise.values}
        self._session = cpu_session(bundle.read("step.onnx"))
        self._dynamics = OnnxDynamics(bundle)

    def solve(self) -> np.ndarray:
        self._noise.draw()
        return self._session.run(None, self._feed)[0]

    def predict(self, rows: np.ndarray, results: np.ndarray) -> None:
        self._dynamics.predict(rows, results)

    def reset(self) -> None:
        self._noise.reset()

    def close(self) -> None:
        self._session = None
