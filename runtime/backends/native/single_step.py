"""The `native` backend, which computes the whole step in one call into the bundle's C."""

import ctypes
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from ...bundle import Bundle, default_inputs
from ...errors import BackendError
from .library import Library, float_view, pointer_to
from .lookahead import Lookahead, LookaheadSettings
from .table_inputs import Tables


class Native:
    """A controller object in the bundle's C, as a `Backend`.

    `inputs` and `control` are views of C's own memory, and `run` is the C function itself, so a
    step copies nothing and runs no Python. The C checks its own inputs and results. With a `plan`,
    each step is a lookahead search in place of the single step.
    """

    name = "native"

    def __init__(
        self, bundle: Bundle, seed: int, samples: int, plan: LookaheadSettings | None = None
    ) -> None:
        self._manifest = bundle.manifest
        self._library = Library(bundle)
        create = self._library.function("create", ctypes.c_void_p)
        # Lookahead has memory for its own samples, so the controller under it needs only one.
        address = create(ctypes.c_uint(seed), 1 if plan else samples)
        if not address:
            raise BackendError(f"there is not enough memory for {samples:,} samples")
        self._handle = self._library.make_handle(address, "destroy")

        defaults = default_inputs(bundle.manifest)
        self.inputs = self._array("inputs", len(defaults))
        self.inputs[:] = defaults  # C starts with NaN for a reference that has no default
        self.control = self._array("control", len(bundle.manifest["controls"]))
        self.tables: Tables | None = Tables(bundle, self._library, self._handle)
        self._predict = self._bind("predict")

        self.lookahead: Lookahead | None = None
        self.run_with_range_check: Callable[[], int] | None = None
        if plan:
            self.lookahead = Lookahead(bundle, self._library, self._handle, plan)
            self.run: Callable[[], int] = self.lookahead.run
            self._reset: Callable[[], None] = self.lookahead.reset
        else:
            self.run = self._bind("run", ctypes.c_int)
            self._reset = self._bind("reset")
            if bundle.manifest["ranges"]:
                self.run_with_range_check = self._bind("run_watched", ctypes.c_int)

    def _bind(self, name: str, return_type: Any = None) -> Callable[..., Any]:
        """Return the named C function, with this controller bound as its first argument."""
        return partial(self._library.function(name, return_type), self._handle)

    def _array(self, getter: str, size: int) -> np.ndarray:
        """Return a view of the floats to which the named C function returns a pointer."""
        address = self._bind(getter, ctypes.c_void_p)()
        return float_view(self._handle, address, size)

    def feature_reader(self) -> Callable[[], np.ndarray]:
        """Return a function that gives the network's features for the current `inputs`."""
        # The C function computes them into the same buffer at every call.
        features = self._array("features", len(self._manifest["ranges"]["features"]))
        compute_features = self._bind("features", ctypes.c_void_p)

        def read_features() -> np.ndarray:
            compute_features()
            return features

        return read_features

    def predict(self, rows: np.ndarray, results: np.ndarray) -> None:
        """Map rows of packed inputs, control and time step to rows of next state and stage cost."""
        self._predict(len(rows), pointer_to(rows), pointer_to(results))

    def reset(self) -> None:
        """Restart the noise, and forget lookahead's last choice."""
        self._reset()

    def close(self) -> None:
        """Do nothing: C's memory is freed when the last reference to it is dropped."""
