"""The inputs and answers that torch recorded at export."""

import io
import math
from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np

from ..bundle import Bundle
from ..status import Status

if TYPE_CHECKING:
    from .base import Backend


def vectors(bundle: Bundle) -> dict[str, np.ndarray]:
    with np.load(io.BytesIO(bundle.read("vectors.npz")), allow_pickle=False) as stored:
        return dict(stored)


def largest_error(bundle: Bundle, backend: "Backend", recorded: Mapping[str, np.ndarray]) -> float:
    """As a share of a control's range, or infinite if a step fails.

    The backend must be fresh, with seed 0 and the bundle's samples. It is left as it was.
    """
    ranges = [control["high"] - control["low"] for control in bundle.manifest["controls"]]
    before = backend.inputs.copy()
    error = 0.0
    for inputs, expected in zip(recorded["inputs"], recorded["controls"], strict=True):
        backend.inputs[:] = inputs
        error = error if backend.run() == Status.OK else math.inf
        error = float(np.max(np.abs(backend.control - expected) / ranges, initial=error))
    backend.inputs[:] = before
    backend.reset()
    return error
