"""Write a calibration as a car file, with a comment on each value."""

from dataclasses import asdict

from .calibration import Calibration

SLALOM = "weave briskly from side to side"
CORNERS = "take corners both ways, slowly and fast"
SLIDE = "speed up round a circle until the car slides"
MANOEUVRES = {
    "delay": SLALOM,
    "steering_lag": SLALOM,
    "steering_gain": "drive circles both ways at walking pace",
    "steering_trim": "drive straight",
    "speed_scale": "log the wheels' speed",
    "sensor_offset": "drive tight, slow corners",
    "front_stiffness": CORNERS,
    "rear_stiffness": CORNERS,
    "friction": SLIDE,
    "tyre_saturation": SLIDE,
    "speed_gain_up": "step the speed up by 1 m/s a few times",
    "speed_gain_down": "step the speed down by 1 m/s a few times",
}


def comment(found: Calibration, name: str) -> str:
    one = found.estimates.get(name)
    if one is None:
        return "as at the start: a drive does not fit it"
    interval = f"{one.low:.3g} to {one.high:.3g}"
    if found.verdict == "no better":
        return f"as at the start, since the fit was no better ({interval})"
    if not one.shown:
        return f"not shown by this drive ({interval}). To show it, {MANOEUVRES[name]}"
    return f"fitted: {interval}" + ", by a POOR fit" * (found.verdict == "poor")


def text(found: Calibration) -> str:
    """It holds nothing from the logs but numbers."""
    before = found.before
    after = found.after
    lines = [
        f"# Made by python -m sim.calibrate. The fit is {found.verdict}. SI units and radians.",
        f"# Half a second ahead it misses by {after.position_error_cm:.1f} cm and "
        f"{after.yaw_error_deg:.1f} degrees, and the start by {before.position_error_cm:.1f} and "
        f"{before.yaw_error_deg:.1f}.",
    ]
    for name, value in asdict(found.car).items():
        fitted = value != getattr(found.start, name)
        lines.append(
            f"{name} = {float(f'{value:.4g}') if fitted else value!r}  # {comment(found, name)}"
        )
    return "\n".join(lines) + "\n"
