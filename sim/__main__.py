"""Run any bundle in closed loop on its own model."""

import argparse
import math
from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np

from runtime import Controller, InputError, Status
from runtime.arguments import between
from runtime.backends.recorded import vectors
from runtime.bundle import GROUPS, Bundle
from runtime.errors import run_command
from runtime.packed import Inputs

from . import command

MAX_VALUES = 50_000_000
MAX_PANELS = 12  # of states, and of controls
# States, parameters, and the references given the states and the step.
Starts = tuple[np.ndarray, np.ndarray, Callable[[np.ndarray, int], np.ndarray]]


def _recorded(bundle: Bundle, count: int) -> Starts:
    rows = Inputs(bundle.manifest, vectors(bundle)["inputs"][:count])
    return rows.state, rows.parameters, lambda *_: rows.reference


def _sampled(name: str, controller: Controller, count: int, steps: int, seed: int) -> Starts:
    import torch

    from train.errors import TrainError
    from train.problem import draw
    from train.user import blaming, load_problem

    try:
        problem = load_problem(name)
        with blaming("sample()"):
            scenario = draw(problem, count, steps, seed + 12345)
    except TrainError as error:
        raise InputError(str(error)) from None
    for group in GROUPS:
        if tuple(entry.name for entry in getattr(problem, group)) != controller.model.bundle.names(
            group
        ):
            raise InputError(f"{name} has other {group} than the bundle")
    assert scenario.parameters is not None

    def references(states: np.ndarray, step: int) -> np.ndarray:
        return problem.reference_at(scenario, torch.from_numpy(states), step).numpy()

    given = problem.reference_at(scenario, scenario.state, 0)[:1], scenario.parameters[:1]
    controller.model.inputs.parameters[:] = given[1][0].numpy()
    control = torch.tensor(controller.step(scenario.state[0].numpy(), given[0][0].numpy()).control)
    own = problem.dynamics(scenario.state[:1], control[None], *given, torch.tensor(problem.dt))
    bundled = controller.predict(scenario.state[:1].numpy(), control.numpy(), given[0].numpy())
    if not np.allclose(own.detach().numpy(), bundled, 1e-3, 1e-4):
        command.say(f"Warning: {name} has other dynamics than the bundle, whose own are simulated.")
    return scenario.state.numpy(), scenario.parameters.numpy(), references


def simulate(
    controllers: Sequence[Controller], starts: Starts, steps: int
) -> tuple[np.ndarray, np.ndarray, int]:
    """(steps + 1, episodes, states), (steps, episodes, controls + the cost), and steps not OK.

    There is one controller for all episodes, or one for each.
    """
    (first, parameters, references), controller = starts, controllers[0]
    states = np.empty((steps + 1, *first.shape), np.float32)
    controls = np.empty((steps, len(first), len(controller.control_names) + 1), np.float32)
    states[0], failed = first, 0
    batch = controller.model.batch(len(first))
    batch.dt[:] = controller.dt
    for step in range(steps):
        for index, reference in enumerate(references(states[step], step)):
            controller = controllers[index % len(controllers)]
            controller.model.inputs.parameters[:] = parameters[index]
            control, status = controller.step(states[step, index], reference)
            controls[step, index, :-1], failed = control, failed + (status is not Status.OK)
            batch.inputs.packed[index], batch.control[index] = (
                controller.model.inputs.packed,
                control,
            )
        batch.predict()
        states[step + 1], controls[step, :, -1] = batch.next_state, batch.cost
    return states, controls, failed


def _draw(bundle: Bundle, states: np.ndarray, controls: np.ndarray, path: Path) -> None:
    from matplotlib.figure import Figure

    panels = [
        (f"{entry['name']} ({entry['unit']})".removesuffix(" ()"), values[:, :100, index])
        for group, values in (("states", states), ("controls", controls))
        for index, entry in enumerate(bundle.manifest[group][:MAX_PANELS])
    ]
    panels.append(("stage cost", controls[:, :100, -1]))
    rows = math.ceil(len(panels) / 3)
    figure = Figure(figsize=(11, 2.6 * rows), layout="constrained")
    for index, (label, values) in enumerate(panels, 1):
        axes, time = (
            figure.add_subplot(rows, 3, index),
            np.arange(len(values)) * bundle.manifest["dt"],
        )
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
    add("--steps", type=between(1, 100_000), default=200, help="default: 200")
    command.add_common(parser, "model")
    arguments = parser.parse_args()

    bundle, count, steps = Bundle(arguments.bundle), arguments.episodes, arguments.steps
    controller = command.controller_for(bundle, arguments)
    if count * steps * len(controller.state_names + controller.control_names) > MAX_VALUES:
        raise InputError(
            f"episodes x steps x (states + controls) is over the limit of {MAX_VALUES:,}"
        )
    if arguments.problem:
        starts = _sampled(arguments.problem, controller, count, steps, arguments.seed)
    else:
        command.say(
            "Using the bundle's recorded starts and fixed references. --problem draws more."
        )
        starts = _recorded(bundle, count)
    controllers = [controller]
    if controller.lookahead:  # which remembers its last choice, so episodes cannot share one
        controller.reset()
        controllers += [command.controller_for(bundle, arguments) for _ in starts[0][1:]]
    states, controls, failed = simulate(controllers, starts, steps)
    path = arguments.out / "episodes.png"
    _draw(bundle, states, controls, path)
    costs = controls[:, :, -1]
    report = {
        "episodes": states.shape[1],
        "steps": steps,
        "lookahead": controller.lookahead,
        "failed_steps": failed,
        "mean_cost": _plain(costs.mean(0)),
        "final_cost": _plain(costs[-1]),
        "final_states": dict(zip(controller.state_names, map(_plain, states[-1].T), strict=True)),
        "picture": str(path),
    }
    median, p95, most = np.percentile(costs[-1], [50, 95, 100])
    lines = [
        f"{states.shape[1]} episodes of {steps * controller.dt:g} s; {failed} steps were not OK",
        f"Mean stage cost: {costs.mean():.4g}",
        f"At the last step: median {median:.3g}, p95 {p95:.3g}, max {most:.3g}",
    ]
    command.finish(arguments, report, [*lines, f"Picture: {path}"])
    return 1 if failed else 0


if __name__ == "__main__":
    run_command(main, "train,onnxruntime")
