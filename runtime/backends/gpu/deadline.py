"""The base class of the GPU backends, which keeps a stalled GPU from stopping the control loop.

A step waits for the GPU only until a deadline. The work that was sent may still be running after
that, so two rules hold until it is seen to end:

- No new step starts, and nothing that the unfinished one uses is written to.
- No backend frees GPU memory, because freeing waits for the whole GPU.
"""

import atexit
import ctypes
from weakref import WeakSet

from ...bundle import Bundle
from ...errors import BackendError
from ..base import GuardedBackend

DEFAULT_DEADLINE = 0.05  # s by default: far beyond a healthy step, and under three ticks at 50 Hz
STARTUP_DEADLINE = 30.0  # s for each run at load, where the first allocates and loads kernels
MIN_DEADLINE = 1e-4  # s: the shortest that a user may ask for
MAX_DEADLINE = 3600.0  # s: the longest

# The backends that have not been closed.
_open_backends: "WeakSet[GpuBackend]" = WeakSet()
# The backends that the garbage collector must not free: those with unfinished work, and those that
# were closed during a stall. The extra reference to the set protects them even while the
# interpreter shuts down.
_kept_alive: set["GpuBackend"] = set()
ctypes.pythonapi.Py_IncRef(ctypes.py_object(_kept_alive))


class StalledError(BackendError):
    """The GPU has not answered in time.

    It has a type of its own because a backend logs each type of error once.
    """


class GpuBackend(GuardedBackend):
    """A backend that has at most one step on the GPU at a time.

    A subclass calls `begin_work` before it writes to anything that the GPU reads, and `end_work`
    once the GPU has answered. It provides `solve`, `is_busy`, `reset` and `free`.

    Attributes:
        deadline: The longest that a step waits for the GPU, in seconds.
        has_unfinished_work: Work was sent to the GPU, and its end has not been seen.
    """

    def __init__(self, bundle: Bundle) -> None:
        super().__init__(bundle)
        self.deadline = STARTUP_DEADLINE
        self.has_unfinished_work = False
        _open_backends.add(self)

    def is_busy(self) -> bool:
        """Whether the unfinished work is still running. This neither waits nor raises."""
        raise NotImplementedError

    def reset(self) -> None:
        """Restart the noise, without calling the GPU."""
        raise NotImplementedError

    def free(self) -> None:
        """Free the GPU's resources. This is called only while no backend is stalled."""
        raise NotImplementedError

    def begin_work(self) -> None:
        """Record that work is about to be sent. Raises while earlier work is still running."""
        if self.has_unfinished_work and self.is_busy():
            raise StalledError("the GPU is still busy with an earlier step", broken=True)
        self.has_unfinished_work = True
        _kept_alive.add(self)

    def end_work(self) -> None:
        """Record that the GPU has finished."""
        self.has_unfinished_work = False
        _kept_alive.discard(self)

    def deadline_error(self) -> StalledError:
        """Return the error for a step that has waited for the whole deadline."""
        return StalledError(
            f"the GPU did not answer within the deadline of {self.deadline:g} s", broken=True
        )

    def close(self) -> None:
        """Free this backend. During a stall, leave that to the first `close` after it."""
        _open_backends.discard(self)
        _kept_alive.add(self)
        if _any_stalled():
            return
        closed_backends = _kept_alive.difference(_open_backends)
        for backend in closed_backends:
            backend.end_work()
            backend.free()


def _any_stalled() -> bool:
    """Whether any backend of this process, open or closed, still has work running on the GPU."""
    backends = (*_kept_alive, *_open_backends)
    return any(backend.has_unfinished_work and backend.is_busy() for backend in backends)


@atexit.register
def _keep_all_alive_if_stalled() -> None:
    """Let the process end during a stall, by keeping Python's shutdown from freeing anything."""
    if _any_stalled():
        _kept_alive.update(_open_backends)
