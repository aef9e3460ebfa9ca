"""Collect a problem's errors, so that one run of the checks reports them all."""

from collections.abc import Iterator
from contextlib import contextmanager

from ..errors import TrainError
from ..problem_file import user_code_errors

_MAX_ERRORS_SHOWN = 20  # any further ones are only counted


class ErrorCollector:
    """The messages of the errors that the checks have met so far, in order."""

    def __init__(self) -> None:
        self.messages: list[str] = []

    def add(self, message: str) -> None:
        self.messages.append(message)

    @contextmanager
    def catching(self, activity: str, location: str = "") -> Iterator[None]:
        """Record an exception in the block, unless it is a repeat, and go on after the block.

        Args:
            activity: What the block does, such as "cost()". The message for an exception in the
                user's code says that this failed.
            location: The "FILE, line N: " to put before a message that names no line itself.
        """
        try:
            with user_code_errors(activity):
                yield
        except TrainError as error:
            message = str(error)
            if ", line " not in message:
                message = location + message
            if message not in self.messages:
                self.add(message)

    def raise_if_any(self) -> None:
        """Raise one `TrainError` that lists the errors, if there are any."""
        count = len(self.messages)
        if count == 0:
            return
        if count == 1:
            raise TrainError(self.messages[0])
        lines = [f"the problem has {count} faults:"]
        for number, message in enumerate(self.messages[:_MAX_ERRORS_SHOWN], start=1):
            lines.append(f"{number}. {message}")
        if count > _MAX_ERRORS_SHOWN:
            lines.append(f"and {count - _MAX_ERRORS_SHOWN} more")
        raise TrainError("\n  ".join(lines))
