"""A thread for calls that may never return, so that their caller can stop waiting."""

import threading
import weakref
from collections.abc import Callable
from queue import Empty, SimpleQueue
from typing import Any, NamedTuple


class _Outcome(NamedTuple):
    """What a call returned, or else the exception that it raised."""

    result: Any
    error: Exception | None


class Worker:
    """Makes one call at a time on a daemon thread.

    An executor from `concurrent.futures` would not do, since Python waits for its threads at exit.

    Attributes:
        stop: Call it to end the thread after its current call. Dropping the worker does the same.
    """

    def __init__(self) -> None:
        self._calls = SimpleQueue[Callable[[], Any] | None]()
        self._outcomes = SimpleQueue[_Outcome]()
        self._outcome_is_pending = False
        thread = threading.Thread(
            target=_serve, args=(self._calls, self._outcomes), name="step-mppi-gpu", daemon=True
        )
        thread.start()
        self.stop = weakref.finalize(self, self._calls.put, None)
        self.stop.atexit = False

    def is_busy(self) -> bool:
        """Whether a call that timed out is still running."""
        return self._outcome_is_pending and self._outcomes.empty()

    def call(self, function: Callable[[], Any], seconds: float) -> Any:
        """Call the function on the thread, and return its result or raise its exception.

        This raises `TimeoutError` if the function takes longer than `seconds`. It must not be
        called while `is_busy`.
        """
        if self._outcome_is_pending:
            self._outcomes.get_nowait()  # drop the late outcome of the call that timed out
        self._outcome_is_pending = True
        self._calls.put(function)
        try:
            # A blocking wait wakes at once. Polling would keep the interpreter from the thread.
            outcome = self._outcomes.get(timeout=seconds)
        except Empty:
            raise TimeoutError from None
        self._outcome_is_pending = False
        if outcome.error is not None:
            raise outcome.error
        return outcome.result


def _serve(calls: SimpleQueue[Callable[[], Any] | None], outcomes: SimpleQueue[_Outcome]) -> None:
    """The thread's loop: make each call that arrives, until None arrives."""
    while True:
        function = calls.get()
        if function is None:
            return
        try:
            outcome = _Outcome(result=function(), error=None)
        except Exception as error:
            outcome = _Outcome(result=None, error=error)
        del function  # so that its owner, and not this thread, frees what it refers to
        outcomes.put(outcome)
