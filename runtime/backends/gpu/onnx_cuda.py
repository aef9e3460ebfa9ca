"""The whole step as `step.onnx` on onnxruntime's CUDA provider."""

import sys
from contextlib import redirect_stdout
from functools import partial
from typing import Any

import numpy as np

from ...bundle import Bundle
from ...errors import BackendError
from ..noise import Noise
from ..onnx.cpu import library, session_options
from . import device
from .deadline import OnGpu
from .worker import Worker

PROVIDER = "CUDAExecutionProvider"
WARMING_RUNS = 2  # the first runs allocate, and are slow


def _session(onnxruntime: Any, bundle: Bundle) -> Any:
    if PROVIDER not in onnxruntime.get_available_providers():
        raise BackendError(
            f"this onnxruntime has no CUDA. Get it: {device.cure('onnxruntime-gpu')}"
        )
    if hasattr(onnxruntime, "preload_dlls"):  # finds CUDA and cuDNN in pip's wheels
        with redirect_stdout(sys.stderr):
            onnxruntime.preload_dlls()
    options = {"use_tf32": str(int(bundle.manifest["target"]["precision"] == "tf32"))}
    # Without enable_fallback=0 it moves to the CPU after any error, and says so on stdout.
    session = onnxruntime.InferenceSession(
        bundle.read("step.onnx"), session_options(), [(PROVIDER, options)], enable_fallback=0
    )
    session.disable_fallback()
    if PROVIDER not in session.get_providers():
        raise BackendError(
            "onnxruntime could not start CUDA. It needs a GPU, and the CUDA and cuDNN versions "
            "that its wheel was built for"
        )
    return session


class OnnxRuntimeCuda(OnGpu):
    """onnxruntime's calls block, so a thread makes them.

    It uses plain `run`, which lets go of the interpreter's lock for the copies too. I/O binding's
    `synchronize_outputs` waits for the GPU while it holds that lock, and would stop every thread.
    """

    name = "onnxruntime-cuda"

    def __init__(self, bundle: Bundle, seed: int, samples: int) -> None:
        super().__init__(bundle)
        self._worker = Worker()
        self._session: Any = None
        self._noise = Noise(seed, samples, len(self.control))
        self._feed = {"inputs": self.inputs[None].copy(), "noise": self._noise.values.copy()}
        try:
            onnxruntime = library(device.cure("onnxruntime-gpu"))
            with device.explained("starting the onnxruntime-cuda backend"):
                self._session = _session(onnxruntime, bundle)
                for _ in range(WARMING_RUNS):
                    self.solve()
                self.reset()
        except BaseException:
            self.close()
            raise

    def busy(self) -> bool:
        return self._worker.busy()

    def solve(self) -> np.ndarray:
        drawn = self._noise.draw()
        self.begin()
        self._feed["inputs"][0] = self.inputs
        self._feed["noise"][:] = drawn
        try:
            result = self._worker.call(partial(self._session.run, None, self._feed), self.deadline)
        except TimeoutError:
            raise self.late() from None
        self.end()
        return result[0]

    def reset(self) -> None:
        self._noise.window = 0

    def free(self) -> None:
        self._worker.stop()
        self._session = None
