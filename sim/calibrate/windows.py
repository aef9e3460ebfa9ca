"""Cut drives into overlapping half-second windows, on which predictions are fitted and judged.

The signals are resampled at steps of `DT`. Counted from the step at which a prediction starts, a
window covers:

    -WARMUP_STEPS - MAX_DELAY_STEPS   commands only, since they act after a delay
    -WARMUP_STEPS                     the model runs, so that its unmeasured states settle
    0 to HORIZON_STEPS                the predicted poses are compared with the measured ones

Windows that say nothing about the car are left out: those with a gap in a signal, a jump of the
pose, or a car that stands or reverses. About a third of the rest are held out to judge the fit.

Some 2-D vectors are held as complex numbers, x + iy, so that a product with exp(i a) turns by a.
"""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.signal import savgol_filter

from runtime import InputError

from .recording import Recording, Signal

DT = 0.02  # s: one step of the model
SUBSTEPS = 4  # in one step, for the commands, the servo and the speed loop
SUBSTEP_DT = DT / SUBSTEPS  # s
MAX_DELAY_STEPS = 16  # the longest delay that can be fitted
WARMUP_STEPS = 25
HORIZON_STEPS = 25
HORIZON = HORIZON_STEPS * DT  # s
STRIDE_STEPS = 5  # from the start of one window to the next
STRIDE = STRIDE_STEPS * DT  # s

_SMOOTHING_STEPS = 13  # the length of the Savitzky-Golay filter for speeds
_SMOOTHING_ORDER = 2

# Whole blocks of steps are held out, since neighbouring windows overlap.
_BLOCK_STEPS = 85
_HELD_OUT_SHARE = 1 / 3
_GOLDEN_RATIO = 0.618034  # Its multiples pick blocks evenly, yet out of step with a lap or slalom.

_MIN_SPEED = 0.4  # m/s. A slower car counts as standing.
_MAX_SENSOR_GAP = 0.25  # s between two poses, or two speeds
_MAX_COMMAND_GAP = 0.6  # s between two commands
_LONG_PAUSE = 10 * _MAX_SENSOR_GAP  # s without a pose, which is not resampled at all

# A car goes about where it points. If it mostly does not, the pose's axes or its yaw are wrong.
_MAX_SLIP_ANGLE = np.radians(45)
_MIN_MOVING_TIME = 2.0  # s. Less is too little to judge that by.

# A pose has jumped if it moves or turns by this much more than the car's motion explains.
_JUMP_DISTANCE = 0.2  # m
_JUMP_YAW = 0.25  # rad
_STAMP_ERROR = 0.06  # s by which a stamp may be off
_MAX_YAW_RATE = 8.0  # rad/s

# The motor obeys if the speed is near its command, or is approaching it.
# A speed is near its command within this many m/s, plus the share of the command below.
_SPEED_TOLERANCE = 0.3
_SPEED_TOLERANCE_SHARE = 0.35
_MIN_APPROACH = 0.35  # m/s gained on the command within one window
_NOMINAL_DELAY_STEPS = 4  # assumed for this comparison, as the delay is not yet fitted

_MIN_FITTED_WINDOWS = 40  # about five seconds
_MIN_HELD_OUT_WINDOWS = 5
_MAX_STEERING_COMMAND = 1.6  # rad. A larger command must be in another unit.


class Windows(NamedTuple):
    """A batch of windows. The first axis of every field is the window.

    Attributes:
        pose: (windows, HORIZON_STEPS + 1, 3). x and y are relative to step 0, along the map's
            axes. The yaw is as measured.
        speed: (windows, WARMUP_STEPS + HORIZON_STEPS + 1). The reported speed, smoothed, from step
            -WARMUP_STEPS. Without a speed sensor, it is the speed that the poses show.
        raw_speed: (windows, HORIZON_STEPS + 1). The same from step 0, and not smoothed.
        command: (windows, substeps, 2). The mean speed and steering command in each substep, from
            step -WARMUP_STEPS - MAX_DELAY_STEPS.
        yaw_rate: The mean over the horizon, in rad/s.
        pose_speed: The mean forward speed that the poses show, in m/s.
        lateral_acceleration: The mean over the horizon, in m/s^2.
        motor_obeys: Whether the speed follows its command.
        held_out: Whether the window is kept from the fit, to judge it.
        time: When the window starts, in s, with the drives laid end to end.
    """

    pose: np.ndarray
    speed: np.ndarray
    raw_speed: np.ndarray
    command: np.ndarray
    yaw_rate: np.ndarray
    pose_speed: np.ndarray
    lateral_acceleration: np.ndarray
    motor_obeys: np.ndarray
    held_out: np.ndarray
    time: np.ndarray

    @property
    def size(self) -> int:
        """The number of windows."""
        return len(self.time)

    def select(self, rows: np.ndarray) -> Windows:
        """Return the windows that a mask or an array of indices picks."""
        return Windows._make(field[rows] for field in self)

    def subsample(self, max_size: int, min_spacing: int = 1) -> Windows:
        """Return at most `max_size` evenly spaced windows."""
        spacing = max(min_spacing, math.ceil(self.size / max_size))
        return self.select(np.arange(0, self.size, spacing))


def cut_windows(drives: Sequence[Recording], notes: list[str]) -> Windows:
    """Return the usable windows of all the drives, and append to `notes` what was left out.

    Raises:
        InputError: Too few windows are usable, or the steering commands are not in radians.
    """
    rejected_counts = Counter[str]()
    batches = []
    time_offset = 0.0
    for drive in drives:
        _check_steering_unit(drive)
        batch = _cut_drive(drive, time_offset, rejected_counts)
        if batch is not None:
            batches.append(batch)
        time_offset += drive.pose.time[-1] - drive.pose.time[0]

    # Every log loses a window or two at its ends, which rounds to no time.
    seconds = {reason: round(STRIDE * count) for reason, count in rejected_counts.items()}
    left_out = ", ".join(f"{time} s for {reason}" for reason, time in seconds.items() if time)
    if left_out:
        notes.append(f"Left out: {left_out}.")
    advice = "Drive for about a minute, turning both ways"
    if any(_moves_across_its_yaw(drive.pose) for drive in drives):
        advice = (
            "The car mostly does not move the way that its yaw points. Are x and y swapped, or is "
            "one mirrored? The yaw must count anticlockwise from the x axis to the car's nose"
        )
        notes.append(f"{advice}.")
    if not batches:
        raise _too_little_driving(0, left_out, advice)
    windows = Windows._make(np.concatenate(field) for field in zip(*batches, strict=True))
    held_out_count = windows.held_out.sum()
    fitted_count = windows.size - held_out_count
    if fitted_count < _MIN_FITTED_WINDOWS or held_out_count < _MIN_HELD_OUT_WINDOWS:
        raise _too_little_driving(windows.size, left_out, advice)
    return windows


def _check_steering_unit(drive: Recording) -> None:
    largest = np.percentile(abs(drive.command.values[:, 1]), 99)
    if largest > _MAX_STEERING_COMMAND:
        raise InputError(
            f"{drive.name}: the steering commands reach {largest:.3g}, which is no angle in "
            "radians. If they are in degrees, add --degrees"
        )


def _moves_across_its_yaw(pose: Signal) -> bool:
    """Return whether, for most of the time that it moves, the car does not go where it points."""
    poses = _interpolate(pose, _step_times(pose))[::_SMOOTHING_STEPS]
    interval = _SMOOTHING_STEPS * DT
    velocity = np.diff(poses[:, :2] @ (1, 1j)) / interval
    yaw = (poses[:-1, 2] + poses[1:, 2]) / 2
    slip_angles = np.angle(velocity * np.exp(-1j * yaw))[abs(velocity) > _MIN_SPEED]
    if interval * len(slip_angles) < _MIN_MOVING_TIME:
        return False
    return bool(np.median(abs(slip_angles)) > _MAX_SLIP_ANGLE)


def _too_little_driving(window_count: int, left_out: str, advice: str) -> InputError:
    detail = f" (left out: {left_out})" if left_out else ""
    return InputError(
        f"only {STRIDE * window_count:.0f} s show the car driving forwards at over {_MIN_SPEED} "
        f"m/s, with poses and commands{detail}. {advice}"
    )


def _cut_drive(
    drive: Recording, time_offset: float, rejected_counts: Counter[str]
) -> Windows | None:
    """Return one drive's windows, or None if it is too short. Count the rejected by reason."""
    times = _step_times(drive.pose)
    first_start = WARMUP_STEPS + _SMOOTHING_STEPS
    starts = np.arange(first_start, len(times) - HORIZON_STEPS - _SMOOTHING_STEPS, STRIDE_STEPS)
    if not len(starts) or len(drive.command.time) < 2:
        return None

    poses = _interpolate(drive.pose, times)
    vx, vy = savgol_filter(
        poses[:, :2], _SMOOTHING_STEPS, _SMOOTHING_ORDER, deriv=1, delta=DT, axis=0
    ).T
    velocity = vx + 1j * vy
    pose_speed = vx * np.cos(poses[:, 2]) + vy * np.sin(poses[:, 2])
    raw_speed = pose_speed if drive.speed is None else _interpolate(drive.speed, times)[:, 0]
    smooth_speed = savgol_filter(raw_speed, _SMOOTHING_STEPS, _SMOOTHING_ORDER)

    is_usable = np.ones(len(starts), bool)
    for reason, is_rejected in _rejections(drive, times, starts, pose_speed).items():
        rejected_counts[reason] += int((is_usable & is_rejected).sum())
        is_usable &= ~is_rejected
    # No prediction may cross from a fitted block into a held-out one, or back.
    is_usable &= _is_held_out(starts) == _is_held_out(starts + HORIZON_STEPS)
    starts = starts[is_usable]
    ends = starts + HORIZON_STEPS

    horizon_steps = starts[:, None] + np.arange(HORIZON_STEPS + 1)
    all_steps = starts[:, None] + np.arange(-WARMUP_STEPS, HORIZON_STEPS + 1)
    commands = _mean_commands(drive.command, times[starts])
    mean_speed = pose_speed[horizon_steps].mean(1)
    course_change = np.angle(velocity[ends] / velocity[starts])
    return Windows(
        pose=poses[horizon_steps] - poses[starts[:, None]] * (1, 1, 0),
        speed=smooth_speed[all_steps],
        raw_speed=raw_speed[horizon_steps],
        command=commands,
        yaw_rate=(poses[ends, 2] - poses[starts, 2]) / HORIZON,
        pose_speed=mean_speed,
        lateral_acceleration=mean_speed * course_change / HORIZON,
        motor_obeys=_motor_obeys(commands, pose_speed[horizon_steps]),
        held_out=_is_held_out(starts),
        time=time_offset + times[starts] - times[0],
    )


def _step_times(pose: Signal) -> np.ndarray:
    """Return times `DT` apart that cover the poses. Long pauses are skipped, to save memory."""
    pauses = np.flatnonzero(np.diff(pose.time) > _LONG_PAUSE) + 1
    stretches = np.split(pose.time, pauses)
    return np.concatenate([np.arange(stretch[0], stretch[-1], DT) for stretch in stretches])


def _interpolate(signal: Signal, times: np.ndarray) -> np.ndarray:
    return np.column_stack([np.interp(times, signal.time, column) for column in signal.values.T])


def _is_held_out(steps: np.ndarray) -> np.ndarray:
    block = steps // _BLOCK_STEPS
    return (block * _GOLDEN_RATIO) % 1 > 1 - _HELD_OUT_SHARE


def _rejections(
    drive: Recording, times: np.ndarray, starts: np.ndarray, pose_speed: np.ndarray
) -> dict[str, np.ndarray]:
    """Return, for each reason to leave a window out, which of the windows at `starts` it hits."""
    begin = times[starts - WARMUP_STEPS - _SMOOTHING_STEPS // 2]
    end = times[starts + HORIZON_STEPS + _SMOOTHING_STEPS // 2]

    command_begin = begin - MAX_DELAY_STEPS * DT
    command_gaps = np.diff(drive.command.time) > _MAX_COMMAND_GAP
    has_gap = _touches_bad_interval(drive.command, command_gaps, command_begin, end)
    for sensor in (drive.pose, drive.speed):
        if sensor is not None:
            sensor_gaps = np.diff(sensor.time) > _MAX_SENSOR_GAP
            has_gap |= _touches_bad_interval(sensor, sensor_gaps, begin, end)

    checked_steps = starts[:, None] + np.arange(-WARMUP_STEPS, HORIZON_STEPS, STRIDE_STEPS)
    return {
        "gaps": has_gap,
        "jumps of the pose": _touches_bad_interval(drive.pose, _jumps(drive.pose), begin, end),
        "standing or reversing": pose_speed[checked_steps].min(1) < _MIN_SPEED,
    }


def _touches_bad_interval(
    signal: Signal, is_bad: np.ndarray, begin: np.ndarray, end: np.ndarray
) -> np.ndarray:
    """Return which spans from `begin` to `end` reach outside the signal or into a bad interval.

    `is_bad` has an entry for each interval between two samples of the signal.
    """
    bad_before = np.append(0, np.cumsum(is_bad))  # bad intervals before each sample
    first = np.searchsorted(signal.time, begin, "right") - 1
    last = np.searchsorted(signal.time, end)
    is_outside = (first < 0) | (last >= len(bad_before))
    first = first.clip(min=0)
    last = last.clip(max=len(bad_before) - 1)
    return is_outside | (bad_before[last] > bad_before[first])


def _jumps(pose: Signal) -> np.ndarray:
    """Return, for each interval between two poses, whether the localiser jumped in it."""
    durations = np.diff(pose.time)
    changes = np.diff(pose.values, axis=0)
    velocity = changes[:, :2] / durations.clip(min=SUBSTEP_DT)[:, None]
    # The median over five intervals is the car's true velocity, even if one of them is a jump.
    padded = np.pad(velocity, ((2, 2), (0, 0)), "edge")
    usual_velocity = np.median(sliding_window_view(padded, 5, axis=0), axis=-1)
    unexplained = changes[:, :2] - usual_velocity * durations[:, None]
    allowed_distance = _JUMP_DISTANCE + np.hypot(*usual_velocity.T) * _STAMP_ERROR
    allowed_turn = _JUMP_YAW + _MAX_YAW_RATE * durations
    return (np.hypot(*unexplained.T) > allowed_distance) | (abs(changes[:, 2]) > allowed_turn)


def _mean_commands(command: Signal, start_times: np.ndarray) -> np.ndarray:
    """Return `Windows.command` for windows that start at these times.

    A command holds until the next, so its integral is piecewise linear and can be interpolated
    exactly. The mean over a substep is the difference of that integral, divided by the duration.
    """
    time = np.append(command.time, command.time[-1] + _MAX_COMMAND_GAP)
    areas = command.values * np.diff(time)[:, None]
    integral = Signal(time, np.vstack([[0, 0], np.cumsum(areas, axis=0)]))
    substeps = np.arange(-SUBSTEPS * (MAX_DELAY_STEPS + WARMUP_STEPS), SUBSTEPS * HORIZON_STEPS + 1)
    edges = start_times[:, None] + substeps * DT / SUBSTEPS
    at_edges = _interpolate(integral, edges.ravel()).reshape(*edges.shape, 2)
    return (np.diff(at_edges, axis=1) / SUBSTEP_DT).astype(np.float32)


def _motor_obeys(commands: np.ndarray, speeds: np.ndarray) -> np.ndarray:
    """Return `Windows.motor_obeys`. `speeds` is (windows, HORIZON_STEPS + 1), from the poses."""
    delay = SUBSTEPS * _NOMINAL_DELAY_STEPS
    commanded = commands[:, -SUBSTEPS * HORIZON_STEPS - delay : -delay, 0].mean(1)
    tolerance = _SPEED_TOLERANCE + _SPEED_TOLERANCE_SHARE * abs(commanded)
    is_near = abs(speeds.mean(1) - commanded) < tolerance
    approach = (speeds[:, -1] - speeds[:, 0]) * np.sign(commanded - speeds[:, 0])
    return is_near | (approach > _MIN_APPROACH)
