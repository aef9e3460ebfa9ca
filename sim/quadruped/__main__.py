"""`python -m sim.quadruped`: walk an Aliengo to goals in MuJoCo, and report how it went.

Modules that need MuJoCo, matplotlib or tqdm are imported inside the functions, so that --help works
without them and `run_command` can name the one that is missing.
"""

import argparse
import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from runtime.arguments import between
from runtime.errors import run_command

from .. import command_line
from ..video import check_video_path

if TYPE_CHECKING:
    from .episode import Episode, Walk

SUMMARY = (
    "{episodes} episodes: {success} reached the goal, {failure} fell, {timeout} timed out\n"
    "Mean errors: {velocity_error:.3f} m/s, {tilt_error_deg:.2f} degrees\n"
    "Picture: {picture}"
)


def _parser() -> argparse.ArgumentParser:
    parser = command_line.make_parser("quadruped", "Walk an Aliengo to goals in MuJoCo.")
    source = parser.add_mutually_exclusive_group()
    source.add_argument(
        "--goals", type=Path, metavar="FILE.csv", help="start_x,start_y,goal_x,goal_y"
    )
    source.add_argument(
        "--episodes", type=between(1, 10_000), default=100, help="of the paper's (default: 100)"
    )
    add = parser.add_argument
    add("--push", type=between(-2000.0, 2000.0), default=0.0, help="N to the left, for 0.2 s")
    add("--payload", type=between(0.0, 100.0), default=0.0, help="kg; the controller is not told")
    add("--friction", type=between(0.01, 2.0), help="of the ground (default: 0.5 to 1)")
    add("--yaw", type=between(-360.0, 360.0), default=0.0, help="the robot's heading, in degrees")
    add("--video", type=Path, metavar="FILE.gif", help="record the first walk's first 10 s")
    return parser


def _apply_options(
    episodes: Sequence["Episode"], arguments: argparse.Namespace, gait_period: float
) -> list["Episode"]:
    """Return the episodes with the push, the friction and the yaw that the options ask for."""
    changed = []
    for index, episode in enumerate(episodes):
        # Each push comes at another phase of the gait.
        push_delay = gait_period * index / len(episodes)
        changed.append(
            replace(
                episode,
                push=arguments.push,
                push_at=episode.push_at + push_delay,
                friction=arguments.friction or episode.friction,
                yaw=math.radians(arguments.yaw),
            )
        )
    return changed


def _summarise(walks: Sequence["Walk"]) -> dict[str, Any]:
    outcomes = [walk.outcome for walk in walks]
    return {
        "episodes": len(walks),
        "success": outcomes.count("success"),
        "failure": outcomes.count("failure"),
        "timeout": outcomes.count("timeout"),
        "velocity_error": float(np.mean([walk.velocity_error for walk in walks])),
        "tilt_error_deg": float(np.mean([walk.tilt_error_deg for walk in walks])),
        "outcomes": outcomes,
    }


def main() -> int:
    arguments = _parser().parse_args()
    from ..parallel import run_all
    from ..report import walk_picture
    from . import goals, video
    from .episode import WalkSetup, load_and_walk, paper_episodes

    if arguments.video:
        check_video_path(arguments.video)
    if arguments.goals:
        episodes = goals.read(arguments.goals, arguments.seed)
    else:
        episodes = paper_episodes(arguments.episodes, arguments.seed)
    bundle = command_line.bundle_for("quadruped", arguments.bundle)
    # Loading here compiles the bundle, or fails, once and not in every worker.
    with command_line.controller_for(bundle, arguments) as controller:
        setup = WalkSetup(
            bundle=bundle.folder,
            backend=controller.backend,
            seed=arguments.seed,
            lookahead=controller.lookahead,
            payload=arguments.payload,
        )
    gait_period = 1 / bundle.manifest["details"]["gait"]["frequency"]
    episodes = _apply_options(episodes, arguments, gait_period)
    walks = run_all(partial(load_and_walk, setup), episodes, "episode")

    arguments.out.mkdir(parents=True, exist_ok=True)
    picture = arguments.out / "walks.png"
    walk_picture.draw(episodes, walks).savefig(picture, dpi=110)
    report = {
        **_summarise(walks),
        "backend": setup.backend,
        "lookahead": setup.lookahead,
        "picture": str(picture),
    }
    command_line.print_result(arguments, report, [SUMMARY.format(**report)])
    # The video comes last, so that the results are printed even where it cannot be made.
    if arguments.video:
        video.record(walks[0].poses, arguments.payload, arguments.video)
        command_line.print_progress(f"Video: {arguments.video}")
    return 0


if __name__ == "__main__":
    run_command(main, "quadruped,train")
