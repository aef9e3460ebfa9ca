"""The cases: an example problem, what changes in it after training, and its episodes."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from torch import Tensor

from train import Problem
from train.problem_file import load_problem

from ..examples.command import PACKAGED_PROBLEMS

EPISODES = 20
SEED = 1
TILT_LIMIT = 0.35  # rad, of roll and pitch
ADDED_POSITION_WEIGHT = 90.0  # makes the quadrotor's weight of 10 ten times as large
CURRENT_LIMIT = 10.0  # A on each axis, which is below a third of the goals for i_q


@dataclass(frozen=True)
class Case:
    """A problem as it is run, with no new training.

    Attributes:
        system: The example whose policy is used.
        problem: That example, with the case's change.
        starts: (episodes, states).
        references: (episodes, references). Each is held for its whole episode.
        steps: The length of an episode.
        control_radius: The longest control vector that the problem's `constrain` lets through. A
            solver needs that as a constraint, and cannot use the projection.
    """

    system: str
    problem: Problem
    starts: np.ndarray
    references: np.ndarray
    steps: int
    control_radius: float = math.inf

    def first(self, episodes: int) -> "Case":
        """Return the case with its first episodes only."""
        return replace(self, starts=self.starts[:episodes], references=self.references[:episodes])


def problem_file(system: str) -> Path:
    """Return the file of an example."""
    return PACKAGED_PROBLEMS / f"{system}.py"


def _limit_states(problem: Problem, limits: Mapping[str, float]) -> None:
    """Bound each named state to plus and minus its limit."""
    states = list(problem.states)
    for index, state in enumerate(states):
        if state.name in limits:
            states[index] = replace(state, low=-limits[state.name], high=limits[state.name])
    problem.states = states


def _quadrotor() -> Case:
    problem = load_problem(str(problem_file("quadrotor")))
    spread = np.repeat([1, 1, 0.3, 1], 3)  # of the position, velocity, attitude and rates
    starts = np.random.default_rng(SEED).uniform(-1, 1, (EPISODES, len(spread))) * spread
    goals = np.zeros((EPISODES, len(problem.references)))
    return Case("quadrotor", problem, starts, goals, steps=200)


def _quadrotor_with_new_weight() -> Case:
    case = _quadrotor()
    trained_cost = case.problem.cost

    def cost(state: Tensor, control: Tensor, reference: Tensor, parameters: Tensor) -> Tensor:
        error = state[:, :3] - reference[:, :3]  # the goals of this case stand still
        added = ADDED_POSITION_WEIGHT * (error**2).sum(-1)
        return trained_cost(state, control, reference, parameters) + added

    case.problem.cost = cost  # type: ignore[method-assign]
    return case


def _quadrotor_with_tilt_limit() -> Case:
    case = _quadrotor()
    _limit_states(case.problem, {"roll": TILT_LIMIT, "pitch": TILT_LIMIT})
    return case


def _motor_with_current_limit() -> Case:
    problem = load_problem(str(problem_file("motor")))
    _limit_states(problem, {"i_d": CURRENT_LIMIT, "i_q": CURRENT_LIMIT})
    random = np.random.default_rng(SEED)
    # At the limit and at full speed, the voltage may be too low to hold the current there.
    starts = random.uniform(-1, 1, (EPISODES, 2)) * CURRENT_LIMIT / 2
    references = random.uniform(-1, 1, (EPISODES, 3)) * [5, 15, 1500]  # as in training
    max_voltage = problem.controls[0].high
    return Case("motor", problem, starts, references, steps=40, control_radius=max_voltage)


CASES: dict[str, Callable[[], Case]] = {
    "trained": _quadrotor,
    "weight": _quadrotor_with_new_weight,
    "tilt": _quadrotor_with_tilt_limit,
    "current": _motor_with_current_limit,
}
