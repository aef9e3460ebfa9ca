"""Call a bundle's compiled C through ctypes, and tie the memory that it allocates to Python's.

An object that C allocates is represented by a handle: a `c_void_p` that destroys the object when
Python drops the handle. Every array that views the object's memory, and every function that is
bound to it, holds the handle. So the memory is never freed while something can still use it.
"""

import ctypes
import weakref
from collections.abc import Sequence
from typing import Any

import numpy as np

from ...bundle import Bundle
from .compiler import load_library

# `pointer_to(array)` is passed to C as a pointer to the array's memory. It takes a fraction of the
# time of `array.ctypes`.
pointer_to: Any = (ctypes.c_char * 0).from_buffer


class Library:
    """Some of a bundle's C, compiled and loaded. Its headers document the functions."""

    def __init__(
        self, bundle: Bundle, sources: Sequence[str] = ("controller.h", "controller.c")
    ) -> None:
        files = {name: bundle.read(name) for name in sources}
        self._shared_library = load_library(files)
        self._prefix = bundle.manifest["prefix"]

    def function(self, name: str, return_type: Any = None) -> Any:
        """Return a C function by its name without the bundle's prefix, such as "run".

        `return_type` is a ctypes type, or None for void.
        """
        function = self._shared_library[f"{self._prefix}_{name}"]
        function.restype = return_type
        return function

    def make_handle(self, address: int, destructor: str) -> ctypes.c_void_p:
        """Return a handle that calls the named C function when its last reference has gone."""
        handle = ctypes.c_void_p(address)
        # The finalizer has a pointer of its own, since holding the handle would keep it alive.
        finalizer = weakref.finalize(handle, self.function(destructor), ctypes.c_void_p(address))
        finalizer.atexit = False
        return handle


def float_view(handle: ctypes.c_void_p, address: int, size: int) -> np.ndarray:
    """Return `size` floats of a C object's memory as an array, which keeps its `handle` alive."""
    memory: Any = (ctypes.c_float * size).from_address(address)
    memory.handle = handle
    return np.frombuffer(memory, np.float32)
