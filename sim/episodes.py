"""Episodes of any bundle: on its own model, or on a plant with Gymnasium's interface."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from runtime import Controller, InputError, Status
from runtime.backends.recorded_vectors import vectors
from runtime.bundle import Bundle, default_inputs
from runtime.packed_inputs import Inputs

from . import command_line

if TYPE_CHECKING:
    from train import Problem

SEED_OFFSET = 12345  # so that seed 0 does not draw the scenarios that checks and exports use


class Starts(NamedTuple):
    state: np.ndarray  # (episodes, states)
    parameters: np.ndarray
    # Of an episode's number, state and step: its reference, or a row for each step from then on.
    reference: Callable[[int, np.ndarray, int], np.ndarray]
    steps: int


class Episodes(NamedTuple):
    """Each is (steps, episodes, entries), and `states` has one more step."""

    states: np.ndarray
    controls: np.ndarray
    references: np.ndarray
    costs: np.ndarray  # (steps, episodes)
    parameters: np.ndarray  # (episodes, parameters)
    failed_steps: int  # that were not OK


def recorded(bundle: Bundle, count: int, steps: int) -> Starts:
    rows = Inputs(bundle.manifest, vectors(bundle)["inputs"][:count])
    return Starts(rows.state, rows.parameters, lambda index, *_: rows.reference[index], steps)


def sampled(problem: "Problem", count: int, steps: int, seed: int) -> Starts:
    import torch

    from train import Problem
    from train.evaluation.policy_evaluation import longest
    from train.lookahead.search import DEFAULT_STEPS
    from train.problem import draw
    from train.problem_file import blaming

    with blaming("sample()"):  # and on past the end, where lookahead would see the reference stop
        scenario = draw(problem, count, steps + DEFAULT_STEPS, seed + SEED_OFFSET)
    assert scenario.parameters is not None
    each = [scenario.part(slice(index, index + 1)) for index in range(count)]
    first = problem.reference_at(scenario, scenario.state, 0).numpy()
    given = None if scenario.reference is None else scenario.reference.numpy()

    def reference(index: int, state: np.ndarray, step: int) -> np.ndarray:
        if type(problem).reference_at is not Problem.reference_at:
            return problem.reference_at(each[index], torch.tensor(state[None]), step)[0].numpy()
        return given[index, step:] if given is not None and given.ndim == 3 else first[index]

    return Starts(
        scenario.state.numpy(), scenario.parameters.numpy(), reference, longest(scenario, steps)
    )


def warn_of_other_dynamics(problem: "Problem", controller: Controller, starts: Starts) -> None:
    import torch

    state = starts.state[:1]
    inputs = controller.model.inputs
    inputs.parameters[:] = starts.parameters[0]
    reference = np.atleast_2d(starts.reference(0, state[0], 0))[:1]
    control = (0.3 * inputs.low + 0.7 * inputs.high)[None]
    given = map(torch.tensor, (state, control, reference, starts.parameters[:1], problem.dt))
    own = problem.dynamics(*given).detach().numpy()
    if not np.allclose(own, controller.predict(state, control, reference), 1e-3, 1e-4):
        command_line.say(
            "Warning: the problem has other dynamics than the bundle, whose own are simulated."
        )


def _blank(controller: Controller, count: int, steps: int) -> list[np.ndarray]:
    names = controller.state_names, controller.control_names, controller.reference_names
    shapes = zip((steps + 1, steps, steps), map(len, names), strict=True)
    return [np.zeros((length, count, width), np.float32) for length, width in shapes]


def _safe_control(controller: Controller) -> np.ndarray:
    controls = controller.model.bundle.manifest["controls"]
    return np.array([entry["default"] for entry in controls], np.float32)


def on_model(controller: Controller, starts: Starts, idle: bool = False) -> Episodes:
    """With `idle`, the safe control is applied throughout."""
    count = len(starts.state)
    model = controller.model
    safe = _safe_control(controller)
    states, controls, references = _blank(controller, count, starts.steps)
    costs = np.empty((starts.steps, count), np.float32)
    failed = 0
    batch = model.batch(1)
    states[0] = starts.state
    batch.dt[:] = controller.dt
    for index in range(count):
        controller.reset()
        batch.inputs.parameters[:] = model.inputs.parameters[:] = starts.parameters[index]
        for step in range(starts.steps):
            state = states[step, index]
            reference = starts.reference(index, state, step)
            control, status = (safe, Status.OK) if idle else controller.step(state, reference)
            batch.inputs.state[:] = state
            batch.control[:] = control
            batch.inputs.reference[:] = references[step, index] = np.atleast_2d(reference)[0]
            batch.predict()
            states[step + 1, index], costs[step, index] = batch.next_state[0], batch.cost[0]
            controls[step, index] = control
            failed = failed + (status is not Status.OK)
    return Episodes(states, controls, references, costs, starts.parameters, failed)


def _observed(controller: Controller, seen: Any) -> tuple[np.ndarray, np.ndarray | None]:
    paired = isinstance(seen, tuple) and len(seen) == 2 and np.ndim(seen[0]) == 1
    state, reference = seen if paired else (seen, None)
    if np.shape(state) != (len(controller.state_names),):
        raise InputError(
            f"the plant's observation has shape {np.shape(state)}, and the state is "
            f"{controller.state_names}. Give observe=, a function from one to the other"
        )
    return np.asarray(state, np.float32), reference


class Plant(NamedTuple):
    """`environment` has Gymnasium's `reset(seed=)` and `step(control)`."""

    environment: Any
    observe: Callable[[Any], Any]  # to the state, or to the state and the reference
    episodes: int
    steps: int
    seed: int


def on_plant(
    controller: Controller, problem: "Problem", plant: Plant, idle: bool = False
) -> Episodes:
    """An episode that the plant ends early stays in its last state."""
    import torch

    states, controls, references = _blank(controller, plant.episodes, plant.steps)
    safe = _safe_control(controller)
    failed = 0
    manifest = controller.model.bundle.manifest
    default = Inputs(manifest, default_inputs(manifest)).reference
    for index in range(plant.episodes):
        controller.reset()
        seen = plant.environment.reset(seed=plant.seed * plant.episodes + index)[0]
        states[0, index], reference = _observed(controller, plant.observe(seen))
        for step in range(plant.steps):
            state = states[step, index]
            control, status = (safe, Status.OK) if idle else controller.step(state, reference)
            references[step:, index] = default if reference is None else np.atleast_2d(reference)[0]
            seen, _, terminated, truncated, _ = plant.environment.step(control)
            states[step + 1 :, index], reference = _observed(controller, plant.observe(seen))
            controls[step:, index] = control
            failed = failed + (status is not Status.OK)
            if terminated or truncated:
                break
    parameters = np.tile(controller.model.inputs.parameters, (plant.episodes, 1))
    rows = zip(states[1:], controls, references, strict=True)
    with torch.no_grad():
        costs = [problem.cost(*map(torch.from_numpy, (*row, parameters))).numpy() for row in rows]
    return Episodes(states, controls, references, np.array(costs), parameters, failed)
