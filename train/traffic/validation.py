"""Check the values that were read from a network's TOML file.

Each function returns the value if it is good, and otherwise raises `TrainError`. `where` names the
value in that message.
"""

from collections.abc import Sequence
from typing import Any

from ..errors import TrainError
from ..settings import unknown_key


def as_table(
    value: Any, where: str, allowed: Sequence[str], required: Sequence[str] = ()
) -> dict[str, Any]:
    """A table that has all the `required` keys, and none but the `allowed` ones."""
    if not isinstance(value, dict):
        raise TrainError(f"{where} must be a table of {', '.join(allowed)}")
    for key in value:
        if key not in allowed:
            raise unknown_key(key, allowed, where)
    for key in required:
        if key not in value:
            raise TrainError(f"{where}: {key} is missing")
    return value


def as_list(value: Any, where: str, length: int | None = None) -> list[Any]:
    """A list, with `length` items if that is given."""
    if isinstance(value, list) and length in (None, len(value)):
        return value
    expected = f"a list of {length}" if length else "a list"
    raise TrainError(f"{where} must be {expected}, not {value!r}")


def as_int(value: Any, where: str, low: int, high: int) -> int:
    """A whole number from `low` to `high`. A boolean does not count."""
    if type(value) is int and low <= value <= high:
        return value
    raise TrainError(f"{where} must be a whole number from {low:g} to {high:g}, not {value!r}")


def as_float(value: Any, where: str, low: float, high: float) -> float:
    """Any number from `low` to `high`. A boolean does not count."""
    if type(value) in (int, float) and low <= value <= high:
        return float(value)
    raise TrainError(f"{where} must be a number from {low:g} to {high:g}, not {value!r}")


def as_floats(value: Any, where: str, high: float, length: int | None = None) -> list[float]:
    """A list of numbers from zero to `high`."""
    return [as_float(item, where, 0.0, high) for item in as_list(value, where, length)]


def as_gate_bounds(value: Any, where: str) -> list[float]:
    """[low, high], with 0 <= low < high <= 1."""
    low, high = as_floats(value, where, high=1, length=2)
    if low >= high:
        raise TrainError(f"{where} must be [low, high] with low below high, not {value!r}")
    return [low, high]
