"""The network as a TensorRT engine, and the rest of the step as one CuPy kernel."""

import logging
import time
from contextlib import suppress
from typing import Any

import numpy as np

from ...bundle import Bundle
from ...errors import BackendError
from .. import noise
from ..recorded_vectors import vectors
from . import device, engine
from .deadline import OnGpu

THREADS = 256
TICKETS = 1 << 23  # float32 holds these exactly
NOT_READY = 600  # cudaErrorNotReady
SPIN = 0.005  # s of polling without a pause, which a healthy step should end within
NAP = 2e-4  # s between polls after that
log = logging.getLogger(__name__)


class TensorRT(OnGpu):
    name = "tensorrt"

    def __init__(self, bundle: Bundle, seed: int, samples: int) -> None:
        super().__init__(bundle)
        self._trt = engine.tensorrt()
        self._cupy = device.library("cupy")
        self._window = self._ticket = 0
        self._graph: Any = None
        self._stream: Any = None
        try:
            with device.explained("starting the tensorrt backend"):
                device.device()
                # Before the engine, so that a missing NVRTC shows at once and not after its build.
                self._kernel = self._cupy.RawKernel(bundle.read("kernel.cu").decode(), "smp_step")
                self._kernel.compile()
                self._engine, self._runtime, _ = engine.load(bundle)
                self._set_up(bundle, seed, samples)
                self._capture(vectors(bundle)["inputs"][:2])
        except BaseException:
            self.close()
            raise

    def _set_up(self, bundle: Bundle, seed: int, samples: int) -> None:
        cuda = self._cupy.cuda

        # Not from CuPy's pools, which would keep the memory after `close`.
        def on_device(floats: int) -> Any:
            return cuda.MemoryPointer(cuda.Memory(4 * floats), 0)

        def pinned(floats: int) -> np.ndarray:
            memory = cuda.PinnedMemoryPointer(cuda.PinnedMemory(4 * floats), 0)
            return np.frombuffer(memory, np.float32, floats)

        self._stream = cuda.Stream(non_blocking=True)
        self._sent, self._received = pinned(len(self.inputs) + 2), pinned(len(self.control) + 2)
        table = noise.table(seed, samples, len(self.control))
        proposals = self._engine.get_tensor_shape("proposal")[1]
        sizes = len(self._sent), proposals, table.size, len(self._received)
        inputs, proposal, drawn, result = map(on_device, sizes)
        # CuPy checks no arguments, and would pass a Python int as 64 bits.
        counts = np.int32(samples), np.int32(table.shape[1])
        self._arguments: tuple[Any, ...] = (inputs, proposal, drawn, result, *counts)

        up = cuda.runtime.memcpyHostToDevice
        down = cuda.runtime.memcpyDeviceToHost
        stream = self._stream.ptr
        self._upload = inputs.ptr, self._sent.ctypes.data, self._sent.nbytes, up, stream
        self._download = self._received.ctypes.data, result.ptr, self._received.nbytes, down, stream
        self.begin()
        cuda.runtime.memcpyAsync(drawn.ptr, table.ctypes.data, table.nbytes, up, stream)
        self._wait(time.monotonic())

        self._context = self._engine.create_execution_context()
        if self._context is None:
            raise engine.failure(self._trt, "make an execution context")
        for name, memory in (("inputs", inputs), ("proposal", proposal)):
            if not self._context.set_tensor_address(name, memory.ptr):
                raise engine.failure(self._trt, f"bind the tensor {name!r}")

    def _enqueue(self) -> None:
        copy = self._cupy.cuda.runtime.memcpyAsync
        with self._stream:
            copy(*self._upload)
            if not self._context.execute_async_v3(self._stream.ptr):
                raise engine.failure(self._trt, "run the engine")
            self._kernel((1,), (THREADS,), self._arguments)
            copy(*self._download)

    def _results(self, rows: np.ndarray) -> np.ndarray:
        found = [self._step(inputs).copy() for inputs in rows]
        self.reset()
        return np.array(found)

    def _capture(self, rows: np.ndarray) -> None:
        """Direct runs come first: TensorRT ends its set-up in them, which no graph may hold."""
        direct = self._results(rows)
        if not np.isfinite(direct).all():
            raise BackendError("the GPU gave no finite control for a recorded input", broken=True)
        try:
            self._stream.begin_capture()
            try:
                self._enqueue()
            finally:
                self._graph = self._stream.end_capture()
            if not np.allclose(self._results(rows), direct, rtol=1e-5, atol=1e-6):
                raise RuntimeError("its replay differs from a direct run")
        except Exception as error:
            self._graph = None
            log.warning("Not using a CUDA graph, so each step launches more slowly: %s", error)
            # CUDA keeps a failed capture's error, and the next launch may report it as its own.
            with suppress(Exception):
                self._step(rows[0])
            self.reset()
            if not np.allclose(self._results(rows), direct, rtol=1e-5, atol=1e-6):
                raise BackendError("the GPU's results changed after that", broken=True) from error

    def _query(self) -> int:
        """CUDA's own code: `Stream.done` is False after a fault too, which would hide its cause."""
        return self._cupy.cuda.runtime.streamQuery(self._stream.ptr)

    def busy(self) -> bool:
        return self._query() == NOT_READY

    def _wait(self, started: float) -> None:
        while True:
            waited = time.monotonic() - started  # first, so that a pause here is not a stall
            if (code := self._query()) != NOT_READY:
                break
            if waited > self.deadline:
                raise self.late()
            if waited > SPIN:
                time.sleep(NAP)
        self.end()
        if code:
            raise self._cupy.cuda.runtime.CUDARuntimeError(code)

    def _step(self, inputs: np.ndarray) -> np.ndarray:
        started = time.monotonic()
        window = self._window
        self._window = (window + noise.STRIDE) % noise.WINDOWS
        self.begin()
        self._ticket = self._ticket % TICKETS + 1
        self._sent[:-2] = inputs
        self._sent[-2] = window
        self._sent[-1] = self._ticket
        if self._graph is None:
            self._enqueue()
        else:
            self._graph.launch(self._stream)
        self._wait(started)
        if self._received[-1] != self._ticket:
            raise RuntimeError("the GPU returned the result of an earlier step")
        return self._received[:-1]

    def solve(self) -> np.ndarray:
        return self._step(self.inputs)

    def reset(self) -> None:
        self._window = 0

    def free(self) -> None:
        # Each is freed before what it uses.
        names = "graph context engine runtime kernel arguments sent received stream"
        for name in names.split():
            setattr(self, f"_{name}", None)
