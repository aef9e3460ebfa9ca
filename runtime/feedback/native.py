"""The feedback loop in a bundle's feedback.c. Its feedback.h documents the functions."""

import ctypes
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from ..backends.native.library import Library, pointer_to
from ..bundle import Bundle
from ..errors import BackendError
from ..model import Model
from .core.design import Design
from .design_layout import design_struct
from .engine import Buffers, buffer_sizes

SOURCES = ("controller.h", "feedback.h", "feedback.c")
FIRST_FORMAT = 3  # of the bundles that can have these sources


def load_filter(bundle: Bundle) -> Library:
    """Return the bundle's feedback.c, compiled. Raise `BackendError` if that cannot be had."""
    if bundle.manifest["format_version"] < FIRST_FORMAT:
        raise BackendError(
            "this bundle is of an older format, with no filter in C. Export it again"
        )
    if "feedback.c" not in bundle.manifest["files"]:
        raise BackendError("this bundle has no filter in C, since its problem is too large for one")
    return Library(bundle, SOURCES)


class SensorFunctions:
    """The problem's sensor functions, in C."""

    def __init__(self, bundle: Bundle) -> None:
        library = load_filter(bundle)
        self._sense = library.function("feedback_sense")
        self._bytes = library.function("feedback_bytes", ctypes.c_size_t)()
        self._memory = np.zeros(self._bytes, np.uint8)
        self._functions = len(bundle.manifest["sensor_functions"])

    def evaluate(self, rows: np.ndarray) -> np.ndarray:
        """Map float32 rows of state and parameters to rows of the functions' values."""
        results = np.zeros((len(rows), self._functions), np.float32)
        self._sense(pointer_to(self._memory), len(rows), pointer_to(rows), pointer_to(results))
        return results


class NativeEngine:
    """A loop object in C, as an `Engine`. `update` is the C function itself."""

    def __init__(self, design: Design, model: Model) -> None:
        """Raise `BackendError` if the bundle has no such C, or it cannot be compiled here."""
        library = load_filter(model.bundle)
        struct = design_struct(design)
        self._memory = np.zeros(library.function("feedback_bytes", ctypes.c_size_t)(), np.uint8)
        inputs = model.inputs.packed
        address = library.function("feedback_attach", ctypes.c_void_p)(
            pointer_to(self._memory),
            ctypes.c_size_t(len(self._memory)),
            ctypes.byref(struct),
            pointer_to(inputs),
            ctypes.c_void_p(model.tables.address() if model.tables else None),
        )
        if not address:
            raise BackendError("the bundle's C refused this loop's design", broken=True)
        handle: Any = ctypes.c_void_p(address)
        handle.used_by_c = (self._memory, struct, inputs)  # so that they outlive it
        self.update: Callable[[], int] = partial(
            library.function("feedback_update", ctypes.c_int), handle
        )
        self.reset: Callable[[], None] = partial(library.function("feedback_reset"), handle)

        start = library.function("feedback_signals_of", ctypes.c_void_p)(handle)
        floats = self._memory[start - self._memory.ctypes.data :]
        self.buffers = _split_signals(floats, model.bundle, len(design.sensors.output))


def _split_signals(memory: np.ndarray, bundle: Bundle, sensors: int) -> Buffers:
    """Return views of the struct `feedback_signals`, with which the bytes of `memory` begin."""
    manifest = bundle.manifest
    states = len(manifest["states"])
    references = len(manifest["references"])
    controls = len(manifest["controls"])
    outputs = states + len(manifest["sensor_functions"])
    used = buffer_sizes(sensors, states, references, controls)
    # The arrays of references have a spare entry, since C has no empty arrays.
    declared = buffer_sizes(outputs, states, references + 1, controls)
    floats = memory[: 4 * sum(declared)].view(np.float32)
    arrays = np.split(floats, np.cumsum(declared)[:-1])
    return Buffers(*(array[:size] for array, size in zip(arrays, used, strict=True)))
