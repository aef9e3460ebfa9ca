"""Make samples as they were logged into a clean signal, and say what that took."""

import numpy as np

from runtime.errors import InputError

from ..recording import Signal

MAX_SAMPLES = 2_000_000  # of one signal: over five hours at 100 Hz
RESTART = 1.0  # s: a clock that goes back further was reset, and not just overtaken
_RUN = 20  # rising stamps that are a drive of their own, and no accident of shuffling
_HELD = 0.5  # s: a pose that repeats for longer is a car that stands
_STRIDE = 0.2  # s, and
_MOVED = 0.05  # m, over which the direction of travel stands out from the noise
_CLEARLY = 0.1  # better agreement with that direction, of at most 1


def _refuse_restart(what: str, time: np.ndarray, values: np.ndarray) -> None:
    """Sorting two drives that share their stamps would shuffle them into one."""
    cuts = np.flatnonzero(np.diff(time) < -RESTART) + 1
    edges = np.concatenate([[0], cuts, [len(time)]])
    long = np.diff(edges) >= _RUN
    for index in np.flatnonzero(long[:-1] & long[1:]):
        start, cut, end = edges[index : index + 3]
        same = np.array_equal(values[start:cut], values[cut:end])
        if not same and time[end - 1] > time[start]:
            raise InputError(
                f"{what}: the clock starts again after {cut:,} samples. "
                "Give each drive a file of its own"
            )


def tidy(what: str, time: np.ndarray, values: np.ndarray, notes: list[str]) -> Signal:
    """Finite values at rising stamps. Of equal stamps, the last counts."""
    good = np.isfinite(time) & np.isfinite(values).all(axis=1)
    if not good.any():
        raise InputError(f"{what} has no numbers")
    if np.median(time[good]) > 1e8:  # among calendar stamps, zero means not set
        good &= time != 0
    if not good.all():
        notes.append(f"{what}: left out {np.sum(~good):,} samples with no stamp or no number.")
    time = time[good]
    values = values[good]
    if back := np.sum(np.diff(time) < 0):
        _refuse_restart(what, time, values)
        notes.append(f"{what}: sorted, as {back:,} stamps were out of order.")
        order = np.argsort(time, kind="stable")
        time = time[order]
        values = values[order]
    last = np.append(np.diff(time) > 0, True)
    if not last.all():
        lost = ~last[:-1] & np.diff(values, axis=0).any(axis=1)
        if lost.sum() > 0.75 * len(time):
            raise InputError(
                f"{what}: most samples share their stamp with others. Were the stamps rounded?"
            )
        notes.append(f"{what}: left out {np.sum(~last):,} samples that repeat a stamp.")
    return Signal(time[last], values[last])


def fresh_poses(what: str, pose: Signal, notes: list[str]) -> Signal:
    """Without the copies that a fast logger makes of a slow pose, and with the yaw unwrapped."""
    new = np.append(True, np.diff(pose.values, axis=0).any(axis=1))
    lasts = np.diff(np.append(pose.time[new], pose.time[-1]))
    keep = new | (lasts > _HELD)[np.cumsum(new) - 1]
    if not keep.all():
        notes.append(f"{what}: left out {np.sum(~keep):,} copies of the pose before.")
    if keep.sum() < 2:
        raise InputError(f"{what} has only one pose")
    values = pose.values[keep]
    values[:, 2] = np.unwrap(values[:, 2])
    return Signal(pose.time[keep], values)


def yaw_is_in_degrees(pose: Signal) -> bool:
    """By the direction of travel, as an unwrapped yaw in radians is large too."""
    _, picks = np.unique(np.floor((pose.time - pose.time[0]) / _STRIDE), return_index=True)
    x, y, yaw = pose.values[picks].T
    step = np.diff(x + 1j * y)
    moved = np.abs(step) > _MOVED
    large = bool(np.abs(yaw).max() > 2 * np.pi + 0.1)
    if moved.sum() < 5:
        return large
    course = np.angle(step[moved])
    yaw = yaw[:-1][moved]
    # Doubled angles make reversing agree too.
    radians, degrees = (np.exp(2j * (course - angle)).mean() for angle in (yaw, np.radians(yaw)))
    if abs(abs(degrees) - abs(radians)) > _CLEARLY:
        return bool(abs(degrees) > abs(radians) and (large or degrees.real > 0.5))
    return large and bool(degrees.real > radians.real)


def yaw_of(x: np.ndarray, y: np.ndarray, z: np.ndarray, w: np.ndarray) -> np.ndarray:
    """Of quaternions of any length. One of zeros, which was never set, gives NaN."""
    with np.errstate(all="ignore"):
        yaw = np.arctan2(2 * (w * z + x * y), w * w + x * x - y * y - z * z)
        return np.where(x * x + y * y + z * z + w * w > 0, yaw, np.nan)
