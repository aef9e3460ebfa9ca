"""The values that a step accepts of each of its packed inputs."""

import logging
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from runtime.bundle import default_inputs
from runtime.resolution import CENTIMETRE_REACH, CURE, float32_gap, max_magnitudes
from runtime.tuning import MAX_TEMPERATURE, MIN_TEMPERATURE
from train import Problem
from train.step import Step

from .template_values import float_list

MAX_SPANS = 2.0**15  # training ranges from zero. float32 resolves 1/256 of the range there
MIN_SPAN = 1.0  # in the input's unit, so that one which training barely moved is not refused
HEADROOM = 16.0  # times the largest magnitude in training, which is always accepted
PROBES = 32  # example inputs on which an input's effect is tried
LARGEST = float(np.finfo(np.float32).max)

log = logging.getLogger(__name__)


def _effects(step: Step, inputs: Tensor, position: int, value: float) -> Tensor:
    """The features, the cost and the other states' next values, with one input set to `value`."""
    inputs = inputs.clone()
    inputs[:, position] = value
    parts = step.unpack(inputs)
    results = step.advance(step.rates.release(inputs), (parts.low + parts.high) / 2)
    if position < len(step.problem.states):
        results[:, position] = 0
    return torch.cat([step.features(inputs), results], dim=-1)


def _size_matters(step: Step, inputs: Tensor, position: int, limit: float) -> bool:
    """Whether the step depends on how large the input is, when it is as large as `limit`.

    It does not for a state that only counts, such as an odometer, nor for a reference that has
    saturated, such as the distance to a wall that is far away.
    """
    is_state = position < len(step.problem.states)
    values = (0.0, 1.0, -limit, limit) if is_state else (limit, 2 * limit)
    try:
        first, *others = (_effects(step, inputs, position, value) for value in values)
    except (RuntimeError, IndexError):  # the problem cannot take such a value, so it matters
        return True
    return not all(torch.equal(first, other) for other in others)


@torch.no_grad()
def resolved_magnitudes(step: Step, trained: Sequence[Sequence[float]]) -> list[float | None]:
    """The magnitude of each state and reference past which float32 loses its changes, or None.

    `trained` has the (low, high) of each packed input in training, which gives its scale.
    """
    inputs = step.examples(PROBES)
    limits: list[float | None] = []
    for position, variable in enumerate([*step.problem.states, *step.problem.references]):
        if step.rates.own_states <= position < step.num_states:  # the memory of the last control
            limits.append(None)
            continue
        low, high = trained[position]
        largest = max(abs(low), abs(high))
        limit = MAX_SPANS * max(high - low, MIN_SPAN) if high > low else LARGEST
        if largest > max(limit, CENTIMETRE_REACH):
            log.warning(
                "Training has %s near %.9g, where float32 numbers are %.2g apart. %s.",
                variable.name,
                largest,
                float32_gap(largest),
                CURE,
            )
        if variable.unit == "m":
            limit = min(limit, CENTIMETRE_REACH)
        limit = max(limit, HEADROOM * largest)
        has_limit = 2 * limit < LARGEST and _size_matters(step, inputs, position, limit)
        limits.append(float(round(limit)) if has_limit else None)
    return limits


def accepted_examples(step: Step, count: int, seed: int) -> Tensor:
    """Example inputs that a step accepts, even if `sample` leaves a parameter's declared bounds."""
    inputs = step.examples(count, seed)
    parameters = step.unpack(inputs).parameters
    for index, variable in enumerate(step.problem.parameters):
        parameters[:, index].clamp_(variable.low, variable.high)
    return inputs


def initial_references(problem: Problem) -> list[float]:
    """The references' defaults. One that has none is NaN, which a step refuses until it is set."""
    return [np.nan if one.default is None else one.default for one in problem.references]


def template_values(problem: Problem, manifest: Mapping[str, Any]) -> dict[str, object]:
    """The inputs with which a controller in C starts, and the limits that `Controller.tune` has."""
    magnitudes = max_magnitudes(manifest).tolist()
    initial = default_inputs(manifest).tolist()
    initial[len(problem.states) : len(magnitudes)] = initial_references(problem)

    tuned = [*problem.parameters, *problem.controls, *problem.controls]
    low = [-LARGEST] * len(magnitudes) + [max(one.low, -LARGEST) for one in tuned]
    high = [LARGEST] * len(magnitudes) + [min(one.high, LARGEST) for one in tuned]
    return {
        "default_inputs": float_list(initial),
        "input_low": float_list([*low, MIN_TEMPERATURE]),
        "input_high": float_list([*high, MAX_TEMPERATURE]),
        "resolved_low": float_list(-magnitude for magnitude in magnitudes),
        "resolved_high": float_list(magnitudes),
    }
