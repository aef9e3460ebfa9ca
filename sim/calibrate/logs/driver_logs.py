"""The driver's own logs."""

import math
from pathlib import Path

import numpy as np

from runtime.errors import InputError
from runtime.vehicle import drive_log

from ..recording import Recording
from .signal_cleaning import MAX_SAMPLES, RESTART, tidy
from .signal_selection import Choices, finish

MAX_MEGABYTES = 200  # about MAX_SAMPLES steps


def _ticks(stamps: np.ndarray, period: float, notes: list[str]) -> tuple[np.ndarray, np.ndarray]:
    """When each step ran, and whether its pose was new."""
    times = np.empty(len(stamps))
    fresh = np.ones(len(stamps), bool)
    now = -period
    newest = math.nan
    offset = 0.0
    anchor = 0
    resets = 0
    for step, stamp in enumerate(stamps.tolist()):
        now += period
        if newest - RESTART <= stamp <= newest:
            fresh[step] = False
        elif math.isfinite(stamp):
            if not stamp > newest:
                # Leave a gap at a reset, so that nothing is predicted across it.
                reset = stamp < newest
                offset = now + RESTART * reset - stamp
                resets = resets + reset
            now = stamp + offset
            newest = stamp
            if step - anchor > 1 and times[step - 1] >= now:  # the ticks between ran faster
                times[anchor:step] = np.linspace(times[anchor], now, step - anchor, endpoint=False)
            anchor = step
        times[step] = now
    if math.isnan(newest):
        notes.append(f"The poses have no stamps, so steps are taken as {period:g} s apart.")
    if resets:
        notes.append(f"The clock was reset {resets} times; each is treated as a gap.")
    if not fresh.all():
        notes.append(f"{np.sum(~fresh):,} steps had no new pose; their commands are kept.")
    return times, fresh


def read(path: Path, choices: Choices) -> Recording:
    if path.stat().st_size > MAX_MEGABYTES << 20:
        raise InputError(f"{path} is larger than the limit of {MAX_MEGABYTES} MB")
    drive = drive_log.read(path)
    steps = len(drive.given)
    if not 2 <= steps <= MAX_SAMPLES:
        raise InputError(f"{path} has {steps:,} steps, and must have from 2 to {MAX_SAMPLES:,}")
    notes = ["Poses and commands: the driver's own log."]
    if drive.unread:
        notes.append(f"Left out the last {drive.unread:,} bytes, which are no whole record.")
    time, fresh = _ticks(drive.given[:, 7], drive.header["period"], notes)
    commands = drive.commands[:, :2].copy()
    # A step is told what the car last got, which is what became of the command before.
    applied = {at - 1: got for at, got in drive.applied.items() if at and math.isfinite(sum(got))}
    if applied:
        commands[list(applied)] = list(applied.values())
        notes.append(f"At {len(applied):,} of {steps:,} steps, `applied` replaces the command.")
    speeds = drive.given[fresh, 3:4]
    speed = None
    if drive.header["has_speed"] and choices["speed"] != "none" and np.isfinite(speeds).any():
        speed = tidy(f"{path.name}: speed", time[fresh], speeds, notes)
    else:
        notes.append("No measured speed is used: it comes from the poses.")
    pose = tidy(f"{path.name}: pose", time[fresh], drive.given[fresh, :3], notes)
    command = tidy(f"{path.name}: command", time, commands, notes)
    return finish(str(path), pose, speed, command, notes)
