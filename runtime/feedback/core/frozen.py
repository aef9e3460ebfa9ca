"""Notice a sensor that has frozen, and goes on repeating its last reading.

The filter alone would explain that by a disturbance. But an encoder at rest repeats its reading
too. So a long run of repeats counts as frozen only if one of these holds:

- The sensor has shown noise, by flickering up and down. A noisy sensor never repeats for long.
- The model expected it to move, by more than its resolution can hide.
"""

import numpy as np

from .design import Design
from .estimator import Readings

# A flicker is a change that reverses the last one, and whose size is between these two numbers of
# deviations. The count of an encoder is larger, and a simulation's rounding is smaller.
MIN_FLICKER = 0.1
MAX_FLICKER = 2.0
FLICKER_SMOOTHING = 0.05  # the share of the running rate of flickers that each reading replaces
NOISY_RATE = 0.25  # white noise flickers in about half of its readings
COARSEST_RESOLUTION = 3.5  # deviations: rounding to steps of sqrt(12) of them makes that much noise
MEMORY_IN_PATIENCES = 4.0  # over about this long, the motion that the readings missed is summed
MISSED_DEVIATIONS = 5.0  # that much missed motion is too much,
MISSED_JUMPS = 0.1  # with this share of the sensor's `jump` added, for one that has no noise


class FrozenSensors:
    """Watches the readings of a batch of plants. Every array is (batch, sensors)."""

    def __init__(self, design: Design, batch: int) -> None:
        self._design = design
        shape = (batch, len(design.sensors.output))
        self._last_value = np.full(shape, np.nan)
        self._last_change = np.zeros(shape)
        self._repeats = np.zeros(shape)
        self._flicker_rate = np.zeros(shape)
        self._is_noisy = np.zeros(shape, bool)
        # The smallest change that has been seen.
        self._resolution = np.tile(COARSEST_RESOLUTION * design.sensors.noise, (batch, 1))
        self._missed_motion = np.zeros(shape)

    def update(self, readings: Readings) -> None:
        is_present = np.isfinite(readings.values)
        change = np.where(is_present, readings.values - self._last_value, np.nan)
        size = np.abs(change)
        noise = self._design.sensors.noise
        has_noises_size = (size > MIN_FLICKER * noise) & (size < MAX_FLICKER * noise)
        is_flicker = has_noises_size & (change * self._last_change < 0)
        self._flicker_rate += FLICKER_SMOOTHING * is_present * (is_flicker - self._flicker_rate)
        self._is_noisy |= self._flicker_rate > NOISY_RATE

        is_repeat = change == 0
        has_changed = size > 0
        innovations = readings.innovations
        beyond_resolution = innovations - innovations.clip(-self._resolution, self._resolution)
        kept = 1 - 1 / (MEMORY_IN_PATIENCES * self._design.patience)
        missed_motion = kept * self._missed_motion + beyond_resolution
        self._missed_motion = np.where(is_repeat, missed_motion, self._missed_motion * ~has_changed)
        self._repeats = (self._repeats + is_repeat) * ~has_changed
        self._resolution = np.where(has_changed, np.fmin(self._resolution, size), self._resolution)
        self._last_change = np.where(has_changed, change, self._last_change)
        self._last_value = np.where(is_present, readings.values, self._last_value)

    @property
    def is_frozen(self) -> np.ndarray:
        sensors = self._design.sensors
        believable_motion = MISSED_DEVIATIONS * sensors.noise + MISSED_JUMPS * sensors.jump
        has_missed_motion = np.abs(self._missed_motion) > believable_motion
        return (self._repeats >= self._design.patience) & (self._is_noisy | has_missed_motion)
