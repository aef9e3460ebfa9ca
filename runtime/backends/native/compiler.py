"""Compile generated C for this machine's CPU, cache the library and load it."""

import ctypes
import os
import platform
import shlex
import shutil
import subprocess
import tempfile
from collections.abc import Mapping
from pathlib import Path

from ...errors import BackendError
from .. import cache

MAX_MESSAGE_LENGTH = 600  # characters of the compiler's output that an error quotes
# The lines of /proc/cpuinfo that give the model and its instruction sets, on x86 and on ARM.
_CPU_INFO_KEYS = ("model name", "flags", "Features", "CPU part")


def load_library(files: Mapping[str, bytes]) -> ctypes.PyDLL:
    """Load the shared library of these sources and headers, which are given by file name.

    They are compiled only if the cache has no library for them on this CPU. Calls into a `PyDLL`
    keep Python's global interpreter lock. That is wanted: a call takes microseconds, and winning
    the lock back from another thread can take milliseconds.
    """
    command = _compiler_command()
    texts = [content.decode() for content in files.values()]
    key = [command, _cpu_identity(), platform.libc_ver(), texts]
    path = cache.entry(key, ".so", lambda: _compile(command, files))
    try:
        return ctypes.PyDLL(str(path))
    except OSError as error:
        raise BackendError(
            f"cannot load compiled code ({error}). Set STEP_MPPI_CACHE to a folder that may "
            "hold programs"
        ) from None


def _compiler_command() -> list[str]:
    """Return the compiler, which $CC can name, and its flags, to which $STEP_MPPI_CFLAGS adds."""
    compiler = os.environ.get("CC", "").strip() or "cc"
    command = [*shlex.split(compiler), "-O2"]
    machine = platform.machine()
    if machine in ("x86_64", "i686"):
        command.append("-march=native")
    elif machine.startswith(("arm", "aarch")):
        command.append("-mcpu=native")
    command += ["-ffp-contract=fast", "-shared", "-fPIC"]
    command += shlex.split(os.environ.get("STEP_MPPI_CFLAGS", ""))
    return command


def _cpu_identity() -> list[str]:
    """Describe the CPU, so that a cache on a shared or cloned disk never serves another's code."""
    try:
        lines = Path("/proc/cpuinfo").read_text().splitlines()
    except OSError:
        return [platform.machine(), platform.node()]
    return sorted({line for line in lines if line.startswith(_CPU_INFO_KEYS)})


def _compile(command: list[str], files: Mapping[str, bytes]) -> bytes:
    """Run the compiler in a temporary folder, and return the content of the shared library."""
    compiler = command[0]
    if not shutil.which(compiler):
        raise BackendError(
            f"the native backend needs a C compiler, and {compiler!r} was not found. Install one "
            "(sudo apt install gcc), set CC, or use the onnxruntime backend"
        )
    with tempfile.TemporaryDirectory() as folder:
        for name, content in files.items():
            Path(folder, name).write_bytes(content)
        sources = [str(Path(folder, name)) for name in files if name.endswith(".c")]
        library = Path(folder, "library.so")
        process = subprocess.run(
            [*command, *sources, "-lm", "-o", library],
            capture_output=True,
            text=True,
            errors="replace",
        )
        if process.returncode or not library.exists():
            message = process.stderr.strip()[:MAX_MESSAGE_LENGTH] or "nothing"
            raise BackendError(
                f"the C compiler {compiler!r} failed. Set CC to GCC 9 or Clang 12 or newer, or "
                f"use the onnxruntime backend. It said: {message}",
                broken=True,
            )
        return library.read_bytes()
