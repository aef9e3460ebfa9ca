"""Find the GPU and its libraries, or say how to get them on this platform."""

import platform
from collections.abc import Iterator
from contextlib import contextmanager
from importlib import import_module
from pathlib import Path
from typing import Any, NamedTuple

from ...errors import BackendError, InputError

JETSON_RELEASE = Path("/etc/nv_tegra_release")  # a file that only a Jetson has
MAX_IMPORT_MESSAGE_LENGTH = 200  # characters that are quoted from a failed import's message
MAX_ERROR_MESSAGE_LENGTH = 600  # characters that are quoted from any other error of a library


class _InstallAdvice(NamedTuple):
    jetson: str
    desktop: str


_INSTALL_ADVICE = {
    "tensorrt": _InstallAdvice(
        jetson="sudo apt install python3-libnvinfer, and make the environment with "
        "python3 -m venv --system-site-packages (pip's tensorrt does not work on a Jetson)",
        desktop="pip install tensorrt-cu12, or tensorrt-cu13 with CUDA 13",
    ),
    "cupy": _InstallAdvice(
        jetson="pip install 'cupy-cuda12x<14' 'numpy<1.25' on JetPack 6, or 'cupy-cuda13x<14' "
        "'numpy<2' on JetPack 7 (a newer NumPy breaks JetPack's SciPy)",
        desktop="pip install 'cupy-cuda12x[ctk]', or 'cupy-cuda13x[ctk]' with CUDA 13",
    ),
    "onnxruntime-gpu": _InstallAdvice(
        jetson="pip uninstall onnxruntime, then install NVIDIA's onnxruntime-gpu wheel for your "
        "JetPack",
        desktop="pip uninstall onnxruntime, then pip install 'onnxruntime-gpu[cuda,cudnn]'",
    ),
}


def install_advice(package: str) -> str:
    """Say how to install "tensorrt", "cupy" or "onnxruntime-gpu" on this kind of machine."""
    advice = _INSTALL_ADVICE[package]
    return advice.jetson if JETSON_RELEASE.exists() else advice.desktop


def import_library(name: str) -> Any:
    """Return the module "tensorrt" or "cupy", or raise a `BackendError` that says how to get it."""
    try:
        return import_module(name)
    except (ImportError, OSError) as error:
        reason = " ".join(str(error).split())[:MAX_IMPORT_MESSAGE_LENGTH]
        if "libnvdla" in reason:  # TensorRT is installed, but a library that it links to is not
            advice = "sudo apt install nvidia-l4t-dla-compiler"
        else:
            advice = install_advice(name)
        raise BackendError(f"{name} cannot be imported ({reason}). Get it: {advice}") from None


def describe_gpu() -> dict[str, str]:
    """Describe the GPU that CUDA's calls go to, or raise `BackendError` if there is none."""
    runtime = import_library("cupy").cuda.runtime
    try:
        properties = runtime.getDeviceProperties(runtime.getDevice())
    except Exception as error:
        raise BackendError(
            f"CUDA finds no GPU ({error}). Check the driver, CUDA_VISIBLE_DEVICES, and that a "
            "container was started with --runtime nvidia"
        ) from None
    return {
        "name": properties["name"].decode(errors="replace"),
        "compute_capability": f"{properties['major']}.{properties['minor']}",
        # This tells the models of Orin apart, which all have the same name.
        "multiprocessors": str(properties["multiProcessorCount"]),
        "architecture": platform.machine(),
    }


@contextmanager
def as_backend_error(action: str) -> Iterator[None]:
    """Turn any error of a GPU library into a `BackendError` that says which `action` failed.

    The libraries raise types of their own, and the backend "auto" must be able to move on to
    another backend after any of them.
    """
    try:
        yield
    except (BackendError, InputError):
        raise
    except Exception as error:
        reason = str(error).strip()[:MAX_ERROR_MESSAGE_LENGTH]
        message = f"{action} failed: {type(error).__name__}: {reason}"
        raise BackendError(message, broken=True) from error
