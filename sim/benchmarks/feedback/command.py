"""The command that trains three examples, and measures the feedback loop on plants of their own."""

import argparse
from pathlib import Path
from typing import Any

from runtime import InputError
from runtime.arguments import between
from runtime.version import versioned_parser
from sim import command_line
from train.errors import TrainError

from ..examples.command import PACKAGED_PROBLEMS
from . import latency
from .cases import CASES
from .episodes import score

EXAMPLES = ("quadrotor", "motor", "reactor")
HEADING = f"{'':35}succeeded  lost  not OK     error    offset  chatter"
LATENCY_SUMMARY = (
    "FeedbackLoop.step takes {loop_ratio:.2f} times Controller.step's {controller_us:.1f} us, "
    "and {numpy_ratio:.0f} times with the filter in NumPy"
)


def _parse_arguments() -> argparse.Namespace:
    parser = versioned_parser(
        prog="python -m sim.benchmarks feedback",
        description="Run FeedbackLoop and the bare Controller on plants that are not the model.",
    )
    add = parser.add_argument
    add("system", nargs="?", choices=["all", *EXAMPLES], default="all")
    add("--seed", type=between(0, 2**31), default=0, help="of the training and the episodes")
    add("--runs", type=Path, default=Path("runs/everyday"), help="keeps the policies")
    add("--json", action="store_true", help="print one JSON object")
    return parser.parse_args()


def trained_bundle(example: str, runs: Path, seed: int = 0) -> Path:
    """Train an example with default settings, unless `runs` has it already, and export it."""
    # This loads torch, which --help should not wait for.
    from ..examples.job import train_and_export

    try:
        file = PACKAGED_PROBLEMS / f"{example}.py"
        return train_and_export(file, runs / f"{example}-{seed}", seed).bundle
    except TrainError as error:  # the runtime's `run_command` does not know this type
        raise InputError(str(error)) from None


def _format_row(label: str, method: str, result: dict[str, Any]) -> str:
    succeeded = f"{result['succeeded']} of {result['episodes']}"
    row = f"{label:23}{method:11}{succeeded:>10}{result['lost']:6}{result['flagged']:8}"
    if result["error"] is None:
        return row
    figures = f"{result['error']:10.4f}{result['offset']:10.4f}{result['chatter']:9.1%}"
    return f"{row}{figures}  ({CASES[label].unit})"


def main() -> int:
    """Measure the chosen examples' cases, and the latency if the quadrotor is among them."""
    arguments = _parse_arguments()
    examples = EXAMPLES if arguments.system == "all" else [arguments.system]
    bundles = {name: trained_bundle(name, arguments.runs, arguments.seed) for name in examples}

    report: dict[str, Any] = {"cases": {}}
    lines = [HEADING]
    for label, case in CASES.items():
        if case.example not in bundles:
            continue
        bundle = bundles[case.example]
        results = {"loop": score(bundle, case, True, arguments.seed)._asdict()}
        if case.sensors is None:  # the bare controller needs the whole state
            results["controller"] = score(bundle, case, False, arguments.seed)._asdict()
        report["cases"][label] = results
        lines += [_format_row(label, method, result) for method, result in results.items()]
    if "quadrotor" in bundles:
        report["latency"] = latency.measure(bundles["quadrotor"])._asdict()
        lines.append(LATENCY_SUMMARY.format(**report["latency"]))
    command_line.print_result(arguments, report, lines)
    return 0
