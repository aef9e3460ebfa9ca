"""Write a calibration as a car file, with a comment on how well each value is known."""

from dataclasses import asdict

from .calibration import Calibration

_SLALOM = "weave briskly from side to side"
_CORNERS = "take corners both ways, slowly and fast"
_SLIDE = "speed up round a circle until the car slides"
# What the user should do in the next drive, if this one did not determine an entry.
_MANOEUVRES = {
    "delay": _SLALOM,
    "steering_lag": _SLALOM,
    "steering_gain": "drive circles both ways at walking pace",
    "steering_trim": "drive straight, and turn both ways",
    "speed_scale": "log the wheels' speed",
    "sensor_offset": "drive tight, slow corners",
    "front_stiffness": _CORNERS,
    "rear_stiffness": _CORNERS,
    "friction": _SLIDE,
    "tyre_saturation": _SLIDE,
    "speed_gain_up": "step the speed up by 1 m/s a few times",
    "speed_gain_down": "step the speed down by 1 m/s a few times",
}


def describe_entry(calibration: Calibration, name: str) -> str:
    """Say whether the entry called `name` was fitted, and give its interval."""
    estimate = calibration.estimates.get(name)
    if estimate is None:
        return "as at the start: a drive does not fit it"
    interval = f"{estimate.low:.3g} to {estimate.high:.3g}"
    if name in calibration.unknown:
        return f"unknown: not shown by this drive, so not fitted. To show it, {_MANOEUVRES[name]}"
    if calibration.verdict == "no better":
        return f"as at the start, since the fit was no better ({interval})"
    if name in calibration.distrusted:
        return f"fitted: {interval}, by a POOR fit"
    return f"fitted: {interval}"


def format_car_file(calibration: Calibration) -> str:
    """Return the car file as TOML. It holds numbers from the logs, but none of their text."""
    before = calibration.before
    after = calibration.after
    lines = [
        f"# Made by python -m sim.calibrate. The fit is {calibration.verdict}. "
        "SI units and radians.",
        f"# Half a second ahead it misses by {after.position_error_cm:.1f} cm and "
        f"{after.yaw_error_deg:.1f} degrees, and the start by {before.position_error_cm:.1f} and "
        f"{before.yaw_error_deg:.1f}.",
    ]
    for name, value in asdict(calibration.car).items():
        # A fitted value is rounded to four digits. The user's own values stay exactly as given.
        was_changed = value != getattr(calibration.start, name)
        written = float(f"{value:.4g}") if was_changed else value
        lines.append(f"{name} = {written!r}  # {describe_entry(calibration, name)}")
    return "\n".join(lines) + "\n"
