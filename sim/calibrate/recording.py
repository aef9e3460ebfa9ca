"""A recorded drive, whatever file it came from. Values are in SI units and radians."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np


class Signal(NamedTuple):
    """Samples of one or more quantities over time."""

    time: np.ndarray  # (samples,) s, strictly increasing, on the recording's one clock
    values: np.ndarray  # (samples, entries), all finite

    def select(self, samples: np.ndarray) -> Signal:
        """Return a copy with the samples that a mask or an array of indices picks."""
        return Signal(self.time[samples], self.values[samples])


class Recording(NamedTuple):
    """The signals of one drive. Each has its own stamps."""

    name: str  # what messages call the drive
    pose: Signal  # x, y and the unwrapped yaw
    speed: Signal | None  # as the car's sensor reported it, if there is one
    command: Signal  # speed and steering angle. Each holds from when it was sent until the next.
    notes: list[str]  # which topics and columns were taken, and what was dropped or guessed
    sources: str = ""  # for refusals: the topics or columns taken, and how to choose others
