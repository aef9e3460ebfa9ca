import argparse
from importlib.util import find_spec
from pathlib import Path

from runtime import InputError
from runtime.arguments import between
from runtime.errors import run_command
from sim import command_line
from train.errors import TrainError

NAMES = ("pendulum", "discs", "costmap", "arm", "quadrotor")


def main() -> int:
    parser = argparse.ArgumentParser(
        prog="python -m sim.everyday",
        description="Train the examples with default settings, and try them on independent plants.",
    )
    add = parser.add_argument
    add("system", nargs="?", choices=["all", *NAMES], default="all")
    add("--seeds", type=between(1, 20), default=3, help="how many, from 0 (default: 3)")
    add("--episodes", type=between(1, 1000), default=100, help="default: 100")
    add("--examples", type=Path, default=Path("examples"), help="the folder of the problems")
    add("--runs", type=Path, default=Path("runs/everyday"), help="keeps the policies")
    add("--json", action="store_true", help="print one JSON object")
    arguments = parser.parse_args()
    from sim.parallel import run_all

    from .job import Job, run

    names = NAMES if arguments.system == "all" else [arguments.system]
    if "pendulum" in names and not find_spec("gymnasium"):
        raise ModuleNotFoundError(name="gymnasium")
    jobs = [
        Job(
            arguments.examples / f"{name}.py",
            arguments.runs / f"{name}-{seed}",
            seed,
            arguments.episodes,
        )
        for name in names
        for seed in range(arguments.seeds)
    ]
    try:
        found = run_all(run, jobs, "policy")
    except TrainError as error:
        raise InputError(str(error)) from None
    lines = [f"{'':34} succeeded  hit or too fast  step (us)  training (s)"]
    for one in found:
        seconds = "kept" if one["training_s"] is None else f"{one['training_s']:.0f}"
        for name, row in one["results"].items():
            cells = f"{row['succeeded']:9} {row['faults']:16} {row['step_us']:10.0f} {seconds:>13}"
            lines.append(f"{one['system'] + ' ' + str(one['seed']):13} {name:20} {cells}")
    command_line.finish(arguments, {"episodes": arguments.episodes, "runs": found}, lines)
    return 0


if __name__ == "__main__":
    run_command(main, "train,onnxruntime,gym")
