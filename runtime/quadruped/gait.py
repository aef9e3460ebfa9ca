"""The trot's schedule, its footholds and the path of a swinging foot."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

GRAVITY = 9.81


def heading(yaw: float) -> np.ndarray:
    """Turns forward, left and up into the world's axes."""
    cos = math.cos(yaw)
    sin = math.sin(yaw)
    return np.array([[cos, -sin, 0.0], [sin, cos, 0.0], [0.0, 0.0, 1.0]])


class Gait:
    def __init__(self, values: Mapping[str, Any]) -> None:
        """`values` come from the bundle, since its policy was trained for them."""
        self.frequency = values["frequency"]
        self.duty = values["duty"]
        self.height = values["height"]
        self._offsets = np.array(values["offsets"])
        self._stance = np.array(values["stance"])
        self._step_height = values["step_height"]
        self._max_correction = values["max_correction"]
        self._swing_time = (1 - self.duty) / self.frequency

    def swing_progress(self, time: float | np.ndarray) -> np.ndarray:
        """(4,): from 0 at lift-off to 1 at touch-down, and negative in stance."""
        return ((time * self.frequency + self._offsets) % 1 - self.duty) / (1 - self.duty)

    def footholds(
        self,
        centre: np.ndarray,
        yaw: float,
        velocity: np.ndarray,
        wanted: np.ndarray,
        progress: np.ndarray,
    ) -> np.ndarray:
        """(4, 2): beside where each hip will be at mid-stance, moved towards any velocity error."""
        correction = math.sqrt(self.height / GRAVITY) * (velocity - wanted)
        correction = correction.clip(-self._max_correction, self._max_correction)
        middle = centre + wanted * self.duty / self.frequency / 2 + correction
        to_landing = (1 - progress.clip(0))[:, None] * self._swing_time * velocity
        return middle + to_landing + self._stance @ heading(yaw)[:2, :2].T

    def swing(self, start: np.ndarray, end: np.ndarray, progress: float) -> np.ndarray:
        """Position, velocity and acceleration, on cubics that start and end at rest."""

        def ease(u: float, seconds: float) -> np.ndarray:
            return np.array(
                [u * u * (3 - 2 * u), 6 * u * (1 - u) / seconds, (6 - 12 * u) / seconds**2]
            )

        path = np.outer(ease(progress, self._swing_time), end - start)
        half = math.copysign(self._swing_time / 2, 0.5 - progress)
        path[:, 2] += self._step_height * ease(1 - abs(2 * progress - 1), half)
        path[0] += start
        return path
