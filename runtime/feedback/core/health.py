"""Decide whether the estimate can be trusted: are the readings there, and do they fit the model?"""

import numpy as np

from .design import Design
from .estimator import Estimator, Readings

MISSED_READINGS = 3.0  # a slow sensor is stale after so many of its usual intervals
# A contradiction adds one to its count, and an agreement takes this much off. So outliers in under
# a third of the readings are never reported.
FORGIVENESS = 0.5
MAX_COUNT_IN_PATIENCES = 1.5  # the count stops here, so that the status recovers soon
# An estimate this near an end of its range, as a share of it, may be hiding part of a larger error.
# The disturbances' limits are then multiplied by the second number.
RANGE_END_SHARE = 0.05
LIMIT_AT_RANGE_END = 0.5

# A sensor that has frozen repeats its reading exactly, and the filter would explain that by a
# disturbance. But so does an encoder at rest. The sensor is taken to be frozen only if the
# innovations, summed over about MEMORY_IN_PATIENCES, show that the model expected it to move.
MEMORY_IN_PATIENCES = 4.0
FROZEN_DEVIATIONS = 5.0  # of the sensor's noise
FROZEN_JUMPS = 0.1  # a share of its `jump`, which is added for a sensor that has no noise


class Health:
    """Watches the readings of a batch of plants."""

    def __init__(self, design: Design, batch: int) -> None:
        self._design = design
        shape = (batch, len(design.sensors.output))
        self._silence = np.full(shape, np.inf)  # the steps since each sensor's last reading
        self._last_interval = np.full(shape, np.inf)
        self._usual_interval = np.zeros(shape)
        self._outlier_count = np.zeros(shape)
        self._last_value = np.full(shape, np.nan)
        self._repeats = np.zeros(shape)  # of that value
        self._missed_motion = np.zeros(shape)  # the fading sum of the innovations in those repeats
        self._disturbance_count = np.zeros(batch)

    def _counted(
        self, count: np.ndarray, contradicts: np.ndarray, weight: np.ndarray
    ) -> np.ndarray:
        change = weight * np.where(contradicts, 1.0, -FORGIVENESS)
        return (count + change).clip(0, MAX_COUNT_IN_PATIENCES * self._design.patience)

    def _follow_repeats(self, readings: Readings, is_present: np.ndarray) -> None:
        is_repeat = readings.values == self._last_value
        kept = 1 - 1 / (MEMORY_IN_PATIENCES * self._design.patience)
        missed_motion = np.where(is_repeat, kept * self._missed_motion + readings.innovations, 0)
        self._missed_motion = np.where(is_present, missed_motion, self._missed_motion)
        self._repeats = np.where(is_present, is_repeat * (self._repeats + 1), self._repeats)
        self._last_value = np.where(is_present, readings.values, self._last_value)

    def _has_too_large_a_disturbance(self, estimator: Estimator) -> np.ndarray:
        ranges = self._design.estimates
        room = np.minimum(estimator.estimates - ranges.low, ranges.high - estimator.estimates)
        is_at_an_end = (room < RANGE_END_SHARE * (ranges.high - ranges.low)).any(-1, keepdims=True)
        limits = self._design.disturbances.limit * np.where(is_at_an_end, LIMIT_AT_RANGE_END, 1)
        return np.asarray((np.abs(estimator.disturbances) > limits).any(-1))

    def update(self, readings: Readings, estimator: Estimator, diverged: np.ndarray) -> None:
        """Take in one step. `diverged` selects the plants whose filter had to start again."""
        design = self._design
        is_present = np.isfinite(readings.values)
        interval = self._silence + 1
        # The shorter of two intervals, so that one outage does not make the loop patient.
        usual = np.nan_to_num(np.minimum(interval, self._last_interval), posinf=0)
        self._usual_interval = np.where(is_present, usual, self._usual_interval)
        self._last_interval = np.where(is_present, interval, self._last_interval)
        self._silence = np.where(is_present, 0, interval)

        self._follow_repeats(readings, is_present)

        weight = is_present.astype(float)
        self._outlier_count = self._counted(self._outlier_count, readings.is_outlier, weight)
        is_too_large = self._has_too_large_a_disturbance(estimator)
        count = self._counted(self._disturbance_count, is_too_large, np.ones(len(diverged)))
        self._disturbance_count = np.where(
            diverged, MAX_COUNT_IN_PATIENCES * design.patience, count
        )

    @property
    def has_started(self) -> np.ndarray:
        """Whether any sensor has given a reading."""
        return np.asarray(np.isfinite(self._silence).any(-1))

    @property
    def is_stale(self) -> np.ndarray:
        """Whether a sensor has been silent for too long, or has never given a reading."""
        patience = np.maximum(self._design.patience, MISSED_READINGS * self._usual_interval)
        return (self._silence > patience).any(-1)

    @property
    def is_contradicted(self) -> np.ndarray:
        """Whether a sensor keeps giving outliers or has frozen, or a disturbance is too large."""
        design = self._design
        sensors = design.sensors
        believable_motion = FROZEN_DEVIATIONS * sensors.noise + FROZEN_JUMPS * sensors.jump
        has_missed_motion = np.abs(self._missed_motion) > believable_motion
        is_frozen = (self._repeats >= design.patience) & has_missed_motion
        is_faulty = is_frozen | (self._outlier_count >= design.patience)
        return (self._disturbance_count >= design.patience) | np.asarray(is_faulty.any(-1))
