"""Build, cache and load the TensorRT engine of a bundle's `policy.onnx`.

An engine is the network compiled for one GPU and one version of TensorRT, so it is built on the
machine that runs it. TensorRT is an optional dependency, and `trt` is its module wherever it is an
argument.
"""

import functools
import logging
import time
from collections import deque
from pathlib import Path
from typing import Any, NamedTuple

from ...bundle import Bundle
from ...errors import BackendError
from .. import cache
from . import device

WORKSPACE_BYTES = 1 << 28  # 256 MB: the most scratch memory that the engine's layers may use
MIN_MAJOR_VERSION = 10  # the oldest TensorRT that is supported
MAX_QUOTED_ERRORS = 3  # TensorRT's latest messages, which a failure gives as its cause

log = logging.getLogger(__name__)


class LoadedEngine(NamedTuple):
    """An engine that is ready to run."""

    engine: Any  # a trt.ICudaEngine
    runtime: Any  # the trt.Runtime that loaded it, and that must outlive it
    path: Path  # its file in the cache


def import_tensorrt() -> Any:
    """Return the tensorrt module, or raise `BackendError` if it is missing or too old."""
    trt = device.import_library("tensorrt")
    major_version = int(trt.__version__.split(".")[0])
    if major_version < MIN_MAJOR_VERSION:
        raise BackendError(
            f"TensorRT {trt.__version__} is too old: {MIN_MAJOR_VERSION} or newer is needed. On a "
            "Jetson, that is JetPack 6.1 or newer"
        )
    return trt


def load(bundle: Bundle, rebuild: bool = False) -> LoadedEngine:
    """Load the bundle's engine from the cache, building it first if it is not there.

    If TensorRT refuses the cached engine, it is built once more. `rebuild` builds it in any case.
    """
    trt = import_tensorrt()
    path = _cached_engine_path(bundle, rebuild)
    runtime = trt.Runtime(_logger(trt))
    serialized = cache.read(path)
    if serialized is not None:
        engine = runtime.deserialize_cuda_engine(serialized)
        if engine is not None:
            return LoadedEngine(engine, runtime, path)
    error = failure(trt, "load the engine")
    if rebuild:
        raise error
    log.warning("%s", error)
    return load(bundle, rebuild=True)


def build(trt: Any, model: bytes, precision: str) -> bytes:
    """Build a serialised engine from a serialised ONNX model. `precision` is "fp32" or "tf32"."""
    logger = _logger(trt)
    builder = trt.Builder(logger)
    network = builder.create_network(1 << int(trt.NetworkDefinitionCreationFlag.STRONGLY_TYPED))
    parser = trt.OnnxParser(network, logger)
    if not parser.parse(model):
        for index in range(parser.num_errors):
            logger.errors.append(str(parser.get_error(index)))
        raise failure(trt, "read policy.onnx")

    config = builder.create_builder_config()
    config.set_memory_pool_limit(trt.MemoryPoolType.WORKSPACE, WORKSPACE_BYTES)
    config.max_aux_streams = 0
    if precision != "tf32":  # TF32 is on by default, and it keeps only three decimal digits
        config.clear_flag(trt.BuilderFlag.TF32)
    serialized = builder.build_serialized_network(network, config)
    if serialized is None:
        raise failure(trt, "build the engine")
    return bytes(serialized)


def mismatches(bundle: Bundle) -> list[str]:
    """Return a phrase for each way in which this machine differs from the bundle's target."""
    target = bundle.manifest["target"]
    machine = {"tensorrt": import_tensorrt().__version__, **device.describe_gpu()}
    phrases = []
    for key in ("architecture", "compute_capability", "tensorrt"):
        actual = machine[key]
        accepted = target[key]
        # With the dots added, the version 10.3.0 matches "10" and "10.3", but 10.30 is not "10.3".
        matches = any(f"{actual}.".startswith(f"{value}.") for value in accepted)
        if not matches:
            phrases.append(f"{key} is {actual}, not {' or '.join(accepted) or 'absent'}")
    return phrases


def failure(trt: Any, action: str) -> BackendError:
    """Return the error for an `action` that failed, with the cause that TensorRT logged.

    TensorRT does not raise. It returns None or False, and tells only its logger why.
    """
    errors = _logger(trt).errors
    cause = "; ".join(errors) or "it gave no reason"
    errors.clear()
    return BackendError(f"TensorRT {trt.__version__} could not {action}: {cause}", broken=True)


def _cached_engine_path(bundle: Bundle, rebuild: bool) -> Path:
    """Return the cache's file for this network, TensorRT version, GPU and precision."""
    trt = import_tensorrt()
    gpu = device.describe_gpu()
    precision = bundle.manifest["target"]["precision"]

    def build_and_log() -> bytes:
        log.warning("Building the TensorRT engine for %s. This can take minutes.", gpu["name"])
        started = time.monotonic()
        serialized = build(trt, bundle.read("policy.onnx"), precision)
        log.warning("Built it in %.0f s. Later loads use the cache.", time.monotonic() - started)
        return serialized

    model_hash = bundle.manifest["files"]["policy.onnx"]
    key = [model_hash, trt.__version__, gpu, [precision, WORKSPACE_BYTES]]
    return cache.entry(key, ".engine", build_and_log, rebuild)


@functools.cache
def _logger(trt: Any) -> Any:
    """Return the process's one TensorRT logger, which forwards to `logging` and keeps the errors.

    There is only one because TensorRT keeps the first that it is given. Its own logger is not used,
    since that prints to stdout.
    """

    class Logger(trt.ILogger):
        def __init__(self) -> None:
            trt.ILogger.__init__(self)
            self.errors: deque[str] = deque(maxlen=MAX_QUOTED_ERRORS)

        def log(self, severity: Any, message: str) -> None:
            # In TensorRT a lower number is more severe.
            if int(severity) <= int(trt.ILogger.Severity.ERROR):
                self.errors.append(message)
            is_serious = int(severity) <= int(trt.ILogger.Severity.WARNING)
            log.log(logging.WARNING if is_serious else logging.DEBUG, "TensorRT: %s", message)

    return Logger()
