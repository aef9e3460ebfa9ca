"""Measure a system's scales, by running its policy on its own model from some training starts.

Users tune no covariance and no gain. Everything that the loop needs is derived from what is
measured here: how far each state moves in a step, what drives what, and which states are angles.
"""

import math
import warnings
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .system import Examples, System, outputs, wrap

SLOPE_SAMPLES = 64  # points along the episodes at which slopes are measured
PEAK_QUANTILE = 0.99  # not the maximum, which one wild episode would set
# Finite differences move a value by this share of its spread: far above a float32's rounding, and
# too little to feel a smooth function's curvature.
NUDGE_SHARE = 0.01
MIN_RELATIVE_SPREAD = 0.01  # of a value's own size, so that a nudge is not lost in its rounding
# Two results count as equal if they differ by less than this share of a typical step's change.
EQUAL_SHARE = 0.02
TURNS = {"rad": math.tau, "deg": 360.0, "°": 360.0}  # a whole turn, by a state's unit


class Survey(NamedTuple):
    """A system's scales. A "change" is that in one time step, and a "slope" is an rms value."""

    mean: np.ndarray  # (states,)
    spread: np.ndarray  # (states,) standard deviations
    typical_change: np.ndarray  # (states,)
    peak_change: np.ndarray  # (states,)
    authority: np.ndarray  # (states,) the change that half of the controls' ranges makes
    state_slopes: np.ndarray  # (states, states): [i, j] is that of state i's change by state j
    parameter_slopes: np.ndarray  # (states, parameters)
    output_slopes: np.ndarray  # (outputs, states)
    output_parameter_slopes: np.ndarray  # (outputs, parameters)
    turn: np.ndarray  # (states,) a whole turn if the state is an angle, and otherwise 0
    folds: np.ndarray  # (states,) whether whole turns of that angle mean nothing to the policy
    honours_dt: bool  # whether the dynamics can be run over another time than their own step


def simulate(system: System, examples: Examples, steps: int) -> np.ndarray:
    """Run the policy's mean with the references held. Return the (steps + 1, episodes, states)."""
    _, reference, parameters = examples
    states = [examples.state]
    for _ in range(steps):
        control = system.act(states[-1], reference, parameters)
        dt = system.description.dt
        states.append(system.advance(states[-1], control, reference, parameters, dt))
    return np.array(states)


def median(values: np.ndarray) -> np.ndarray:
    """Return the median of the finite values along the first axis, or 0 where there is none."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)
        return np.nan_to_num(np.nanmedian(np.where(np.isfinite(values), values, np.nan), axis=0))


def _rms(values: np.ndarray) -> np.ndarray:
    """Return the root mean square along the first axis, without its few largest values."""
    sizes = np.abs(np.nan_to_num(values, posinf=0, neginf=0))
    kept = np.minimum(sizes, np.quantile(sizes, PEAK_QUANTILE, axis=0, method="lower"))
    return np.sqrt(np.mean(kept**2, axis=0))


class _Points:
    """States along the episodes with the policy's controls, at which the system is probed."""

    def __init__(self, system: System, examples: Examples, states: np.ndarray) -> None:
        generator = np.random.default_rng(0)
        steps = generator.integers(len(states), size=SLOPE_SAMPLES)
        episodes = np.arange(SLOPE_SAMPLES) % states.shape[1]
        self.system = system
        self.state = states[steps, episodes]
        self.reference = examples.reference[episodes]
        self.parameters = examples.parameters[episodes]
        self.control = system.act(self.state, self.reference, self.parameters)

    def change(self, dt_share: float = 1.0, **moved: np.ndarray) -> np.ndarray:
        """Return the states' change in one step, with some of the arguments replaced."""
        names = ("state", "control", "reference", "parameters")
        state, *others = (moved.get(name, getattr(self, name)) for name in names)
        control, reference, parameters = others
        dt = dt_share * self.system.description.dt
        return self.system.advance(state, control, reference, parameters, dt) - state

    def shifted(self, index: int, amount: float) -> np.ndarray:
        state = self.state.copy()
        state[:, index] += amount
        return state


def _slopes(
    function: Callable[[np.ndarray], np.ndarray],
    at: np.ndarray,
    nudges: np.ndarray,
    turn: np.ndarray,
) -> np.ndarray:
    """Return the (outputs, inputs) rms slopes of a function over the rows of `at`."""
    slopes = np.zeros((len(turn), len(nudges)))
    for index, nudge in enumerate(np.diag(nudges)):
        difference = wrap(function(at + nudge) - function(at - nudge), turn)
        slopes[:, index] = _rms(difference) / (2 * nudges[index])
    return slopes


def _find_turns(points: _Points) -> np.ndarray:
    """Return a whole turn for each state that is an angle, and 0 for the others.

    A whole turn of an angle leaves the motion as it is. So does any shift of a position, so the
    state must also have an angle's unit, or else a radian must make a difference.
    """
    description = points.system.description
    unshifted = points.change()
    tolerance = EQUAL_SHARE * _rms(wrap(unshifted, math.tau))

    def has_effect(index: int, amount: float, turn: float) -> bool:
        shifted = points.shifted(index, amount)
        difference = wrap(points.change(state=shifted) - unshifted, turn)
        rounding = 4 * np.finfo(np.float32).eps * _rms(np.abs(shifted) + np.abs(points.state))
        return bool((_rms(difference) > tolerance + rounding).any())

    turns = np.zeros(len(description.states))
    for index, unit in enumerate(description.state_units):
        turn = TURNS.get(unit, math.tau)
        is_periodic = not has_effect(index, turn, turn)
        if is_periodic and (unit in TURNS or (not unit and has_effect(index, 1.0, turn))):
            turns[index] = turn
    return turns


def _find_folds(points: _Points, turns: np.ndarray) -> np.ndarray:
    """Return whether the policy gives the same control a whole turn further on, for each state."""
    description = points.system.description
    tolerance = EQUAL_SHARE * _rms(points.control - median(points.control))
    tolerance += np.finfo(np.float32).eps * (description.control_high - description.control_low)
    folds = np.zeros(len(turns), bool)
    for index in np.flatnonzero(turns).tolist():
        turned = points.shifted(index, turns[index])
        control = points.system.act(turned, points.reference, points.parameters)
        folds[index] = (_rms(control - points.control) <= tolerance).all()
    return folds


def _honours_dt(points: _Points, turns: np.ndarray) -> bool:
    """Whether every state's change shrinks with the time step, unless the problem has said."""
    declared = points.system.description.honours_dt
    if declared is not None:
        return declared
    whole = _rms(wrap(points.change(), turns))
    brief = _rms(wrap(points.change(dt_share=0.01), turns))
    rounding = 4 * np.finfo(np.float32).eps * _rms(points.state)
    return bool((brief <= whole / 2 + rounding).all())


def spread_of(values: np.ndarray) -> np.ndarray:
    """Return each column's standard deviation, but never so little that it vanishes in float32."""
    centre = median(values)
    spread = np.maximum(_rms(values - centre), MIN_RELATIVE_SPREAD * np.abs(centre))
    return np.where(spread > 0, spread, 1.0)


def survey(system: System, examples: Examples) -> Survey:
    """Measure the system over one training horizon from each of the examples."""
    description = system.description
    states = simulate(system, examples, description.horizon)
    points = _Points(system, examples, states)
    turn = _find_turns(points)
    visited = states.reshape(-1, states.shape[-1])
    changes = wrap(np.diff(states, axis=0), turn).reshape(-1, states.shape[-1])
    changes = np.abs(np.nan_to_num(changes, posinf=0, neginf=0))
    spread = spread_of(visited)

    half_range = (description.control_high - description.control_low) / 2
    state_nudges = NUDGE_SHARE * spread
    sizes = _rms(points.parameters)
    parameter_nudges = NUDGE_SHARE * np.where(sizes > 0, sizes, 1.0)
    output_turn = np.array([*turn, *(math.tau * one.is_angle for one in description.functions)])
    control_slopes = _slopes(
        lambda moved: points.change(control=moved), points.control, NUDGE_SHARE * half_range, turn
    )
    return Survey(
        mean=median(visited),
        spread=spread,
        typical_change=_rms(changes),
        peak_change=np.quantile(changes, PEAK_QUANTILE, axis=0),
        authority=control_slopes @ half_range,
        state_slopes=_slopes(
            lambda moved: points.change(state=moved), points.state, state_nudges, turn
        ),
        parameter_slopes=_slopes(
            lambda moved: points.change(parameters=moved), points.parameters, parameter_nudges, turn
        ),
        output_slopes=_slopes(
            lambda moved: outputs(system, moved, points.parameters),
            points.state,
            state_nudges,
            output_turn,
        ),
        output_parameter_slopes=_slopes(
            lambda moved: outputs(system, points.state, moved),
            points.parameters,
            parameter_nudges,
            output_turn,
        ),
        turn=turn,
        folds=_find_folds(points, turn),
        honours_dt=_honours_dt(points, turn),
    )
