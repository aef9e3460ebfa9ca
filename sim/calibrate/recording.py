"""A drive, whatever file it came from. SI units and radians."""

from typing import NamedTuple

import numpy as np


class Signal(NamedTuple):
    time: np.ndarray  # (count,) s, strictly increasing, on the recording's one clock
    values: np.ndarray  # (count, entries), all finite


class Recording(NamedTuple):
    name: str
    pose: Signal  # x, y and yaw, unwrapped
    speed: Signal | None  # as reported
    command: Signal  # speed and steering angle, from when they were sent until the next
    notes: list[str]  # which topics and columns were taken, and what was dropped or guessed
