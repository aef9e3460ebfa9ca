"""The sensors' noise, from how far each reading lies from a cubic through its neighbours."""

from collections.abc import Sequence

import numpy as np

from .least_squares import Estimate
from .recording import Recording, Signal

# A filter that is told of less would pass every bump and late stamp on to the wheels.
LEAST = {"position_noise": 0.003, "yaw_noise": 0.004, "speed_noise": 0.02}
MOST = {"position_noise": 1.0, "yaw_noise": 1.0, "speed_noise": 5.0}
DOUBT = 1.3  # a factor either way
QUARTILE = 0.6745  # of a normal distribution


def _deviations(signal: Signal) -> np.ndarray:
    """(readings, entries), scaled to the size of the noise itself."""
    rows = np.arange(2, len(signal.time) - 2)[:, None]
    others = rows + np.array([-2, -1, 1, 2])
    times = signal.time[others] - signal.time[rows]
    apart = times[:, :, None] - times[:, None] + np.eye(4)
    weights = np.where(np.eye(4, dtype=bool), 1, -times[:, None] / apart).prod(2)
    errors = (weights[..., None] * (signal.values[others] - signal.values[rows])).sum(1)
    return abs(errors) / np.sqrt(1 + (weights**2).sum(1, keepdims=True))


def levels(drives: Sequence[Recording], scale: float) -> dict[str, Estimate]:
    poses = np.concatenate([_deviations(drive.pose) for drive in drives])
    found = {"position_noise": poses[:, :2], "yaw_noise": poses[:, 2]}
    if speeds := [abs(scale) * _deviations(drive.speed) for drive in drives if drive.speed]:
        found["speed_noise"] = np.concatenate(speeds)
    estimates = {}
    for name, errors in found.items():
        moving = errors[errors > 1e-9]  # a sensor that stands may repeat itself exactly
        level = float(np.median(moving)) / QUARTILE if len(moving) else 0.0
        value = min(max(level, LEAST[name]), MOST[name])
        estimates[name] = Estimate(value, level / DOUBT, value * DOUBT, True, False)
    return estimates
