"""Warn when the policy network is given inputs unlike those that it was trained on.

The network does not see the state and reference directly, but features that the problem computes
from them, such as the distance to a goal. Export records the range of each feature in training,
and this module compares the features of a running controller with those ranges. It also says
why a step was refused, if an input was too large for float32.
"""

import logging
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from .argument_checks import MAX_MAGNITUDE
from .backends.base import OUTSIDE_TRAINING_RANGE, Backend, FeatureSource
from .bundle import Bundle, feature_limits, memory_names
from .errors import BackendError
from .resolution import CURE, float32_gap, max_magnitudes
from .status import Status

POLL_PERIOD = 0.2  # s of control time between checks, where the backend makes none of its own
MAX_NAMED_INPUTS = 6  # in the warning. The rest are only counted
# Floors under the width of a range, which avoid a division by zero.
MIN_FEATURE_SPAN = 1e-30
MIN_INPUT_SPAN = 1e-9

log = logging.getLogger(__name__)


class _InputNote(NamedTuple):
    """One input's part in the warning."""

    excess: float  # how far it is outside its training range, as a share of that range
    text: str


class RangeMonitor:
    """Wraps a backend's `run`, to flag the steps whose features are outside their ranges.

    The native single step checks its features in C, at every step. For the other backends this
    class computes the features every `POLL_PERIOD`. A bundle of format 1 has no ranges, and is not
    monitored.
    """

    def __init__(self, bundle: Bundle, backend: Backend) -> None:
        self._bundle = bundle
        self._backend = backend
        self._backend_run = backend.run
        self._polls = False
        memory = len(bundle.names("states")) + np.arange(len(memory_names(bundle.manifest)))
        self._max_magnitudes = np.delete(max_magnitudes(bundle.manifest), memory)
        self._has_explained = False
        if bundle.manifest["ranges"] is None or not isinstance(backend, FeatureSource):
            return
        try:
            self._read_features = backend.feature_reader()
        except BackendError as error:
            log.warning("Inputs outside the training range will not be noticed: %s", error)
            return
        self._low, self._high = feature_limits(bundle.manifest)
        self._steps_between_polls = max(1, int(POLL_PERIOD / bundle.manifest["dt"]))
        self._steps_until_poll = 1
        if backend.run_with_range_check:
            self._backend_run = backend.run_with_range_check
        else:
            self._polls = True

    @property
    def run(self) -> Callable[[], int]:
        """A function that runs one step and returns its status, plus `OUTSIDE_TRAINING_RANGE`.

        It is not stored in an attribute. A bound method there would be a reference cycle, which
        would keep a closed backend's memory alive.
        """
        return self._run_and_poll if self._polls else self._backend_run

    def warn(self) -> None:
        """Log the inputs behind the feature that is furthest out, the most unusual one first."""
        feature = int(self._feature_excess().argmax())
        input_indices = self._bundle.manifest["ranges"]["features"][feature]["inputs"]
        notes = [self._describe_input(index) for index in input_indices]
        notes.sort(key=lambda note: -note.excess)
        named = ", ".join(note.text for note in notes[:MAX_NAMED_INPUTS])
        if len(notes) > MAX_NAMED_INPUTS:
            named += f" and {len(notes) - MAX_NAMED_INPUTS} more"
        log.warning(
            "Outside what the policy was trained on: %s. The network's feature %d is then well "
            "beyond its range in training, so the control may be poor. Keep nearer to that range, "
            "or widen sample() and train again. This is said only once.",
            named,
            feature,
        )

    def explain_refusal(self, state: Any, reference: Any) -> None:
        """Log the cure, once, if a refused step's state or reference is too large for float32."""
        if self._has_explained:
            return
        names = [*self._bundle.names("states"), *self._bundle.names("references")]
        rows = np.atleast_2d(np.asarray(reference, np.float64))
        states = np.broadcast_to(np.asarray(state, np.float64), (len(rows), len(state)))
        values = np.hstack([states, rows])
        is_too_large = (np.abs(values) > self._max_magnitudes) & (np.abs(values) < MAX_MAGNITUDE)
        if not is_too_large.any():
            return
        row, index = np.argwhere(is_too_large)[0]
        self._has_explained = True
        log.warning(
            "The step gave BAD_INPUT because %s = %.12g, where float32 numbers are %.2g apart and "
            "lose the motion. %s. %s must then stay within %g of zero. This is said only once.",
            names[index],
            values[row, index],
            float32_gap(values[row, index]),
            CURE,
            names[index],
            self._max_magnitudes[index],
        )

    def _run_and_poll(self) -> int:
        status = self._backend.run()
        self._steps_until_poll -= 1
        if self._steps_until_poll > 0:
            return status
        # A failed step may have had NaN inputs, so the check waits for the next good one.
        if status not in (Status.OK, Status.LIMIT_BROKEN, Status.BLOCKED):
            return status
        self._steps_until_poll = self._steps_between_polls
        if self._feature_excess().any():
            return status + OUTSIDE_TRAINING_RANGE
        return status

    def _feature_excess(self) -> np.ndarray:
        """Return how far each feature is beyond its limits, as a share of their span, or 0."""
        features = self._read_features().astype(np.float64)
        distance = np.maximum(self._low - features, features - self._high)
        span = np.maximum(self._high - self._low, MIN_FEATURE_SPAN)
        return np.fmax(distance / span, 0)

    def _describe_input(self, index: int) -> _InputNote:
        """Describe the current value of the packed input at `index`."""
        bundle = self._bundle
        names = [*bundle.names("states"), *memory_names(bundle.manifest)]
        names += [*bundle.names("references"), *bundle.names("parameters")]
        value = float(self._backend.inputs[index])
        low, high = self._bundle.manifest["ranges"]["inputs"][index]
        excess = max(low - value, value - high, 0) / max(high - low, MIN_INPUT_SPAN)
        text = f"{names[index]} = {value:.3g}"
        if excess:
            text += f" (training saw {low:.3g} to {high:.3g})"
        return _InputNote(excess, text)
