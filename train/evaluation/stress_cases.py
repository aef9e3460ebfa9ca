"""The plants that a stress test tries. Each has one thing off, at one of a few growing levels."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..problem import Problem, bounds, defaults
from .stress_plant import Mismatch
from .stress_report import Case, Kind

# Each ladder leads away from the nominal plant. Its first level is one that any real plant has.
DELAY_LADDERS = ((-1.0, -2.0), (1.0, 2.0, 3.0))  # steps that are added to the declared delay
FACTOR_LADDERS = ((0.9, 0.7), (1.1, 1.4))  # on the controls' gain, or on a parameter
NOISE_LADDER = (2.0, 4.0)  # factors on the declared noise
DISTURBANCE_LADDER = (0.1, 0.3)  # shares of a state's typical change in one step

NOMINAL = Case(Kind.NOMINAL)
NOISELESS = Case(Kind.NOISE, level=0.0)  # shows whether noise is why the nominal plant fails


class Plants(NamedTuple):
    """The rows of a batch: all episodes of the first case, then of the second, and so on."""

    mismatch: Mismatch
    parameters: Tensor  # (rows, parameters) the true ones
    told_parameters: Tensor  # what the controller is given


def _climb(kind: Kind, ladders: Sequence[Sequence[float]], parameter: str = "") -> list[Case]:
    return [
        Case(kind, level, rung, parameter)
        for ladder in ladders
        for rung, level in enumerate(ladder)
    ]


def bare_cases() -> list[Case]:
    """Return the cases for a controller with no feedback loop: a step of delay, and 10% of gain."""
    gains = [ladder[:1] for ladder in FACTOR_LADDERS]
    return [NOMINAL, Case(Kind.DELAY, 1.0), *_climb(Kind.GAIN, gains)]


def loop_cases(delay: float, parameters: Sequence[str], has_noise: bool) -> list[Case]:
    """Return the cases for a loop with a declared `delay`, in steps, and these uncertain values."""
    shorter, longer = DELAY_LADDERS
    # No delay is below zero, so the shorter ones end there.
    possible = sorted({max(level, -delay) for level in shorter} - {0.0}, reverse=True)
    cases = [NOMINAL, *_climb(Kind.DELAY, [possible, longer]), *_climb(Kind.GAIN, FACTOR_LADDERS)]
    for name in parameters:
        cases += _climb(Kind.PARAMETER, FACTOR_LADDERS, name)
    if has_noise:
        cases += [NOISELESS, *_climb(Kind.NOISE, [NOISE_LADDER])]
    return cases + _climb(Kind.DISTURBANCE, [DISTURBANCE_LADDER])


def make_plants(
    problem: Problem,
    cases: Sequence[Case],
    parameters: Tensor,
    delay: float = 0.0,
    estimated: Sequence[int] = (),
    push: np.ndarray | float = 0.0,
) -> Plants:
    """Return every case's plant for each row of the (episodes, parameters).

    Args:
        problem: The problem whose model the plants differ from.
        cases: How they differ.
        parameters: The scenarios' own.
        delay: The declared one, in steps.
        estimated: The parameters of which the controller is told only the default.
        push: Each state's disturbance at a level of 1. Its sign is drawn for each episode.
    """
    episodes = len(parameters)

    def levels(kind: Kind, otherwise: float) -> np.ndarray:
        by_case = [case.level if case.kind is kind else otherwise for case in cases]
        return np.repeat(by_case, episodes)

    signs = np.random.default_rng(0).choice([-1.0, 1.0], (episodes, len(problem.states)))
    pushes = np.tile(signs * push, (len(cases), 1))
    mismatch = Mismatch(
        delay=delay + levels(Kind.DELAY, 0.0),
        gain=levels(Kind.GAIN, 1.0),
        noise=levels(Kind.NOISE, 1.0),
        disturbance=levels(Kind.DISTURBANCE, 0.0)[:, None] * pushes,
    )

    told = parameters.clone()
    told[:, list(estimated)] = defaults(problem.parameters)[list(estimated)]
    names = [variable.name for variable in problem.parameters]
    low, high = bounds(problem.parameters).view(2, -1)
    true_parameters = []
    for case in cases:
        values = parameters.clone()
        if case.kind is Kind.PARAMETER:
            index = names.index(case.parameter)
            values[:, index] = (case.level * told[:, index]).clamp(low[index], high[index])
        true_parameters.append(values)
    return Plants(mismatch, torch.cat(true_parameters), told.repeat(len(cases), 1))
