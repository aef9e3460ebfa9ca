"""Estimate the sensors' noise from how far each reading is from a cubic through its neighbours."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..recording import Recording, Signal
from .least_squares import Estimate


class _Limits(NamedTuple):
    low: float
    high: float


# A filter that expects less noise than the lower limits passes every bump and late stamp on to the
# steering. The upper limits are those of a car file.
_NOISE_LIMITS = {
    "position_noise": _Limits(0.003, 1.0),  # m
    "yaw_noise": _Limits(0.004, 1.0),  # rad
    "speed_noise": _Limits(0.02, 5.0),  # m/s
}
_INTERVAL_FACTOR = 1.3  # An estimate's interval reaches this factor either way.
_MEDIAN_ABSOLUTE_NORMAL = 0.6745  # the median of |x| for a standard normal x
_MIN_RESIDUAL = 1e-9  # Smaller ones are ignored: at a standstill a sensor may repeat itself.
_NEIGHBOURS = np.array([-2, -1, 1, 2])  # the samples that the cubic goes through


def _interpolation_residuals(signal: Signal) -> np.ndarray:
    """Return each reading's distance from the cubic, with shape (readings, entries).

    With the Lagrange weights w of the four neighbours, white noise of deviation s gives residuals
    of deviation s * sqrt(1 + sum w^2). They are divided by that root, to measure s itself.
    """
    centres = np.arange(2, len(signal.time) - 2)[:, None]
    neighbours = centres + _NEIGHBOURS
    offsets = signal.time[neighbours] - signal.time[centres]
    # w_i is the product over j != i of -t_j / (t_i - t_j). The identity avoids dividing by zero.
    differences = offsets[:, :, None] - offsets[:, None] + np.eye(4)
    weights = np.where(np.eye(4, dtype=bool), 1, -offsets[:, None] / differences).prod(2)
    changes = signal.values[neighbours] - signal.values[centres]
    residuals = (weights[..., None] * changes).sum(1)
    return abs(residuals) / np.sqrt(1 + (weights**2).sum(1, keepdims=True))


def _estimate_level(residuals: np.ndarray, limits: _Limits) -> Estimate:
    nonzero = residuals[residuals > _MIN_RESIDUAL]
    level = float(np.median(nonzero)) / _MEDIAN_ABSOLUTE_NORMAL if len(nonzero) else 0.0
    value = min(max(level, limits.low), limits.high)
    return Estimate(
        value=value,
        low=level / _INTERVAL_FACTOR,
        high=value * _INTERVAL_FACTOR,
        identified=True,
        at_bound=False,
    )


def estimate_noise(drives: Sequence[Recording], speed_scale: float) -> dict[str, Estimate]:
    """Return the car file's noise levels, as standard deviations.

    `speed_noise` is included only if a drive has a measured speed. `speed_scale` converts that
    speed to m/s.
    """
    pose_residuals = np.concatenate([_interpolation_residuals(drive.pose) for drive in drives])
    residuals = {"position_noise": pose_residuals[:, :2], "yaw_noise": pose_residuals[:, 2]}
    speeds = [drive.speed for drive in drives if drive.speed is not None]
    if speeds:
        speed_residuals = np.concatenate([_interpolation_residuals(speed) for speed in speeds])
        residuals["speed_noise"] = abs(speed_scale) * speed_residuals
    return {name: _estimate_level(residuals[name], _NOISE_LIMITS[name]) for name in residuals}
