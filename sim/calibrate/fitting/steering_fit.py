"""Fit everything that shapes the car's path: the delay, the servo, the sensors and the tyres.

The predictions run at the measured speed, so that a faulty motor does not spoil this fit.

Some 2-D vectors are held as complex numbers, x + iy, so that a product with exp(i a) turns by a.
"""

import math
from dataclasses import asdict

import numpy as np

from runtime.model import Model
from runtime.vehicle import Car
from runtime.vehicle.car import GRAVITY

from .. import excitation
from ..open_loop import predict_poses
from ..signal_checks import doubt_steering_command
from ..windows import DT, MAX_DELAY_STEPS, WARMUP_STEPS, Windows
from . import tyre_parameters
from .hardware_faults import exceeds_tolerance
from .least_squares import Estimate, RobustFit, Unknown

# The steering's sign is trusted if the command and the yaw rate correlate at least this much.
_MIN_STEERING_CORRELATION = 0.4
# The stated speed scale is kept if the one that the poses show, divided by it, is in this range.
_PLAUSIBLE_SCALE_RATIOS = (0.7, 1.4)
_PEAK_PERCENTILE = 98  # This percentile of the sideways acceleration is taken as the drive's peak.
_PROVEN_GRIP_SHARE = 0.95  # This share of that peak counts as proven grip.
_NEAR_LIMIT_SHARE = 0.55  # Below this share of the friction, the tyres' curve is a straight line.
# The user is warned if more than this share of the windows are outliers.
_NOTABLE_OUTLIER_SHARE = 0.1

# Only a drive with varied turns can show these.
_NEED_TURNS = (
    "delay",
    "steering_lag",
    "steering_gain",
    "steering_trim",
    "sensor_offset",
    "yaw_bias",
    *tyre_parameters.UNKNOWN_NAMES,
)
# A real car can be at the lower bound of these, so reaching it is no sign of a poor fit.
_MAY_REACH_LOWER_BOUND = ("delay", "steering_lag", *tyre_parameters.UNKNOWN_NAMES)


def fit_steering(
    model: Model,
    start: Car,
    windows: Windows,
    groups: np.ndarray,
    has_speed: bool,
    warnings: list[str],
    doubts: list[str],
) -> dict[str, Estimate]:
    """Return estimates of the car file's entries and of `yaw_bias`.

    The arguments are those of `fit_car`, and the `groups` of `RobustFit`.
    """

    def errors(values: dict[str, float]) -> np.ndarray:
        car = asdict(start) | values | tyre_parameters.tyre_entries(values, start.friction)
        return _aligned_pose_errors(predict_poses(model, car, windows), windows.pose)

    unknowns = _steering_unknowns(start, windows, has_speed)
    fit = RobustFit(unknowns, errors, groups)

    best = fit.values()
    peak_acceleration = float(np.percentile(abs(windows.lateral_acceleration), _PEAK_PERCENTILE))
    proven_grip = _PROVEN_GRIP_SHARE * peak_acceleration / GRAVITY
    grip_limit = min(start.friction, tyre_parameters.grip_limit(best["tyre_curvature"]))
    unobservable = []
    # The grip limit is the faintest effect in a drive, so a signal in doubt can feign one.
    if doubts or proven_grip < _NEAR_LIMIT_SHARE * grip_limit:
        unobservable.append("tyre_curvature")
    if not has_speed:
        unobservable.append("speed_scale")
    if not (excitation.changes_steering(windows) and excitation.changes_turn(windows)):
        unobservable.extend(_NEED_TURNS)
        warnings.append(
            "The steering hardly changes, so the drive shows nothing of the servo or the tyres. "
            "Drive a slalom."
        )
    estimates = fit.finish(unobservable)

    # Both fits are judged, since `finish` may put a delay of zero back to its start.
    refitted = {name: entry.value for name, entry in estimates.items() if entry.identified}
    for values in (best, best | refitted):
        gain_ratio = values["steering_gain"] / start.steering_gain
        if doubt := doubt_steering_command(
            windows, values["delay"], values["steering_lag"], gain_ratio
        ):
            doubts.append(doubt)
            break

    if fit.outlier_share > _NOTABLE_OUTLIER_SHARE:
        warnings.append(
            f"{fit.outlier_share:.0%} of the drive fits no car, and was left out: it slid, "
            "somebody else steered, or the poses are wrong."
        )
    yaw_bias = estimates["yaw_bias"].value
    if exceeds_tolerance("yaw_bias", yaw_bias):
        warnings.append(
            f"The pose's heading is {yaw_bias:+.2f} rad from the way that the car goes. Correct "
            "the sensor's mounting: the car file has no entry for that."
        )
    for name in _MAY_REACH_LOWER_BOUND:
        middle = (unknowns[name].low + unknowns[name].high) / 2
        if estimates[name].value < middle:
            estimates[name] = estimates[name]._replace(at_bound=False)

    fitted_tyres = {name: estimates.pop(name) for name in tyre_parameters.UNKNOWN_NAMES}
    return tyre_parameters.tyre_estimates(start, fitted_tyres, proven_grip) | estimates


def _steering_unknowns(car: Car, windows: Windows, has_speed: bool) -> dict[str, Unknown]:
    """Return the prior and the bounds of each value, in the units of a car file."""
    max_delay = MAX_DELAY_STEPS * DT
    # The gain and the scale may be negative, so their bounds need sorting.
    gain = _initial_steering_gain(car, windows)
    low_gain, high_gain = sorted((0.25 * gain, 3 * gain))
    scale = _initial_speed_scale(car, windows, has_speed)
    low_scale, high_scale = sorted((scale / 2, scale * 2))
    offset = car.sensor_offset
    return {
        "delay": Unknown(
            start=min(car.delay, max_delay), spread=0.06, low=0, high=max_delay, model_error=0.008
        ),
        "steering_lag": Unknown(
            start=car.steering_lag, spread=0.06, low=0, high=0.5, model_error=0.008
        ),
        "steering_gain": Unknown(
            start=gain, spread=0.25 * abs(gain), low=low_gain, high=high_gain, model_error=0.015
        ),
        "steering_trim": Unknown(
            start=car.steering_trim, spread=0.04, low=-0.3, high=0.3, model_error=0.001
        ),
        "speed_scale": Unknown(
            start=scale, spread=0.1 * abs(scale), low=low_scale, high=high_scale, model_error=0.005
        ),
        "sensor_offset": Unknown(
            start=offset, spread=0.15, low=offset - 0.6, high=offset + 0.6, model_error=0.01
        ),
        "yaw_bias": Unknown(start=0, spread=0.05, low=-0.8, high=0.8, model_error=0),
        **tyre_parameters.tyre_unknowns(car),
    }


def _initial_steering_gain(car: Car, windows: Windows) -> float:
    """Return the car's gain, with the sign that the drive shows if it clearly shows one."""
    substep_count = windows.command.shape[1]
    recent_commands = windows.command[:, substep_count // 2 :, 1].mean(1)
    covariance = np.cov(recent_commands, windows.yaw_rate)[0, 1]
    yaw_rate_spread = windows.yaw_rate.std()
    threshold = _MIN_STEERING_CORRELATION * recent_commands.std() * yaw_rate_spread
    if abs(covariance) > threshold and excitation.changes_turn(windows):
        return math.copysign(car.steering_gain, covariance)
    return car.steering_gain


def _initial_speed_scale(car: Car, windows: Windows, has_speed: bool) -> float:
    """Return the car's scale, unless the poses show one that is far from it."""
    stated_scale = car.speed_scale if has_speed else 1.0
    reported_speed = windows.speed[:, WARMUP_STEPS:].mean(1)
    observed_scale = float(np.median(windows.pose_speed / reported_speed))
    low, high = _PLAUSIBLE_SCALE_RATIOS
    return stated_scale if low < observed_scale / stated_scale < high else observed_scale


def _aligned_pose_errors(predicted: np.ndarray, measured: np.ndarray) -> np.ndarray:
    """Return the errors along the car, across it and in yaw, with shape (windows, steps, 3).

    A prediction starts from a measured pose, which is as noisy as any other. So each predicted
    path is first turned and shifted, to make its mean errors zero.
    """
    yaw_errors = measured[..., 2] - predicted[..., 2]
    mean_yaw_error = yaw_errors.mean(1, keepdims=True)
    # Positions are complex numbers here, so that a product with exp(i angle) turns them.
    measured_path = measured[..., :2] @ (1, 1j)
    predicted_path = predicted[..., :2] @ (1, 1j)
    map_errors = measured_path - predicted_path * np.exp(1j * mean_yaw_error)
    map_errors = map_errors - map_errors.mean(1, keepdims=True)
    body_errors = map_errors * np.exp(-1j * measured[..., 2])
    return np.stack([body_errors.real, body_errors.imag, yaw_errors - mean_yaw_error], axis=-1)
