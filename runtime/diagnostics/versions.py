"""What a bug report needs to know about this machine."""

import os
import platform
import shlex
import subprocess
from contextlib import suppress
from importlib import import_module, metadata

from ..backends.gpu import device


def _first_line(*command: str) -> str | None:
    try:
        done = subprocess.run(command, capture_output=True, text=True, errors="replace", timeout=10)
    except (OSError, subprocess.TimeoutExpired):
        return None
    return done.stdout.strip().split("\n")[0] or None


def processor() -> str:
    with suppress(OSError), open("/proc/cpuinfo") as lines:
        for line in lines:
            if line.startswith("model name"):
                return line.partition(":")[2].strip()
    return platform.machine()


def power_mode() -> str | None:
    """A Jetson's, which sets its clocks and so its latency."""
    return _first_line("nvpmodel", "-q")


def collect() -> dict[str, str]:
    found = {"step-mppi": None, "python": platform.python_version(), "system": platform.platform()}
    with suppress(metadata.PackageNotFoundError):
        found["step-mppi"] = metadata.version("step-mppi")
    found["processor"] = processor()
    found["compiler"] = _first_line(*shlex.split(os.environ.get("CC") or "cc"), "--version")
    for name in ("numpy", "onnxruntime", "tensorrt", "cupy"):
        with suppress(ImportError, OSError):
            found[name] = import_module(name).__version__
    with suppress(Exception):  # whatever of CUDA is missing, the rest is still wanted
        found["gpu"] = "{name}, compute capability {compute_capability}".format(**device.device())
        runtime = device.library("cupy").cuda.runtime
        found["cuda"] = (
            f"runtime {runtime.runtimeGetVersion()}, driver {runtime.driverGetVersion()}"
        )
    with suppress(OSError):
        found["jetson"] = device.JETSON_RELEASE.read_text().split("\n")[0]
    found["power mode"] = power_mode()
    return {name: version for name, version in found.items() if version}
