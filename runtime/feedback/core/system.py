"""What the feedback loop must know of a control problem, whether it is in torch or in a bundle."""

from collections.abc import Sequence
from typing import NamedTuple, Protocol

import numpy as np

LONG_AGO = 1e12  # s. A control that was applied so long ago neither limits the next nor costs
SETTLING_CALLS = 8  # of a policy that sees its last control, so that the first matters little
# How a problem's dynamics take a step. A hand-written step is None, and may or may not honour dt.
INTEGRATED = "integrated"  # from its derivative, stably for any time up to its dt
FIXED = "fixed"  # for its own dt only
HONOURS_DT: dict[str | None, bool] = {INTEGRATED: True, FIXED: False}


class Parameter(NamedTuple):
    name: str
    low: float  # its bounds, which may be infinite
    high: float
    default: float
    trained: Sequence[float] | None  # the (low, high) that training covered, if it is declared


class SensorFunction(NamedTuple):
    """A sensor that reads a function of the state."""

    name: str
    is_angle: bool  # whether its reading, in rad, may wrap


class Description(NamedTuple):
    """A problem's variables and its time scales."""

    dt: float  # s
    horizon: int  # the steps of a training episode, which is about the time that a task takes
    states: Sequence[str]
    state_units: Sequence[str]
    references: Sequence[str]
    parameters: Sequence[Parameter]
    functions: Sequence[SensorFunction]
    control_low: np.ndarray
    control_high: np.ndarray
    safe_control: np.ndarray
    # Whether the dynamics hold for other times than `dt`, or None if that must be found by trial.
    honours_dt: bool | None = None


class System(Protocol):
    """A problem and its policy. Every array is (rows, entries)."""

    description: Description

    def advance(
        self,
        state: np.ndarray,
        control: np.ndarray,
        reference: np.ndarray,
        parameters: np.ndarray,
        dt: float,
    ) -> np.ndarray:
        """Return the state `dt` seconds later. The control is not clipped to its bounds."""

    def sense(self, state: np.ndarray, parameters: np.ndarray) -> np.ndarray:
        """Return the values of the sensor functions. It is called only if there are some."""

    def act(self, state: np.ndarray, reference: np.ndarray, parameters: np.ndarray) -> np.ndarray:
        """Return the policy's mean control, with no limit on its rate.

        A policy that sees its last control is called `SETTLING_CALLS` times, from the safe one.
        """


class Examples(NamedTuple):
    """The starts of some training episodes, each as (episodes, entries)."""

    state: np.ndarray
    reference: np.ndarray
    parameters: np.ndarray


def outputs(system: System, state: np.ndarray, parameters: np.ndarray) -> np.ndarray:
    """Return all that a sensor can read: the states, and then the sensor functions."""
    if not system.description.functions:
        return state
    return np.concatenate([state, system.sense(state, parameters)], axis=-1)


def wrap(values: np.ndarray, turn: np.ndarray | float) -> np.ndarray:
    """Return the values less their nearest whole number of turns. A turn of 0 changes nothing."""
    divisor = np.where(turn, turn, np.inf)
    return values - turn * np.round(values / divisor)


def common_part(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Return whichever is nearer to zero if the two have the same sign, and otherwise zero."""
    return first.clip(np.minimum(second, 0), np.maximum(second, 0))
