"""Check what a user declared about the sensors, the delay, the estimates and the set-points."""

import difflib
import math
from collections.abc import Iterable, Mapping, Sequence
from numbers import Real
from typing import Any, NamedTuple

from .system import Description, Parameter

MAX_STATES = 128  # the filter's time grows with the cube of this
MAX_DELAY_PERIODS = 100  # each costs one more prediction in every step
MAX_PERIOD_IN_STEPS = 100  # likewise
MIN_PERIOD_IN_STEPS = 0.01  # a shorter period's motion would be lost in a float's rounding
MAX_NOISE = 1e12  # its square must stay well within a float32


class DeclarationError(ValueError):
    """The feedback was declared wrongly. The message says how."""


class Sensor(NamedTuple):
    name: str
    output: int  # what it reads: an index among the states, and then the sensor functions
    noise: float  # the standard deviation of a reading


class Estimate(NamedTuple):
    """A parameter that is learnt while running."""

    name: str
    parameter: int
    low: float  # the range that the estimate is kept in
    high: float


class Setpoint(NamedTuple):
    """A reference that is the target of a state, or of a sensor function."""

    name: str
    reference: int
    output: int


class Declaration(NamedTuple):
    """A valid declaration, with its names looked up."""

    sensors: list[Sensor]
    delay: float  # s
    estimates: list[Estimate]
    setpoints: list[Setpoint]
    period: float  # s between two steps


def _index(argument: str, kind: str, name: Any, known: Sequence[str]) -> int:
    if isinstance(name, str) and name in known:
        return known.index(name)
    closest = difflib.get_close_matches(str(name), known, n=1)
    hint = f"Did you mean {closest[0]!r}?" if closest else f"Known: {', '.join(known) or 'none'}"
    raise DeclarationError(f"{argument}: there is no {kind} {name!r}. {hint}")


def _number(label: str, value: Any, low: float, high: float) -> float:
    is_number = isinstance(value, Real) and not isinstance(value, bool)
    if not is_number or not low <= float(value) <= high:
        raise DeclarationError(f"{label} must be a number from {low:g} to {high:g}, not {value!r}")
    return float(value)


def _output_names(description: Description) -> list[str]:
    return [*description.states, *(function.name for function in description.functions)]


def _sensors(description: Description, declared: Any) -> list[Sensor]:
    if declared is None or (isinstance(declared, Mapping) and not declared):
        declared = dict.fromkeys(description.states, 0.0)
    if not isinstance(declared, Mapping):
        raise DeclarationError(
            "sensors must give each measured state the standard deviation of its noise, as in "
            f"{{{description.states[0]!r}: 0.01}}, not {declared!r}"
        )
    sensors = []
    for name, noise in declared.items():
        output = _index("sensors", "state or Sensor", name, _output_names(description))
        deviation = _number(f"sensors: the noise of {name!r}", noise, 0, MAX_NOISE)
        sensors.append(Sensor(name, output, deviation))
    return sensors


def _estimate_range(parameter: Parameter) -> tuple[float, float]:
    """Return the range that training covered, or else the bounds, or else a factor of two."""
    low = parameter.low
    high = parameter.high
    if parameter.trained:
        return max(low, parameter.trained[0]), min(high, parameter.trained[1])
    if math.isfinite(high - low):
        return low, high
    if parameter.default == 0:
        raise DeclarationError(
            f"estimate: {parameter.name!r} needs a range. Give its Variable trained=(low, high)"
        )
    least, most = sorted([parameter.default / 2, parameter.default * 2])
    return max(low, least), min(high, most)


def _estimates(description: Description, declared: Any) -> list[Estimate]:
    if isinstance(declared, str | Mapping) or not isinstance(declared, Iterable):
        raise DeclarationError(f"estimate must be a list of parameters' names, not {declared!r}")
    known = [parameter.name for parameter in description.parameters]
    indices = {_index("estimate", "parameter", name, known) for name in declared}
    estimates = []
    for index in sorted(indices):
        low, high = _estimate_range(description.parameters[index])
        if not low < high:
            raise DeclarationError(f"estimate: {known[index]!r} has no room, {low:g} to {high:g}")
        estimates.append(Estimate(known[index], index, low, high))
    return estimates


def _setpoints(description: Description, declared: Any) -> list[Setpoint]:
    if not isinstance(declared, Mapping):
        raise DeclarationError(
            "setpoints must give each reference the state whose target it is, as in "
            f"{{'goal_x': 'x'}}, not {declared!r}"
        )
    setpoints: list[Setpoint] = []
    for name, target in declared.items():
        reference = _index("setpoints", "reference", name, description.references)
        output = _index("setpoints", "state or Sensor", target, _output_names(description))
        if any(output == other.output for other in setpoints):
            raise DeclarationError(f"setpoints: {target!r} has two targets")
        setpoints.append(Setpoint(name, reference, output))
    return setpoints


def resolve(
    description: Description,
    sensors: Mapping[str, float] | None = None,
    delay: float = 0.0,
    estimate: Iterable[str] = (),
    setpoints: Mapping[str, str] | None = None,
    period: float | None = None,
) -> Declaration:
    """Check the arguments of a feedback loop, and look their names up.

    Raises:
        DeclarationError: An argument cannot be used.
    """
    if len(description.states) > MAX_STATES:
        raise DeclarationError(
            f"the filter takes up to {MAX_STATES} states, and there are {len(description.states)}"
        )
    dt = description.dt
    shortest = MIN_PERIOD_IN_STEPS * dt
    longest = MAX_PERIOD_IN_STEPS * dt
    period = dt if period is None else _number("period, in s,", period, shortest, longest)
    return Declaration(
        sensors=_sensors(description, sensors),
        delay=_number("delay, in s,", delay, 0, MAX_DELAY_PERIODS * period),
        estimates=_estimates(description, estimate or ()),
        setpoints=_setpoints(description, setpoints or {}),
        period=period,
    )
