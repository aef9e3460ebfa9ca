"""The verdict on a bundle: its single step beside lookahead, and beside doing nothing.

Without a problem this needs no torch, so what does need it is imported inside the functions.
"""

from __future__ import annotations

import math
import os
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from runtime import BackendError, Controller, InputError
from runtime.bundle import GROUPS, Bundle
from train.evaluation.closed_loop import Episodes
from train.evaluation.verdict import Figures, Verdict, summarise

from .episode_starts import choose_starts
from .episodes import EnvironmentSetup
from .trial import Trial

if TYPE_CHECKING:
    from train import Problem
    from train.robot.robot import Robot

MAX_RECORDED_VALUES = 50_000_000  # states and controls in all the episodes, which bounds the memory
# By default an episode is the longer of these two.
DEFAULT_EPISODE_STEPS = 200
# A default episode lasts at least this many of the problem's own horizons.
DEFAULT_EPISODE_HORIZONS = 3


class Comparison(NamedTuple):
    """The result of `compare_controllers`."""

    verdict: Verdict
    episodes: Episodes  # of the controller that was asked for


def default_steps(problem: Problem | None) -> int:
    """Return the length of an episode for a user who gives none."""
    horizon = problem.settings.get("horizon", 0) if problem else 0
    return max(DEFAULT_EPISODE_STEPS, DEFAULT_EPISODE_HORIZONS * horizon)


def check_request(controller: Controller, problem: Problem | None, count: int, steps: int) -> None:
    """Refuse `count` episodes of `steps` if they are too large, or the problem is another one."""
    values_per_step = len(controller.state_names) + len(controller.control_names)
    values = count * steps * values_per_step
    if not (count > 0 and 0 < values <= MAX_RECORDED_VALUES):
        raise InputError(
            f"episodes x steps x (states + controls) must be above 0, and within the limit of "
            f"{MAX_RECORDED_VALUES:,}"
        )
    if not problem:
        return
    for group in GROUPS:
        names = tuple(variable.name for variable in getattr(problem, group))
        if names != controller.model.bundle.names(group):
            raise InputError(f"the problem has other {group} than the bundle")


def robot_to_play(problem: Problem | None, mujoco: bool) -> Robot | None:
    """Return the robot that MuJoCo plays, or None if the plant is the bundle's own model."""
    if problem is None or not mujoco:
        return None
    from train.robot.robot import robot_of

    return robot_of(problem)


def _state_limits(bundle: Bundle) -> np.ndarray:
    """Return the states' (2, states) bounds. The manifest writes an infinite one as null."""
    states = bundle.manifest["states"]
    low = [-math.inf if state["low"] is None else state["low"] for state in states]
    high = [math.inf if state["high"] is None else state["high"] for state in states]
    return np.array([low, high])


def measure(episodes: Episodes, bundle: Bundle, problem: Problem | None) -> Figures:
    """Return the figures of a bundle's episodes. Counting successes takes the problem."""
    successes = None
    if problem:
        from train.evaluation.successes import find_successes

        successes = find_successes(problem, episodes)
    return summarise(episodes, _state_limits(bundle), successes)


def compare_controllers(
    controller: Controller, problem: Problem | None, run: Callable[..., Episodes], trial: Trial
) -> Comparison:
    """Run `controller`, the same bundle with lookahead toggled, and the safe control.

    `run(controller, idle=False)` runs the episodes. It comes from `trial`.
    """
    bundle = controller.model.bundle
    with_lookahead = bool(controller.lookahead)

    def measure_other_mode() -> Figures:
        other = Controller.load(bundle.folder, seed=controller.seed, lookahead=not with_lookahead)
        return measure(run(other), bundle, problem)

    episodes = run(controller)
    figures = measure(episodes, bundle, problem)
    notes = trial.notes()
    lookahead = None
    if with_lookahead:
        lookahead = figures
        single_step = measure_other_mode()
    else:
        single_step = figures
        try:
            lookahead = measure_other_mode()
        except (InputError, BackendError) as error:
            notes.append(f"Lookahead was not tried: {error}")

    hints = []
    if problem and not with_lookahead:
        from train.evaluation.policy_evaluation import find_hints

        hints = find_hints(problem, settings=None)
    if figures.succeeded is None:
        notes.append("Success is not counted: that needs a problem with success().")
    verdict = Verdict(
        seconds=len(episodes.costs) * controller.dt,
        policy=single_step,
        nothing=measure(run(controller, idle=True), bundle, problem),
        lookahead=lookahead,
        with_lookahead=with_lookahead,
        hints=hints,
        notes=notes,
    )
    return Comparison(verdict, episodes)


def evaluate(
    bundle: str | os.PathLike[str],
    problem: Problem | None = None,
    *,
    plant: Any = None,
    observe: Callable[[Any], Any] = lambda observation: observation,
    episodes: int = 100,
    steps: int | None = None,
    lookahead: bool | int = False,
    seed: int = 0,
    feedback: bool = True,
    delay: float | None = None,
    parameters: Mapping[str, float] | None = None,
    readings: Callable[[Any], Any] | None = None,
    picture: str | os.PathLike[str] | None = None,
    mujoco: bool = True,
) -> Verdict:
    """Run a bundle in closed loop, and compare its single step, lookahead and doing nothing.

    If the bundle declares `Feedback`, the controller runs behind `FeedbackLoop`, and the plant has
    the declared sensors and delay. Unless it is your own, it is also integrated more finely than
    the model, and each parameter that the loop learns has a random true value.

    A problem that is built on a `Robot` is played in MuJoCo, from the robot's own file.

    Args:
        bundle: The bundle's folder.
        problem: The problem that the bundle was exported from. It draws the starts and says what
            success is. Without it, the episodes begin at the 32 inputs that the bundle recorded.
        plant: Anything with Gymnasium's `reset` and `step`, to run on instead of the bundle's own
            model. It needs `problem`, whose cost judges it. An episode that it ends early stays in
            its last state.
        observe: Turns the plant's observation into the true state, or into `(state, reference)`.
        episodes: The number of episodes for each controller.
        steps: Their length. The default is 200, or three of the problem's horizons if that is more.
        lookahead: Whether the verdict is about lookahead rather than the single step. A number
            also sets the steps of its rollouts.
        seed: Of the starts, and of the controller's and the sensors' noise.
        feedback: False turns the loop off: the controller is given the true state, and the plant
            differs only by `delay` and `parameters`.
        delay: The seconds by which the simulation holds back each control, up to 100 steps. The
            loop is not told. The default is the declared delay. Give 0 if `plant` has its own.
        parameters: The plant's true parameters by name, which the controller is not told. They do
            not change your own `plant`, but its cost and its simulated sensors use them.
        readings: If `plant` has its own noisy sensors, this turns its observation into their
            readings, in the declared order. The simulation then adds no noise.
        picture: A file in which to draw the loop's estimates against the truth.
        mujoco: False plays a `Robot` on the bundle's own model, like any other problem.

    Returns:
        The verdict. `print` it, or read its `policy`, `lookahead`, `nothing`, `poor` and `cure`.

    Raises:
        InputError: If the bundle cannot be read, the problem or the plant does not fit it, an
            argument cannot be used, or the episodes are too large to record.
        BackendError: If no backend can run the bundle as asked.
        TrainError: If the problem's `sample` or `success` fails.
    """
    controller = Controller.load(bundle, seed=seed, lookahead=lookahead)
    if steps is None:
        steps = default_steps(problem)
    check_request(controller, problem, episodes, steps)
    trial = Trial(controller, feedback, delay, parameters, seed)
    if picture is not None:
        trial.require_loop("picture=")
    if readings is not None:
        trial.require_loop("readings=")
    if plant is None:
        if readings is not None:
            raise InputError("readings= reads the sensors of your own plant: give plant=")
        starts = choose_starts(controller, problem, episodes, steps, seed)
        robot = robot_to_play(problem, mujoco)
        run = (
            trial.in_mujoco(problem, robot, starts) if problem and robot else trial.on_model(starts)
        )
    elif problem is None:
        raise InputError("a plant's episodes are judged by the problem's cost: give the problem")
    else:
        setup = EnvironmentSetup(plant, observe, episodes, steps, seed, readings)
        run = trial.in_environment(problem, setup)
    comparison = compare_controllers(controller, problem, run, trial)
    if picture is not None:
        trial.draw_estimates(comparison.episodes, Path(picture))
    return comparison.verdict
