"""The initial states, parameters and references of episodes on a bundle's own model.

They are either drawn from the problem, or are those that the bundle recorded at export. Only the
first needs torch, which is therefore imported inside the functions.
"""

from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from runtime import Controller
from runtime.backends.recorded_vectors import load_vectors
from runtime.bundle import Bundle
from runtime.packed_inputs import PackedInputs

from . import command_line

if TYPE_CHECKING:
    from train import Problem

SEED_OFFSET = 12345  # so that seed 0 does not draw the scenarios that checks and exports use
# The problem's dynamics count as the bundle's if one step of each agrees to within these.
DYNAMICS_RELATIVE_TOLERANCE = 1e-3
DYNAMICS_ABSOLUTE_TOLERANCE = 1e-4
PROBE_CONTROL_SHARE = 0.7  # that step's control, as a share of the way between its bounds


class Starts(NamedTuple):
    """How each of a set of episodes begins, and what it is asked to do."""

    state: np.ndarray  # (episodes, states)
    parameters: np.ndarray  # (episodes, parameters)
    # `reference(episode, state, step)` gives a reference, or a row for each step from then on.
    reference: Callable[[int, np.ndarray, int], np.ndarray]
    steps: int  # in each episode


def choose_starts(
    controller: Controller, problem: "Problem | None", count: int, steps: int, seed: int
) -> Starts:
    """Draw `count` starts from the problem, or without one take the bundle's recorded starts."""
    if problem is None:
        return _recorded_starts(controller.model.bundle, count, steps)
    starts = _sampled_starts(problem, count, steps, seed)
    _warn_if_dynamics_differ(problem, controller, starts)
    return starts


def _recorded_starts(bundle: Bundle, count: int, steps: int) -> Starts:
    """Return up to `count` of the inputs that the bundle recorded. Each holds its reference."""
    recorded = PackedInputs(bundle.manifest, load_vectors(bundle)["inputs"][:count])

    def reference(episode: int, state: np.ndarray, step: int) -> np.ndarray:
        return recorded.reference[episode]

    return Starts(recorded.state, recorded.parameters, reference, steps)


def _sampled_starts(problem: "Problem", count: int, steps: int, seed: int) -> Starts:
    """Draw starts with `Problem.sample`. If its references end sooner, so do the episodes."""
    import torch

    from train.evaluation.policy_evaluation import available_steps
    from train.lookahead.plan import DEFAULT_STEPS
    from train.problem import draw_scenario, overrides_reference_at, reference_trajectory
    from train.problem_file import user_code_errors

    # More steps are drawn than are run, or lookahead would see the reference stop near the end.
    with user_code_errors("sample()"):
        scenario = draw_scenario(problem, count, steps + DEFAULT_STEPS, seed + SEED_OFFSET)
    assert scenario.parameters is not None
    # A controller refuses a parameter outside its declared bounds.
    scenario.parameters = scenario.parameters.clone()
    for index, variable in enumerate(problem.parameters):
        scenario.parameters[:, index].clamp_(variable.low, variable.high)
    single_scenarios = [scenario.part(slice(index, index + 1)) for index in range(count)]
    first_references = problem.reference_at(scenario, scenario.state, 0).numpy()
    trajectory = reference_trajectory(scenario)
    timed_references = None if trajectory is None else trajectory.numpy()
    depends_on_state = overrides_reference_at(problem)

    def reference(episode: int, state: np.ndarray, step: int) -> np.ndarray:
        if depends_on_state:
            batch_of_one = torch.tensor(state[None])
            return problem.reference_at(single_scenarios[episode], batch_of_one, step)[0].numpy()
        if timed_references is not None:
            return timed_references[episode, step:]
        return first_references[episode]

    return Starts(
        state=scenario.state.numpy(),
        parameters=scenario.parameters.numpy(),
        reference=reference,
        steps=available_steps(scenario, steps),
    )


def _warn_if_dynamics_differ(problem: "Problem", controller: Controller, starts: Starts) -> None:
    """Compare one step of the problem with one of the bundle, in case it was edited since."""
    import torch

    state = starts.state[:1]
    inputs = controller.model.inputs
    inputs.parameters[:] = starts.parameters[0]
    reference = np.atleast_2d(starts.reference(0, state[0], 0))[:1]
    control = ((1 - PROBE_CONTROL_SHARE) * inputs.low + PROBE_CONTROL_SHARE * inputs.high)[None]
    by_problem = problem.dynamics(
        torch.tensor(state),
        torch.tensor(control),
        torch.tensor(reference),
        torch.tensor(starts.parameters[:1]),
        torch.tensor(problem.dt),
    )
    agree = np.allclose(
        by_problem.detach().numpy(),
        controller.predict(state, control, reference),
        rtol=DYNAMICS_RELATIVE_TOLERANCE,
        atol=DYNAMICS_ABSOLUTE_TOLERANCE,
    )
    if not agree:
        command_line.print_progress(
            "Warning: the problem has other dynamics than the bundle, which keeps its own."
        )
