"""A stand-in for CuPy. Device memory is host memory, and work waits until its stream is queried."""

import ctypes
import hashlib
import os
import subprocess
import tempfile
import weakref
from collections import Counter
from pathlib import Path
from types import ModuleType, SimpleNamespace

import numpy as np


class CudaError(RuntimeError):
    pass


def compile_for_cpu(source, name):
    header = Path(__file__).with_name("cuda_on_cpu.h")
    key = hashlib.sha256(source.encode() + header.read_bytes()).hexdigest()[:16]
    library = Path(os.environ["STEP_MPPI_CACHE"]).parent / f"kernel-{key}.so"
    if not library.exists():
        with tempfile.TemporaryDirectory(dir=library.parent) as folder:
            Path(folder, "kernel.cu").write_text(source)
            flags = [
                "-std=c++17",
                "-O1",
                "-shared",
                "-fPIC",
                "-U_FORTIFY_SOURCE",
                "-fcf-protection=none",
            ]
            command = ["g++", *flags, f"-DKERNEL={name}", "-I", folder, "-x", "c++", header]
            subprocess.run([*command, "-o", f"{folder}/kernel.so"], check=True)
            Path(folder, "kernel.so").replace(library)
    return ctypes.CDLL(str(library))


class Device:
    """The state of one GPU. A test can read its counts, and break it."""

    def __init__(self):
        self.counts = Counter()
        self.blocks = {}
        self.streams = {}
        self.current = self.capturing = self.fault = None
        self.name = b"Stand-in"
        self.backwards = False
        self.present = True
        self.capture = "works"  # or "raises", or "empty"
        self.change_source = self.change_arguments = lambda same: same
        self.signature = []
        self.stalled = False
        self.slow_polls = 0

    def allocate(self, owner, size, kind):
        if self.capturing is not None:
            raise CudaError("operation not permitted when stream is capturing")
        owner.array = np.full(size + 512, 0xFF, np.uint8)  # NaN until it is written
        owner.ptr = owner.array.ctypes.data + -owner.array.ctypes.data % 256
        owner.size = size
        self.blocks[owner.ptr] = size, kind
        self.counts["allocations"] += 1
        weakref.finalize(owner, self.free, owner.ptr)

    def free(self, address):
        if self.stalled:
            self.counts["frees that would hang"] += 1
        del self.blocks[address]

    def query(self, handle):
        """As cudaStreamQuery, which CuPy hands on: a code, and no exception."""
        if self.capturing is not None or self.fault:
            return 700 if self.fault else 900
        if self.streams[handle] and (self.stalled or self.slow_polls):
            self.slow_polls = max(self.slow_polls - 1, 0)
            return 600
        while self.streams[handle]:
            kind, work = self.streams[handle].pop(0)
            self.counts[kind] += 1
            work()
        return 0

    def kind(self, address, size):
        for start, (length, kind) in list(self.blocks.items()):
            if start <= address < start + length:
                assert address + size <= start + length, "past the end of an allocation"
                return kind
        return "pageable"

    def enqueue(self, handle, kind, work):
        assert handle in self.streams, "work on the default stream, or on one that is gone"
        if self.fault:
            raise CudaError(self.fault)
        if self.capturing is None:
            self.counts["launches"] += 1
        (self.streams[handle] if self.capturing is None else self.capturing).append((kind, work))

    def copy(self, destination, source, size, kind, stream):
        assert all(type(value) is int for value in (destination, source, size, kind, stream))
        on_device, on_host = {1: (destination, source), 2: (source, destination)}[kind]
        assert self.kind(on_device, size) == "device"
        if self.kind(on_host, size) != "pinned":
            assert self.capturing is None, "a copy of pageable memory in a graph"
            self.counts["pageable copies"] += 1
        label = "copies in" if kind == 1 else "copies out"
        self.enqueue(stream, label, lambda: ctypes.memmove(destination, source, size))


def _stream_class(device):
    class Graph:
        def __init__(self, work):
            self.work = work

        def launch(self, stream=None):
            device.enqueue((stream or device.current).ptr, "graphs", lambda: None)
            device.streams[(stream or device.current).ptr].extend(self.work)

    class Stream:
        def __init__(self, null=False, ptds=False, non_blocking=False):
            self.ptr = id(self)
            self.non_blocking = non_blocking
            device.streams[self.ptr] = []
            weakref.finalize(self, device.streams.pop, self.ptr)

        def __enter__(self):
            self.previous = device.current
            device.current = self

        def __exit__(self, *_):
            device.current = self.previous

        def begin_capture(self, mode=None):
            assert self.non_blocking and not device.streams[self.ptr]
            device.capturing = []

        def end_capture(self):
            work = device.capturing
            device.capturing = None
            if device.capture == "raises":
                raise CudaError("operation failed due to a previous error during capture")
            return Graph(work if device.capture == "works" else [])

    return Stream


def _kernel_class(device, pointer_class):
    def marshal(value):
        """As CuPy does: a Python float is a double, and a Python int is 64 bits."""
        if isinstance(value, pointer_class):
            assert device.kind(value.ptr, 1) == "device"
            return np.uint64(value.ptr)
        assert isinstance(value, int | float | np.generic), f"unsupported type {type(value)}"
        return np.array(value)[()]

    class RawKernel:
        def __init__(self, code, name, options=()):
            assert type(code) is str and not options
            self.code = code
            self.name = name
            self.library = None

        def compile(self, log_stream=None):
            self.library = compile_for_cpu(device.change_source(self.code), self.name)

        def __call__(self, grid, block, args, *, shared_mem=0):
            assert self.library, "compiling at the first step would be slow, and break a capture"
            assert grid == (1,) and type(block) is tuple and block[0] % 32 == 0
            values = [marshal(value) for value in device.change_arguments(args)]
            device.signature = [value.dtype for value in values]
            cells = [ctypes.create_string_buffer(value.tobytes(), 16) for value in values]

            def work():
                addresses = (ctypes.c_void_p * len(cells))(*map(ctypes.addressof, cells))
                if not self.library.launch(block[0], int(device.backwards), addresses):
                    raise CudaError("threads diverged at a barrier")

            device.enqueue(device.current and device.current.ptr, "kernels", work)

    return RawKernel


def module(device):
    class Memory:
        kind = "device"

        def __init__(self, size):
            device.allocate(self, size, self.kind)

    class PinnedMemory(Memory):
        kind = "pinned"

    class MemoryPointer:
        def __init__(self, mem, offset):
            assert type(mem) is Memory
            self.mem = mem
            self.ptr = mem.ptr + offset

    def pinned_pointer(mem, offset):
        assert type(mem) is PinnedMemory
        buffer = (ctypes.c_byte * (mem.size - offset)).from_address(mem.ptr + offset)
        buffer.mem = mem
        return buffer

    def current_device():
        if not device.present:
            raise CudaError("cudaErrorNoDevice: no CUDA-capable device is detected")
        return 0

    cupy = ModuleType("cupy")
    cupy.__version__ = "13.6.0"
    cupy.RawKernel = _kernel_class(device, MemoryPointer)
    cupy.cuda = SimpleNamespace(
        Memory=Memory,
        MemoryPointer=MemoryPointer,
        PinnedMemory=PinnedMemory,
        PinnedMemoryPointer=pinned_pointer,
        Stream=_stream_class(device),
        runtime=SimpleNamespace(
            memcpyAsync=device.copy,
            streamQuery=device.query,
            CUDARuntimeError=CudaError,
            memcpyHostToDevice=1,
            memcpyDeviceToHost=2,
            getDevice=current_device,
            getDeviceProperties=lambda index: {
                "name": device.name,
                "major": 8,
                "minor": 7,
                "multiProcessorCount": 8,
            },
            runtimeGetVersion=lambda: 12060,
            driverGetVersion=lambda: 12060,
        ),
    )
    return cupy
