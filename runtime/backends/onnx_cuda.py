"""The whole step as `step.onnx` on onnxruntime's CUDA provider."""

import sys
from contextlib import redirect_stdout
from typing import Any

import numpy as np

from ..bundle import Bundle
from ..errors import BackendError
from . import gpu
from .base import Guarded
from .noise import Noise
from .onnx_runtime import library, session_options

PROVIDER = "CUDAExecutionProvider"


def _session(onnxruntime: Any, bundle: Bundle) -> Any:
    if PROVIDER not in onnxruntime.get_available_providers():
        raise BackendError(f"this onnxruntime has no CUDA. Get it: {gpu.cure('onnxruntime-gpu')}")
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


class OnnxRuntimeCuda(Guarded):
    name = "onnxruntime-cuda"

    def __init__(self, bundle: Bundle, seed: int, samples: int) -> None:
        super().__init__(bundle)
        onnxruntime = library(gpu.cure("onnxruntime-gpu"))
        self._noise = Noise(seed, samples, len(self.control))
        self._feed = {"inputs": self.inputs[None], "noise": self._noise.values}
        with gpu.explained("starting the onnxruntime-cuda backend"):
            self._session = _session(onnxruntime, bundle)
            self._binding = self._session.io_binding()
            arrays = {**self._feed, "result": np.zeros(len(self.control) + 1, np.float32)}
            copied = onnxruntime.OrtValue.ortvalue_from_numpy
            self._on_device = {name: copied(array, "cuda", 0) for name, array in arrays.items()}
            for name in self._feed:
                self._binding.bind_ortvalue_input(name, self._on_device[name])
            self._binding.bind_ortvalue_output("result", self._on_device["result"])
            self.solve()  # the first run allocates, and is slow
            self.reset()

    def solve(self) -> np.ndarray:
        self._noise.draw()
        for name, array in self._feed.items():
            self._on_device[name].update_inplace(array)
        self._binding.synchronize_inputs()
        self._session.run_with_iobinding(self._binding)
        self._binding.synchronize_outputs()
        return self._on_device["result"].numpy()

    def reset(self) -> None:
        self._noise.window = 0

    def close(self) -> None:
        self._binding = self._session = None
        self._on_device.clear()
