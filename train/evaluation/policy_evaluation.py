"""Evaluate a trained policy in torch, for the verdict that ends a training."""

import torch

from ..checks.warnings import flat_term_warnings
from ..errors import TrainError
from ..feedback import feedback_of
from ..problem import (
    Problem,
    Scenario,
    bounds,
    defaults,
    draw_scenario,
    overrides_reference_at,
    reference_trajectory,
)
from ..problem_file import user_code_errors
from ..settings import Settings
from ..step import Step
from . import closed_loop
from .stress_test import stress_test
from .successes import find_successes
from .torch_adapters import LookaheadController, SingleStepController, TorchModelPlant
from .verdict import Figures, Verdict, summarise

EPISODES = 40  # each controller runs this many episodes
EPISODE_HORIZONS = 3  # an episode's length, in training horizons
SCENARIO_SEED = 2**31 - 2  # neither a training's nor the validation's
# After less than this share of the default warm-up, the advice is to train for longer.
SHORT_TRAINING_SHARE = 0.3


def find_hints(problem: Problem, settings: Settings | None) -> list[str]:
    """Return the advice for a poor policy that the problem and its settings suggest."""
    hints = []
    if any(flat_term_warnings(problem)):
        hints.append("A cost term has no gradient, so only lookahead can honour it.")
    # A robust policy takes longer to train.
    enough_share = 1.0 if feedback_of(problem) else SHORT_TRAINING_SHARE
    if settings and settings.warmup_updates < enough_share * Settings().warmup_updates:
        hints.append(f"Train for longer: warmup_updates is only {settings.warmup_updates}.")
    return hints


def available_steps(scenario: Scenario, steps: int) -> int:
    """Return `steps`, or fewer if `Problem.sample` gave references for fewer."""
    trajectory = reference_trajectory(scenario)
    return steps if trajectory is None else min(steps, trajectory.shape[1])


@torch.no_grad()
def evaluate_policy(step: Step) -> Verdict:
    """Compare the single step, lookahead and the safe control, and then run the stress test."""
    problem = step.problem
    horizon = step.settings.horizon
    # One horizon more than is run, since lookahead reads the references beyond the last step.
    scenario = draw_scenario(problem, EPISODES, (EPISODE_HORIZONS + 1) * horizon, SCENARIO_SEED)
    assert scenario.parameters is not None
    steps = available_steps(scenario, EPISODE_HORIZONS * horizon)
    plant = TorchModelPlant(step, scenario)
    limits = bounds(problem.states).view(2, -1).numpy()
    generator = torch.Generator().manual_seed(0)

    def run(controller: closed_loop.Controller) -> closed_loop.Episodes:
        return closed_loop.run(controller, plant, steps)

    def measure(episodes: closed_loop.Episodes) -> Figures:
        return summarise(episodes, limits, find_successes(problem, episodes))

    lookahead = None
    notes = []
    if overrides_reference_at(problem):
        notes.append(
            "Lookahead was not tried, since this verdict's rollouts cannot call reference_at(). "
            "It still works on the robot, where reference_ahead() takes that method's place."
        )
    else:
        lookahead = measure(run(LookaheadController(step, scenario.parameters, generator)))
    on_model = run(SingleStepController(step, scenario.parameters, generator))
    safe_control = defaults(problem.controls).repeat(EPISODES, 1).numpy()
    nothing = measure(run(closed_loop.ConstantController(safe_control)))

    stress = None
    reason = "too few episodes go well on the model itself."
    try:
        with user_code_errors("a stress test's episode"):
            stress = stress_test(step, scenario, on_model)
    except TrainError as error:
        reason = str(error)
    if stress is None:
        notes.append(f"No plant but the model was tested: {reason}")
    return Verdict(
        seconds=steps * problem.dt,
        policy=measure(on_model),
        nothing=nothing,
        lookahead=lookahead,
        hints=find_hints(step.own_problem, step.settings),
        notes=notes,
        stress=stress,
    )


def print_verdict(step: Step) -> Verdict | None:
    """Evaluate the policy, and print and return the verdict.

    If the problem cannot run episodes of that length, this prints why and returns None. It is not
    an error, since the training itself has succeeded.
    """
    try:
        with user_code_errors("the verdict's episodes, which are longer than the horizon,"):
            verdict = evaluate_policy(step)
    except TrainError as error:
        print(f"There is no verdict: {error}")
        return None
    print(verdict)
    return verdict
