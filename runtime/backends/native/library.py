"""A bundle's C, compiled and loaded."""

import ctypes
import weakref
from typing import Any

import numpy as np

from ...bundle import Bundle
from .compiler import load_library

# Passed to C as a pointer to an array's memory, at a fraction of the cost of `array.ctypes`.
address: Any = (ctypes.c_char * 0).from_buffer


class Library:
    def __init__(self, bundle: Bundle) -> None:
        files = {name: bundle.read(name) for name in ("controller.h", "controller.c")}
        self._loaded = load_library(files)
        self._prefix = bundle.manifest["prefix"]

    def function(self, name: str, result: Any = None) -> Any:
        found = self._loaded[f"{self._prefix}_{name}"]
        found.restype = result
        return found

    def owner(self, pointer: int, destroy: str) -> ctypes.c_void_p:
        """A handle that frees C's memory when the last reference to it has gone."""
        owner = ctypes.c_void_p(pointer)
        weakref.finalize(owner, self.function(destroy), ctypes.c_void_p(pointer)).atexit = False
        return owner


def view(owner: ctypes.c_void_p, pointer: int, size: int) -> np.ndarray:
    """C's floats as an array, which keeps their `owner` alive."""
    memory: Any = (ctypes.c_float * size).from_address(pointer)
    memory.owner = owner
    return np.frombuffer(memory, np.float32)
