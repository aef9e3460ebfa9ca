"""Fit a car's entries to the windows of its drives."""

import math
from collections.abc import Mapping
from dataclasses import asdict

import numpy as np

from runtime.model import Model
from runtime.vehicle import Car
from runtime.vehicle.car import GRAVITY

from . import prediction
from .least_squares import Estimate, Problem, Unknown
from .windows import DELAYED, DT, WARM, Windows

MOST_WINDOWS = 400  # more would take longer, and narrow nothing: the model's errors then lead
GROUP = 1.5  # s after which errors are independent
TURNING = 0.12  # rad/s: a drive whose yaw rate varies less shows nothing of the steering
STEADY = 0.15  # m/s: nor one whose speed varies less of the speed loop
NEAR_LIMIT = 0.55  # of the friction: with less, the tyres' curve is a straight line
PROVEN, WARY = 0.95, 0.85  # of the most grip that was used, and of the fitted curve's limit
MOST_FRICTION, STIFFEST = 1.6, 75.0  # and 1/rad: any stiffer drives the same
STIFFEST_ENTRY = 70.0  # as the shipped policy was trained
LEAST_SATURATION = 0.1  # with none, the driver would plan as if the grip had no end
NOTABLE_OUTLIERS = 0.1
# Fitted, but not in the car file: each one's right value, and the error that is worth a word.
FAULTS = {"yaw_bias": (0.0, 0.05), "motor_factor": (1.0, 0.15)}
STEERING = ("delay", "steering_lag", "steering_gain", "sensor_offset", "front", "rear", "curve")
MAY_BE_LEAST = ("delay", "steering_lag", "front", "rear", "curve")  # their lower bounds are real


def is_notable(fault: str, value: float) -> bool:
    right, tolerance = FAULTS[fault]
    return abs(value - right) > tolerance


def _first_gain(car: Car, windows: Windows) -> float:
    """The start's, unless the car turns the other way."""
    told = windows.command[:, -len(windows.command[0]) // 2 :, 1].mean(1)
    slope = np.cov(told, windows.turn)[0, 1]
    sure = abs(slope) > 0.4 * told.std() * windows.turn.std() and windows.turn.std() > TURNING
    return math.copysign(car.steering_gain, slope) if sure else car.steering_gain


def _unknowns(car: Car, windows: Windows, has_speed: bool) -> dict[str, Unknown]:
    """The tyres' are what a drive can show: slip for each g, and (saturation / friction)^2."""
    gain = _first_gain(car, windows)
    longest = DELAYED * DT
    gains = sorted((0.25 * gain, 3 * gain))
    scale = car.speed_scale if has_speed else 1.0
    ratio = float(np.median(windows.travel / windows.speed[:, WARM:].mean(1)))
    scale = scale if 0.7 < ratio / scale < 1.4 else ratio

    def slip(stiffness: float) -> Unknown:
        start = 1 / (car.friction * stiffness)
        return Unknown(
            start, 0.08, min(1 / STIFFEST, start / 1.01), max(1.0, 2 * start), 0.1 * start
        )

    curve = (car.tyre_saturation / car.friction) ** 2
    scales = sorted((scale / 2, scale * 2))
    return {
        "delay": Unknown(min(car.delay, longest), 0.06, 0, longest, 0.008),
        "steering_lag": Unknown(car.steering_lag, 0.06, 0, 0.5, 0.008),
        "steering_gain": Unknown(gain, 0.25 * abs(gain), gains[0], gains[1], 0.015),
        "steering_trim": Unknown(car.steering_trim, 0.04, -0.3, 0.3, 0.001),
        "speed_scale": Unknown(scale, 0.1 * abs(scale), scales[0], scales[1], 0.005),
        "sensor_offset": Unknown(
            car.sensor_offset, 0.15, car.sensor_offset - 0.6, car.sensor_offset + 0.6, 0.01
        ),
        "yaw_bias": Unknown(0, 0.05, -0.8, 0.8, 0),
        "front": slip(car.front_stiffness),
        "rear": slip(car.rear_stiffness),
        "curve": Unknown(curve, 1.5, 0, max(25, 2 * curve), 0.1),
    }


def _as_car(car: Car, values: Mapping[str, float]) -> dict[str, float]:
    tyres = {
        "front_stiffness": 1 / (values["front"] * car.friction),
        "rear_stiffness": 1 / (values["rear"] * car.friction),
        "tyre_saturation": math.sqrt(max(values["curve"], 0)) * car.friction,
    }
    return {**asdict(car), **values, **tyres}


def _pose_errors(predicted: np.ndarray, measured: np.ndarray) -> np.ndarray:
    """Once each window is shifted and turned to fit, since its first pose has noise like any."""
    yaw = measured[..., 2] - predicted[..., 2]
    turn = yaw.mean(1, keepdims=True)
    place = measured[..., :2] @ (1, 1j) - predicted[..., :2] @ (1, 1j) * np.exp(1j * turn)
    place = (place - place.mean(1, keepdims=True)) * np.exp(-1j * measured[..., 2])
    return np.stack([place.real, place.imag, yaw - turn], axis=-1)


def _tyres(car: Car, found: dict[str, Estimate], used: float) -> dict[str, Estimate]:
    """The car file's entries. `used` is the most grip that the drive proved."""
    curve = found.pop("curve")
    friction = car.friction
    saturation = car.tyre_saturation
    highest = max(MOST_FRICTION, used, friction)
    if curve.shown:
        limit = 1 / math.sqrt(max(curve.value, 1e-6))
        friction = max(used, min(car.friction, WARY * limit))
        saturation = min(max(friction / limit, LEAST_SATURATION), 1.0)
        highest = max(friction, min(highest, 1 / math.sqrt(max(curve.low, 1e-6))))
    lowest = min(max(used, 0.2), friction)
    entries = {
        "friction": Estimate(friction, lowest, highest, friction != car.friction, False),
        "tyre_saturation": Estimate(
            saturation,
            min(saturation, lowest * math.sqrt(curve.low)),
            1.0,
            curve.shown,
            curve.at_bound,
        ),
    }
    # Both ends are softened alike, which keeps the understeer.
    most = max(STIFFEST_ENTRY, car.front_stiffness, car.rear_stiffness)
    softer = max(0.0, 1 / most - friction * min(found["front"].value, found["rear"].value))
    for end in ("front", "rear"):
        slip = found.pop(end)
        value = 1 / (slip.value * friction)
        shown = slip.shown or friction != car.friction
        value = 1 / (1 / value + softer) if shown else value
        low = 1 / (slip.high * highest)
        high = 1 / (slip.low * lowest)
        entries[f"{end}_stiffness"] = Estimate(
            value, min(low, value), min(high, 500), shown, slip.at_bound
        )
    return entries


def _steering(
    model: Model, car: Car, windows: Windows, has_speed: bool, warnings: list[str]
) -> dict[str, Estimate]:
    def errors(values: dict[str, float]) -> np.ndarray:
        return _pose_errors(prediction.poses(model, _as_car(car, values), windows), windows.pose)

    unknowns = _unknowns(car, windows, has_speed)
    problem = Problem(unknowns, errors, windows.time // GROUP)
    used = PROVEN * float(np.percentile(abs(windows.pull), 98)) / GRAVITY
    limit = min(car.friction, 1 / math.sqrt(max(problem.values()["curve"], 1e-6)))
    unseen = ["curve"] * (used < NEAR_LIMIT * limit) + ["speed_scale"] * (not has_speed)
    if windows.turn.std() < TURNING:
        unseen += STEERING
        warnings.append(
            "The car went straight, or round one circle, so the drive shows nothing of its "
            "steering or tyres. Drive a slalom."
        )
    found = problem.settle(unseen)
    if problem.outliers > NOTABLE_OUTLIERS:
        warnings.append(
            f"{problem.outliers:.0%} of the drive fits no car, and was left out: it slid, somebody "
            "else steered, or the poses are wrong."
        )
    if is_notable("yaw_bias", bias := found["yaw_bias"].value):
        warnings.append(
            f"The pose's heading is {bias:+.2f} rad from the way that the car goes. Correct the "
            "sensor's mounting: the car file has no entry for that."
        )
    for name in MAY_BE_LEAST:
        least = found[name].value < (unknowns[name].low + unknowns[name].high) / 2
        found[name] = found[name]._replace(at_bound=found[name].at_bound and not least)
    return {**_tyres(car, found, used), **found}


def _speed_loop(
    car: dict[str, float], windows: Windows, obeyed: bool, warnings: list[str]
) -> dict[str, Estimate]:
    """Fitted as time constants, in which a quick loop is as easy to tell as a slow one."""
    names = "speed_gain_up", "speed_gain_down"

    def errors(values: dict[str, float]) -> np.ndarray:
        gains = {name: 1 / values[name] for name in names}
        predicted = prediction.speeds({**car, **values, **gains}, windows)
        return (car["speed_scale"] * windows.raw_speed - predicted)[..., None]

    unknowns = {
        name: Unknown(1 / car[name], 0.2, min(0.02, 1 / car[name]), 10.1, 0.015) for name in names
    }
    unknowns["motor_factor"] = Unknown(1, 0.2, 0.02, 3, 0)
    steady = windows.travel.std() < STEADY
    found = Problem(unknowns, errors, windows.time // GROUP).settle(
        names if steady or not obeyed else ()
    )
    if is_notable("motor_factor", factor := found["motor_factor"].value):
        warnings.append(
            f"The car goes {factor:.2f} times as fast as it is told. Correct the motor's gain: the "
            "car file has no entry for that."
        )
    for name in names:
        one = found[name]
        found[name] = Estimate(1 / one.value, 1 / one.high, 1 / one.low, one.shown, one.value > 10)
    return found


def fit(
    model: Model, car: Car, windows: Windows, has_speed: bool, warnings: list[str]
) -> dict[str, Estimate]:
    """`windows` are those to fit. The steering is fitted at the measured speed."""
    obeyed = windows.part(windows.obeys)
    mostly = len(obeyed.time) > len(windows.time) / 3
    chosen = (obeyed if mostly else windows).thinned(MOST_WINDOWS, 2)
    found = _steering(model, car, chosen, has_speed, warnings)
    values = {**asdict(car), **{name: one.value for name, one in found.items()}}
    if not has_speed:
        found["speed_scale"] = Estimate(car.speed_scale, -10, 10, False, False)
    if not mostly:
        warnings.append(
            "The car seldom goes at its commanded speed, so its speed loop is left as it was. Is "
            "the motor limited, or the command in another unit?"
        )
    return found | _speed_loop(values, chosen, mostly, warnings)
