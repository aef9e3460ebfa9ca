"""The `tensorrt` backend: the network as a TensorRT engine, and the rest as one CUDA kernel.

A step is four operations on one CUDA stream, which are replayed as a CUDA graph where possible:

1. Copy the packed inputs to the GPU, followed by the noise window's start and a ticket.
2. Run the engine, which gives the policy's proposal: the mean and covariance of the samples.
3. Run the bundle's kernel.cu, which samples, scores the samples and takes their weighted mean.
4. Copy the control back, followed by the lowest cost and the ticket.

The ticket is a number that changes at every step. The kernel returns it unchanged, which proves
that a result belongs to this step and is not left over from an earlier one.
"""

import logging
import time
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from ...bundle import Bundle
from ...errors import BackendError
from .. import noise
from ..recorded_vectors import load_vectors
from . import device, engine
from .deadline import GpuBackend

THREADS = 256  # in the kernel's one block. Export writes the same number into kernel.cu
MAX_TICKET = 1 << 23  # tickets count from 1 to this and start again. float32 holds each exactly
CUDA_NOT_READY = 600  # cudaErrorNotReady: the stream still has work to do
SPIN_TIME = 0.005  # s of polling without a pause, within which a healthy step should end
POLL_INTERVAL = 2e-4  # s of sleep between polls after that
FLOAT_BYTES = 4

# At load, the graph must reproduce direct runs on this many recorded inputs, to these tolerances.
GRAPH_CHECK_INPUTS = 2
GRAPH_RELATIVE_TOLERANCE = 1e-5
GRAPH_ABSOLUTE_TOLERANCE = 1e-6

log = logging.getLogger(__name__)


class _AsyncCopy(NamedTuple):
    """The arguments of CUDA's `memcpyAsync`, in order."""

    destination: int  # an address
    source: int  # an address
    size: int  # bytes
    direction: int
    stream: int


class _KernelArguments(NamedTuple):
    """The parameters of `smp_step` in kernel.cu, in order. The first four are GPU memory."""

    inputs: Any
    proposal: Any
    noise_table: Any
    result: Any
    # CuPy checks no arguments, and would pass a Python int as 64 bits.
    samples: np.int32
    table_length: np.int32


class TensorRT(GpuBackend):
    """Runs a step with TensorRT and CuPy, and waits for it by polling until the deadline."""

    name = "tensorrt"

    def __init__(self, bundle: Bundle, seed: int, samples: int) -> None:
        super().__init__(bundle)
        self._trt = engine.import_tensorrt()
        self._cupy = device.import_library("cupy")
        self._noise_window = 0
        self._ticket = 0

        # The GPU's resources, which `free` drops again.
        self._stream: Any = None
        self._host_inputs: Any = None
        self._host_result: Any = None
        self._kernel_arguments: Any = None
        self._kernel: Any = None
        self._runtime: Any = None
        self._engine: Any = None
        self._context: Any = None
        self._graph: Any = None
        try:
            with device.as_backend_error("starting the tensorrt backend"):
                self._start(bundle, seed, samples)
        except BaseException:
            self.close()
            raise

    def solve(self) -> np.ndarray:
        return self._step(self.inputs)

    def is_busy(self) -> bool:
        return self._query_stream() == CUDA_NOT_READY

    def reset(self) -> None:
        self._noise_window = 0

    def free(self) -> None:
        # Each is dropped before the things that it uses.
        self._graph = None
        self._context = None
        self._engine = None
        self._runtime = None
        self._kernel = None
        self._kernel_arguments = None
        self._host_inputs = None
        self._host_result = None
        self._stream = None

    def _start(self, bundle: Bundle, seed: int, samples: int) -> None:
        device.describe_gpu()  # raises a clear error if there is no GPU
        # The kernel comes first, so that a missing NVRTC shows at once and not after a long build.
        self._kernel = self._cupy.RawKernel(bundle.read("kernel.cu").decode(), "smp_step")
        self._kernel.compile()
        self._engine, self._runtime, _ = engine.load(bundle)
        self._stream = self._cupy.cuda.Stream(non_blocking=True)

        noise_table = noise.table(seed, samples, len(self.control))
        self._allocate(noise_table, samples)
        self._upload_noise(noise_table)
        self._create_context()
        self._set_up_graph(load_vectors(bundle)["inputs"][:GRAPH_CHECK_INPUTS])

    def _allocate(self, noise_table: np.ndarray, samples: int) -> None:
        """Allocate the buffers on the host and the GPU, and prepare the copies between them."""
        self._host_inputs = self._allocate_pinned(len(self.inputs) + 2)  # and window, ticket
        self._host_result = self._allocate_pinned(len(self.control) + 2)  # and lowest cost, ticket
        proposal_size = self._engine.get_tensor_shape("proposal")[1]
        arguments = _KernelArguments(
            inputs=self._allocate_on_gpu(len(self._host_inputs)),
            proposal=self._allocate_on_gpu(proposal_size),
            noise_table=self._allocate_on_gpu(noise_table.size),
            result=self._allocate_on_gpu(len(self._host_result)),
            samples=np.int32(samples),
            table_length=np.int32(noise_table.shape[1]),
        )
        self._kernel_arguments = arguments
        self._copy_inputs = self._copy_to_gpu(self._host_inputs, arguments.inputs)
        self._copy_result = _AsyncCopy(
            destination=self._host_result.ctypes.data,
            source=arguments.result.ptr,
            size=self._host_result.nbytes,
            direction=self._cupy.cuda.runtime.memcpyDeviceToHost,
            stream=self._stream.ptr,
        )

    def _allocate_on_gpu(self, floats: int) -> Any:
        """Allocate GPU memory outside CuPy's pool, which would keep it after `close`."""
        cuda = self._cupy.cuda
        return cuda.MemoryPointer(cuda.Memory(FLOAT_BYTES * floats), 0)

    def _allocate_pinned(self, floats: int) -> np.ndarray:
        """Allocate page-locked host memory, as asynchronous copies need, outside CuPy's pool."""
        cuda = self._cupy.cuda
        memory = cuda.PinnedMemoryPointer(cuda.PinnedMemory(FLOAT_BYTES * floats), 0)
        return np.frombuffer(memory, np.float32, floats)

    def _copy_to_gpu(self, array: np.ndarray, memory: Any) -> _AsyncCopy:
        """Describe a copy of the whole array into the GPU's memory."""
        return _AsyncCopy(
            destination=memory.ptr,
            source=array.ctypes.data,
            size=array.nbytes,
            direction=self._cupy.cuda.runtime.memcpyHostToDevice,
            stream=self._stream.ptr,
        )

    def _upload_noise(self, noise_table: np.ndarray) -> None:
        copy = self._copy_to_gpu(noise_table, self._kernel_arguments.noise_table)
        self.begin_work()
        self._cupy.cuda.runtime.memcpyAsync(*copy)
        self._wait(time.monotonic())

    def _create_context(self) -> None:
        """Create the engine's execution context, with the kernel's buffers as its tensors."""
        self._context = self._engine.create_execution_context()
        if self._context is None:
            raise engine.failure(self._trt, "make an execution context")
        buffers = self._kernel_arguments
        tensors = {"inputs": buffers.inputs, "proposal": buffers.proposal}
        for name, memory in tensors.items():
            if not self._context.set_tensor_address(name, memory.ptr):
                raise engine.failure(self._trt, f"bind the tensor {name!r}")

    def _set_up_graph(self, test_inputs: np.ndarray) -> None:
        """Capture a step as a CUDA graph. If that fails, go on launching each operation directly.

        Direct runs come first: TensorRT finishes its set-up in them, and no graph may hold that.
        """
        direct_results = self._run_and_reset(test_inputs)
        if not np.isfinite(direct_results).all():
            raise BackendError("the GPU gave no finite control for a recorded input", broken=True)
        try:
            self._capture_graph()
            if not self._reproduces(test_inputs, direct_results):
                raise RuntimeError("its replay differs from a direct run")
        except Exception as error:
            self._graph = None
            log.warning("Not using a CUDA graph, so each step launches more slowly: %s", error)
            # CUDA keeps a failed capture's error, and the next launch may report it as its own.
            with suppress(Exception):
                self._step(test_inputs[0])
            self.reset()
            if not self._reproduces(test_inputs, direct_results):
                raise BackendError("the GPU's results changed after that", broken=True) from error

    def _capture_graph(self) -> None:
        self._stream.begin_capture()
        try:
            self._enqueue_step()
        finally:
            self._graph = self._stream.end_capture()

    def _run_and_reset(self, test_inputs: np.ndarray) -> np.ndarray:
        """Return the result of a step for each row of packed inputs, and restart the noise."""
        results = [self._step(inputs).copy() for inputs in test_inputs]
        self.reset()
        return np.array(results)

    def _reproduces(self, test_inputs: np.ndarray, expected: np.ndarray) -> bool:
        results = self._run_and_reset(test_inputs)
        return np.allclose(
            results, expected, rtol=GRAPH_RELATIVE_TOLERANCE, atol=GRAPH_ABSOLUTE_TOLERANCE
        )

    def _step(self, inputs: np.ndarray) -> np.ndarray:
        """Run one step, and return a view of the control followed by the lowest cost."""
        started = time.monotonic()
        window = self._noise_window
        self._noise_window = noise.next_window(window)  # it advances even during a stall
        self.begin_work()
        self._ticket = self._ticket % MAX_TICKET + 1
        self._host_inputs[:-2] = inputs
        self._host_inputs[-2] = window
        self._host_inputs[-1] = self._ticket
        if self._graph is None:
            self._enqueue_step()
        else:
            self._graph.launch(self._stream)
        self._wait(started)
        if self._host_result[-1] != self._ticket:
            raise RuntimeError("the GPU returned the result of an earlier step")
        return self._host_result[:-1]

    def _enqueue_step(self) -> None:
        """Put the step's four operations on the stream, without waiting for them."""
        copy = self._cupy.cuda.runtime.memcpyAsync
        with self._stream:
            copy(*self._copy_inputs)
            if not self._context.execute_async_v3(self._stream.ptr):
                raise engine.failure(self._trt, "run the engine")
            # CuPy takes the arguments only as a plain tuple.
            self._kernel((1,), (THREADS,), tuple(self._kernel_arguments))
            copy(*self._copy_result)

    def _query_stream(self) -> int:
        """Return CUDA's code for the stream: 0 when done, `CUDA_NOT_READY`, or that of a fault.

        CuPy's `Stream.done` is False after a fault too, which would make it look like a stall.
        """
        return self._cupy.cuda.runtime.streamQuery(self._stream.ptr)

    def _wait(self, started: float) -> None:
        """Poll until the stream is done. The deadline counts from the monotonic time `started`."""
        while True:
            # The clock is read before the query, so that a pause of this thread between the two
            # is not taken for a stall of the GPU.
            waited = time.monotonic() - started
            code = self._query_stream()
            if code != CUDA_NOT_READY:
                break
            if waited > self.deadline:
                raise self.deadline_error()
            if waited > SPIN_TIME:
                time.sleep(POLL_INTERVAL)
        self.end_work()
        if code:
            raise self._cupy.cuda.runtime.CUDARuntimeError(code)
