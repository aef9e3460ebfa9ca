"""Say when the network is shown something unlike all that it was trained on."""

import logging
from collections.abc import Callable

import numpy as np

from .backends.base import OUTSIDE, Backend, Watchable
from .bundle import GROUPS, Bundle, feature_limits
from .errors import BackendError
from .status import Status

LOOK_EVERY = 0.2  # s of control, where the step does not look for itself
MOST_NAMED = 6  # inputs in the warning
log = logging.getLogger(__name__)


class Watch:
    """`run` is the backend's, but adds OUTSIDE to the status of a step that left the ranges."""

    def __init__(self, bundle: Bundle, backend: Backend) -> None:
        self._bundle = bundle
        self._backend = backend
        self._run = backend.run
        self._polled = False
        if bundle.manifest["ranges"] is None or not isinstance(backend, Watchable):
            return
        try:
            self._features = backend.feature_reader()
        except BackendError as error:
            log.warning("Inputs outside the training range will not be noticed: %s", error)
            return
        self._low, self._high = feature_limits(bundle.manifest)
        self._interval = max(1, int(LOOK_EVERY / bundle.manifest["dt"]))
        self._due = 1
        self._run = backend.run_watched or backend.run
        self._polled = not backend.run_watched

    @property
    def run(self) -> Callable[[], int]:
        """Not stored, as a cycle would keep a closed backend's memory."""
        return self._run_and_look if self._polled else self._run

    def _excess(self) -> np.ndarray:
        """How far each feature is beyond its limits, as a share of their span."""
        features = self._features().astype(np.float64)
        beyond = np.maximum(self._low - features, features - self._high)
        return np.fmax(beyond / np.maximum(self._high - self._low, 1e-30), 0)

    def _run_and_look(self) -> int:
        status = self._backend.run()
        self._due -= 1
        if self._due > 0 or status not in (Status.OK, Status.LIMIT_BROKEN):
            return status
        self._due = self._interval
        return status + OUTSIDE if self._excess().any() else status

    def warn(self) -> None:
        """Name the inputs behind the feature that is furthest out, the most unusual first."""
        ranges = self._bundle.manifest["ranges"]
        feature = int(self._excess().argmax())
        names = [name for group in GROUPS[:3] for name in self._bundle.names(group)]
        found = []
        for index in ranges["features"][feature]["inputs"]:
            value = float(self._backend.inputs[index])
            (low, high) = ranges["inputs"][index]
            unusual = max(low - value, value - high, 0) / max(high - low, 1e-9)
            seen = f" (training saw {low:.3g} to {high:.3g})" if unusual else ""
            found.append((unusual, f"{names[index]} = {value:.3g}{seen}"))
        texts = [text for _, text in sorted(found, key=lambda entry: -entry[0])]
        more = f" and {len(texts) - MOST_NAMED} more" if len(texts) > MOST_NAMED else ""
        log.warning(
            "Outside what the policy was trained on: %s%s. The network's feature %d is then well "
            "beyond its range in training, so the control may be poor. Keep nearer to that range, "
            "or widen sample() and train again. This is said only once.",
            ", ".join(texts[:MOST_NAMED]),
            more,
            feature,
        )
