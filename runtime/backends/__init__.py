"""The backends, which are the different ways to compute a bundle's step, and the choice of one.

`native` runs generated C, `onnxruntime` runs an ONNX graph on the CPU, and `tensorrt` and
`onnxruntime-cuda` run on an NVIDIA GPU. All give the same controls, to float32 tolerance. A backend
imports its third-party libraries only when it is created.
"""

import math
from collections.abc import Callable
from functools import partial

from ..bundle import Bundle
from ..errors import BackendError, unknown_name_error
from .base import Backend
from .fallback import first_available
from .gpu.deadline import STARTUP_DEADLINE, GpuBackend
from .gpu.onnx_cuda import OnnxRuntimeCuda
from .gpu.tensor_rt import TensorRT
from .native.lookahead import LookaheadSettings
from .native.single_step import Native
from .onnx.cpu import OnnxRuntime
from .recorded_vectors import RECORDED_SEED, largest_error, load_vectors

# Each class is constructed from a bundle, a seed and a number of samples.
_GPU_BACKENDS: dict[str, Callable[[Bundle, int, int], GpuBackend]] = {
    "tensorrt": TensorRT,
    "onnxruntime-cuda": OnnxRuntimeCuda,
}
_CPU_BACKENDS: dict[str, Callable[[Bundle, int, int], Backend]] = {
    "native": Native,
    "onnxruntime": OnnxRuntime,
}
NAMES = (*_GPU_BACKENDS, *_CPU_BACKENDS)

# A GPU backend is refused at load if its controls differ from torch's by more than this share of
# their range. The key is the precision of the bundle's target.
_MAX_GPU_ERROR = {"fp32": 1e-3, "tf32": 2e-2}


def create(
    bundle: Bundle, name: str, seed: int, samples: int, deadline: float = STARTUP_DEADLINE
) -> Backend:
    """Create the named backend for single steps, or raise `BackendError` if it cannot run here.

    Only the name "auto" falls back from one backend to another, and it logs why. `deadline` is the
    longest that a step waits for a GPU, in seconds.
    """
    if name in _CPU_BACKENDS:
        return _CPU_BACKENDS[name](bundle, seed, samples)
    if name in _GPU_BACKENDS:
        backend = _create_verified_gpu_backend(bundle, name, seed, samples)
        backend.deadline = deadline
        return backend
    if name != "auto":
        raise unknown_name_error("backend", name, ["auto", *NAMES])
    factories = {
        candidate: partial(create, bundle, candidate, seed, samples, deadline)
        for candidate in _order_of_preference(bundle)
    }
    return first_available(factories)


def create_lookahead(bundle: Bundle, name: str, seed: int, plan: LookaheadSettings) -> Backend:
    """Create a backend that scores its samples by rollouts. Only `native` can."""
    if name not in ("auto", *NAMES):
        raise unknown_name_error("backend", name, ["auto", *NAMES])
    if name not in ("auto", "native"):
        raise BackendError(
            f"the {name} backend has no lookahead, which runs on the CPU. Use native or auto"
        )
    return Native(bundle, seed, plan.samples, plan)


def _order_of_preference(bundle: Bundle) -> list[str]:
    """Return the names of the backends that "auto" tries, in order."""
    names = bundle.manifest["target"]["backends"]
    step_reads_table = any(table["in_step"] for table in bundle.manifest["tables"])
    if not step_reads_table:
        return names
    # Only the native backend can replace a table at run time.
    others = [name for name in names if name != "native"]
    return ["native", *others]


def _create_verified_gpu_backend(bundle: Bundle, name: str, seed: int, samples: int) -> GpuBackend:
    """Create a GPU backend, after checking that it reproduces the bundle's recorded controls.

    Export checked the CPU backends, but it could not try this machine's GPU and its libraries.
    """
    backend_class = _GPU_BACKENDS[name]
    recorded_samples = bundle.manifest["samples"]
    backend = backend_class(bundle, RECORDED_SEED, recorded_samples)
    error = largest_error(bundle, backend, load_vectors(bundle))
    is_accurate = error <= _MAX_GPU_ERROR[bundle.manifest["target"]["precision"]]
    is_as_requested = seed == RECORDED_SEED and samples == recorded_samples
    if is_accurate and is_as_requested:
        return backend

    backend.close()
    if math.isinf(error):
        raise BackendError(f"the {name} backend failed on a recorded input", broken=True)
    if not is_accurate:
        raise BackendError(
            f"the {name} backend's controls differ from torch's by {error:.1e} of their "
            "range. Use another backend, and report this with the output of runtime check",
            broken=True,
        )
    return backend_class(bundle, seed, samples)
