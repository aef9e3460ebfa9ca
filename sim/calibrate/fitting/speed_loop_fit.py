"""Fit how the car's speed follows its command. `open_loop.predict_speeds` has the equation.

The two gains are fitted as time constants, 1 / gain, in which a quick loop is as easy to tell as
a slow one.
"""

import numpy as np

from .. import excitation
from ..open_loop import predict_speeds
from ..windows import DT, MAX_DELAY_STEPS, Windows
from .hardware_faults import exceeds_tolerance
from .least_squares import Estimate, RobustFit, Unknown

_GAINS = ("speed_gain_up", "speed_gain_down")
_MIN_TIME_CONSTANT = 0.02  # s
_MAX_TIME_CONSTANT = 10  # s: that of the lowest gain that a car file allows
_TIME_CONSTANT_BOUND = 10.1  # s: just beyond that, so that a fit can be seen to pass it


def fit_speed_loop(
    car: dict[str, float],
    windows: Windows,
    groups: np.ndarray,
    motor_obeys: bool,
    delay_is_known: bool,
    warnings: list[str],
) -> dict[str, Estimate]:
    """Return estimates of the two gains and of `motor_factor`.

    Args:
        car: The car's values, with the delay and the speed's scale already fitted.
        windows: The windows to fit.
        groups: Their labels, as `RobustFit` takes them.
        motor_obeys: Whether the speed follows its command. If not, the gains are left alone.
        delay_is_known: Whether the steering showed the delay.
        warnings: A list to which warnings for the user are appended.
    """

    def errors(values: dict[str, float]) -> np.ndarray:
        gains = {name: 1 / values[name] for name in _GAINS}
        predicted = predict_speeds(car | values | gains, windows)
        measured = car["speed_scale"] * windows.raw_speed
        return (measured - predicted)[..., None]

    unknowns = {name: _time_constant_unknown(car[name]) for name in _GAINS}
    unknowns["motor_factor"] = Unknown(start=1, spread=0.2, low=0.02, high=3, model_error=0)
    if not delay_is_known:  # It is fitted but not reported, so that the gains do not absorb it.
        max_delay = MAX_DELAY_STEPS * DT
        unknowns["delay"] = Unknown(
            start=min(car["delay"], max_delay), spread=0.06, low=0, high=max_delay, model_error=0
        )
    is_excited = {
        "speed_gain_up": excitation.speeds_up(windows),
        "speed_gain_down": excitation.slows_down(windows),
    }
    unobservable = [name for name in _GAINS if not (motor_obeys and is_excited[name])]
    estimates = RobustFit(unknowns, errors, groups).finish(unobservable)
    estimates.pop("delay", None)

    motor_factor = estimates["motor_factor"].value
    if exceeds_tolerance("motor_factor", motor_factor):
        warnings.append(
            f"The car goes {motor_factor:.2f} times as fast as it is told. Correct the motor's "
            "gain: the car file has no entry for that."
        )
    for name in _GAINS:
        estimates[name] = _as_gain(estimates[name])
    return estimates


def _time_constant_unknown(gain: float) -> Unknown:
    start = 1 / gain
    return Unknown(
        start=start,
        spread=0.2,
        low=min(_MIN_TIME_CONSTANT, start),
        high=_TIME_CONSTANT_BOUND,
        model_error=0.015,
    )


def _as_gain(time_constant: Estimate) -> Estimate:
    return Estimate(
        value=1 / time_constant.value,
        low=1 / time_constant.high,
        high=1 / time_constant.low,
        identified=time_constant.identified,
        at_bound=time_constant.value > _MAX_TIME_CONSTANT,
    )
