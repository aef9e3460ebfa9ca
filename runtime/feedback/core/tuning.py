"""Derive the filter's covariances and limits from a survey of the system.

The model's errors are taken to be shares of what each state does anyway: of its typical change in
one step under the policy. That makes the same few shares right for a motor and for a reactor.
"""

import math
from collections.abc import Callable

import numpy as np

from . import setpoint_tuning
from .declaration import Declaration, DeclarationError
from .design import Design, DisturbanceDesign, EstimateDesign, SensorDesign, StateDesign
from .survey import Survey, survey
from .system import Examples, System

# These are shares of a state's typical change in one step.
STATE_NOISE = 0.03  # the model's error in each step
DISTURBANCE_START = 0.3  # a disturbance, before anything is known of it
DISTURBANCE_DRIFT = 0.05  # its change over one training horizon

# These are shares of a parameter's range. They are large beside a disturbance's, so that an error
# which a named parameter can explain is put down to that parameter.
PARAMETER_START = 0.5
PARAMETER_DRIFT = 0.05  # over one training horizon
EXCITED_SHARE = 0.2  # of a parameter's typical effect. Below this it is not learnt

CHANGE_NOISE = 0.1  # the model's error grows by this share of the change that it predicts
MAX_ALERTNESS = 1e3  # the largest factor on the process noise
START_SPREADS = 2.0  # a state's deviation before any reading, in its spreads during training
# A state that training hardly moves still gets these shares of what could move it.
MIN_CHANGE_IN_AUTHORITY = 0.01
MIN_CHANGE_IN_SPREAD = 1e-4
JUMP_IN_PEAKS = 1.0  # a surprise beyond so many of a state's largest changes may be an outlier
# A disturbance contradicts the model beyond this share of the most that moves its state.
DISTURBANCE_LIMIT = 0.75
BALANCE_ERROR = 0.4  # the share by which flows that cancel in a steady state may be off
COUPLING_SHARE = 0.1  # a state drives another if it makes this share of its typical change
DELAY_RANGE = 2.0  # steps by which the true delay may differ from the declared one
PATIENCE_IN_HORIZONS = 0.25
MIN_PATIENCE = 10  # steps


def _typical_change(scales: Survey) -> np.ndarray:
    floor = MIN_CHANGE_IN_AUTHORITY * scales.authority + MIN_CHANGE_IN_SPREAD * scales.spread
    return np.maximum(scales.typical_change, floor)


def _influence(scales: Survey) -> np.ndarray:
    """Return [i, j]: the share of state i's typical change that state j's spread makes."""
    return scales.state_slopes * scales.spread / _typical_change(scales)[:, None]


def _disturbed_states(scales: Survey, declaration: Declaration) -> np.ndarray:
    """Choose the states that get a disturbance: one for each sensor, as no more can be told.

    Each sensor starts with the state that it reads. But if that state is driven by one that is not
    measured, as a position is by its velocity, the disturbance moves there. Otherwise it could not
    be told from an error in that velocity. So a drone that measures only its pose gets forces and
    torques as its disturbances.
    """
    chosen: list[int] = []
    for sensor in sorted(declaration.sensors, key=lambda sensor: sensor.output):
        weights = scales.output_slopes[sensor.output] * scales.spread
        weights[chosen] = 0
        if weights.any():
            chosen.append(int(weights.argmax()))

    couplings = _influence(scales)[chosen]
    couplings[:, chosen] = 0
    while couplings.max(initial=0) > COUPLING_SHARE:
        place, driver = np.unravel_index(couplings.argmax(), couplings.shape)
        chosen[place] = int(driver)
        couplings[place] = 0
        couplings[:, driver] = 0
    return np.array(sorted(chosen), int)


def _disturbance_limits(scales: Survey) -> np.ndarray:
    """Return the largest disturbance of each state, in one time step, that is still believable."""
    largest = np.maximum(scales.peak_change, scales.authority)
    # In a reactor, say, large flows cancel. A small error in one is then large beside their sum.
    flows = np.diag(scales.state_slopes) * np.abs(scales.mean)
    is_actuated = scales.authority > scales.peak_change / 2
    largest = np.where(is_actuated, largest, np.maximum(largest, BALANCE_ERROR * flows))
    return DISTURBANCE_LIMIT * np.maximum(largest, _typical_change(scales))


def _unobservable_states(scales: Survey, declaration: Declaration) -> np.ndarray:
    """Return the states from which no chain of effects leads to a sensor."""
    sensed = [sensor.output for sensor in declaration.sensors]
    is_seen = scales.output_slopes[sensed].sum(0) > 0
    drives = _influence(scales) > COUPLING_SHARE**2
    for _ in is_seen:
        is_seen |= drives[is_seen].any(0)
    return np.flatnonzero(~is_seen)


def _estimates(
    scales: Survey, declaration: Declaration, noise: np.ndarray, period_in_dt: float, horizon: float
) -> EstimateDesign:
    """`noise` is that of `StateDesign`, and `horizon` is in periods."""
    parameter = np.array([estimate.parameter for estimate in declaration.estimates], int)
    low = np.array([estimate.low for estimate in declaration.estimates])
    high = np.array([estimate.high for estimate in declaration.estimates])
    typical_slopes = period_in_dt * scales.parameter_slopes[:, parameter] / noise[:, None]
    return EstimateDesign(
        parameter=parameter,
        low=low,
        high=high,
        start_deviation=PARAMETER_START * (high - low),
        drift=PARAMETER_DRIFT * (high - low) / math.sqrt(horizon),
        min_slope=EXCITED_SHARE * typical_slopes.max(0),
    )


def _sensors(
    system: System, scales: Survey, declaration: Declaration, period_in_dt: float
) -> SensorDesign:
    output = np.array([sensor.output for sensor in declaration.sensors], int)
    function_turns = [math.tau * function.is_angle for function in system.description.functions]
    peaks = period_in_dt * np.maximum(scales.peak_change, _typical_change(scales))
    return SensorDesign(
        output=output,
        noise=np.array([sensor.noise for sensor in declaration.sensors]),
        turn=np.array([*scales.turn, *function_turns])[output],
        jump=JUMP_IN_PEAKS * scales.output_slopes[output] @ peaks,
    )


def _warn_of_what_cannot_be_seen(
    system: System, scales: Survey, declaration: Declaration, warn: Callable[[str], None]
) -> None:
    unseen = [system.description.states[i] for i in _unobservable_states(scales, declaration)]
    if unseen:
        warn(
            f"No sensor shows anything of {', '.join(unseen)}, so the estimate there is the "
            "model's guess from a typical start. Add a sensor if that matters."
        )
    sensed = [sensor.output for sensor in declaration.sensors]
    for name, index, _, _ in declaration.estimates:
        moves = scales.parameter_slopes[:, index].any()
        if not (moves or scales.output_parameter_slopes[sensed, index].any()):
            warn(f"{name} changes neither the dynamics nor a sensor, so it cannot be estimated.")


def tune(
    system: System, declaration: Declaration, examples: Examples, warn: Callable[[str], None]
) -> Design:
    """Design the loop. `warn` is told of whatever in the declaration cannot work.

    Raises:
        DeclarationError: The period is not the problem's time step, and the dynamics have no other.
    """
    description = system.description
    with np.errstate(all="ignore"):  # an episode may diverge, and is then left out
        scales = survey(system, examples)
        setpoints, effort = setpoint_tuning.tune(system, declaration, examples, scales, warn)
    _warn_of_what_cannot_be_seen(system, scales, declaration, warn)

    period_in_dt = declaration.period / description.dt
    is_own_step = math.isclose(period_in_dt, 1, rel_tol=1e-3)
    if not (is_own_step or scales.honours_dt):
        raise DeclarationError(
            f"period must be the problem's dt of {description.dt:g} s, since its dynamics have a "
            "fixed step, or do not use their argument dt for every state"
        )
    horizon = max(description.horizon / period_in_dt, 1.0)  # in periods
    change = period_in_dt * _typical_change(scales)  # in one period
    noise = STATE_NOISE * change / math.sqrt(period_in_dt)
    disturbed = _disturbed_states(scales, declaration)
    delay = declaration.delay / declaration.period
    return Design(
        period=declaration.period,
        substeps=1 if is_own_step else math.ceil(period_in_dt - 1e-3),
        delay=delay,
        min_delay=max(delay - DELAY_RANGE, 0.0),
        max_delay=delay + DELAY_RANGE,
        patience=max(PATIENCE_IN_HORIZONS * horizon, MIN_PATIENCE),
        change_noise=CHANGE_NOISE,
        max_alertness=MAX_ALERTNESS,
        states=StateDesign(
            start=scales.mean,
            start_deviation=START_SPREADS * scales.spread,
            noise=noise,
            turn=scales.turn,
            fold=scales.turn * scales.folds,
        ),
        disturbances=DisturbanceDesign(
            state=disturbed,
            start_deviation=DISTURBANCE_START * change[disturbed],
            drift=DISTURBANCE_DRIFT * change[disturbed] / math.sqrt(horizon),
            limit=period_in_dt * _disturbance_limits(scales)[disturbed],
        ),
        estimates=_estimates(scales, declaration, noise, period_in_dt, horizon),
        sensors=_sensors(system, scales, declaration, period_in_dt),
        setpoints=setpoints,
        effort=effort,
    )
