"""Run any bundle in closed loop on its own model."""

import argparse
import math
from functools import partial
from pathlib import Path

import numpy as np

from runtime import InputError
from runtime.arguments import between
from runtime.bundle import Bundle
from runtime.errors import run_command
from train.errors import TrainError

from . import command_line, episodes, evaluation

MAX_PANELS = 12  # of states, and of controls


def _draw(bundle: Bundle, found: episodes.Episodes, path: Path) -> None:
    from matplotlib.figure import Figure

    panels = [
        (f"{entry['name']} ({entry['unit']})".removesuffix(" ()"), values[:, :100, index])
        for group, values in (("states", found.states), ("controls", found.controls))
        for index, entry in enumerate(bundle.manifest[group][:MAX_PANELS])
    ]
    panels.append(("stage cost", found.costs[:, :100]))
    rows = math.ceil(len(panels) / 3)
    figure = Figure(figsize=(11, 2.6 * rows), layout="constrained")
    for index, (label, values) in enumerate(panels, 1):
        axes = figure.add_subplot(rows, 3, index)
        time = np.arange(len(values)) * bundle.manifest["dt"]
        axes.plot(time, values, color="tab:blue", alpha=0.35, linewidth=0.8)
        axes.set_title(label, parse_math=False, fontsize="medium")
        axes.set_xlabel("time (s)")
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=110)


def _plain(values: np.ndarray) -> list[float | None]:
    return [value if math.isfinite(value) else None for value in values.tolist()]


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m sim", description=__doc__)
    add = parser.add_argument
    add("bundle")
    add("--problem", metavar="FILE.py:Class", help="draws the starts (default: the bundle's 32)")
    add("--episodes", type=between(1, 10_000), default=100, help="default: 100")
    add("--steps", type=between(1, 100_000), help="default: 200, or three horizons")
    command_line.add_common(parser, "model")
    arguments = parser.parse_args()

    bundle = Bundle(arguments.bundle)
    problem = None
    controller = command_line.controller_for(bundle, arguments)
    try:
        if arguments.problem:
            from train.problem_file import load_problem

            problem = load_problem(arguments.problem)
        else:
            command_line.say(
                "Using the bundle's recorded starts and fixed references. --problem draws more."
            )
        size = arguments.episodes, arguments.steps or evaluation.default_steps(problem)
        evaluation.check_size(controller, problem, *size)
        starts = evaluation.begin(controller, problem, *size, arguments.seed)
        run = partial(episodes.on_model, starts=starts)
        verdict, found = evaluation.judge(controller, problem, run)
    except TrainError as error:
        raise InputError(str(error)) from None
    path = arguments.out / "episodes.png"
    _draw(bundle, found, path)
    states = found.states
    costs = found.costs
    failed = found.failed_steps
    steps = starts.steps
    report = {
        "episodes": states.shape[1],
        "steps": steps,
        "lookahead": controller.lookahead,
        "failed_steps": failed,
        "mean_cost": _plain(costs.mean(0)),
        "final_cost": _plain(costs[-1]),
        "final_states": dict(zip(controller.state_names, map(_plain, states[-1].T), strict=True)),
        "verdict": verdict.as_json(),
        "picture": str(path),
    }
    median, p95, most = np.percentile(costs[-1], [50, 95, 100])
    lines = [
        f"{states.shape[1]} episodes of {steps * controller.dt:g} s; {failed} steps were not OK",
        f"At the last step: median {median:.3g}, p95 {p95:.3g}, max {most:.3g}",
        str(verdict),
    ]
    command_line.finish(arguments, report, [*lines, f"Picture: {path}"])
    return 1 if failed else 0


if __name__ == "__main__":
    run_command(main, "train,onnxruntime")
