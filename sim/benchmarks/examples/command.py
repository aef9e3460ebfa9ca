"""The command that trains each example problem and evaluates it on an independent plant."""

import argparse
from importlib.util import find_spec
from pathlib import Path
from typing import Any

from runtime import InputError
from runtime.arguments import between
from runtime.errors import run_command
from runtime.version import versioned_parser
from sim import command_line
from train.errors import TrainError

NAMES = ("pendulum", "discs", "costmap", "arm", "quadrotor")
PACKAGED_PROBLEMS = Path(__file__).parent / "problems"  # has NAME.py for each of them


def _parse_arguments() -> argparse.Namespace:
    parser = versioned_parser(
        prog="python -m sim.benchmarks examples",
        description="Train the examples with default settings, and try them on independent plants.",
    )
    add = parser.add_argument
    add("system", nargs="?", choices=["all", *NAMES], default="all")
    add("--seeds", type=between(1, 20), default=3, help="how many, from 0 (default: 3)")
    add("--episodes", type=between(1, 1000), default=100, help="default: 100")
    add(
        "--examples",
        type=Path,
        default=PACKAGED_PROBLEMS,
        help="the folder of the problems (default: those that come with the package)",
    )
    add("--runs", type=Path, default=Path("runs/everyday"), help="keeps the policies")
    add("--json", action="store_true", help="print one JSON object")
    return parser.parse_args()


def _format_table(reports: list[dict[str, Any]]) -> list[str]:
    """Return a heading, and a line for each result of each job."""
    lines = [f"{'':34} succeeded  hit or too fast  step (us)  training (s)"]
    for report in reports:
        policy = f"{report['system']} {report['seed']}"
        was_reused = report["training_s"] is None
        training = "kept" if was_reused else f"{report['training_s']:.0f}"
        for label, score in report["results"].items():
            figures = f"{score['succeeded']:9} {score['faults']:16} {score['step_us']:10.0f}"
            lines.append(f"{policy:13} {label:20} {figures} {training:>13}")
    return lines


def main() -> int:
    """Run a job for each example and seed, on all cores, and print the results."""
    arguments = _parse_arguments()

    # Imported here, so that `--help` is quick and a missing package is reported as one message.
    from sim.parallel import run_all

    from .job import Job, train_and_evaluate

    names = NAMES if arguments.system == "all" else [arguments.system]
    # Said now, rather than after the pendulum has been trained.
    if "pendulum" in names and not find_spec("gymnasium"):
        raise ModuleNotFoundError(name="gymnasium")
    jobs = []
    for name in names:
        for seed in range(arguments.seeds):
            file = arguments.examples / f"{name}.py"
            folder = arguments.runs / f"{name}-{seed}"
            jobs.append(Job(file, folder, seed, arguments.episodes))
    try:
        reports = run_all(train_and_evaluate, jobs, "policy")
    except TrainError as error:  # the runtime's `run_command` does not know this type
        raise InputError(str(error)) from None
    report = {"episodes": arguments.episodes, "runs": reports}
    command_line.print_result(arguments, report, _format_table(reports))
    return 0


if __name__ == "__main__":
    run_command(main, "train,onnxruntime,gym")
