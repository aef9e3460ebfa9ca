"""The numbers that a feedback loop runs on. `tuning.py` derives them, and the C has the same.

Each record is a table: every field is an array with one entry for each state, sensor, estimate or
set-point. A "step" is one period of the loop, and a "deviation" is a standard deviation.
"""

from typing import NamedTuple

import numpy as np


class StateDesign(NamedTuple):
    start: np.ndarray  # the estimate before any reading
    start_deviation: np.ndarray
    noise: np.ndarray  # the deviation of the model's error in one step
    turn: np.ndarray  # a whole turn if the state is an angle, and otherwise 0
    fold: np.ndarray  # `turn` if the estimate is kept within half a turn of zero, and otherwise 0


class DisturbanceDesign(NamedTuple):
    """A disturbance is an unknown amount that is added to one state in every step."""

    state: np.ndarray
    start_deviation: np.ndarray
    drift: np.ndarray  # the deviation of its change in one step
    limit: np.ndarray  # a larger one contradicts the model


class EstimateDesign(NamedTuple):
    """A parameter that is learnt."""

    parameter: np.ndarray
    low: np.ndarray
    high: np.ndarray
    start_deviation: np.ndarray
    drift: np.ndarray  # the deviation of its change in one step
    # It is excited while some state's slope by it is above this times that state's `noise`.
    min_slope: np.ndarray


class SensorDesign(NamedTuple):
    output: np.ndarray  # what it reads: an index among the states, and then the sensor functions
    noise: np.ndarray  # the deviation of a reading
    turn: np.ndarray  # a whole turn if the reading may wrap, and otherwise 0
    jump: np.ndarray  # the most by which a step of the real plant could surprise the model


class SetpointDesign(NamedTuple):
    reference: np.ndarray
    output: np.ndarray
    sensor: np.ndarray  # the one that reads that output, or -1
    turn: np.ndarray  # a whole turn if errors of whole turns count as none, and otherwise 0
    gain: np.ndarray  # the share of the error that is added to the shift in one step
    decay: np.ndarray  # the share of a transient's error that is expected to be left after a step
    limit: np.ndarray  # of the shift
    fast: np.ndarray  # an output that moves by more than this in a step is still on its way


class Design(NamedTuple):
    """All that a feedback loop needs beside the problem's own functions."""

    period: float  # s in a step
    substeps: int  # calls of the dynamics in a step
    delay: float  # steps, as declared
    min_delay: float  # steps: the range of the delay's estimate
    max_delay: float
    patience: float  # the steps for which a sensor may be silent, or contradict the model
    change_noise: float  # the model's error grows by this share of the change that it predicts
    max_alertness: float  # the largest factor on the process noise, while innovations keep one sign
    states: StateDesign
    disturbances: DisturbanceDesign
    estimates: EstimateDesign
    sensors: SensorDesign
    setpoints: SetpointDesign
    # (setpoints, controls): how the policy's controls respond to each reference. The sizes in a row
    # add up to 1.
    effort: np.ndarray
