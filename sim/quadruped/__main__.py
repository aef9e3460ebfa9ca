import argparse
import math
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from runtime import InputError
from runtime.arguments import between
from runtime.errors import run_command

from .. import command_line


def _parser() -> argparse.ArgumentParser:
    parser = command_line.parser("quadruped", "Walk an Aliengo to goals in MuJoCo.")
    add = parser.add_argument
    which = parser.add_mutually_exclusive_group().add_argument
    which("--goals", type=Path, metavar="FILE.csv", help="start_x,start_y,goal_x,goal_y")
    which("--episodes", type=between(1, 10_000), default=100, help="of the paper's (default: 100)")
    add("--push", type=between(-2000.0, 2000.0), default=0.0, help="N to the left, for 0.2 s")
    add("--payload", type=between(0.0, 100.0), default=0.0, help="kg; the controller is not told")
    add("--friction", type=between(0.01, 2.0), help="of the ground (default: 0.5 to 1)")
    add("--yaw", type=between(-360.0, 360.0), default=0.0, help="the robot's heading, in degrees")
    add("--video", type=Path, metavar="FILE.gif", help="record the first walk's first 10 s")
    return parser


def main() -> int:
    arguments = _parser().parse_args()
    from ..parallel import run_all
    from ..report import walk_picture
    from . import episode, goals, video

    if arguments.video and arguments.video.suffix.lower() != ".gif":
        raise InputError(f"the video is an animated GIF, so {arguments.video} must end in .gif")
    if arguments.goals:
        episodes = goals.read(arguments.goals, arguments.seed)
    else:
        episodes = episode.papers(arguments.episodes, arguments.seed)
    bundle = command_line.bundle_for("quadruped", arguments.bundle)
    with command_line.controller_for(bundle, arguments) as controller:  # fail or compile once
        backend = controller.backend
        lookahead = controller.lookahead
    cycle = 1 / bundle.manifest["details"]["gait"]["frequency"]
    for index, one in enumerate(episodes):  # each push comes at another phase of the gait
        at = 2 + cycle * index / len(episodes)
        friction = arguments.friction or one.friction
        yaw = math.radians(arguments.yaw)
        episodes[index] = replace(one, push=arguments.push, push_at=at, friction=friction, yaw=yaw)
    options = bundle.folder, backend, arguments.seed, arguments.payload
    run = partial(episode.walk_bundle, *options, lookahead=lookahead)
    walks = run_all(run, episodes, "episode")

    arguments.out.mkdir(parents=True, exist_ok=True)
    path = arguments.out / "walks.png"
    walk_picture.draw(episodes, walks).savefig(path, dpi=110)
    report = {
        "episodes": len(walks),
        **{name: sum(walk.outcome == name for walk in walks) for name in walk_picture.COLOURS},
        "velocity_error": float(np.mean([walk.velocity_error for walk in walks])),
        "tilt_error_deg": float(np.mean([walk.tilt_error_deg for walk in walks])),
        "outcomes": [walk.outcome for walk in walks],
        "backend": backend,
        "lookahead": lookahead,
        "picture": str(path),
    }
    text = (
        "{episodes} episodes: {success} reached the goal, {failure} fell, {timeout} timed out\n"
        "Mean errors: {velocity_error:.3f} m/s, {tilt_error_deg:.2f} degrees\nPicture: {picture}"
    )
    command_line.finish(arguments, report, [text.format(**report)])
    if arguments.video:  # last, so that the results are out even where it cannot be made
        video.record(walks[0].poses, arguments.payload, arguments.video)
        command_line.say(f"Video: {arguments.video}")
    return 0


if __name__ == "__main__":
    run_command(main, "quadruped,train")
