"""Decide what a drive excites. Only a command that changes can show how the car responds to it.

A fit's own uncertainty does not settle this, since it takes noise in the measured motion, and
errors of the model, for information.
"""

import numpy as np

from .windows import Windows

_MIN_STEERING_CHANGE = 0.03  # rad within one window: more than a servo's play
_MIN_SPEED_CHANGE = 0.2  # m/s within one window
_MIN_YAW_RATE_SPREAD = 0.12  # rad/s over the drive
_MIN_SPEED_SPREAD = 0.15  # m/s over the drive
_MIN_WINDOWS = 3  # that must have such a change. One step of a command lies in about five.
_AVERAGED_SUBSTEPS = 24  # Commands are averaged over 0.12 s, so that jitter is no change.


def changes_steering(windows: Windows) -> bool:
    """Return whether the steering command changes."""
    commands = _averaged(windows.command[..., 1])
    return _often(np.ptp(commands, axis=1) > _MIN_STEERING_CHANGE)


def changes_turn(windows: Windows) -> bool:
    """Return whether the car does more than go straight, or round one circle."""
    return bool(windows.yaw_rate.std() > _MIN_YAW_RATE_SPREAD)


def speeds_up(windows: Windows) -> bool:
    """Return whether the speed command rises, in a drive whose speed varies."""
    return _speed_rises(windows, sign=1)


def slows_down(windows: Windows) -> bool:
    """Return whether the speed command falls, in a drive whose speed varies."""
    return _speed_rises(windows, sign=-1)


def _speed_rises(windows: Windows, sign: int) -> bool:
    commands = sign * _averaged(windows.command[..., 0])
    rises = (commands - np.minimum.accumulate(commands, axis=1)).max(1)
    speed_varies = bool(windows.pose_speed.std() > _MIN_SPEED_SPREAD)
    return speed_varies and _often(rises > _MIN_SPEED_CHANGE)


def _averaged(commands: np.ndarray) -> np.ndarray:
    """Return block means of commands that have shape (windows, substeps)."""
    surplus = commands.shape[1] % _AVERAGED_SUBSTEPS
    return commands[:, surplus:].reshape(len(commands), -1, _AVERAGED_SUBSTEPS).mean(2)


def _often(in_window: np.ndarray) -> bool:
    return bool(in_window.sum() >= _MIN_WINDOWS)
