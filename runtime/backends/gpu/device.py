"""Find the GPU and its libraries, or say how to get them on this platform."""

import platform
from collections.abc import Iterator
from contextlib import contextmanager
from importlib import import_module
from pathlib import Path
from typing import Any

from ...errors import BackendError, InputError

JETSON_RELEASE = Path("/etc/nv_tegra_release")
# On a Jetson, and on a desktop.
_CURES = {
    "tensorrt": (
        "sudo apt install python3-libnvinfer, and make the environment with "
        "python3 -m venv --system-site-packages (pip's tensorrt does not work on a Jetson)",
        "pip install tensorrt-cu12, or tensorrt-cu13 with CUDA 13",
    ),
    "cupy": (
        "pip install 'cupy-cuda12x<14' 'numpy<1.25' on JetPack 6, or 'cupy-cuda13x<14' 'numpy<2' "
        "on JetPack 7 (a newer NumPy breaks JetPack's SciPy)",
        "pip install 'cupy-cuda12x[ctk]', or 'cupy-cuda13x[ctk]' with CUDA 13",
    ),
    "onnxruntime-gpu": (
        "pip uninstall onnxruntime, then install NVIDIA's onnxruntime-gpu wheel for your JetPack",
        "pip uninstall onnxruntime, then pip install 'onnxruntime-gpu[cuda,cudnn]'",
    ),
}


def cure(package: str) -> str:
    return _CURES[package][0 if JETSON_RELEASE.exists() else 1]


def library(name: str) -> Any:
    try:
        return import_module(name)
    except (ImportError, OSError) as error:
        reason = " ".join(str(error).split())[:200]
        get = "sudo apt install nvidia-l4t-dla-compiler" if "libnvdla" in reason else cure(name)
        raise BackendError(f"{name} cannot be imported ({reason}). Get it: {get}") from None


def device() -> dict[str, str]:
    """The GPU that CUDA calls go to."""
    runtime = library("cupy").cuda.runtime
    try:
        found = runtime.getDeviceProperties(runtime.getDevice())
    except Exception as error:
        raise BackendError(
            f"CUDA finds no GPU ({error}). Check the driver, CUDA_VISIBLE_DEVICES, and that a "
            "container was started with --runtime nvidia"
        ) from None
    return {
        "name": found["name"].decode(errors="replace"),
        "compute_capability": f"{found['major']}.{found['minor']}",
        "multiprocessors": str(found["multiProcessorCount"]),  # every Orin has the same name
        "architecture": platform.machine(),
    }


@contextmanager
def explained(action: str) -> Iterator[None]:
    """The libraries raise types of their own, and `auto` must be able to move on from any."""
    try:
        yield
    except (BackendError, InputError):
        raise
    except Exception as error:
        message = f"{action} failed: {type(error).__name__}: {str(error).strip()[:600]}"
        raise BackendError(message, broken=True) from error
