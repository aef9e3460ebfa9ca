"""`python -m runtime build`: fill this machine's cache now, so that the first load is quick."""

import argparse
from contextlib import suppress
from typing import Any

from ..backends.gpu import device, engine
from ..backends.native.compiler import load_library
from ..bundle import Bundle
from ..controller import Controller
from ..errors import BackendError
from ..feedback.native import load_filter
from ..feedback.timed_filter import FILTER_SOURCE
from . import CommandOutput

HELP = "build the TensorRT engine or the native library for this machine"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--backend", action="append", choices=["tensorrt", "native"])
    parser.add_argument("--force", action="store_true", help="build the engine again")


def run(bundle: Bundle, arguments: argparse.Namespace) -> CommandOutput:
    """Build the named backends. The default is TensorRT if the target lists it, or else native."""
    targets_tensorrt = "tensorrt" in bundle.manifest["target"]["backends"]
    default = "tensorrt" if targets_tensorrt else "native"
    names = arguments.backend or [default]

    report: dict[str, Any] = {"ok": True, "built": names}
    lines = []
    for name in names:
        if name == "tensorrt":
            with device.as_backend_error("building the engine"):
                engine_path = engine.load(bundle, arguments.force).path
            report["engine"] = str(engine_path)
            lines += [f"Unlike the bundle's target, {text}" for text in engine.mismatches(bundle)]
            lines.append(f"Engine: {engine_path}")
            # A GPU backend runs `predict` in the native library, or in onnxruntime without one.
            with suppress(BackendError):
                _build_by_loading(bundle, "native")
        _build_by_loading(bundle, name)
    if bundle.manifest["feedback"]:
        lines.append(_build_feedback_loop(bundle))
    if FILTER_SOURCE in bundle.manifest["files"]:
        with suppress(BackendError):  # the driver then says that it runs in NumPy
            load_library({FILTER_SOURCE: bundle.read(FILTER_SOURCE)})
    lines.append(f"Ready: {', '.join(names)}")
    return CommandOutput(report, lines)


def _build_feedback_loop(bundle: Bundle) -> str:
    """Compile the loop's C, and return a line for the user. The loop also works without it."""
    try:
        load_filter(bundle)
    except BackendError as error:
        if error.broken:
            raise
        return f"The feedback loop will run in NumPy, which is much slower: {error}"
    return "Compiled the feedback loop"


def _build_by_loading(bundle: Bundle, backend: str) -> None:
    """Load the backend and close it again. Loading builds whatever the cache lacks."""
    Controller.load(bundle.folder, backend).close()
