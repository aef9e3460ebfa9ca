"""Collect what a bug report needs to know about this machine: its hardware and its versions."""

import os
import platform
import shlex
import subprocess
from contextlib import suppress
from importlib import import_module

from ..backends.gpu import device
from ..version import VERSION

COMMAND_TIMEOUT = 10  # s for a program that is asked for its version or its mode


def collect() -> dict[str, str]:
    """Return a description of each component that this machine has, by the component's name."""
    versions: dict[str, str | None] = {"step-mppi": VERSION}
    versions["python"] = platform.python_version()
    versions["system"] = platform.platform()
    versions["processor"] = processor()
    compiler = shlex.split(os.environ.get("CC") or "cc")
    versions["compiler"] = _first_output_line(*compiler, "--version")
    for name in ("numpy", "onnxruntime", "tensorrt", "cupy"):
        with suppress(ImportError, OSError):
            versions[name] = import_module(name).__version__
    with suppress(Exception):  # whatever part of CUDA is missing, the rest is still wanted
        gpu = device.describe_gpu()
        versions["gpu"] = f"{gpu['name']}, compute capability {gpu['compute_capability']}"
        cuda = device.import_library("cupy").cuda.runtime
        versions["cuda"] = f"runtime {cuda.runtimeGetVersion()}, driver {cuda.driverGetVersion()}"
    with suppress(OSError):
        versions["jetson"] = device.JETSON_RELEASE.read_text().split("\n")[0]
    versions["power mode"] = power_mode()
    return {name: version for name, version in versions.items() if version}


def processor() -> str:
    """Return the CPU's model name, or its architecture where the system gives no name."""
    with suppress(OSError), open("/proc/cpuinfo") as lines:
        for line in lines:
            if line.startswith("model name"):
                return line.partition(":")[2].strip()
    return platform.machine()


def power_mode() -> str | None:
    """Return a Jetson's power mode, which sets its clocks and so its latency, or else None."""
    return _first_output_line("nvpmodel", "-q")


def _first_output_line(*command: str) -> str | None:
    """Return the first line that the command prints, or None if it prints none or cannot run."""
    try:
        process = subprocess.run(
            command, capture_output=True, text=True, errors="replace", timeout=COMMAND_TIMEOUT
        )
    except (OSError, subprocess.TimeoutExpired):
        return None
    return process.stdout.strip().split("\n")[0] or None
