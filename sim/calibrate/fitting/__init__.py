"""Fit a car's values to the windows of its drives: first the steering, and then the speed loop."""

from dataclasses import asdict

from runtime.model import Model
from runtime.vehicle import Car

from ..signal_checks import doubt_speed_command
from ..windows import Windows
from .least_squares import Estimate
from .speed_loop_fit import fit_speed_loop
from .steering_fit import fit_steering

# More windows would take longer and narrow no interval, since the model's own errors then dominate.
_MAX_WINDOWS = 400
_MIN_WINDOW_SPACING = 2  # At most every second window is fitted.
_CORRELATION_TIME = 1.5  # s after which errors are taken to be independent
_SPEED_SCALE_RANGE = (-10, 10)  # all that a car file allows


def fit_car(
    model: Model,
    start: Car,
    windows: Windows,
    has_speed: bool,
    warnings: list[str],
    doubts: list[str],
) -> dict[str, Estimate]:
    """Return an estimate of each fitted entry of a car file, and of each hardware fault.

    Args:
        model: The bundle's dynamics.
        start: The car to start from. It also gives the values that are not fitted.
        windows: The windows to fit, without those that are held out.
        has_speed: Whether their speeds are a sensor's, rather than derived from the poses.
        warnings: A list to which warnings for the user are appended.
        doubts: A list to which signs of a wrong topic or column are appended.
    """
    motor_obeys = bool(windows.motor_obeys.sum() > windows.size / 3)
    if motor_obeys:
        windows = windows.select(windows.motor_obeys)
    windows = windows.subsample(_MAX_WINDOWS, _MIN_WINDOW_SPACING)
    groups = windows.time // _CORRELATION_TIME

    estimates = fit_steering(model, start, windows, groups, has_speed, warnings, doubts)
    if doubt := doubt_speed_command(windows):
        doubts.append(doubt)
    car = asdict(start) | {name: estimate.value for name, estimate in estimates.items()}
    if not has_speed:
        # The scale in `car` is that of the poses' speed, and says nothing about the sensor.
        low, high = _SPEED_SCALE_RANGE
        estimates["speed_scale"] = Estimate(
            start.speed_scale, low, high, identified=False, at_bound=False
        )
    if not motor_obeys:
        warnings.append(
            "The car seldom goes at its commanded speed, so its speed loop is left as it was. Is "
            "the motor limited, or the command in another unit?"
        )
    delay_is_known = estimates["delay"].identified
    return estimates | fit_speed_loop(car, windows, groups, motor_obeys, delay_is_known, warnings)
