"""The whole step in one call into the bundle's C."""

import ctypes
from collections.abc import Callable
from functools import partial

import numpy as np

from ...bundle import Bundle, default_inputs
from ...errors import BackendError
from .library import Library, address, view
from .lookahead import Lookahead, Plan
from .table_inputs import Tables


class Native:
    """With a `plan`, each step looks ahead."""

    name = "native"

    def __init__(self, bundle: Bundle, seed: int, samples: int, plan: Plan | None = None) -> None:
        library = Library(bundle)
        function = library.function
        pointer = function("create", ctypes.c_void_p)(ctypes.c_uint(seed), 1 if plan else samples)
        if not pointer:
            raise BackendError(f"there is not enough memory for {samples:,} samples")
        owner = library.owner(pointer, "destroy")
        inputs, control = (function(name, ctypes.c_void_p)(owner) for name in ("inputs", "control"))
        self.inputs = view(owner, inputs, len(default_inputs(bundle.manifest)))
        self.control = view(owner, control, len(bundle.manifest["controls"]))
        self.tables: Tables | None = Tables(bundle, library, owner)
        self.lookahead = Lookahead(bundle, library, owner, plan) if plan else None
        self.run: Callable[[], int] = partial(function("run", ctypes.c_int), owner)
        self._reset: Callable[[], None] = partial(function("reset"), owner)
        if self.lookahead:
            self.run, self._reset = self.lookahead.run, self.lookahead.reset
        self._predict = partial(function("predict"), owner)
        self._library = library
        self._owner = owner
        self._ranges = bundle.manifest["ranges"]
        self.run_watched: Callable[[], int] | None = None
        if self._ranges and not plan:
            self.run_watched = partial(function("run_watched", ctypes.c_int), owner)

    def feature_reader(self) -> Callable[[], np.ndarray]:
        observe = partial(self._library.function("features", ctypes.c_void_p), self._owner)
        seen = view(self._owner, observe(), len(self._ranges["features"]))

        def features() -> np.ndarray:
            observe()
            return seen

        return features

    def predict(self, rows: np.ndarray, results: np.ndarray) -> None:
        self._predict(len(rows), address(rows), address(results))

    def reset(self) -> None:
        self._reset()

    def close(self) -> None:
        """Dropping the backend frees its memory."""
