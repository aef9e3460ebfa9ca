"""Cut drives into half-second windows, without the stretches that say nothing of the car."""

import math
from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.signal import savgol_filter

from runtime import InputError

from .recording import Recording, Signal

DT, FINE = 0.02, 4  # s of a step, and parts of it in which the servo moves
WARM, AHEAD, DELAYED = 25, 25, 16  # steps: to settle what is not measured, to predict, of delay
STRIDE, BLOCK, UNUSED = 5, 85, 1 / 3  # steps between windows and in a block, and a share
GOLDEN = 0.618034  # picks the unused blocks evenly, yet out of step with any lap or slalom
SMOOTHING = 13  # steps
MOVING = 0.4  # m/s
POSE_GAP, COMMAND_GAP = 0.25, 0.6  # s
LATE = 0.06  # s by which a stamp may be off
JUMP, JUMP_YAW, FASTEST_TURN = 0.2, 0.25, 8.0  # m and rad beyond what the motion explains, rad/s
# The motor obeys if it comes within this much and this share of its command, or gains on it.
NEAR, NEAR_SHARE, GAINING = 0.3, 0.35, 0.35  # m/s, a share, m/s in a window
FEWEST = 40  # windows: about five seconds
LARGEST_ANGLE = 1.6  # rad: a steering command beyond this is in another unit


class Windows(NamedTuple):
    """Each has a row for each window. Its step 0 is where the prediction starts."""

    pose: np.ndarray  # (windows, AHEAD + 1, 3), from the place at step 0
    speed: np.ndarray  # (windows, WARM + AHEAD + 1), smoothed, from step -WARM
    raw_speed: np.ndarray  # (windows, AHEAD + 1)
    command: np.ndarray  # (windows, FINE * (DELAYED + WARM + AHEAD), 2): means over each part
    turn: np.ndarray  # the mean yaw rate
    travel: np.ndarray  # the mean speed that the poses show
    pull: np.ndarray  # the mean sideways acceleration
    obeys: np.ndarray  # whether the motor does
    unused: np.ndarray  # by the fit
    time: np.ndarray  # s, through all the drives

    def part(self, rows: np.ndarray) -> "Windows":
        return Windows._make(column[rows] for column in self)

    def thinned(self, most: int, apart: int = 1) -> "Windows":
        count = len(self.time)
        return self.part(np.arange(0, count, max(apart, math.ceil(count / most))))


def _at(signal: Signal, times: np.ndarray) -> np.ndarray:
    return np.column_stack([np.interp(times, signal.time, column) for column in signal.values.T])


def _means(command: Signal, edges: np.ndarray) -> np.ndarray:
    """Between each two of `edges`, of a signal that holds its values."""
    time = np.append(command.time, command.time[-1] + COMMAND_GAP)
    sums = np.cumsum(command.values * np.diff(time)[:, None], axis=0)
    found = _at(Signal(time, np.vstack([[0, 0], sums])), edges.ravel()).reshape(*edges.shape, 2)
    return np.diff(found, axis=1) / (DT / FINE)


def _spoilt(signal: Signal, bad: np.ndarray, begin: np.ndarray, end: np.ndarray) -> np.ndarray:
    """Which spans leave the signal, or touch one of its `bad` intervals."""
    counts = np.append(0, np.cumsum(bad))
    first = np.searchsorted(signal.time, begin, "right") - 1
    last = np.searchsorted(signal.time, end)
    outside = (first < 0) | (last >= len(counts))
    return outside | (counts[last.clip(max=len(counts) - 1)] > counts[first.clip(0)])


def _jumps(pose: Signal) -> np.ndarray:
    seconds = np.diff(pose.time)
    moves = np.diff(pose.values, axis=0)
    velocity = np.pad(moves[:, :2] / seconds.clip(DT / 4)[:, None], ((2, 2), (0, 0)), "edge")
    usual = np.median(np.lib.stride_tricks.sliding_window_view(velocity, 5, axis=0), axis=-1)
    moved = (
        np.hypot(*(moves[:, :2] - usual * seconds[:, None]).T) > JUMP + np.hypot(*usual.T) * LATE
    )
    return moved | (abs(moves[:, 2]) > JUMP_YAW + FASTEST_TURN * seconds)


def _cut(drive: Recording, earlier: float, left_out: Counter[str]) -> Windows | None:
    pose = drive.pose
    command = drive.command
    # A long pause between poses takes no room.
    runs = np.split(pose.time, np.flatnonzero(np.diff(pose.time) > 10 * POSE_GAP) + 1)
    times = np.concatenate([np.arange(run[0], run[-1], DT) for run in runs])
    starts = np.arange(WARM + SMOOTHING, len(times) - AHEAD - SMOOTHING, STRIDE)
    if not len(starts) or len(command.time) < 2:
        return None
    poses = _at(pose, times)
    vx, vy = savgol_filter(poses[:, :2], SMOOTHING, 2, 1, DT, axis=0).T
    velocity = vx + 1j * vy
    travel = vx * np.cos(poses[:, 2]) + vy * np.sin(poses[:, 2])
    raw = travel if drive.speed is None else _at(drive.speed, times)[:, 0]
    begin = times[starts - WARM - SMOOTHING // 2]
    end = times[starts + AHEAD + SMOOTHING // 2]
    gaps = _spoilt(pose, np.diff(pose.time) > POSE_GAP, begin, end)
    gaps |= _spoilt(command, np.diff(command.time) > COMMAND_GAP, begin - DELAYED * DT, end)
    if drive.speed is not None:
        gaps |= _spoilt(drive.speed, np.diff(drive.speed.time) > POSE_GAP, begin, end)
    reasons = {
        "gaps": gaps,
        "jumps of the pose": _spoilt(pose, _jumps(pose), begin, end),
        "standing or reversing": travel[starts[:, None] + np.arange(-WARM, AHEAD, 5)].min(1)
        < MOVING,
    }
    kept = np.ones(len(starts), bool)
    for reason, bad in reasons.items():
        left_out[reason] += int((kept & bad).sum())
        kept &= ~bad
    # No window lies across the border of an unused block.
    unused = [(starts + shift) // BLOCK * GOLDEN % 1 > 1 - UNUSED for shift in (0, AHEAD)]
    kept &= unused[0] == unused[1]
    starts = starts[kept, None]
    ahead = starts + np.arange(AHEAD + 1)
    all_steps = starts + np.arange(-WARM, AHEAD + 1)
    parts = np.arange(-FINE * (DELAYED + WARM), FINE * AHEAD + 1) * DT / FINE
    commands = _means(command, times[starts] + parts).astype(np.float32)
    told = commands[:, -FINE * (AHEAD + 4) : -FINE * 4, 0].mean(1)
    first = travel[ahead[:, 0]]
    last = travel[ahead[:, -1]]
    near = abs(travel[ahead].mean(1) - told) < NEAR + NEAR_SHARE * abs(told)
    return Windows(
        pose=poses[ahead] - poses[starts] * (1, 1, 0),
        speed=savgol_filter(raw, SMOOTHING, 2)[all_steps],
        raw_speed=raw[ahead],
        command=commands,
        turn=(poses[ahead[:, -1], 2] - poses[ahead[:, 0], 2]) / (AHEAD * DT),
        travel=travel[ahead].mean(1),
        pull=travel[ahead].mean(1)
        * np.angle(velocity[ahead[:, -1]] / velocity[ahead[:, 0]])
        / (AHEAD * DT),
        obeys=near | ((last - first) * np.sign(told - first) > GAINING),
        unused=unused[0][kept],
        time=earlier + times[starts[:, 0]] - times[0],
    )


def cut(drives: Sequence[Recording], notes: list[str]) -> Windows:
    left_out = Counter[str]()
    parts = []
    earlier = 0.0
    for drive in drives:
        if (most := np.percentile(abs(drive.command.values[:, 1]), 99)) > LARGEST_ANGLE:
            raise InputError(
                f"{drive.name}: the steering commands reach {most:.3g}, which is no angle in "
                "radians. If they are in degrees, add --degrees"
            )
        if part := _cut(drive, earlier, left_out):
            parts.append(part)
        earlier += drive.pose.time[-1] - drive.pose.time[0]
    dropped = ", ".join(f"{STRIDE * DT * n:.0f} s for {why}" for why, n in left_out.items() if n)
    notes += [f"Left out: {dropped}."] * bool(dropped)
    found = Windows._make(map(np.concatenate, zip(*parts, strict=True))) if parts else None
    if found is None or (~found.unused).sum() < FEWEST or found.unused.sum() < FEWEST / 8:
        usable = STRIDE * DT * (len(found.time) if found else 0)
        raise InputError(
            f"only {usable:.0f} s show the car driving forwards at over {MOVING} m/s, with poses "
            f"and commands{f' (left out: {dropped})' * bool(dropped)}. Drive for about a minute, "
            "turning both ways"
        )
    return found
