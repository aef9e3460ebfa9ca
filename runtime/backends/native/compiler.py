"""Compile generated C for this machine's CPU, once."""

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


def _cpu() -> list[str]:
    """A cache on a shared or cloned disk must not hand one CPU's code to another."""
    try:
        lines = Path("/proc/cpuinfo").read_text().splitlines()
    except OSError:
        return [platform.machine(), platform.node()]
    wanted = ("model name", "flags", "Features", "CPU part")
    return sorted({line for line in lines if line.startswith(wanted)})


def _compile(command: list[str], files: Mapping[str, bytes]) -> bytes:
    if not shutil.which(command[0]):
        raise BackendError(
            f"the native backend needs a C compiler, and {command[0]!r} was not found. Install one "
            "(sudo apt install gcc), set CC, or use the onnxruntime backend"
        )
    with tempfile.TemporaryDirectory() as folder:
        for name, text in files.items():
            Path(folder, name).write_bytes(text)
        sources = [str(Path(folder, name)) for name in files if name.endswith(".c")]
        library = Path(folder, "library.so")
        done = subprocess.run(
            [*command, *sources, "-lm", "-o", library],
            capture_output=True,
            text=True,
            errors="replace",
        )
        if done.returncode or not library.exists():
            raise BackendError(
                f"the C compiler {command[0]!r} failed. Set CC to GCC 9 or Clang 12 or newer, or "
                f"use the onnxruntime backend. It said: {done.stderr.strip()[:600] or 'nothing'}",
                broken=True,
            )
        return library.read_bytes()


def load_library(files: Mapping[str, bytes]) -> ctypes.PyDLL:
    """Calls keep the GIL: they take microseconds, and winning it back can take milliseconds."""
    machine = platform.machine()
    tuning = ["-march=native"] * (machine in ("x86_64", "i686"))
    tuning += ["-mcpu=native"] * machine.startswith(("arm", "aarch"))
    command = shlex.split(os.environ.get("CC", "").strip() or "cc")
    command += ["-O2", *tuning, "-ffp-contract=fast", "-shared", "-fPIC"]
    command += shlex.split(os.environ.get("STEP_MPPI_CFLAGS", ""))
    key = [command, _cpu(), platform.libc_ver(), [text.decode() for text in files.values()]]
    path = cache.entry(key, ".so", lambda: _compile(command, files))
    try:
        return ctypes.PyDLL(str(path))
    except OSError as error:
        raise BackendError(
            f"cannot load compiled code ({error}). Set STEP_MPPI_CACHE to a folder that may "
            "hold programs"
        ) from None
