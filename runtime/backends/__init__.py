"""The ways to run a step. All but `native` are imported only when asked for."""

import logging
import math
from collections.abc import Callable, Sequence
from functools import partial
from importlib import import_module

from ..bundle import Bundle
from ..errors import BackendError, unknown
from .base import Backend
from .gpu.deadline import STARTING, OnGpu
from .native.lookahead import Plan
from .native.single_step import Native
from .recorded_vectors import largest_error, vectors

_CLASSES = {
    "tensorrt": ("gpu.tensor_rt", "TensorRT"),
    "onnxruntime-cuda": ("gpu.onnx_cuda", "OnnxRuntimeCuda"),
    "native": ("native.single_step", "Native"),
    "onnxruntime": ("onnx.cpu", "OnnxRuntime"),
}
_ON_GPU = ("tensorrt", "onnxruntime-cuda")
_GROSS_ERROR = {"fp32": 1e-3, "tf32": 2e-2}
NAMES = tuple(_CLASSES)
log = logging.getLogger(__name__)


def _proved(bundle: Bundle, make: Callable[[int, int], OnGpu], seed: int, samples: int) -> OnGpu:
    """Export proved the CPU backends, but could not try this machine's GPU libraries."""
    recorded_with = 0, bundle.manifest["samples"]
    backend = make(*recorded_with)
    error = largest_error(bundle, backend, vectors(bundle))
    right = error <= _GROSS_ERROR[bundle.manifest["target"]["precision"]]
    if right and (seed, samples) == recorded_with:
        return backend
    backend.close()
    if math.isinf(error):
        raise BackendError(f"the {backend.name} backend failed on a recorded input", broken=True)
    if not right:
        raise BackendError(
            f"the {backend.name} backend's controls differ from torch's by {error:.1e} of their "
            "range. Use another backend, and report this with the output of runtime check",
            broken=True,
        )
    return make(seed, samples)


def create(
    bundle: Bundle, name: str, seed: int, samples: int, deadline: float = STARTING
) -> Backend:
    """The named backend or an error. Only "auto" moves on to another, and it says why."""
    if name in _CLASSES:
        module, kind = _CLASSES[name]
        make = partial(getattr(import_module(f".{module}", __name__), kind), bundle)
        if name not in _ON_GPU:
            return make(seed, samples)
        backend = _proved(bundle, make, seed, samples)
        backend.deadline = deadline
        return backend
    if name != "auto":
        raise unknown("backend", name, ["auto", *NAMES])
    names = bundle.manifest["target"]["backends"]
    if any(table["in_step"] for table in bundle.manifest["tables"]):
        names = dict.fromkeys(["native", *names])  # the one that can replace a table
    return first_available(bundle, list(names), seed, samples, deadline)


def looking_ahead(bundle: Bundle, name: str, seed: int, plan: Plan) -> Backend:
    if name not in ("auto", *NAMES):
        raise unknown("backend", name, ["auto", *NAMES])
    if name not in ("auto", "native"):
        raise BackendError(
            f"the {name} backend has no lookahead, which runs on the CPU. Use native or auto"
        )
    return Native(bundle, seed, plan.samples, plan)


def first_available(
    bundle: Bundle, names: Sequence[str], seed: int, samples: int, deadline: float = STARTING
) -> Backend:
    reasons = []
    for candidate in names:
        try:
            backend = create(bundle, candidate, seed, samples, deadline)
        except BackendError as error:
            reasons.append(f"{candidate}: {error}")
        else:
            for reason in reasons:
                log.warning("Using %s. Skipped %s", candidate, reason)
            return backend
    raise BackendError("no backend can run here.\n  " + "\n  ".join(reasons))
