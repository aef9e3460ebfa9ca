"""Check that each signal is the quantity that it was taken for.

A fit can predict well from a wrong column: a measured steering angle explains the path better than
the command does, and gives a car with no delay. So small errors do not prove the columns right.
These checks use what must hold on any car instead. A sensor agrees with the poses, and a command
comes before its effect.

Each check returns a doubt, as a sentence for the user, or None.
"""

import numpy as np

from . import excitation
from .windows import DT, HORIZON_STEPS, MAX_DELAY_STEPS, SUBSTEPS, WARMUP_STEPS, Windows

# A speed sensor, once scaled, typically misses the poses' speed by less than this share of it.
# That leaves room for wheels that spin.
_MAX_SPEED_MISMATCH = 0.3
_MIN_SENSOR_CORRELATION = 0.6  # of a speed sensor with the poses' speed
_MIN_COMMAND_CORRELATION = 0.2  # of a speed command with the poses' speed, which lags it
# Correlations count only if the speed varies by this share of its mean, and so by more than noise.
_MIN_SPEED_VARIATION = 0.15
# The speed command over the speed. A limited motor explains a slow car, but not a fast one.
_PLAUSIBLE_COMMAND_RATIOS = (0.5, 10.0)
_MIN_COPY_CORRELATION = 0.95  # of two signals that may be the same quantity
_MIN_PEAK_CONTRAST = 1.5  # by which 1 - correlation must grow from no delay to the longest

# s from a steering command to its effect: the delay plus the lag. Hobby servos alone take longer.
_MIN_STEERING_RESPONSE = 0.03
# Late poses put a delay behind a measured angle too, but no lag.
_MAX_POSE_LATENCY = 0.06  # s
_MIN_SERVO_LAG = DT / 2  # s. A shorter lag cannot be told from none.
# The fitted steering gain over the starting file's. A command from -1 to 1 gives less. There is no
# such limit above, since a fit can trade a high gain against understeer.
_MIN_GAIN_RATIO = 0.5
_MAX_UNSTEERED_CURVATURE = 0.1  # 1/m: the spread of the path's curvature at a fixed steering angle


def doubt_measured_speed(windows: Windows) -> str | None:
    """The measured speed must be proportional to the poses', in whatever unit."""
    reported = windows.raw_speed.mean(1)
    scale = np.median(reported / windows.pose_speed)
    mismatch = np.median(abs(reported / windows.pose_speed - scale))
    is_proportional = mismatch < _MAX_SPEED_MISMATCH * abs(scale)
    correlation = _correlation(np.sign(scale) * reported, windows.pose_speed)
    is_unrelated = _varies(windows.pose_speed) and correlation < _MIN_SENSOR_CORRELATION
    # A sensor may be scaled wrongly, but then it does not also equal its command.
    commanded = _speed_commands(windows)[:, -HORIZON_STEPS:].mean(1)
    is_command = (
        np.isclose(reported, commanded).mean() > 0.5 and abs(scale - 1) > _MAX_SPEED_MISMATCH
    )
    if is_proportional and not is_unrelated and not is_command:
        return None
    return (
        "The measured speed does not follow the poses' speed, and is not used. Is it an "
        "acceleration or a command? Choose another with --speed, or give --speed none."
    )


def doubt_speed_command(windows: Windows) -> str | None:
    """The speed command must be about the car's speed, and must change before the speed does."""
    commands = _speed_commands(windows)
    commanded = commands[:, -HORIZON_STEPS - WARMUP_STEPS :].mean(1)
    low, high = _PLAUSIBLE_COMMAND_RATIOS
    is_speed = low < np.median(commanded / windows.pose_speed) < high
    both_vary = _varies(commanded) and _varies(windows.pose_speed)
    is_unrelated = (
        both_vary and _correlation(commanded, windows.pose_speed) < _MIN_COMMAND_CORRELATION
    )
    if not is_speed or is_unrelated:
        return (
            "The speed command is not the speed that the car goes at, in m/s. Is it a throttle or "
            "an acceleration? Choose another with --command-speed."
        )
    if _is_simultaneous(commands, windows.raw_speed):
        return (
            "The speed follows its command at once, which no motor does, so both seem to be "
            "measured, or both commanded. Choose others with --command-speed or --speed."
        )
    return None


def doubt_steering_command(
    windows: Windows, delay: float, lag: float, gain_ratio: float
) -> str | None:
    """The steering command must be an angle, and must change before the car turns.

    Args:
        windows: The fitted windows.
        delay: The delay that fits them best, in s.
        lag: The servo's lag that fits them best, in s.
        gain_ratio: The steering gain that fits them best, over the starting file's.
    """
    advice = "Choose another with --command-steering."
    if not excitation.changes_steering(windows):
        if (windows.yaw_rate / windows.pose_speed).std() > _MAX_UNSTEERED_CURVATURE:
            return f"The car's turns vary, but the steering command does not. {advice}"
        return None
    if not excitation.changes_turn(windows):
        return None
    response_time = delay + lag
    is_only_latency = lag < _MIN_SERVO_LAG and delay < _MAX_POSE_LATENCY
    if response_time < _MIN_STEERING_RESPONSE or is_only_latency:
        return (
            f"The car follows its steering command within {1e3 * response_time:.0f} ms and with "
            f"hardly any lag, as no real servo does. Is it a measured angle? {advice}"
        )
    if abs(gain_ratio) < _MIN_GAIN_RATIO:
        return (
            f"The wheels turn {abs(gain_ratio):.2f} times as far as the starting file says. Is the "
            f"steering command an angle in radians? {advice}"
        )
    return None


def _speed_commands(windows: Windows) -> np.ndarray:
    """Return the mean speed command in each step, with shape (windows, steps)."""
    return windows.command[..., 0].reshape(windows.size, -1, SUBSTEPS).mean(2)


def _is_simultaneous(commands: np.ndarray, speeds: np.ndarray) -> bool:
    """Return whether the speeds are most like the commands with a delay of one step or none.

    `speeds` are those from step 0, and each is compared with the command of the step it begins.
    """
    speeds = speeds[:, :HORIZON_STEPS]
    first = MAX_DELAY_STEPS + WARMUP_STEPS
    correlations = [
        abs(_correlation(commands[:, first - delay :][:, :HORIZON_STEPS], speeds))
        for delay in range(MAX_DELAY_STEPS)
    ]
    # A steady ramp is equally like itself at any delay, so the peak must stand out.
    peak = max(correlations)
    stands_out = 1 - correlations[-1] > _MIN_PEAK_CONTRAST * (1 - peak)
    return peak in correlations[:2] and peak > _MIN_COPY_CORRELATION and stands_out


def _varies(speeds: np.ndarray) -> bool:
    return bool(speeds.std() > _MIN_SPEED_VARIATION * abs(speeds.mean()))


def _correlation(first: np.ndarray, second: np.ndarray) -> float:
    """Return Pearson's coefficient, or 0 if either is constant."""
    if np.ptp(first) == 0 or np.ptp(second) == 0:
        return 0.0
    return float(np.corrcoef(first.ravel(), second.ravel())[0, 1])
