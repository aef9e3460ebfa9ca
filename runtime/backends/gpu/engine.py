"""Build, cache and load the TensorRT engine of a bundle's `policy.onnx`."""

import logging
import time
from collections import deque
from functools import cache as once
from pathlib import Path
from typing import Any

from ...bundle import Bundle
from ...errors import BackendError
from .. import cache
from . import device as gpu

WORKSPACE_BYTES = 1 << 28
log = logging.getLogger(__name__)


@once
def _logger(trt: Any) -> Any:
    """One for the process: TensorRT keeps the first that it is given. Its own prints to stdout."""

    class Logger(trt.ILogger):
        def __init__(self) -> None:
            trt.ILogger.__init__(self)
            self.errors: deque[str] = deque(maxlen=3)

        def log(self, severity: Any, message: str) -> None:
            if int(severity) <= int(trt.ILogger.Severity.ERROR):
                self.errors.append(message)
            grave = int(severity) <= int(trt.ILogger.Severity.WARNING)
            log.log(logging.WARNING if grave else logging.DEBUG, "TensorRT: %s", message)

    return Logger()


def failure(trt: Any, action: str) -> BackendError:
    """TensorRT reports a failure by returning None or False, and the cause to its logger."""
    errors = _logger(trt).errors
    said = "; ".join(errors) or "it gave no reason"
    errors.clear()
    return BackendError(f"TensorRT {trt.__version__} could not {action}: {said}", broken=True)


def build(trt: Any, model: bytes, precision: str) -> bytes:
    builder = trt.Builder(_logger(trt))
    network = builder.create_network(1 << int(trt.NetworkDefinitionCreationFlag.STRONGLY_TYPED))
    parser = trt.OnnxParser(network, _logger(trt))
    if not parser.parse(model):
        _logger(trt).errors.extend(str(parser.get_error(i)) for i in range(parser.num_errors))
        raise failure(trt, "read policy.onnx")
    config = builder.create_builder_config()
    config.set_memory_pool_limit(trt.MemoryPoolType.WORKSPACE, WORKSPACE_BYTES)
    config.max_aux_streams = 0
    if precision != "tf32":  # on by default, and it keeps only three decimal digits
        config.clear_flag(trt.BuilderFlag.TF32)
    plan = builder.build_serialized_network(network, config)
    if plan is None:
        raise failure(trt, "build the engine")
    return bytes(plan)


def tensorrt() -> Any:
    trt = gpu.library("tensorrt")
    if int(trt.__version__.split(".")[0]) < 10:
        raise BackendError(
            f"TensorRT {trt.__version__} is too old: 10 or newer is needed. On a Jetson, that is "
            "JetPack 6.1 or newer"
        )
    return trt


def mismatches(bundle: Bundle) -> list[str]:
    """How this machine differs from the bundle's target."""
    target = bundle.manifest["target"]
    found = {"tensorrt": tensorrt().__version__, **gpu.device()}
    return [
        f"{key} is {found[key]}, not {' or '.join(target[key]) or 'absent'}"
        for key in ("architecture", "compute_capability", "tensorrt")
        if not any(f"{found[key]}.".startswith(f"{wanted}.") for wanted in target[key])
    ]


def _cached(bundle: Bundle, rebuild: bool) -> Path:
    trt = tensorrt()
    device = gpu.device()
    precision = bundle.manifest["target"]["precision"]

    def built() -> bytes:
        log.warning("Building the TensorRT engine for %s. This can take minutes.", device["name"])
        started = time.monotonic()
        plan = build(trt, bundle.read("policy.onnx"), precision)
        log.warning("Built it in %.0f s. Later loads use the cache.", time.monotonic() - started)
        return plan

    flags = precision, WORKSPACE_BYTES
    key = [bundle.manifest["files"]["policy.onnx"], trt.__version__, device, flags]
    return cache.entry(key, ".engine", built, rebuild)


def load(bundle: Bundle, rebuild: bool = False) -> tuple[Any, Any, Path]:
    """The engine, the runtime that must outlive it, and its file. A refused one is rebuilt."""
    trt = tensorrt()
    path = _cached(bundle, rebuild)
    runtime = trt.Runtime(_logger(trt))
    plan = cache.read(path)
    engine = None if plan is None else runtime.deserialize_cuda_engine(plan)
    if engine is not None:
        return engine, runtime, path
    error = failure(trt, "load the engine")
    if rebuild:
        raise error
    log.warning("%s", error)
    return load(bundle, rebuild=True)
