"""Convert between a car file's tyre entries and the tyre values that a drive can determine.

A car file has a friction, two cornering stiffnesses and a saturation. The motion depends on only
three combinations of those four, so these are what is fitted:

    front_compliance = 1 / (friction * front_stiffness)    slip angle per g, in rad
    rear_compliance  = 1 / (friction * rear_stiffness)
    tyre_curvature   = (tyre_saturation / friction)^2      0 for a linear tyre

The tyre's force levels off at its grip limit, which is 1 / sqrt(tyre_curvature), in g. To go back
to a car file, a friction is chosen that errs on the low side.
"""

import math
from collections.abc import Mapping

from runtime.vehicle import Car

from .least_squares import Estimate, Unknown

UNKNOWN_NAMES = ("front_compliance", "rear_compliance", "tyre_curvature")

_MIN_COMPLIANCE = 1 / 75.0  # rad per g. Any stiffer tyre drives the same.
_MIN_CURVATURE = 1e-6  # keeps the grip limit of a linear tyre finite
_LIMIT_SHARE = 0.85  # A starting friction above this share of the fitted grip limit is lowered.
_MIN_SATURATION = 0.1  # With none, the driver would plan as if the grip had no end.
_MAX_TRAINED_STIFFNESS = 70.0  # 1/rad: the most that the shipped policy was trained with

# These bound only the reported intervals.
_MIN_FRICTION = 0.2
_MAX_FRICTION = 1.6
_MAX_STIFFNESS = 500  # 1/rad: the most that a car file allows


def grip_limit(curvature: float) -> float:
    """Return the sideways acceleration at which the tyres level off, in g."""
    return 1 / math.sqrt(max(curvature, _MIN_CURVATURE))


def tyre_unknowns(car: Car) -> dict[str, Unknown]:
    """Return the three values to fit, starting from those of `car`."""
    curvature = (car.tyre_saturation / car.friction) ** 2
    return {
        "front_compliance": _compliance_unknown(car.friction, car.front_stiffness),
        "rear_compliance": _compliance_unknown(car.friction, car.rear_stiffness),
        "tyre_curvature": Unknown(
            start=curvature, spread=1.5, low=0, high=max(25, 2 * curvature), model_error=0.1
        ),
    }


def _compliance_unknown(friction: float, stiffness: float) -> Unknown:
    """The bounds widen where need be, so that the start lies strictly between them."""
    start = 1 / (friction * stiffness)
    return Unknown(
        start=start,
        spread=0.08,
        low=min(_MIN_COMPLIANCE, start / 1.01),
        high=max(1.0, 2 * start),
        model_error=0.1 * start,
    )


def tyre_entries(values: Mapping[str, float], friction: float) -> dict[str, float]:
    """Return the car file's entries that drive like the fitted `values`, at a given friction."""
    return {
        "front_stiffness": 1 / (values["front_compliance"] * friction),
        "rear_stiffness": 1 / (values["rear_compliance"] * friction),
        "tyre_saturation": math.sqrt(max(values["tyre_curvature"], 0)) * friction,
    }


def tyre_estimates(
    start: Car, fitted: Mapping[str, Estimate], proven_grip: float
) -> dict[str, Estimate]:
    """Return estimates of the car file's friction, saturation and two stiffnesses.

    Args:
        start: The car that the fit started from.
        fitted: The estimates of `UNKNOWN_NAMES`.
        proven_grip: The sideways acceleration that the car is known to have held, in g.
    """
    friction, saturation = _friction_and_saturation(start, fitted["tyre_curvature"], proven_grip)
    front = fitted["front_compliance"]
    rear = fitted["rear_compliance"]
    # If an axle is too stiff for the policy, the same amount is added to 1 / stiffness of both.
    # That leaves the understeer, which is their difference, as it was fitted.
    max_stiffness = max(_MAX_TRAINED_STIFFNESS, start.front_stiffness, start.rear_stiffness)
    softening = max(0.0, 1 / max_stiffness - friction.value * min(front.value, rear.value))
    return {
        "friction": friction,
        "tyre_saturation": saturation,
        "front_stiffness": _stiffness(front, friction, softening),
        "rear_stiffness": _stiffness(rear, friction, softening),
    }


def _friction_and_saturation(
    start: Car, curvature: Estimate, proven_grip: float
) -> tuple[Estimate, Estimate]:
    """Both keep their start unless the curvature was identified.

    The friction is then lowered to stay below the grip limit, and raised only to the proven grip.
    """
    friction = start.friction
    saturation = start.tyre_saturation
    highest_friction = max(_MAX_FRICTION, proven_grip, friction)
    if curvature.identified:
        limit = grip_limit(curvature.value)
        friction = max(proven_grip, min(start.friction, _LIMIT_SHARE * limit))
        saturation = min(max(friction / limit, _MIN_SATURATION), 1.0)
        highest_friction = max(friction, min(highest_friction, grip_limit(curvature.low)))
    lowest_friction = min(max(proven_grip, _MIN_FRICTION), friction)
    friction_estimate = Estimate(
        value=friction,
        low=lowest_friction,
        high=highest_friction,
        identified=friction != start.friction,
        at_bound=False,
    )
    saturation_estimate = Estimate(
        value=saturation,
        low=min(saturation, lowest_friction * math.sqrt(curvature.low)),
        high=1.0,
        identified=curvature.identified,
        at_bound=curvature.at_bound,
    )
    return friction_estimate, saturation_estimate


def _stiffness(compliance: Estimate, friction: Estimate, softening: float) -> Estimate:
    """Return an axle's stiffness, 1 / (compliance * friction), with the uncertainty of both."""
    value = 1 / (compliance.value * friction.value)
    # A new friction needs a new stiffness, even to keep the compliance as it was.
    identified = compliance.identified or friction.identified
    if identified:
        value = 1 / (1 / value + softening)
    return Estimate(
        value=value,
        low=min(1 / (compliance.high * friction.high), value),
        high=min(1 / (compliance.low * friction.low), _MAX_STIFFNESS),
        identified=identified,
        at_bound=compliance.at_bound,
    )
