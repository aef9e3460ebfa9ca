"""Names for the parts of the packed inputs that every backend reads."""

from collections.abc import Mapping
from typing import Any

import numpy as np


class Inputs:
    """Views of a (..., size) array. Writing to one writes to the array."""

    def __init__(self, manifest: Mapping[str, Any], packed: np.ndarray) -> None:
        groups = "states", "references", "parameters", "controls", "controls"
        ends = np.cumsum([len(manifest[group]) for group in groups])
        parts = np.split(packed, ends, axis=-1)
        self.packed = packed
        self.state, self.reference, self.parameters, self.low, self.high, self.temperature = parts
        self.tuning = packed[..., ends[1] :]  # all that `Controller.tune` can change
