"""The whole step in one call into the bundle's C."""

import ctypes
import weakref
from functools import partial
from typing import Any

import numpy as np

from ..bundle import Bundle, default_inputs
from ..errors import BackendError
from .compiler import load_library

# Passed to C as a pointer to an array's memory, at a fraction of the cost of `array.ctypes`.
_address: Any = (ctypes.c_char * 0).from_buffer


class Native:
    name = "native"

    def __init__(self, bundle: Bundle, seed: int, samples: int) -> None:
        files = {name: bundle.read(name) for name in ("controller.h", "controller.c")}
        library = load_library(files)

        def function(name: str, result: Any) -> Any:
            found = library[f"{bundle.manifest['prefix']}_{name}"]
            found.restype = result
            return found

        handle = ctypes.c_void_p(function("create", ctypes.c_void_p)(ctypes.c_uint(seed), samples))
        if not handle:
            raise BackendError(f"there is not enough memory for {samples:,} samples")
        # The arrays below look into C's memory, which is freed when the last of them has gone.
        owner = ctypes.c_void_p(handle.value)
        weakref.finalize(owner, function("destroy", None), handle).atexit = False

        def view(name: str, size: int) -> np.ndarray:
            memory: Any = (ctypes.c_float * size).from_address(
                function(name, ctypes.c_void_p)(owner)
            )
            memory.owner = owner
            return np.frombuffer(memory, np.float32)

        self.inputs = view("inputs", len(default_inputs(bundle.manifest)))
        self.control = view("control", len(bundle.manifest["controls"]))
        self.run = partial(function("run", ctypes.c_int), owner)
        self._reset = partial(function("reset", None), owner)
        self._predict = partial(function("predict", None), owner)

    def predict(self, rows: np.ndarray, results: np.ndarray) -> None:
        self._predict(len(rows), _address(rows), _address(results))

    def reset(self) -> None:
        self._reset()

    def close(self) -> None:
        """Dropping the backend frees its memory."""
