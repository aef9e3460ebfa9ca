"""Derive each set-point integrator's gain from a step response of the policy on its own model.

If the output follows its reference with the steady gain g and the lag T, then the integrator

    shift' = GAIN_IN_LAGS * error / (g T)

removes an offset about as quickly as it can without ringing.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .declaration import Declaration, Setpoint
from .design import SetpointDesign
from .survey import Survey, median, simulate, spread_of
from .system import Examples, System, outputs, wrap

EPISODES = 8  # whose responses are measured
SETTLING_HORIZONS = 2  # training horizons before the step, and again after it
STEP_SHARE = 0.2  # the size of the step, as a share of the typical error at an episode's start
MIN_STEADY_GAIN = 0.2  # an output that follows by less than this is not steered by the reference
GAIN_IN_LAGS = 0.4
ESTIMATOR_LAG = 2.0  # steps, allowed for the filter and for a delay that is not the declared one
TRANSIENT_IN_LAGS = 1.1  # the time constant with which a transient's error is expected to fade
LIMIT_IN_ERRORS = 3.0  # the largest shift, in typical errors: the policy has seen no larger ones
FAST_SHARE = 0.25  # of the typical error, for each lag: an output this quick is still on its way


class _Response(NamedTuple):
    gain: float  # the output's steady change, over the reference's
    lag: float  # s: the area between the response and its final value, over that value
    effort: np.ndarray  # (controls,) the first change of the controls, in shares that add up to 1


def _trajectory(system: System, start: Examples, output: int) -> np.ndarray:
    """Return one output's (steps, episodes) values under the policy."""
    states = simulate(system, start, SETTLING_HORIZONS * system.description.horizon)
    return np.array([outputs(system, state, start.parameters)[:, output] for state in states])


def _step_response(
    system: System, settled: Examples, setpoint: Setpoint, size: float, turn: float
) -> _Response:
    """Compare episodes whose reference is stepped with the same episodes left alone."""
    description = system.description
    reference = settled.reference.copy()
    # Towards the middle of the examples, so as to stay within what the policy was trained on.
    values = reference[:, setpoint.reference]
    step = np.where(values > median(values), -size, size)
    values += step
    stepped = settled._replace(reference=reference)

    with_step = _trajectory(system, stepped, setpoint.output)
    without_step = _trajectory(system, settled, setpoint.output)
    response = wrap(with_step - without_step, turn) / step
    lags = np.abs(1 - response / response[-1]).sum(0) * description.dt

    change = system.act(*stepped) - system.act(*settled)
    effort = median(change / step[:, None]) / (description.control_high - description.control_low)
    total = np.abs(effort).sum()
    return _Response(float(median(response[-1])), float(median(lags)), effort / (total or 1.0))


def tune(
    system: System,
    declaration: Declaration,
    examples: Examples,
    scales: Survey,
    warn: Callable[[str], None],
) -> tuple[SetpointDesign, np.ndarray]:
    """Return the integrators' design, and the `effort` of `Design`."""
    description = system.description
    setpoints = declaration.setpoints
    reference = np.array([setpoint.reference for setpoint in setpoints], int)
    output = np.array([setpoint.output for setpoint in setpoints], int)
    function_turns = [math.tau * function.is_angle for function in description.functions]
    turn = np.array([*(scales.turn * scales.folds), *function_turns])[output]
    first_outputs = outputs(system, examples.state, examples.parameters)[:, output]
    first_errors = wrap(examples.reference[:, reference] - first_outputs, turn)
    typical_error = spread_of(np.concatenate([first_errors, -first_errors]))

    responses = []
    if setpoints:
        few = Examples(*(values[:EPISODES] for values in examples))
        states = simulate(system, few, SETTLING_HORIZONS * description.horizon)
        settled = few._replace(state=states[-1])
        for index, setpoint in enumerate(setpoints):
            size = STEP_SHARE * typical_error[index]
            responses.append(_step_response(system, settled, setpoint, size, turn[index]))

    steady_gain = np.array([response.gain for response in responses])
    follows = steady_gain >= MIN_STEADY_GAIN
    for index in np.flatnonzero(~follows).tolist():
        warn(
            f"The policy hardly moves its state when {setpoints[index].name} changes, so no offset "
            "from that set-point can be removed. Check `setpoints`, or train for longer."
        )
    seconds = np.array([response.lag for response in responses]) + declaration.delay
    lag = seconds / declaration.period + ESTIMATOR_LAG
    sensor_by_output = {sensor.output: index for index, sensor in enumerate(declaration.sensors)}
    design = SetpointDesign(
        reference=reference,
        output=output,
        sensor=np.array([sensor_by_output.get(index, -1) for index in output], int),
        turn=turn,
        # A gain that measures under 1 may be a slow response that has not finished.
        gain=np.where(follows, GAIN_IN_LAGS / (np.maximum(steady_gain, 1) * lag), 0.0),
        decay=np.exp(-1 / (TRANSIENT_IN_LAGS * lag)),
        limit=LIMIT_IN_ERRORS * typical_error,
        fast=FAST_SHARE * typical_error / lag,
    )
    effort = np.array([response.effort for response in responses])
    return design, effort.reshape(len(setpoints), len(description.safe_control))
