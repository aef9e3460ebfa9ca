"""From drives and a starting car to a fitted one, and how far to trust it."""

from collections.abc import Sequence
from dataclasses import asdict, fields, replace
from typing import NamedTuple

import numpy as np

from runtime.model import Model
from runtime.vehicle import Car

from . import fitting, prediction, sensor_noise, windows
from .least_squares import Estimate
from .recording import Recording
from .windows import Windows

MOST_UNUSED = 2000  # windows
BETTER, NO_WORSE = 0.95, 1.05  # for the product of the two errors' ratios, and for each
# A fit is poor if it misses by this much and by this share of the motion, in half a second.
POOR_YAW, POOR_POSITION, POOR_SHARE = 3.0, 12.0, 0.1  # degrees, cm
DEAD_SPEED = 0.1  # of the poses' speed
STIFFNESS_RATIOS = 0.8, 7.0  # of the rear to the front, at which the shipped policy was tried


class Errors(NamedTuple):
    """Of half-second predictions on the unused windows."""

    predicted: np.ndarray
    position_error_cm: float
    yaw_error_deg: float


class Calibration(NamedTuple):
    car: Car
    start: Car
    estimates: dict[str, Estimate]
    before: Errors
    after: Errors
    unused: Windows
    verdict: str  # "good", "poor" or "no better"
    notes: list[str]
    warnings: list[str]


def _errors(predicted: np.ndarray, unused: Windows) -> Errors:
    missed = (predicted - unused.pose)[:, -1]
    position = np.median(np.hypot(*missed.T[:2]))
    yaw = np.median(abs(missed[:, 2]))
    return Errors(predicted, 100 * float(position), float(np.degrees(yaw)))


def _with(car: Car, estimates: dict[str, Estimate]) -> Car:
    ranges = {entry.name: entry.metadata["range"] for entry in fields(car)}
    shown = {name: one.value for name, one in estimates.items() if one.shown}
    return replace(car, **{name: float(np.clip(one, *ranges[name])) for name, one in shown.items()})


def _is_poor(after: Errors, unused: Windows) -> bool:
    seconds = windows.AHEAD * windows.DT
    turned = np.degrees(np.median(abs(unused.turn)))
    gone = 100 * np.median(unused.travel)
    yaw = after.yaw_error_deg > max(POOR_YAW, POOR_SHARE * seconds * turned)
    return bool(yaw or after.position_error_cm > max(POOR_POSITION, POOR_SHARE * seconds * gone))


def _cut(
    drives: Sequence[Recording], notes: list[str], warnings: list[str]
) -> tuple[Windows, bool]:
    """And whether their speeds are the sensor's, rather than the poses'."""
    if all(drive.speed for drive in drives):
        found = windows.cut(drives, own := list[str]())
        if DEAD_SPEED < abs(np.median(found.speed.mean(1) / found.travel)) < 1 / DEAD_SPEED:
            notes += own
            return found, True
        warnings.append("The reported speed has nothing to do with the poses', and is not used.")
    notes.append("The speed is taken from the poses.")
    return windows.cut([drive._replace(speed=None) for drive in drives], notes), False


def uncovered(model: Model, car: Car) -> list[str]:
    """What the bundle's policy was not trained for."""
    found = []
    for entry in model.bundle.manifest["parameters"]:
        value = getattr(car, entry["name"], None)
        trained = entry["trained"]
        if value is not None and trained and not trained[0] - 1e-6 <= value <= trained[1] + 1e-6:
            found.append(f"{entry['name']} is {value:.3g}, not {trained[0]:g} to {trained[1]:g}")
    ratio = car.rear_stiffness / car.front_stiffness
    if not STIFFNESS_RATIOS[0] <= ratio <= STIFFNESS_RATIOS[1]:
        found.append(f"the rear tyres are {ratio:.2f} times as stiff as the front")
    return found


def calibrate(
    model: Model, start: Car, drives: Sequence[Recording], saturates: bool = False
) -> Calibration:
    """With `saturates`, the tyres are taken to have a limit unless the drive shows otherwise."""
    notes = [note for drive in drives for note in drive.notes]
    warnings = list[str]()
    every, has_speed = _cut(drives, notes, warnings)
    used = every.part(~every.unused)
    unused = every.part(every.unused)
    if every.obeys.mean() > 1 / 3 and unused.obeys.any():
        seconds = windows.STRIDE * windows.DT * (~every.obeys).sum()
        notes += [f"Left out: {seconds:.0f} s in which the car did not obey."] * int(seconds > 0.5)
        unused = unused.part(unused.obeys)
    unused = unused.thinned(MOST_UNUSED)
    first = start
    if saturates:
        first = replace(start, tyre_saturation=1)
    estimates = fitting.fit(model, first, used, has_speed, warnings)
    # What the car file has no entry for counts only if the user is told to correct it on the car.
    faults = {name: estimates.pop(name).value for name in fitting.FAULTS}
    faults = {name: one for name, one in faults.items() if fitting.is_notable(name, one)}
    sensed = drives if has_speed else [drive._replace(speed=None) for drive in drives]
    estimates |= sensor_noise.levels(sensed, estimates["speed_scale"].value)
    car = _with(first, estimates)
    scale = {} if has_speed else {"speed_scale": 1.0}
    old = asdict(start) | scale
    new = asdict(car) | scale | faults
    before, after = (
        _errors(prediction.poses(model, one, unused, True), unused) for one in (old, new)
    )
    steered = _errors(
        prediction.poses(model, new, unused), unused
    )  # the motor has its own warnings

    ratios = np.array(after[1:]) / np.maximum(before[1:], 1e-6)
    bounded = [name for name, one in estimates.items() if one.shown and one.at_bound]
    verdict = "poor" if bounded or _is_poor(steered, unused) else "good"
    if verdict == "poor":
        ran = f" These ran to their bounds: {', '.join(bounded)}." * bool(bounded)
        warnings.append(
            f"The fit is poor, so trust none of its values.{ran} Check the starting file's lengths "
            "and steering limits, and the localiser. Then drive again without sliding."
        )
    if ratios.prod() > BETTER or ratios.max() > NO_WORSE:
        warnings.append("The fit predicts no better than the starting file, so nothing is changed.")
        car = start
        after = before
        verdict = "no better"
        estimates = {
            name: one._replace(value=getattr(start, name), shown=False)
            for name, one in estimates.items()
        }
    elif faults:
        named = " and ".join(
            f"{name.replace('_', ' ')} of {one:.2f}" for name, one in faults.items()
        )
        warnings.append(f"The errors after the fit allow for the {named}, which the file cannot.")
    if verdict != "no better" and saturates and not estimates["tyre_saturation"].shown:
        notes.append("tyre_saturation is taken as 1: the start gives none, and real tyres have it.")
    return Calibration(car, start, estimates, before, after, unused, verdict, notes, warnings)
