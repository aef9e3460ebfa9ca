"""The verdict on a bundle: its single step beside lookahead, and beside doing nothing."""

from __future__ import annotations

import math
import os
from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from runtime import BackendError, Controller, InputError
from runtime.bundle import GROUPS, Bundle
from train.evaluation import verdict

from . import episodes as running
from .episodes import Episodes

if TYPE_CHECKING:
    from train import Problem

MAX_VALUES = 50_000_000
STEPS, HORIZONS = 200, 3  # an episode is the longer of these


def default_steps(problem: Problem | None) -> int:
    return max(STEPS, HORIZONS * problem.settings.get("horizon", 0) if problem else 0)


def check_size(controller: Controller, problem: Problem | None, count: int, steps: int) -> None:
    size = len(controller.state_names + controller.control_names)
    if not (count > 0 and 0 < count * steps * size <= MAX_VALUES):
        raise InputError(
            f"episodes x steps x (states + controls) must be above 0, and within the limit of "
            f"{MAX_VALUES:,}"
        )
    for group in GROUPS if problem else ():
        names = tuple(entry.name for entry in getattr(problem, group))
        if names != controller.model.bundle.names(group):
            raise InputError(f"the problem has other {group} than the bundle")


def figures(found: Episodes, bundle: Bundle, problem: Problem | None) -> verdict.Figures:
    limits = [
        [far if entry[side] is None else entry[side] for entry in bundle.manifest["states"]]
        for side, far in (("low", -math.inf), ("high", math.inf))
    ]
    succeeded = None
    if problem:
        from torch import from_numpy

        from train.evaluation import policy_evaluation

        last = verdict.held(len(found.costs))
        ends = [(from_numpy(found.states[i + 1]), from_numpy(found.references[i])) for i in last]
        succeeded = policy_evaluation.succeeded(problem, ends, from_numpy(found.parameters.copy()))
    return verdict.figures(found.states[1:], found.costs, np.array(limits), succeeded)


def judge(
    controller: Controller, problem: Problem | None, run: Callable[..., Episodes]
) -> tuple[verdict.Verdict, Episodes]:
    """The verdict, and the episodes of `controller`. `run` takes a controller, and `idle`."""
    bundle = controller.model.bundle
    asked = bool(controller.lookahead)
    notes = []
    own = run(controller)
    hints = []
    found = {asked: figures(own, bundle, problem)}
    try:
        other = Controller.load(bundle.folder, seed=controller.seed, lookahead=not asked)
        found[not asked] = figures(run(other), bundle, problem)
    except (InputError, BackendError) as error:
        if asked:
            raise
        notes.append(f"Lookahead was not tried: {error}")
    if problem:
        from train.evaluation import policy_evaluation

        hints = [] if asked else policy_evaluation.hints(problem, None)
    if found[asked].succeeded is None:
        notes.append("Success is not counted: that needs a problem with success().")
    nothing = figures(run(controller, idle=True), bundle, problem)
    seconds = len(own.costs) * controller.dt
    return verdict.Verdict(
        seconds, found[False], nothing, found.get(True), asked, hints, notes
    ), own


def evaluate(
    bundle: str | os.PathLike[str],
    problem: Problem | None = None,
    *,
    plant: Any = None,
    observe: Callable[[Any], Any] = lambda seen: seen,
    episodes: int = 100,
    steps: int | None = None,
    lookahead: bool | int = False,
    seed: int = 0,
) -> verdict.Verdict:
    """Run `bundle` on its own model from the problem's starts, or on a Gymnasium `plant`.

    `observe` turns the plant's observation into the state, or into `(state, reference)`.
    """
    controller = Controller.load(bundle, seed=seed, lookahead=lookahead)
    steps = default_steps(problem) if steps is None else steps
    check_size(controller, problem, episodes, steps)
    if plant is not None:
        if problem is None:
            raise InputError(
                "a plant's episodes are judged by the problem's cost: give the problem"
            )
        given = running.Plant(plant, observe, episodes, steps, seed)
        return judge(controller, problem, partial(running.on_plant, problem=problem, plant=given))[
            0
        ]
    starts = begin(controller, problem, episodes, steps, seed)
    return judge(controller, problem, partial(running.on_model, starts=starts))[0]


def begin(
    controller: Controller, problem: Problem | None, count: int, steps: int, seed: int
) -> running.Starts:
    if problem is None:
        return running.recorded(controller.model.bundle, count, steps)
    starts = running.sampled(problem, count, steps, seed)
    running.warn_of_other_dynamics(problem, controller, starts)
    return starts
