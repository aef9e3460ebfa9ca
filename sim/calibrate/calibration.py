"""Calibrate a car from its drives, and judge on held-out windows how far to trust the result."""

from collections.abc import Sequence
from dataclasses import asdict, fields, replace
from typing import Literal, NamedTuple

import numpy as np

from runtime.errors import InputError
from runtime.model import Model
from runtime.vehicle import Car

from . import excitation
from .fitting import fit_car
from .fitting.hardware_faults import HARDWARE_FAULTS, exceeds_tolerance
from .fitting.least_squares import Estimate
from .fitting.sensor_noise import estimate_noise
from .open_loop import CarValues, predict_poses
from .recording import Recording
from .signal_checks import doubt_measured_speed
from .windows import HORIZON, STRIDE, Windows, cut_windows

_MAX_HELD_OUT_WINDOWS = 2000
# If the motor obeys in more than this share of the windows, the fit is judged on those alone.
_MIN_OBEYING_SHARE = 1 / 3
_MIN_REPORTED_TIME = 0.5  # s. Less than this is left out without a note.
_MIN_SPEED_RATIO = 0.1  # The reported speed and the poses' must agree within this factor.

# A fit is better than its start if, for the ratios of its position and yaw errors to the start's:
_MAX_ERROR_RATIO_PRODUCT = 0.95  # their product is at most this,
_MAX_ERROR_RATIO = 1.05  # and each is at most this.
_MIN_START_ERROR = 1e-6  # keeps those ratios finite

# A fit is poor if an error exceeds both its own limit and a share of the car's motion.
_POOR_YAW_ERROR = 3.0  # degrees
_POOR_POSITION_ERROR = 12.0  # cm
_POOR_MOTION_SHARE = 0.1

# These are fitted apart from the car's path, so wrong steering values do not spoil them.
_APART_FROM_STEERING = (
    "speed_gain_up",
    "speed_gain_down",
    "position_noise",
    "yaw_noise",
    "speed_noise",
)

_TESTED_STIFFNESS_RATIOS = (0.8, 7.0)  # rear over front, at which the shipped policy was tried
_RANGE_TOLERANCE = 1e-6  # by which a value may be outside its trained range

Verdict = Literal["good", "poor", "no better"]


class PredictionErrors(NamedTuple):
    """How well a car predicts the held-out windows. The errors are medians, half a second ahead."""

    predicted: np.ndarray  # the poses, shaped like `Windows.pose`
    position_error_cm: float
    yaw_error_deg: float


class Calibration(NamedTuple):
    """The result of `calibrate`."""

    car: Car  # the calibrated car, which is `start` if the verdict is "no better"
    start: Car
    estimates: dict[str, Estimate]  # of each entry that a drive can determine
    before: PredictionErrors  # of `start`
    after: PredictionErrors  # of `car`
    held_out: Windows  # on which those errors were measured
    verdict: Verdict
    notes: list[str]  # what was read, and what was left out
    warnings: list[str]
    unknown: list[str]  # the entries in `estimates` that these drives do not show
    distrusted: tuple[str, ...] = ()  # the entries that a poor fit puts in doubt


def calibrate(
    model: Model, start: Car, drives: Sequence[Recording], assume_saturation: bool = False
) -> Calibration:
    """Fit a car to its drives.

    Args:
        model: The dynamics of a vehicle bundle.
        start: The car to start from. It must have the right mass, lengths and limits.
        drives: One or more recordings of that car.
        assume_saturation: Start from tyres that have a limit, whatever `start` says.

    Raises:
        InputError: The drives have too little usable driving.
    """
    notes = [note for drive in drives for note in drive.notes]
    warnings: list[str] = []
    doubts: list[str] = []  # signs that a topic or column is not what it was taken for
    windows = _cut_with_reported_speed(drives, notes, warnings, doubts)
    has_speed = windows is not None
    if windows is None:
        notes.append("The speed is taken from the poses.")
        drives = [drive._replace(speed=None) for drive in drives]
        windows = _cut(drives, notes)
    held_out = _select_held_out(windows, notes)

    prior = replace(start, tyre_saturation=1) if assume_saturation else start
    estimates = fit_car(
        model, prior, windows.select(~windows.held_out), has_speed, warnings, doubts
    )
    faults = _pop_hardware_faults(estimates)
    estimates |= estimate_noise(drives, estimates["speed_scale"].value)
    car = _apply_estimates(prior, estimates)
    unknown = [name for name, estimate in estimates.items() if not estimate.identified]

    start_values = asdict(start)
    fitted_values = asdict(car) | faults
    if not has_speed:  # A speed from the poses needs no scaling.
        start_values["speed_scale"] = 1.0
        fitted_values["speed_scale"] = 1.0
    before = _prediction_errors(model, start_values, held_out, speed_from_commands=True)
    after = _prediction_errors(model, fitted_values, held_out, speed_from_commands=True)
    # The motor has warnings of its own, so "poor" is decided at the measured speed.
    steering_errors = _prediction_errors(model, fitted_values, held_out, speed_from_commands=False)

    verdict: Verdict = "good"
    at_bound = [name for name, entry in estimates.items() if entry.identified and entry.at_bound]
    distrusted: tuple[str, ...] = ()
    if doubts:
        verdict = "poor"
        distrusted = tuple(estimates)
        warnings += doubts
        warnings.append(f"Trust no value until that is settled. {_sources(drives)}".strip())
    elif at_bound or _is_poor(steering_errors, held_out):
        verdict = "poor"
        if at_bound or "steering_gain" not in unknown or excitation.changes_steering(windows):
            distrusted = tuple(estimates)
            warnings.append(_poor_fit_warning(at_bound))
        else:
            distrusted = tuple(name for name in estimates if name not in _APART_FROM_STEERING)
            warnings.append(
                "The fit is poor because the steering could not be fitted, and the starting "
                "file's values miss this car's turns. The speed gains and the noise do not depend "
                "on them. Drive again, steering both ways."
            )

    if _is_no_better(before, after):
        warnings.append("The fit predicts no better than the starting file, so nothing is changed.")
        verdict = "no better"
        car = start
        after = before
        for name, estimate in estimates.items():
            estimates[name] = estimate._replace(value=getattr(start, name), identified=False)
    else:
        if faults:
            warnings.append(_hardware_fault_warning(faults))
        if assume_saturation and not estimates["tyre_saturation"].identified:
            notes.append(
                "tyre_saturation is taken as 1: the start gives none, and real tyres have it."
            )
    return Calibration(
        car,
        start,
        estimates,
        before,
        after,
        held_out,
        verdict,
        notes,
        warnings,
        unknown,
        distrusted,
    )


def outside_training(model: Model, car: Car) -> list[str]:
    """Describe each way in which `car` is outside what the bundle's policy was trained for."""
    reasons = []
    for parameter in model.bundle.manifest["parameters"]:
        name = parameter["name"]
        value = getattr(car, name, None)
        if value is None or not parameter["trained"]:
            continue
        low, high = parameter["trained"]
        if not low - _RANGE_TOLERANCE <= value <= high + _RANGE_TOLERANCE:
            reasons.append(f"{name} is {value:.3g}, not {low:g} to {high:g}")
    ratio = car.rear_stiffness / car.front_stiffness
    lowest_ratio, highest_ratio = _TESTED_STIFFNESS_RATIOS
    if not lowest_ratio <= ratio <= highest_ratio:
        reasons.append(f"the rear tyres are {ratio:.2f} times as stiff as the front")
    return reasons


def _sources(drives: Sequence[Recording]) -> str:
    """Say which topics or columns were taken, and how to choose others."""
    return " ".join(dict.fromkeys(f"{drive.sources}." for drive in drives if drive.sources))


def _cut(drives: Sequence[Recording], notes: list[str]) -> Windows:
    """Cut the windows. A refusal names the signals' sources, since a wrong one may be its cause."""
    try:
        return cut_windows(drives, notes)
    except InputError as error:
        raise InputError(f"{error}. {_sources(drives)}".rstrip(". ")) from None


def _cut_with_reported_speed(
    drives: Sequence[Recording], notes: list[str], warnings: list[str], doubts: list[str]
) -> Windows | None:
    """Return windows with the sensor's speed, or None if that speed is missing or meaningless."""
    if any(drive.speed is None for drive in drives):
        return None
    window_notes: list[str] = []
    windows = _cut(drives, window_notes)
    if doubt := doubt_measured_speed(windows):
        doubts.append(doubt)
        return None
    speed_ratio = abs(np.median(windows.speed.mean(1) / windows.pose_speed))
    if not _MIN_SPEED_RATIO < speed_ratio < 1 / _MIN_SPEED_RATIO:
        warnings.append("The measured speed is not in m/s, and is not used.")
        return None
    notes += window_notes
    return windows


def _select_held_out(windows: Windows, notes: list[str]) -> Windows:
    """Return the windows on which the fit is judged."""
    held_out = windows.select(windows.held_out)
    if windows.motor_obeys.mean() > _MIN_OBEYING_SHARE and held_out.motor_obeys.any():
        held_out = held_out.select(held_out.motor_obeys)
        seconds = STRIDE * (~windows.motor_obeys).sum()
        if seconds > _MIN_REPORTED_TIME:
            notes.append(f"Left out: {seconds:.0f} s in which the car did not obey.")
    return held_out.subsample(_MAX_HELD_OUT_WINDOWS)


def _pop_hardware_faults(estimates: dict[str, Estimate]) -> dict[str, float]:
    """Remove the faults from `estimates`, and return those that the user is told to correct.

    Only those may improve the reported errors, since the others will stay on the car.
    """
    faults = {}
    for name in HARDWARE_FAULTS:
        value = estimates.pop(name).value
        if exceeds_tolerance(name, value):
            faults[name] = value
    return faults


def _apply_estimates(car: Car, estimates: dict[str, Estimate]) -> Car:
    """Return `car` with the identified values, each clipped to what a car file allows."""
    ranges = {entry.name: entry.metadata["range"] for entry in fields(car)}
    changes = {
        name: float(np.clip(estimate.value, *ranges[name]))
        for name, estimate in estimates.items()
        if estimate.identified
    }
    return replace(car, **changes)


def _prediction_errors(
    model: Model, car: CarValues, windows: Windows, speed_from_commands: bool
) -> PredictionErrors:
    predicted = predict_poses(model, car, windows, speed_from_commands)
    x_error, y_error, yaw_error = (predicted - windows.pose)[:, -1].T
    return PredictionErrors(
        predicted=predicted,
        position_error_cm=100 * float(np.median(np.hypot(x_error, y_error))),
        yaw_error_deg=float(np.degrees(np.median(abs(yaw_error)))),
    )


def _is_poor(errors: PredictionErrors, windows: Windows) -> bool:
    yaw_rate = np.degrees(np.median(abs(windows.yaw_rate)))  # degrees/s
    speed = 100 * np.median(windows.pose_speed)  # cm/s
    yaw_limit = max(_POOR_YAW_ERROR, _POOR_MOTION_SHARE * HORIZON * yaw_rate)
    position_limit = max(_POOR_POSITION_ERROR, _POOR_MOTION_SHARE * HORIZON * speed)
    return bool(errors.yaw_error_deg > yaw_limit or errors.position_error_cm > position_limit)


def _is_no_better(before: PredictionErrors, after: PredictionErrors) -> bool:
    position_ratio = after.position_error_cm / max(before.position_error_cm, _MIN_START_ERROR)
    yaw_ratio = after.yaw_error_deg / max(before.yaw_error_deg, _MIN_START_ERROR)
    gains_too_little = position_ratio * yaw_ratio > _MAX_ERROR_RATIO_PRODUCT
    return gains_too_little or max(position_ratio, yaw_ratio) > _MAX_ERROR_RATIO


def _poor_fit_warning(at_bound: list[str]) -> str:
    detail = f" These ran to their bounds: {', '.join(at_bound)}." if at_bound else ""
    return (
        f"The fit is poor, so trust none of its values.{detail} Check the starting file's lengths "
        "and steering limits, and the localiser. Then drive again without sliding."
    )


def _hardware_fault_warning(faults: dict[str, float]) -> str:
    parts = [f"{name.replace('_', ' ')} of {value:.2f}" for name, value in faults.items()]
    return f"The errors after the fit allow for the {' and '.join(parts)}, which the file cannot."
