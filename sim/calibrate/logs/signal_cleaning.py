"""Turn samples as they were logged into a clean `Signal`.

The functions take a `label`, which is what messages call the signal, and append a sentence to
`notes` for everything that they drop or reorder.

Some 2-D vectors are held as complex numbers, x + iy, so that a product with exp(i a) turns by a.
"""

import numpy as np

from runtime.errors import InputError

from ..recording import Signal

MAX_SAMPLES = 2_000_000  # The most samples in one signal. That is over five hours at 100 Hz.
CLOCK_RESET = 1.0  # s. A clock that goes back further was reset; less is a message out of order.

_MIN_DRIVE_SAMPLES = 20  # This many stamps in order are a drive, and not an accident of shuffling.
_MIN_CALENDAR_STAMP = 1e8  # s. Larger stamps count from 1970.
# At most this share of the samples may differ from the next one while sharing its stamp.
_MAX_SHARED_STAMPS = 0.75
_STANDSTILL_TIME = 0.5  # s. A pose that repeats for longer is a car that stands.

# These are for comparing the yaw with the direction of travel.
_COURSE_INTERVAL = 0.2  # s over which the direction of travel is measured
_MIN_COURSE_DISTANCE = 0.05  # m in that time, for the direction to stand out from the noise
_MIN_COURSE_SAMPLES = 5
_CLEAR_AGREEMENT_MARGIN = 0.1  # by which one unit must agree better; perfect agreement is 1
_MIN_AGREEMENT = 0.5  # to take a yaw for degrees although its values are small
_MAX_WRAPPED_YAW = 2 * np.pi + 0.1  # rad


def clean_signal(label: str, time: np.ndarray, values: np.ndarray, notes: list[str]) -> Signal:
    """Return the finite samples in the order of their stamps. Of equal stamps, the last counts.

    `time` has shape (samples,), in seconds, and `values` has shape (samples, entries).
    """
    is_valid = np.isfinite(time) & np.isfinite(values).all(axis=1)
    if not is_valid.any():
        raise InputError(f"{label} has no numbers")
    if np.median(time[is_valid]) > _MIN_CALENDAR_STAMP:
        is_valid &= time != 0  # Among calendar stamps, a zero was never set.
    if not is_valid.all():
        notes.append(f"{label}: left out {np.sum(~is_valid):,} samples with no stamp or no number.")
    signal = Signal(time[is_valid], values[is_valid])
    signal = _sort_by_time(label, signal, notes)
    return _drop_repeated_stamps(label, signal, notes)


def _sort_by_time(label: str, signal: Signal, notes: list[str]) -> Signal:
    out_of_order = np.sum(np.diff(signal.time) < 0)
    if not out_of_order:
        return signal
    _check_single_drive(label, signal)
    notes.append(f"{label}: sorted, as {out_of_order:,} stamps were out of order.")
    return signal.select(np.argsort(signal.time, kind="stable"))


def _check_single_drive(label: str, signal: Signal) -> None:
    """Refuse two drives whose stamps overlap, since sorting would shuffle them into one."""
    time, values = signal
    resets = np.flatnonzero(np.diff(time) < -CLOCK_RESET) + 1
    edges = np.concatenate([[0], resets, [len(time)]])
    is_long = np.diff(edges) >= _MIN_DRIVE_SAMPLES
    for index in np.flatnonzero(is_long[:-1] & is_long[1:]):
        start, reset, end = edges[index : index + 3]
        is_copy = np.array_equal(values[start:reset], values[reset:end])
        overlaps = time[end - 1] > time[start]
        if overlaps and not is_copy:
            raise InputError(
                f"{label}: the clock starts again after {reset:,} samples. "
                "Give each drive a file of its own"
            )


def _drop_repeated_stamps(label: str, signal: Signal, notes: list[str]) -> Signal:
    is_last = np.append(np.diff(signal.time) > 0, True)  # of the samples with its stamp
    if not is_last.all():
        differs_from_next = np.diff(signal.values, axis=0).any(axis=1)
        lost_count = (~is_last[:-1] & differs_from_next).sum()
        if lost_count > _MAX_SHARED_STAMPS * len(signal.time):
            raise InputError(
                f"{label}: most samples share their stamp with others. Were the stamps rounded?"
            )
        notes.append(f"{label}: left out {np.sum(~is_last):,} samples that repeat a stamp.")
    return signal.select(is_last)


def clean_poses(label: str, pose: Signal, notes: list[str]) -> Signal:
    """Drop the copies that a fast logger makes of a slow pose, and unwrap the yaw."""
    is_new = np.append(True, np.diff(pose.values, axis=0).any(axis=1))
    durations = np.diff(np.append(pose.time[is_new], pose.time[-1]))  # of each distinct pose
    distinct_index = np.cumsum(is_new) - 1
    is_standing = durations[distinct_index] > _STANDSTILL_TIME
    keep = is_new | is_standing
    if not keep.all():
        notes.append(f"{label}: left out {np.sum(~keep):,} copies of the pose before.")
    if keep.sum() < 2:
        raise InputError(f"{label} has only one pose")
    cleaned = pose.select(keep)
    cleaned.values[:, 2] = np.unwrap(cleaned.values[:, 2])
    return cleaned


def yaw_is_in_degrees(pose: Signal) -> bool:
    """Guess the yaw's unit, from which one agrees better with the direction of travel.

    The size of the values does not settle it, since an unwrapped yaw in radians is large too.
    """
    interval_index = np.floor((pose.time - pose.time[0]) / _COURSE_INTERVAL)
    _, first_samples = np.unique(interval_index, return_index=True)
    x, y, yaw = pose.values[first_samples].T
    displacement = np.diff(x + 1j * y)
    has_moved = np.abs(displacement) > _MIN_COURSE_DISTANCE
    is_large = bool(np.abs(yaw).max() > _MAX_WRAPPED_YAW)
    if has_moved.sum() < _MIN_COURSE_SAMPLES:
        return is_large

    course = np.angle(displacement[has_moved])
    yaw = yaw[:-1][has_moved]
    as_radians = _agreement(course, yaw)
    as_degrees = _agreement(course, np.radians(yaw))
    advantage = abs(as_degrees) - abs(as_radians)
    if abs(advantage) > _CLEAR_AGREEMENT_MARGIN:
        return bool(advantage > 0 and (is_large or as_degrees.real > _MIN_AGREEMENT))
    return is_large and bool(as_degrees.real > as_radians.real)


def _agreement(course: np.ndarray, yaw: np.ndarray) -> complex:
    """Return mean(exp(2i (course - yaw))). Doubling the angle makes reversing agree too.

    Its magnitude is 1 if the two angles differ by a constant, and its real part if they are equal.
    """
    return np.exp(2j * (course - yaw)).mean()


def quaternion_yaw(x: np.ndarray, y: np.ndarray, z: np.ndarray, w: np.ndarray) -> np.ndarray:
    """Return the yaw of quaternions of any length. One of zeros, which was never set, gives NaN."""
    with np.errstate(all="ignore"):
        yaw = np.arctan2(2 * (w * z + x * y), w * w + x * x - y * y - z * z)
        is_set = x * x + y * y + z * z + w * w > 0
        return np.where(is_set, yaw, np.nan)
