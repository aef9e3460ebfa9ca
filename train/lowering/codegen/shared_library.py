"""Compile C source into a shared library for this machine, and load it."""

import ctypes
import os
import platform
import shlex
import subprocess
import tempfile


def compile_library(source: str) -> ctypes.CDLL:
    """Compile C source for this machine, and load it.

    Raises:
        OSError: There is no C compiler. The environment variable CC names it.
        subprocess.CalledProcessError: The compiler failed.
    """
    compiler = shlex.split(os.environ.get("CC", "cc"))
    tuning = ["-march=native"] if platform.machine() == "x86_64" else []
    with tempfile.TemporaryDirectory() as folder:
        library = f"{folder}/kernel.so"
        command = [*compiler, "-O2", *tuning, "-shared", "-fPIC", "-o", library, "-x", "c", "-"]
        subprocess.run(command, input=source, text=True, capture_output=True, check=True)
        return ctypes.CDLL(library)
