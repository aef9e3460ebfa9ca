"""What the GPU backends share, so that a GPU that stalls cannot stop their caller."""

import atexit
import ctypes
from weakref import WeakSet

from ...bundle import Bundle
from ...errors import BackendError
from ..base import Guarded

DEADLINE = 0.05  # s: far beyond a healthy step, and under three ticks at 50 Hz
STARTING = 30.0  # s for each run at load, where the first allocates and loads kernels
SHORTEST, LONGEST = 1e-4, 3600.0  # s

# Freeing GPU memory waits for the whole GPU, so nothing may free these. The set's extra reference
# keeps even the interpreter's shutdown from doing so.
_kept: set["OnGpu"] = set()
ctypes.pythonapi.Py_IncRef(ctypes.py_object(_kept))
_open: "WeakSet[OnGpu]" = WeakSet()


class StalledError(BackendError):
    """Its own type, since a backend logs each type of error once."""


def _stalled() -> bool:
    return any(backend.busy() for backend in (*_kept, *_open) if backend.unfinished)


@atexit.register
def _keep_all_if_stalled() -> None:
    if _stalled():
        _kept.update(_open)


class OnGpu(Guarded):
    """At most one step is on the GPU. Until that ends, nothing that it uses is written or freed."""

    def __init__(self, bundle: Bundle) -> None:
        super().__init__(bundle)
        self.deadline = STARTING
        self.unfinished = False  # work was sent, and its end has not been seen
        _open.add(self)

    def busy(self) -> bool:
        """Whether unfinished work still runs. It neither waits nor raises."""
        raise NotImplementedError

    def reset(self) -> None:
        raise NotImplementedError

    def free(self) -> None:
        raise NotImplementedError

    def begin(self) -> None:
        """Call before a step writes anything. Raises while an earlier one still runs."""
        if self.unfinished and self.busy():
            raise StalledError("the GPU is still busy with an earlier step", broken=True)
        self.unfinished = True
        _kept.add(self)

    def end(self) -> None:
        self.unfinished = False
        _kept.discard(self)

    def late(self) -> StalledError:
        return StalledError(
            f"the GPU did not answer within the deadline of {self.deadline:g} s", broken=True
        )

    def close(self) -> None:
        _open.discard(self)
        _kept.add(self)
        if not _stalled():
            # With any that were closed during a stall that is now over.
            for backend in _kept.difference(_open):
                backend.end()
                backend.free()
