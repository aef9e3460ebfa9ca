"""The test vectors in a bundle: inputs, with the answers that torch gave for them at export."""

import io
import math
from collections.abc import Mapping

import numpy as np

from ..bundle import Bundle, control_ranges
from ..status import Status
from .base import Backend

RECORDED_SEED = 0  # the noise seed with which the answers were recorded


def load_vectors(bundle: Bundle) -> dict[str, np.ndarray]:
    """Return the arrays of the bundle's vectors.npz, by name.

    "inputs" has the packed inputs of successive steps, one in each row. "controls" has torch's
    control for each, and "states" the state that this control leads to after half a time step. The
    names that start with "lookahead_" hold the recordings of lookahead, if there are any.
    """
    with np.load(io.BytesIO(bundle.read("vectors.npz")), allow_pickle=False) as archive:
        return dict(archive)


def largest_error(bundle: Bundle, backend: Backend, recorded: Mapping[str, np.ndarray]) -> float:
    """Run the backend on the recorded inputs, and return its largest error in any control.

    The error is a share of that control's range. It is infinite if a step fails. The backend must
    be fresh, with `RECORDED_SEED` and the bundle's number of samples, and it is left as it was.
    """
    ranges = control_ranges(bundle.manifest)
    original_inputs = backend.inputs.copy()
    largest = 0.0
    for inputs, expected in zip(recorded["inputs"], recorded["controls"], strict=True):
        backend.inputs[:] = inputs
        status = backend.run()
        if status != Status.OK:
            largest = math.inf
        errors = np.abs(backend.control - expected) / ranges
        largest = float(np.max(errors, initial=largest))
    backend.inputs[:] = original_inputs
    backend.reset()
    return largest
