"""The whole step as `step.onnx` on onnxruntime. It needs no compiler."""

from functools import cached_property
from typing import Any

import numpy as np

from ...bundle import Bundle
from ...errors import BackendError
from ..base import Guarded
from ..noise import Noise


def library(cure: str = "pip install onnxruntime") -> Any:
    try:
        import onnxruntime
    except ImportError as error:
        raise BackendError(f"onnxruntime cannot be imported ({error}). Get it: {cure}") from None
    return onnxruntime


def session_options() -> Any:
    options = library().SessionOptions()
    # These graphs are too small to share out, and spinning workers would take the robot's cores.
    options.intra_op_num_threads = options.inter_op_num_threads = 1
    options.log_severity_level = 3
    return options


def cpu_session(model: bytes) -> Any:
    return library().InferenceSession(model, session_options(), ["CPUExecutionProvider"])


class OnnxRuntime(Guarded):
    name = "onnxruntime"

    def __init__(self, bundle: Bundle, seed: int, samples: int) -> None:
        super().__init__(bundle)
        self._noise = Noise(seed, samples, len(self.control))
        self._feed = {"inputs": self.inputs[None], "noise": self._noise.values}
        self._session = cpu_session(bundle.read("step.onnx"))
        self._dynamics_model = bundle.read("dynamics.onnx")

    @cached_property
    def _dynamics(self) -> Any:
        return cpu_session(self._dynamics_model)

    def solve(self) -> np.ndarray:
        self._noise.draw()
        return self._session.run(None, self._feed)[0]

    def predict(self, rows: np.ndarray, results: np.ndarray) -> None:
        results[:] = self._dynamics.run(None, {"rows": rows})[0]

    def reset(self) -> None:
        self._noise.window = 0

    def close(self) -> None:
        self._session = None
