"""Run any bundle in closed loop, behind its feedback loop if it declares one."""

import argparse
import math
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from runtime import Controller, InputError
from runtime.arguments import between
from runtime.bundle import Bundle
from runtime.errors import run_command
from runtime.version import versioned_parser
from train.errors import TrainError
from train.evaluation.closed_loop import Episodes

from . import command_line, evaluation
from .episode_starts import choose_starts
from .trial import Trial
from .video import check_video_path

if TYPE_CHECKING:
    from train import Problem
    from train.robot.robot import Robot

MAX_PANELS = 12  # the most states, and the most controls, that the picture shows
MAX_DRAWN_EPISODES = 100  # lines in each panel
PANEL_COLUMNS = 3
PICTURE_WIDTH = 11  # inches
PANEL_HEIGHT = 2.6  # inches


def _named_value(text: str) -> tuple[str, float]:
    name, _, value = text.rpartition("=")
    try:
        if name:
            return name.strip(), float(value)
    except ValueError:
        pass
    raise argparse.ArgumentTypeError(f"give NAME=VALUE, such as mass=1.3, not {text!r}")


def _parse_arguments() -> argparse.Namespace:
    parser = versioned_parser(prog="python -m sim", description=__doc__)
    parser.add_argument("bundle")
    parser.add_argument(
        "--problem", metavar="FILE.py:Class", help="draws the starts (default: the bundle's 32)"
    )
    parser.add_argument("--episodes", type=between(1, 10_000), default=100, help="default: 100")
    parser.add_argument("--steps", type=between(1, 100_000), help="default: 200, or three horizons")
    parser.add_argument(
        "--delay", type=float, metavar="SECONDS", help="the plant's (default: the declared one)"
    )
    parser.add_argument(
        "--true",
        type=_named_value,
        action="append",
        default=[],
        metavar="NAME=VALUE",
        help="a parameter of the plant, which the controller is not told; may be repeated",
    )
    parser.add_argument(
        "--no-feedback", action="store_true", help="give the bare controller the true state"
    )
    parser.add_argument(
        "--no-mujoco", action="store_true", help="play a Robot on the bundle's own model"
    )
    parser.add_argument(
        "--video", type=Path, metavar="FILE.gif", help="record a Robot's first episodes"
    )
    command_line.add_common(parser, "model")
    return parser.parse_args()


def _load_problem(arguments: argparse.Namespace) -> "Problem | None":
    """Load the problem, if one is given. Only this loads torch."""
    if not arguments.problem:
        command_line.print_progress(
            "Using the bundle's recorded starts and fixed references. --problem draws more."
        )
        return None
    from train.problem_file import load_problem

    return load_problem(arguments.problem)


def _run_episodes(
    controller: Controller,
    problem: "Problem | None",
    robot: "Robot | None",
    trial: Trial,
    arguments: argparse.Namespace,
) -> evaluation.Comparison:
    """Run the episodes that the arguments ask for."""
    steps = arguments.steps or evaluation.default_steps(problem)
    evaluation.check_request(controller, problem, arguments.episodes, steps)
    starts = choose_starts(controller, problem, arguments.episodes, steps, arguments.seed)
    run = trial.in_mujoco(problem, robot, starts) if problem and robot else trial.on_model(starts)
    return evaluation.compare_controllers(controller, problem, run, trial)


def _draw_episodes(bundle: Bundle, episodes: Episodes, path: Path) -> None:
    """Plot the states, the controls and the stage cost against time, a line for each episode."""
    from matplotlib.figure import Figure

    panels = []
    for group, values in (("states", episodes.states), ("controls", episodes.controls)):
        for index, variable in enumerate(bundle.manifest[group][:MAX_PANELS]):
            title = f"{variable['name']} ({variable['unit']})".removesuffix(" ()")
            panels.append((title, values[:, :, index]))
    panels.append(("stage cost", episodes.costs))

    rows = math.ceil(len(panels) / PANEL_COLUMNS)
    figure = Figure(figsize=(PICTURE_WIDTH, PANEL_HEIGHT * rows), layout="constrained")
    for number, (title, values) in enumerate(panels, 1):
        axes = figure.add_subplot(rows, PANEL_COLUMNS, number)
        time = np.arange(len(values)) * bundle.manifest["dt"]
        axes.plot(time, values[:, :MAX_DRAWN_EPISODES], color="tab:blue", alpha=0.35, linewidth=0.8)
        axes.set_title(title, parse_math=False, fontsize="medium")
        axes.set_xlabel("time (s)")
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=110)


def _json_numbers(values: np.ndarray) -> list[float | None]:
    """Return the values as a list, with None for any that is not finite."""
    return [value if math.isfinite(value) else None for value in values.tolist()]


def _json_report(
    controller: Controller, comparison: evaluation.Comparison, picture: Path
) -> dict[str, Any]:
    """Return what `--json` prints. Each list of numbers has one for each episode."""
    episodes = comparison.episodes
    steps, count = episodes.costs.shape
    final_states = {
        name: _json_numbers(episodes.states[-1, :, index])
        for index, name in enumerate(controller.state_names)
    }
    return {
        "episodes": count,
        "steps": steps,
        "lookahead": controller.lookahead,
        "failed_steps": episodes.failed_steps,
        "mean_cost": _json_numbers(episodes.costs.mean(0)),
        "final_cost": _json_numbers(episodes.costs[-1]),
        "final_states": final_states,
        "verdict": comparison.verdict.as_json(),
        "picture": str(picture),
    }


def _text_report(
    controller: Controller, comparison: evaluation.Comparison, picture: Path
) -> list[str]:
    """Return the lines that are printed without `--json`."""
    episodes = comparison.episodes
    steps, count = episodes.costs.shape
    seconds = steps * controller.dt
    median, p95, highest = np.percentile(episodes.costs[-1], [50, 95, 100])
    failures = ["Some steps were not OK, so the exit status is 1."] if episodes.failed_steps else []
    return [
        f"{count} episodes of {seconds:g} s; {episodes.failed_steps} steps were not OK",
        f"Cost at the last step: median {median:.3g}, p95 {p95:.3g}, max {highest:.3g}",
        str(comparison.verdict),
        *failures,
        f"Picture: {picture}",
    ]


def main() -> int:
    """Run the command. Its exit status is 1 if any step of the controller was not OK."""
    arguments = _parse_arguments()
    if arguments.video:
        check_video_path(arguments.video)
    bundle = Bundle(arguments.bundle)
    controller = command_line.controller_for(bundle, arguments)
    feedback = not arguments.no_feedback
    trial = Trial(controller, feedback, arguments.delay, dict(arguments.true), arguments.seed)
    try:
        problem = _load_problem(arguments)
        robot = evaluation.robot_to_play(problem, mujoco=not arguments.no_mujoco)
        if arguments.video and robot is None:
            raise InputError(
                "--video shows a robot in MuJoCo. It needs a --problem that is built on a Robot, "
                "and cannot go with --no-mujoco"
            )
        comparison = _run_episodes(controller, problem, robot, trial, arguments)
    except TrainError as error:  # the runtime's `run_command` does not know this type
        raise InputError(str(error)) from None
    picture = arguments.out / "episodes.png"
    _draw_episodes(bundle, comparison.episodes, picture)
    report = _json_report(controller, comparison, picture)
    report["plant"] = "mujoco" if robot else "model"
    lines = _text_report(controller, comparison, picture)
    if trial.bench:
        estimates = arguments.out / "estimates.png"
        trial.draw_estimates(comparison.episodes, estimates)
        report["feedback"] = {"faults": trial.faults(), "picture": str(estimates)}
        lines.append(f"Estimates: {estimates}")
    command_line.print_result(arguments, report, lines)
    # The video comes last, so that the results are printed even where it cannot be made.
    if arguments.video and problem and robot:
        from .robot import video

        video.record(problem, robot, comparison.episodes, arguments.video)
        command_line.print_progress(f"Video: {arguments.video}")
    return 1 if comparison.episodes.failed_steps else 0


if __name__ == "__main__":
    run_command(main, "train,onnxruntime")
