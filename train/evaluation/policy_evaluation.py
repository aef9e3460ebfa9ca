"""Evaluate a trained policy on its own model, in torch, for the verdict that ends a training."""

import numpy as np
import torch

from ..checks.warnings import flat_term_warnings
from ..errors import TrainError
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
from .torch_adapters import LookaheadController, SingleStepController, TorchModelPlant
from .verdict import Figures, Verdict, success_steps, summarise

EPISODES = 40  # each controller runs this many episodes
EPISODE_HORIZONS = 3  # an episode's length, in training horizons
SCENARIO_SEED = 2**31 - 2  # neither a training's nor the validation's
# After less than this share of the default warm-up, the advice is to train for longer.
SHORT_TRAINING_SHARE = 0.3


def find_successes(problem: Problem, episodes: closed_loop.Episodes) -> np.ndarray | None:
    """Return whether each episode succeeded, or None if the problem does not define success.

    A state is judged by the reference of the same instant, which the controller was given with it.
    The reference of the step before would count a moving target's own travel as an error.
    """
    parameters = torch.tensor(episodes.parameters)
    with user_code_errors("success()"):
        answers = []
        for index in success_steps(len(episodes.costs)):
            state = torch.from_numpy(episodes.states[index])
            reference = torch.from_numpy(episodes.references[index])
            answers.append(problem.success(state, reference, parameters))
        if answers[0] is None:
            return None
        by_step = [np.asarray(answer, bool).reshape(len(parameters)) for answer in answers]
        return np.all(by_step, axis=0)


def find_hints(problem: Problem, settings: Settings | None) -> list[str]:
    """Return the advice for a poor policy that the problem and its settings suggest."""
    hints = []
    if any(flat_term_warnings(problem)):
        hints.append("A cost term has no gradient, so only lookahead can honour it.")
    if settings and settings.warmup_updates < SHORT_TRAINING_SHARE * Settings().warmup_updates:
        hints.append(f"Train for longer: warmup_updates is only {settings.warmup_updates}.")
    return hints


def available_steps(scenario: Scenario, steps: int) -> int:
    """Return `steps`, or fewer if `Problem.sample` gave references for fewer."""
    trajectory = reference_trajectory(scenario)
    return steps if trajectory is None else min(steps, trajectory.shape[1])


@torch.no_grad()
def evaluate_policy(step: Step) -> Verdict:
    """Run the single step, lookahead and the safe control from the same starts, and compare."""
    problem = step.problem
    horizon = step.settings.horizon
    # One horizon more than is run, since lookahead reads the references beyond the last step.
    scenario = draw_scenario(problem, EPISODES, (EPISODE_HORIZONS + 1) * horizon, SCENARIO_SEED)
    assert scenario.parameters is not None
    steps = available_steps(scenario, EPISODE_HORIZONS * horizon)
    plant = TorchModelPlant(step, scenario)
    limits = bounds(problem.states).view(2, -1).numpy()
    generator = torch.Generator().manual_seed(0)

    def measure(controller: closed_loop.Controller) -> Figures:
        episodes = closed_loop.run(controller, plant, steps)
        return summarise(episodes, limits, find_successes(problem, episodes))

    lookahead = None
    notes = []
    if overrides_reference_at(problem):
        notes.append(
            "Lookahead was not tried, since this verdict's rollouts cannot call reference_at(). "
            "It still works on the robot, where reference_ahead() takes that method's place."
        )
    else:
        lookahead = measure(LookaheadController(step, scenario.parameters, generator))
    single_step = measure(SingleStepController(step, scenario.parameters, generator))
    safe_control = defaults(problem.controls).repeat(EPISODES, 1).numpy()
    nothing = measure(closed_loop.ConstantController(safe_control))
    return Verdict(
        seconds=steps * problem.dt,
        policy=single_step,
        nothing=nothing,
        lookahead=lookahead,
        hints=find_hints(problem, step.settings),
        notes=notes,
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
