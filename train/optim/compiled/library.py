"""Call the compiled rollout.c: its structs, its memory, and the threads that share a job."""

import ctypes
import enum
import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor

import torch
from torch import Tensor

from ...lowering.codegen.shared_library import compile_library

# A batch is split into at most this many parts, each with a gradient of its own. The number must
# not depend on the cores, or the sum's rounding would.
MAX_PARTS = 32


class Pass(enum.IntFlag):
    FORWARD = 1
    BACKWARD = 2
    WEIGHTS_GRADIENT = 4


class Function(enum.IntEnum):
    """The generated functions that `Library.evaluate` can call."""

    FEATURES = 0
    FEATURES_GRADIENT = 1
    ADVANCE = 2
    ADVANCE_GRADIENT = 3


class Array(ctypes.Structure):
    """rollout.c's view of a float32 tensor."""

    _fields_ = [
        ("data", ctypes.c_void_p),
        ("episode_stride", ctypes.c_long),
        ("step_stride", ctypes.c_long),
    ]


_JOB_COUNTS = "passes episodes steps first_step end_step tape_steps parts next_part"
_JOB_POINTERS = "weights gradients tapes"
_JOB_ARRAYS = (
    "start constants draws references episode_data noise states costs penalties "
    "by_state by_reference"
)


class Job(ctypes.Structure):
    """The work of one call. rollout.c explains the fields."""

    _fields_ = [
        *((name, ctypes.c_long) for name in _JOB_COUNTS.split()),
        *((name, ctypes.c_void_p) for name in _JOB_POINTERS.split()),
        *((name, Array) for name in _JOB_ARRAYS.split()),
    ]

    def __init__(self, **counts: int) -> None:
        super().__init__(**counts)
        self.tensors: dict[str, Tensor] = {}  # held for as long as the C may use them

    def attach(self, name: str, tensor: Tensor) -> None:
        """Point an array at a tensor of (episodes, steps, entries), or of (episodes, entries)."""
        if tensor.dim() == 2:
            # Expanding to more than one step gives the steps the stride 0, so all read the same.
            tensor = tensor[:, None].expand(-1, 2, -1)
        if tensor.dtype != torch.float32 or tensor.stride(2) != 1:
            tensor = tensor.float().contiguous()
        if tensor.numel() == 0:
            tensor = torch.zeros(1).expand(2, 2, 1)  # an empty tensor has no address
        self.tensors[name] = tensor
        setattr(self, name, Array(tensor.data_ptr(), tensor.stride(0), tensor.stride(1)))


def _allocate(size: int) -> Tensor:
    """Return `size` zeroed bytes. Torch aligns them to 64 bytes, as the widest vector needs."""
    return torch.zeros(size, dtype=torch.uint8)


class _ThreadMemory:
    """One thread's scratch space, and the tape that it uses for one group after another."""

    def __init__(self, scratch_bytes: int) -> None:
        self.scratch = _allocate(scratch_bytes)
        self.tape = _allocate(0)


class Library:
    """A compiled rollout, and one thread for each core that this process may use."""

    def __init__(self, source: str) -> None:
        self._library = compile_library(source)
        self._library.tape_bytes.restype = ctypes.c_long
        self._library.scratch_bytes.restype = ctypes.c_long
        self._library.run.argtypes = [ctypes.c_void_p] * 3
        threads = min(len(os.sched_getaffinity(0)), MAX_PARTS)
        self._memories = [_ThreadMemory(self._library.scratch_bytes()) for _ in range(threads)]
        self._helpers = ThreadPoolExecutor(max(threads - 1, 1))
        self._shared_tapes = _allocate(0)

    def _tape_bytes(self, job: Job) -> int:
        return self._library.tape_bytes(ctypes.c_long(job.tape_steps))

    def keep_tapes(self, job: Job, groups: int) -> None:
        """Give each group a tape of its own, so that the job can be run a step at a time."""
        size = groups * self._tape_bytes(job)
        if len(self._shared_tapes) < size:
            self._shared_tapes = _allocate(size)
        job.tapes = self._shared_tapes.data_ptr()

    def _work(self, job: Job, memory: _ThreadMemory) -> None:
        if not job.tapes and len(memory.tape) < self._tape_bytes(job):
            memory.tape = _allocate(self._tape_bytes(job))
        self._library.run(ctypes.byref(job), memory.scratch.data_ptr(), memory.tape.data_ptr())

    def run_step(self, job: Job, passes: Pass, step: int) -> None:
        """Run one step on this thread alone, since waking the others would take as long."""
        job.passes = passes
        job.first_step = step
        job.end_step = step + 1
        job.next_part = 0
        self._work(job, self._memories[0])

    def run(self, job: Job, passes: Pass, meanwhile: Callable[[], None] | None = None) -> None:
        """Run all the steps on all the cores. This thread joins in after calling `meanwhile`."""
        job.passes = passes
        job.first_step = 0
        job.end_step = job.steps
        job.next_part = 0
        own, *others = self._memories[: job.parts]
        futures = [self._helpers.submit(self._work, job, memory) for memory in others]
        try:
            if meanwhile:
                meanwhile()
            self._work(job, own)
        finally:
            for future in futures:
                future.result()

    def evaluate(self, function: Function, arguments: Sequence[Tensor], width: int) -> Tensor:
        """Call a generated function on its four (rows, entries) arguments, giving (rows, width).

        The rows must be a multiple of the group's size.
        """
        lanes = self._library.lanes()
        rows = len(arguments[0])
        vectors = rows // lanes
        arrays = []
        for values in (*arguments, torch.zeros(rows, width)):
            in_lanes = values.detach().reshape(vectors, lanes, values.shape[1]).transpose(1, 2)
            arrays.append(in_lanes.clone(memory_format=torch.contiguous_format))
        self._library.evaluate(
            ctypes.c_long(function),
            ctypes.c_long(vectors),
            (ctypes.c_void_p * len(arrays))(*(array.data_ptr() for array in arrays)),
            (ctypes.c_long * len(arrays))(*(array.shape[1] for array in arrays)),
            ctypes.c_void_p(self._memories[0].scratch.data_ptr()),
        )
        return arrays[-1].transpose(1, 2).reshape(rows, width)
