"""Try several backends in order, and take the first one that can run on this machine."""

import logging
from collections.abc import Callable, Mapping
from typing import TypeVar

from ..errors import BackendError

Created = TypeVar("Created")

log = logging.getLogger(__package__)


def first_available(factories: Mapping[str, Callable[[], Created]]) -> Created:
    """Return the result of the first factory that does not raise `BackendError`.

    The keys are the backends' names. The reason for each one that was skipped is logged. If none
    works, the error lists all of the reasons.
    """
    reasons = []
    for name, factory in factories.items():
        try:
            created = factory()
        except BackendError as error:
            reasons.append(f"{name}: {error}")
            continue
        for reason in reasons:
            log.warning("Using %s. Skipped %s", name, reason)
        return created
    raise BackendError("no backend can run here.\n  " + "\n  ".join(reasons))
