"""Replay a drive log: reproduce its commands, and draw it."""

import argparse
from pathlib import Path
from typing import Any

import numpy as np

from runtime import Controller, InputError, Status
from runtime.backends import NAMES
from runtime.errors import run_command
from runtime.vehicle import drive_log
from runtime.vehicle.log_playback import TOLERANCE, replay, track_of

from . import command_line
from .vehicle.lap import cross_track

MOST_DISCS = 3000  # in the picture


def _draw_obstacles(axes: Any, drive: drive_log.Drive) -> None:
    from matplotlib.collections import PatchCollection
    from matplotlib.patches import Circle

    discs = np.vstack([np.zeros((0, 5)), *drive.obstacles.values()])
    discs = discs[(np.abs(discs) < 1e8).all(1)]
    moving = discs[:, 3:].any(1)
    for name, colour, own in (("moving", "tab:purple", moving), ("still", "tab:orange", ~moving)):
        if own.any():
            shown = discs[own][:: 1 + own.sum() // MOST_DISCS]
            circles = [Circle((x, y), radius) for x, y, radius in shown[:, :3]]
            drawn = PatchCollection(circles, color=colour, alpha=0.3, linewidth=0, zorder=0.5)
            axes.add_collection(drawn, autolim=False)
            axes.plot([], [], "o", color=colour, label=f"{name} obstacles")


def _draw(drive: drive_log.Drive, again: np.ndarray, title: str, path: Path) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(11, 6), layout="constrained")
    axes = figure.subplot_mosaic("me;mv;ms;mt", width_ratios=[1.2, 1])
    poses = drive.given[:, :2]
    stamps = drive.given[:, 7]
    statuses = drive.commands[:, 4]
    even = np.arange(len(poses)) * drive.header["period"]
    time = stamps - stamps[0] if (np.diff(stamps) >= 0).all() and stamps[0] >= 0 else even
    good = (np.abs(poses) < 1e8).all(1)
    errors = np.full(len(poses), np.nan)
    if good.any():
        errors[good] = 100 * cross_track(track_of(drive), poses[good])
    axes["m"].plot(*poses[good].T, ".", markersize=2, label="poses given")
    axes["m"].plot(*drive.points.T, color="black", linewidth=0.5, label="the file's line")
    if (faults := good & (statuses != Status.OK)).any():
        axes["m"].plot(*poses[faults].T, "x", color="tab:red", label="status not OK")
    _draw_obstacles(axes["m"], drive)
    axes["m"].set(xlabel="x (m)", ylabel="y (m)")
    axes["m"].set_aspect("equal", "datalim")
    axes["e"].plot(time, errors, linewidth=1)
    for key, column in (("v", 0), ("s", 1)):
        axes[key].plot(time, drive.commands[:, column], linewidth=2, label="commanded")
        axes[key].plot(time, again[:, column], "--", linewidth=1, label="replayed")
    axes["v"].plot(time, drive.given[:, 3].clip(-100, 100), color="0.6", zorder=0, label="measured")
    seen, rows = np.unique(statuses, return_inverse=True)
    axes["t"].step(time, rows, where="post")
    axes["t"].set_yticks(range(len(seen)), [Status(int(status)).name for status in seen])
    axes["t"].set_xlabel("time (s)")
    for key, label in zip("evs", ("off line (cm)", "speed (m/s)", "steering (rad)"), strict=True):
        axes[key].set_ylabel(label)
    for key in "mv":
        axes[key].legend(fontsize="small")
    figure.suptitle(title, parse_math=False)
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=110)


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m sim.replay", description=__doc__)
    parser.add_argument("log", type=Path)
    # Never the one that the log names: a bundle holds code, and a log may come from anyone.
    parser.add_argument("bundle", nargs="?", help="default: as for sim.vehicle")
    parser.add_argument("--backend", choices=["auto", *NAMES], default="auto")
    command_line.add_output(parser, "replay")
    arguments = parser.parse_args()

    drive = drive_log.read(arguments.log)
    header = drive.header
    if not len(drive.given):
        raise InputError(f"{arguments.log} holds no steps")
    controller = Controller.load(
        command_line.bundle_for("vehicle", arguments.bundle).folder,
        arguments.backend,
        header["seed"],
        samples=header["samples"],
        lookahead=header.get("lookahead", 0),
    )
    again = replay(drive, controller)
    differences = np.abs(again - drive.commands)
    differing = np.flatnonzero(~(differences[:, [0, 1, 4]] <= TOLERANCE).all(1))
    path = arguments.out / "replay.png"
    _draw(drive, again, f"{arguments.log.name} on {header['track']}", path)

    report = {
        "steps": len(again),
        "steps_with_obstacles": len(drive.obstacles),
        "reproduced": not len(differing),
        "differing_steps": len(differing),
        "speed_difference": float(differences[:, 0].max()),
        "steering_difference": float(differences[:, 1].max()),
        "same_bundle": controller.model.bundle.manifest["checksum"] == header["checksum"],
        "same_driver": header["driver"] == drive_log.DRIVER_REVISION,
        "unread_bytes": drive.unread,
        "picture": str(path),
    }
    verdict = (
        f"{len(differing):,} differ, from step {differing[0]}" if len(differing) else "all agree"
    )
    lines = [f"Replayed {len(again):,} commands: {verdict}"]
    lines.append(
        "Largest difference: {speed_difference:.1e} m/s, {steering_difference:.1e} rad".format(
            **report
        )
    )
    lines += [f"Another bundle made the log: {header['bundle']}"] * (not report["same_bundle"])
    if len(differing) and not report["same_driver"]:
        report["explanation"] = (
            "Another release made the log. The driver has been corrected since, and that is why "
            "it now commands otherwise."
        )
        lines.append(report["explanation"])
    lines += [f"The last {drive.unread:,} bytes are no whole step."] * bool(drive.unread)
    command_line.finish(arguments, report, [*lines, f"Picture: {path}"])
    return 1 if len(differing) else 0


if __name__ == "__main__":
    run_command(main)
