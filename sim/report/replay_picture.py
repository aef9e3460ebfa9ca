"""Draw a drive log, with the commands that replaying it gave.

A log holds whatever the car's sensors sent, so every plot must survive NaN and absurd values.
"""

from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.collections import PatchCollection
from matplotlib.figure import Figure
from matplotlib.patches import Circle

from runtime import Status
from runtime.vehicle.drive_log import DriveLog
from runtime.vehicle.log_playback import logged_track

from ..vehicle.lap import cross_track_errors

# Columns of the measurements that the driver was given.
POSITION = slice(0, 2)
MEASURED_SPEED = 3
STAMP = 7
# Columns of its commands.
SPEED = 0
STEERING_ANGLE = 1
STATUS = 4

MAX_DISCS = 3000  # An obstacle kind with more discs than this is thinned out.
MAX_COORDINATE = 1e8  # a pose or an obstacle with a larger number in it is not drawn
MAX_SPEED = 100  # m/s, to which the measured speed is clipped


def _is_drawable(rows: np.ndarray) -> np.ndarray:
    return (np.abs(rows) < MAX_COORDINATE).all(1)


def _times(drive: DriveLog) -> np.ndarray:
    """Return each step's time in s: from the stamps if they are in order, else from the period."""
    stamps = drive.measurements[:, STAMP]
    in_order = (np.diff(stamps) >= 0).all() and stamps[0] >= 0
    if in_order:
        return stamps - stamps[0]
    return np.arange(len(stamps)) * drive.header["period"]


def _draw_obstacles(axes: Any, drive: DriveLog) -> None:
    """Draw the obstacles of all steps at once. Each is a disc: x, y, radius, vx and vy."""
    discs = np.vstack([np.zeros((0, 5)), *drive.obstacles.values()])
    discs = discs[_is_drawable(discs)]
    moving = discs[:, 3:].any(1)
    kinds = (("moving", "tab:purple", discs[moving]), ("still", "tab:orange", discs[~moving]))
    for name, colour, rows in kinds:
        if not len(rows):
            continue
        stride = 1 + len(rows) // MAX_DISCS
        circles = [Circle((x, y), radius) for x, y, radius in rows[::stride, :3]]
        patches = PatchCollection(circles, color=colour, alpha=0.3, linewidth=0, zorder=0.5)
        axes.add_collection(patches, autolim=False)
        axes.plot([], [], "o", color=colour, label=f"{name} obstacles")  # for the legend


def _draw_map(axes: Any, drive: DriveLog) -> None:
    positions = drive.measurements[:, POSITION]
    drawable = _is_drawable(positions)
    faulty = drawable & (drive.commands[:, STATUS] != Status.OK)
    axes.plot(*positions[drawable].T, ".", markersize=2, label="poses given")
    axes.plot(*drive.points.T, color="black", linewidth=0.5, label="the file's line")
    if faulty.any():
        axes.plot(*positions[faulty].T, "x", color="tab:red", label="status not OK")
    _draw_obstacles(axes, drive)
    axes.set(xlabel="x (m)", ylabel="y (m)")
    axes.set_aspect("equal", "datalim")
    axes.legend(fontsize="small")


def _draw_cross_track_error(axes: Any, times: np.ndarray, drive: DriveLog) -> None:
    positions = drive.measurements[:, POSITION]
    drawable = _is_drawable(positions)
    errors_cm = np.full(len(positions), np.nan)
    if drawable.any():
        errors_cm[drawable] = 100 * cross_track_errors(logged_track(drive), positions[drawable])
    axes.plot(times, errors_cm, linewidth=1)
    axes.set_ylabel("off line (cm)")


def _draw_status(axes: Any, times: np.ndarray, drive: DriveLog) -> None:
    statuses, levels = np.unique(drive.commands[:, STATUS], return_inverse=True)
    axes.step(times, levels, where="post")
    axes.set_yticks(range(len(statuses)), [Status(int(status)).name for status in statuses])
    axes.set_xlabel("time (s)")


def save(path: Path, drive: DriveLog, replayed: np.ndarray, title: str) -> None:
    """Save a map of the drive beside its time series. `replayed` is shaped like its commands."""
    figure = Figure(figsize=(11, 6), layout="constrained")
    layout: Any = [["map", series] for series in ("error", "speed", "steering", "status")]
    axes = figure.subplot_mosaic(layout, width_ratios=[1.2, 1])
    times = _times(drive)
    _draw_map(axes["map"], drive)
    _draw_cross_track_error(axes["error"], times, drive)
    for name, column in (("speed", SPEED), ("steering", STEERING_ANGLE)):
        axes[name].plot(times, drive.commands[:, column], linewidth=2, label="commanded")
        axes[name].plot(times, replayed[:, column], "--", linewidth=1, label="replayed")
    measured_speed = drive.measurements[:, MEASURED_SPEED].clip(-MAX_SPEED, MAX_SPEED)
    axes["speed"].plot(times, measured_speed, color="0.6", zorder=0, label="measured")
    axes["speed"].legend(fontsize="small")
    axes["speed"].set_ylabel("speed (m/s)")
    axes["steering"].set_ylabel("steering (rad)")
    _draw_status(axes["status"], times, drive)
    figure.suptitle(title, parse_math=False)
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=110)
