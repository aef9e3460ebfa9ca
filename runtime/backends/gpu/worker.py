"""A thread for calls that may never return."""

import threading
import weakref
from collections.abc import Callable
from queue import Empty, SimpleQueue
from typing import Any


def _serve(calls: SimpleQueue[Any], answers: SimpleQueue[Any]) -> None:
    while (call := calls.get()) is not None:
        try:
            answer: tuple[Any, Exception | None] = call(), None
        except Exception as error:
            answer = None, error
        del call  # so that its owner, and not this thread, frees what it uses
        answers.put(answer)


class Worker:
    """A daemon: Python waits at exit for an executor's threads."""

    def __init__(self) -> None:
        self._calls = SimpleQueue[Any]()
        self._answers = SimpleQueue[Any]()
        self._owed = False
        queues = self._calls, self._answers
        threading.Thread(target=_serve, args=queues, name="step-mppi-gpu", daemon=True).start()
        self.stop = weakref.finalize(self, self._calls.put, None)
        self.stop.atexit = False

    def busy(self) -> bool:
        return self._owed and self._answers.empty()

    def call(self, function: Callable[[], Any], seconds: float) -> Any:
        """Its result or its error, or else TimeoutError. Not while `busy`."""
        if self._owed:
            self._answers.get_nowait()  # it came too late
        self._owed = True
        self._calls.put(function)
        try:
            # The answer wakes this at once. Polling would keep the interpreter from the thread.
            result, error = self._answers.get(timeout=seconds)
        except Empty:
            raise TimeoutError from None
        self._owed = False
        if error is not None:
            raise error
        return result
