"""Read a drive from the log that our own driver writes (see `runtime.vehicle.drive_log`)."""

import math
from pathlib import Path
from typing import NamedTuple

import numpy as np

from runtime.errors import InputError
from runtime.files.text import MEGABYTE
from runtime.vehicle import drive_log

from ..recording import Recording
from .signal_cleaning import CLOCK_RESET, MAX_SAMPLES, clean_signal
from .signal_selection import Choices, make_recording

MAX_MEGABYTES = 200  # This holds about MAX_SAMPLES steps.

# Where things are in the logged inputs of a step.
_POSE_COLUMNS = slice(0, 3)
_SPEED_COLUMNS = slice(3, 4)
_STAMP_COLUMN = 7


class _StepTimes(NamedTuple):
    time: np.ndarray  # (steps,) s: when each step ran
    has_new_pose: np.ndarray  # (steps,) bool


def is_drive_log(path: Path) -> bool:
    """Recognise a drive log by its suffix or its first bytes."""
    if not path.is_file():
        return False
    with path.open("rb") as file:
        return path.suffix == ".drive" or file.read(len(drive_log.MAGIC)) == drive_log.MAGIC


def _reconstruct_times(stamps: np.ndarray, period: float, notes: list[str]) -> _StepTimes:
    """Work out when each step ran, since the log has only the stamps of the poses.

    A step with a new stamp ran at that stamp. Any other ran one `period` after the step before.
    """
    times = np.empty(len(stamps))
    has_new_pose = np.ones(len(stamps), bool)
    now = -period
    newest_stamp = math.nan
    clock_offset = 0.0  # s from a stamp to the reconstructed time
    last_stamped_step = 0
    reset_count = 0
    for step, stamp in enumerate(stamps.tolist()):
        now += period
        is_stale = newest_stamp - CLOCK_RESET <= stamp <= newest_stamp
        if is_stale:
            has_new_pose[step] = False
        elif math.isfinite(stamp):
            if math.isnan(newest_stamp):
                clock_offset = now - stamp
            elif stamp < newest_stamp:
                # Leave a gap at a reset, so that nothing is predicted across it.
                clock_offset = now + CLOCK_RESET - stamp
                reset_count += 1
            now = stamp + clock_offset
            newest_stamp = stamp
            elapsed_steps = step - last_stamped_step
            ran_faster_than_period = elapsed_steps > 1 and times[step - 1] >= now
            if ran_faster_than_period:
                times[last_stamped_step:step] = np.linspace(
                    times[last_stamped_step], now, elapsed_steps, endpoint=False
                )
            last_stamped_step = step
        times[step] = now

    if math.isnan(newest_stamp):
        notes.append(f"The poses have no stamps, so steps are taken as {period:g} s apart.")
    if reset_count:
        notes.append(f"The clock was reset {reset_count} times; each is treated as a gap.")
    if not has_new_pose.all():
        notes.append(f"{np.sum(~has_new_pose):,} steps had no new pose; their commands are kept.")
    return _StepTimes(times, has_new_pose)


def read(path: Path, choices: Choices) -> Recording:
    """Return the drive in a log. Of the user's choices, only `--speed none` applies."""
    if path.stat().st_size > MAX_MEGABYTES * MEGABYTE:
        raise InputError(f"{path} is larger than the limit of {MAX_MEGABYTES} MB")
    log = drive_log.read(path)
    inputs = log.measurements
    steps = len(inputs)
    if not 2 <= steps <= MAX_SAMPLES:
        raise InputError(f"{path} has {steps:,} steps, and must have from 2 to {MAX_SAMPLES:,}")
    notes = ["Poses and commands: the driver's own log."]
    if log.unread_bytes:
        notes.append(f"Left out the last {log.unread_bytes:,} bytes, which are no whole record.")
    time, has_new_pose = _reconstruct_times(inputs[:, _STAMP_COLUMN], log.header["period"], notes)

    # `applied` is what the car last received, so it replaces the command of the step before.
    commands = log.commands[:, :2].copy()
    replaced_count = 0
    for step, applied in log.applied.items():
        if step > 0 and math.isfinite(sum(applied)):
            commands[step - 1] = applied
            replaced_count += 1
    if replaced_count:
        notes.append(f"At {replaced_count:,} of {steps:,} steps, `applied` replaces the command.")

    pose_times = time[has_new_pose]
    poses = inputs[has_new_pose, _POSE_COLUMNS]
    speeds = inputs[has_new_pose, _SPEED_COLUMNS]
    has_speed = log.header["has_speed"] and np.isfinite(speeds).any()
    if has_speed and choices["speed"] != "none":
        speed = clean_signal(f"{path.name}: speed", pose_times, speeds, notes)
    else:
        speed = None
        notes.append("No measured speed is used: it comes from the poses.")
    pose = clean_signal(f"{path.name}: pose", pose_times, poses, notes)
    command = clean_signal(f"{path.name}: command", time, commands, notes)
    return make_recording(str(path), pose, speed, command, notes)
