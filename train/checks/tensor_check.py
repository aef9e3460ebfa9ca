"""Check a tensor that a problem's code has returned: its type, its shape and its values."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from ..errors import TrainError
from ..problem import Variable

# The rows of the batch that the checks run on. It is unlike any likely number of states or
# controls, so that a swapped axis shows.
BATCH_SIZE = 37

Shape = Sequence[int | None]  # None allows any size along its axis


def check_tensor(
    description: str, value: Any, shape: Shape, variables: Sequence[Variable]
) -> Tensor:
    """Return `value` if it is a finite float32 tensor of the given shape.

    Args:
        description: What the value is, as the subject of a message: "the result of cost()".
        value: What the problem's code has returned.
        shape: The shape that it must have.
        variables: The variables along the last axis, if there are any, for a message to name.

    Raises:
        TrainError: It is not such a tensor.
    """
    expected = _format_shape(shape)
    if not isinstance(value, Tensor):
        raise TrainError(
            f"{description} must be a tensor of shape {expected}, not {type(value).__name__}"
        )
    if not _has_shape(value, shape):
        raise TrainError(
            f"{description} has shape {tuple(value.shape)} for a batch of {BATCH_SIZE}, "
            f"not {expected}"
        )
    if value.dtype != torch.float32:
        raise TrainError(
            f"{description} is {value.dtype}, not float32: convert constants with .float()"
        )
    non_finite_indices = (~value.isfinite()).nonzero()
    if len(non_finite_indices) > 0:
        first_index = non_finite_indices[0].tolist()
        which = f" for {variables[first_index[-1]].name!r}" if variables else ""
        raise TrainError(
            f"{description} is not finite{which}. Look for a division by zero, or a square root "
            "or logarithm of zero or less"
        )
    return value


def _has_shape(tensor: Tensor, shape: Shape) -> bool:
    if tensor.dim() != len(shape):
        return False
    sizes = zip(shape, tensor.shape, strict=True)
    return all(expected is None or expected == actual for expected, actual in sizes)


def _format_shape(shape: Shape) -> str:
    """Return text such as "(batch, 4)", "(batch, any)" or "(batch,)"."""
    sizes = []
    for size in shape:
        if size == BATCH_SIZE:
            sizes.append("batch")
        else:
            sizes.append(str(size or "any"))
    trailing_comma = "," if len(sizes) == 1 else ""
    return f"({', '.join(sizes)}{trailing_comma})"
