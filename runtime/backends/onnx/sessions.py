"""Open a bundle's ONNX graphs with onnxruntime, which is an optional dependency."""

from functools import cached_property
from typing import Any

import numpy as np

from ...bundle import Bundle
from ...errors import BackendError

_LOG_ERRORS_ONLY = 3  # onnxruntime's severity level


def import_onnxruntime(install_advice: str = "pip install onnxruntime") -> Any:
    """Return the onnxruntime module, or raise a `BackendError` that says how to install it."""
    try:
        import onnxruntime
    except ImportError as error:
        raise BackendError(
            f"onnxruntime cannot be imported ({error}). Get it: {install_advice}"
        ) from None
    return onnxruntime


def session_options() -> Any:
    """Return the options of a quiet session that uses one thread."""
    options = import_onnxruntime().SessionOptions()
    # These graphs are too small to share out, and spinning workers would take the robot's cores.
    options.intra_op_num_threads = 1
    options.inter_op_num_threads = 1
    options.log_severity_level = _LOG_ERRORS_ONLY
    return options


def cpu_session(model: bytes) -> Any:
    """Return an inference session that runs the serialised ONNX model on one CPU thread."""
    onnxruntime = import_onnxruntime()
    return onnxruntime.InferenceSession(model, session_options(), ["CPUExecutionProvider"])


class OnnxDynamics:
    """The bundle's `dynamics.onnx`. Its session is opened at the first prediction."""

    def __init__(self, bundle: Bundle) -> None:
        import_onnxruntime()  # raises now if it is missing, and not at the first prediction
        self._model = bundle.read("dynamics.onnx")

    @cached_property
    def _session(self) -> Any:
        return cpu_session(self._model)

    def predict(self, rows: np.ndarray, results: np.ndarray) -> None:
        """Map rows of packed inputs, control and time step to rows of next state and stage cost."""
        results[:] = self._session.run(None, {"rows": rows})[0]
