"""The command that sets Step-MPPI beside the optimum and a real-time iteration."""

import argparse
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from runtime import InputError
from runtime.arguments import between
from runtime.version import versioned_parser
from sim import command_line
from train.errors import TrainError

TITLES = {
    "trained": "The quadrotor as trained",
    "weight": "The quadrotor, with the position's weight times 10",
    "tilt": "The quadrotor, with roll and pitch limited to 0.35 rad",
    "current": "The motor, with each current limited to 10 A",
}
# Each column's key in the report, with its heading and the format of its numbers.
COLUMNS = {
    "above_optimum_percent": ("above optimum (%)", "+.2f"),
    "broken": ("break a limit", "d"),
    "steps_not_ok": ("steps not OK", "d"),
    "mean_us": ("mean (us)", ".1f"),
    "worst_us": ("worst (us)", ".1f"),
}
NOTES = [
    "No policy was trained for its case's change. The optimum is IPOPT's, for the whole episode.",
    "RTI is a real-time iteration in C, on the QP solvers of CasADi's wheel. It is not acados.",
    "Its settings are the best for each case, and its first plan is made before the clock starts.",
    "Its time is taken inside the C, and Step-MPPI's includes the call from Python.",
]


def _parse_arguments() -> argparse.Namespace:
    parser = versioned_parser(
        prog="python -m sim.benchmarks solvers",
        description="Compare the single step and lookahead with the optimum of a whole episode "
        "(IPOPT) and with a real-time iteration, in cost, broken limits and time.",
    )
    add = parser.add_argument
    add("--cases", nargs="+", choices=list(TITLES), default=list(TITLES), help="default: all")
    add("--episodes", type=between(1, 20), default=20, help="default: 20")
    add("--horizons", nargs="+", type=between(1, 40), help="of the iteration (default: 1 to 20)")
    add(
        "--run",
        type=Path,
        default=Path("runs/solvers"),
        metavar="FOLDER",
        help="holds the checkpoints `quadrotor` and `motor`. One that is missing is trained there",
    )
    add("--json", action="store_true", help="print one JSON object, with every setting tried")
    return parser.parse_args()


def _checkpoint(system: str, runs: Path) -> Path:
    """Return the folder of an example's policy, which is trained first if it is not there."""
    from ..examples.job import train_and_export
    from .cases import problem_file

    folder = runs / system
    if not folder.exists():
        # Under another name until it ends, so that an interrupted training is never measured.
        unfinished = runs / f"{system}-unfinished"
        train_and_export(problem_file(system), unfinished, seed=0)
        unfinished.rename(folder)
    return folder


def _format_case(title: str, entry: Mapping[str, Any]) -> list[str]:
    episodes = f"{entry['episodes']} runs of {entry['steps']} steps"
    lines = [
        f"{title}: {episodes}, whose optimum is {entry['optimum']:.2f} on average",
        "  ".join([" " * 16, *(heading for heading, _ in COLUMNS.values())]),
    ]
    for name, row in entry["results"].items():
        cells = [
            ("diverged" if row[key] is None else format(row[key], style)).rjust(len(heading))
            for key, (heading, style) in COLUMNS.items()
        ]
        lines.append("  ".join([f"{name:16}", *cells, row["settings"]]))
    return [*lines, ""]


def main() -> int:
    """Measure the cases one after another, so that their times can be compared."""
    arguments = _parse_arguments()

    # Imported here, so that `--help` is quick and a missing package is reported as one message.
    from .cases import CASES
    from .contest import HORIZONS, measure

    report = {}
    lines = []
    for name in arguments.cases:
        case = CASES[name]().first(arguments.episodes)
        try:
            run = _checkpoint(case.system, arguments.run)
            report[name] = measure(case, run, arguments.horizons or HORIZONS)
        except TrainError as error:  # the runtime's `run_command` does not know this type
            raise InputError(str(error)) from None
        lines += _format_case(TITLES[name], report[name])
    command_line.print_result(arguments, report, [*lines, *NOTES])
    return 0
