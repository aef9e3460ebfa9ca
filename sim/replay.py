"""Replay a drive log: reproduce its commands, and draw it.

The logged measurements are fed to the driver again, and its commands are compared with the logged
ones. The exit status is 1 if any of them differs.
"""

import argparse
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from runtime import Controller, InputError
from runtime.backends import NAMES
from runtime.errors import run_command
from runtime.vehicle import drive_log
from runtime.vehicle.log_playback import TOLERANCE, replay
from runtime.version import versioned_parser

from . import command_line

# The columns of a log's commands that are compared.
SPEED = 0
STEERING_ANGLE = 1
STATUS = 4

OTHER_RELEASE = (
    "Another release made the log. The driver has been corrected since, and that is why "
    "it now commands otherwise."
)


def _parser() -> argparse.ArgumentParser:
    parser = versioned_parser(prog="python -m sim.replay", description=__doc__)
    parser.add_argument("log", type=Path)
    # The default is never the bundle that the log names: a bundle holds code, and a log may come
    # from anyone.
    parser.add_argument("bundle", nargs="?", help="default: as for sim.vehicle")
    parser.add_argument("--backend", choices=["auto", *NAMES], default="auto")
    command_line.add_output(parser, "replay")
    return parser


def _describe(report: Mapping[str, Any], differing: np.ndarray, logged_bundle: str) -> list[str]:
    """Return the report as lines of text. `differing` has the indices of the steps that differ."""
    verdict = "all agree"
    if len(differing):
        verdict = f"{len(differing):,} differ, from step {differing[0]}"
    lines = [
        f"Replayed {report['steps']:,} commands: {verdict}",
        f"Largest difference: {report['speed_difference']:.1e} m/s, "
        f"{report['steering_difference']:.1e} rad",
    ]
    if not report["same_bundle"]:
        lines.append(f"Another bundle made the log: {logged_bundle}")
    if "explanation" in report:
        lines.append(report["explanation"])
    if report["unread_bytes"]:
        lines.append(f"The last {report['unread_bytes']:,} bytes are no whole step.")
    lines.append(f"Picture: {report['picture']}")
    return lines


def main() -> int:
    arguments = _parser().parse_args()
    drive = drive_log.read(arguments.log)
    header = drive.header
    if not len(drive.commands):
        raise InputError(f"{arguments.log} holds no steps")
    controller = Controller.load(
        command_line.bundle_for("vehicle", arguments.bundle).folder,
        arguments.backend,
        header["seed"],
        samples=header["samples"],
        lookahead=header.get("lookahead", 0),
    )
    replayed = replay(drive, controller)
    differences = np.abs(replayed - drive.commands)
    agrees = (differences[:, [SPEED, STEERING_ANGLE, STATUS]] <= TOLERANCE).all(1)
    differing = np.flatnonzero(~agrees)

    # Imported here, so that `run_command` can explain a missing matplotlib.
    from .report import replay_picture

    picture = arguments.out / "replay.png"
    replay_picture.save(picture, drive, replayed, f"{arguments.log.name} on {header['track']}")

    report = {
        "steps": len(replayed),
        "steps_with_obstacles": len(drive.obstacles),
        "reproduced": not len(differing),
        "differing_steps": len(differing),
        "speed_difference": float(differences[:, SPEED].max()),
        "steering_difference": float(differences[:, STEERING_ANGLE].max()),
        "same_bundle": controller.model.bundle.manifest["checksum"] == header["checksum"],
        "same_driver": header["driver"] == drive_log.DRIVER_REVISION,
        "unread_bytes": drive.unread_bytes,
        "picture": str(picture),
    }
    if len(differing) and not report["same_driver"]:
        report["explanation"] = OTHER_RELEASE
    command_line.print_result(
        arguments, report, _describe(report, differing, header.get("bundle", ""))
    )
    return 1 if len(differing) else 0


if __name__ == "__main__":
    run_command(main)
