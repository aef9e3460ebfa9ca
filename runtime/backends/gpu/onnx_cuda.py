"""The `onnxruntime-cuda` backend, which runs the whole step as one ONNX graph on the GPU."""

import sys
from contextlib import redirect_stdout
from functools import partial
from typing import Any

import numpy as np

from ...bundle import Bundle
from ...errors import BackendError
from ..noise import Noise
from ..onnx.sessions import import_onnxruntime, session_options
from . import device
from .deadline import GpuBackend
from .worker import Worker

PROVIDER = "CUDAExecutionProvider"
WARM_UP_RUNS = 2  # at load, since the first runs allocate memory and are slow


class OnnxRuntimeCuda(GpuBackend):
    """Runs the bundle's `step.onnx` with onnxruntime's CUDA provider.

    onnxruntime's calls block, so a worker thread makes them, and a step can stop waiting for it at
    the deadline. The worker uses the session's plain `run`, which releases Python's global
    interpreter lock for the copies too. I/O binding would not do: its `synchronize_outputs` holds
    that lock while it waits for the GPU, so a stall would stop every thread.
    """

    name = "onnxruntime-cuda"

    def __init__(self, bundle: Bundle, seed: int, samples: int) -> None:
        super().__init__(bundle)
        self._worker = Worker()
        self._session: Any = None
        self._noise = Noise(seed, samples, len(self.control))
        # These are copies, because a stalled run may read them while the caller writes new inputs.
        self._feed = {"inputs": self.inputs[None].copy(), "noise": self._noise.values.copy()}
        try:
            onnxruntime = import_onnxruntime(device.install_advice("onnxruntime-gpu"))
            with device.as_backend_error("starting the onnxruntime-cuda backend"):
                self._session = _cuda_session(onnxruntime, bundle)
                for _ in range(WARM_UP_RUNS):
                    self.solve()
                self.reset()
        except BaseException:
            self.close()
            raise

    def solve(self) -> np.ndarray:
        noise = self._noise.draw()  # first, so that the noise advances even during a stall
        self.begin_work()
        self._feed["inputs"][0] = self.inputs
        self._feed["noise"][:] = noise
        try:
            outputs = self._worker.call(partial(self._session.run, None, self._feed), self.deadline)
        except TimeoutError:
            raise self.deadline_error() from None
        self.end_work()
        return outputs[0]

    def is_busy(self) -> bool:
        return self._worker.is_busy()

    def reset(self) -> None:
        self._noise.reset()

    def free(self) -> None:
        self._worker.stop()
        self._session = None


def _cuda_session(onnxruntime: Any, bundle: Bundle) -> Any:
    """Open `step.onnx` on the GPU, or raise `BackendError`. It never falls back to the CPU."""
    if PROVIDER not in onnxruntime.get_available_providers():
        advice = device.install_advice("onnxruntime-gpu")
        raise BackendError(f"this onnxruntime has no CUDA. Get it: {advice}")
    if hasattr(onnxruntime, "preload_dlls"):  # finds CUDA and cuDNN in pip's wheels
        with redirect_stdout(sys.stderr):
            onnxruntime.preload_dlls()

    uses_tf32 = bundle.manifest["target"]["precision"] == "tf32"
    providers = [(PROVIDER, {"use_tf32": "1" if uses_tf32 else "0"})]
    # Without enable_fallback=0 it moves to the CPU after any error, and says so on stdout.
    session = onnxruntime.InferenceSession(
        bundle.read("step.onnx"), session_options(), providers, enable_fallback=0
    )
    session.disable_fallback()
    if PROVIDER not in session.get_providers():
        raise BackendError(
            "onnxruntime could not start CUDA. It needs a GPU, and the CUDA and cuDNN versions "
            "that its wheel was built for"
        )
    return session
