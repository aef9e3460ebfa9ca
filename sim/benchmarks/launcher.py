"""The list of benchmarks, and the command that starts one of them by its name.

A benchmark is a module with a `main()` that parses `sys.argv` and returns the exit status. To add
one, write that module and add an entry to `BENCHMARKS`. Only the chosen module is imported, so the
list is shown at once and needs no optional package.
"""

import argparse
import sys
from collections.abc import Sequence
from dataclasses import dataclass
from importlib import import_module
from typing import NoReturn

from runtime.errors import run_command
from runtime.version import versioned_parser


@dataclass(frozen=True)
class Benchmark:
    """One entry of the list."""

    module: str  # relative to this package
    summary: str  # its line in the list
    extras: str = "train,onnxruntime"  # the pip extras to suggest if a package is missing


BENCHMARKS = {
    "compare": Benchmark(
        module="comparison.command",
        summary="Compare the cost and latency of Step-MPPI, lookahead, DPC and MPPI",
        extras="train,onnxruntime,quadruped",
    ),
    "solvers": Benchmark(
        module="solvers.command",
        summary="Compare Step-MPPI with the optimum and with a real-time iteration",
        extras="train,onnxruntime,peers",
    ),
    "training": Benchmark(
        module="training_speed",
        summary="Measure a training update's time, share of sgemm's rate and memory",
    ),
    "examples": Benchmark(
        module="examples.command",
        summary="Train the example problems, and run them on independent plants",
        extras="train,onnxruntime,gym",
    ),
    "feedback": Benchmark(
        module="feedback.command",
        summary="Run the feedback loop on plants with noise, delay and a wrong model",
    ),
    "faults": Benchmark(
        module="fault_injection",
        summary="Drive laps with faults that the driver is not told of",
    ),
    "passing": Benchmark(
        module="obstacle_passing",
        summary="Measure how the car passes boxes and an opponent",
    ),
    "lidar": Benchmark(
        module="lidar_laps",
        summary="Race by lidar, with the faults of real scanners and localisers",
    ),
    "scans": Benchmark(
        module="recorded_scans",
        summary="Count false and missed obstacles in a real scanner's recordings",
        extras="sim",
    ),
    "tick": Benchmark(
        module="tick_time",
        summary="Time the car's whole control tick against one step of MPPI",
    ),
    "calibration": Benchmark(
        module="calibration_accuracy",
        summary="Calibrate random simulated cars, and measure the errors",
    ),
    "lap-time": Benchmark(
        module="lap_time",
        summary="Time a lap of a raceline by the rules of f1tenth_benchmarks",
        extras="sim",
    ),
}


def launch(name: str, options: Sequence[str]) -> NoReturn:
    """Run the named benchmark with these command-line options, and exit with its status.

    Its module is imported under its own name, and not run as `__main__`, so that worker processes
    can import the functions and records that are sent to them.
    """
    benchmark = BENCHMARKS[name]
    sys.argv[1:] = options

    def import_and_run() -> int:
        # The import is in here so that `run_command` can explain a missing package.
        return import_module(f".{benchmark.module}", __package__).main()

    run_command(import_and_run, benchmark.extras)


def _parser() -> argparse.ArgumentParser:
    lines = [f"  {name:13}{benchmark.summary}" for name, benchmark in BENCHMARKS.items()]
    parser = versioned_parser(
        prog="python -m sim.benchmarks",
        usage="%(prog)s NAME [its options]",
        description="Repeat a measurement of the manual. NAME --help shows its options.",
        epilog="\n".join(["benchmarks:", *lines]),
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument(
        "name", nargs="?", choices=list(BENCHMARKS), metavar="NAME", help="one of those below"
    )
    return parser


def main() -> None:
    """Start the benchmark that the first word names, and leave the other words to it."""
    parser = _parser()
    name = parser.parse_args(sys.argv[1:2]).name
    if name is None:
        parser.print_help()
    else:
        launch(name, sys.argv[2:])
