"""Decide whether the estimate can be trusted: are the readings there, and do they fit the model?"""

import numpy as np

from .design import Design
from .estimator import Estimator, Readings
from .frozen import FrozenSensors

MISSED_READINGS = 3.0  # a slow sensor is stale after so many of its usual intervals
# A contradiction adds one to its count, and an agreement takes this much off. So outliers in under
# a third of the readings are never reported.
FORGIVENESS = 0.5
MAX_COUNT_IN_PATIENCES = 1.5  # the count stops here, so that the status recovers soon
# An estimate this near an end of its range, as a share of it, may be hiding part of a larger error.
# The disturbances' limits are then multiplied by the second number.
RANGE_END_SHARE = 0.05
LIMIT_AT_RANGE_END = 0.5


class Health:
    """Watches the readings of a batch of plants."""

    def __init__(self, design: Design, batch: int) -> None:
        self._design = design
        shape = (batch, len(design.sensors.output))
        self._silence = np.full(shape, np.inf)  # the steps since each sensor's last reading
        self._last_interval = np.full(shape, np.inf)
        self._usual_interval = np.zeros(shape)
        self._outlier_count = np.zeros(shape)
        self._frozen = FrozenSensors(design, batch)
        self._disturbance_count = np.zeros(batch)

    def _counted(
        self, count: np.ndarray, contradicts: np.ndarray, weight: np.ndarray
    ) -> np.ndarray:
        change = weight * np.where(contradicts, 1.0, -FORGIVENESS)
        return (count + change).clip(0, MAX_COUNT_IN_PATIENCES * self._design.patience)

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
        # After a first reading none is known yet, and the sensor may be a slow one.
        usual = np.nan_to_num(np.minimum(interval, self._last_interval), posinf=design.patience)
        self._usual_interval = np.where(is_present, usual, self._usual_interval)
        self._last_interval = np.where(is_present, interval, self._last_interval)
        self._silence = np.where(is_present, 0, interval)
        self._frozen.update(readings)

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
        return np.asarray((self._silence > patience).any(-1))

    @property
    def has_faulty_sensor(self) -> np.ndarray:
        """Whether a sensor keeps giving outliers, or has frozen."""
        is_faulty = self._frozen.is_frozen | (self._outlier_count >= self._design.patience)
        return np.asarray(is_faulty.any(-1))

    @property
    def is_contradicted(self) -> np.ndarray:
        """Whether a sensor is faulty, or a disturbance has long been too large."""
        return self.has_faulty_sensor | (self._disturbance_count >= self._design.patience)
