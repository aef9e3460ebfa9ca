"""Warnings for code that runs at every control tick, where repeating them would flood the log."""

import logging
from collections.abc import Hashable


class WarnOnce:
    """Logs each kind of message the first time that it occurs, and never again.

    A kind is any hashable key that the caller chooses, such as the name of a parameter.
    """

    def __init__(self, log: logging.Logger) -> None:
        self._log = log
        self._seen_kinds = set[Hashable]()

    def is_new(self, kind: Hashable) -> bool:
        """Record the kind as seen, and return whether this was the first time."""
        new = kind not in self._seen_kinds
        self._seen_kinds.add(kind)
        return new

    def warn(self, kind: Hashable, message: str, *values: object) -> None:
        """Log `message % values` as a warning, unless this kind has been seen before."""
        if self.is_new(kind):
            self._log.warning(message, *values)
