"""Checks of the arguments that a user passes to a `Controller`, with messages that name them."""

import math
from collections.abc import Sequence
from numbers import Integral, Real
from typing import Any

import numpy as np

from .errors import InputError

MAX_MAGNITUDE = 3e38  # a little under the largest float32, in which the backends compute


def require_integer(name: str, value: Any, low: int, high: int) -> int:
    """Return the value as an int, or raise `InputError` unless it is one from `low` to `high`."""
    is_integer = isinstance(value, Integral) and not isinstance(value, bool)
    if not is_integer or not low <= int(value) <= high:
        raise InputError(f"{name} must be a whole number from {low} to {high:,}, not {value!r}")
    return int(value)


def require_number(name: str, value: Any, low: float | None, high: float | None) -> float:
    """Return the value as a float, or raise `InputError` unless it is finite and within bounds.

    A bound of None is no bound. The comparison is made in float32, so a value that rounds to a
    bound is accepted.
    """
    low = -math.inf if low is None else low
    high = math.inf if high is None else high
    is_number = isinstance(value, Real) and not isinstance(value, bool)
    number = float(value) if is_number else math.nan
    is_finite = abs(number) < MAX_MAGNITUDE
    if not (is_finite and np.float32(low) <= np.float32(number) <= np.float32(high)):
        raise InputError(f"{name} must be a finite number from {low:g} to {high:g}, not {value!r}")
    return number


def require_batch(label: str, array: np.ndarray, size: int) -> None:
    """Raise `InputError` unless the array has the shape (..., size)."""
    if array.shape[-1:] != (size,):
        raise InputError(f"{label} has shape {array.shape}, not (..., {size})")


def step_shape_error(
    state: Any, state_names: Sequence[str], reference: Any, reference_names: Sequence[str]
) -> InputError:
    """Return the error for a state and reference that `Controller.step` could not take."""
    fault = vector_fault(state, len(state_names))
    if fault:
        return InputError(f"state {fault}; it must be {len(state_names)} numbers: {state_names}")
    fault = vector_fault(reference, len(reference_names))
    if fault:
        return InputError(
            f"reference {fault}; it must be {len(reference_names)} numbers, or a row of them for "
            f"each step: {reference_names}"
        )
    return InputError("state and reference must be lists or arrays of numbers")


def vector_fault(value: Any, size: int) -> str | None:
    """Say why the value is not a vector of `size` numbers, or return None if it is one."""
    try:
        shape = np.asarray(value, np.float64).shape
    except (TypeError, ValueError):
        return "is not a list of numbers"
    return None if shape == (size,) else f"has shape {shape}"
