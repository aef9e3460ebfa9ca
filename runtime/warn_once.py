"""Warnings from code that runs at every tick."""

import logging
from collections.abc import Hashable


class Once:
    """Logs each kind of message the first time, and never again."""

    def __init__(self, log: logging.Logger) -> None:
        self._log = log
        self._said = set[Hashable]()

    def is_new(self, kind: Hashable) -> bool:
        """True once for each kind."""
        new = kind not in self._said
        self._said.add(kind)
        return new

    def warn(self, kind: Hashable, message: str, *values: object) -> None:
        if self.is_new(kind):
            self._log.warning(message, *values)
