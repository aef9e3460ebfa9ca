"""Names for the parts of the packed inputs: the one flat vector that every backend reads."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from .bundle import memory_names


class PackedInputs:
    """Named views of packed inputs of shape (..., size). Writing to a view writes to the array.

    The parts lie along the last axis, in the order from `state` to `temperature`.

    Attributes:
        packed: The whole array.
        state: (..., states).
        last_control: (..., controls), or (..., 0) if no control's rate is limited or weighed.
        period: (..., 1) seconds since `last_control` was applied, or (..., 0) likewise.
        reference: (..., references).
        parameters: (..., parameters): the model's parameters and the cost's weights.
        low: (..., controls) lower bounds of the controls.
        high: (..., controls) upper bounds of the controls.
        temperature: (..., 1) temperature of the MPPI weights.
        tuning: Everything from `parameters` on, which is all that `Controller.tune` can change.
    """

    def __init__(self, manifest: Mapping[str, Any], packed: np.ndarray) -> None:
        num_controls = len(manifest["controls"])
        memory_start = len(manifest["states"])
        reference_start = memory_start + len(memory_names(manifest))
        parameters_start = reference_start + len(manifest["references"])
        low_start = parameters_start + len(manifest["parameters"])
        high_start = low_start + num_controls
        temperature_start = high_start + num_controls

        self.packed = packed
        self.state = packed[..., :memory_start]
        memory = packed[..., memory_start:reference_start]
        self.last_control = memory[..., :-1]
        self.period = memory[..., -1:]
        self.reference = packed[..., reference_start:parameters_start]
        self.parameters = packed[..., parameters_start:low_start]
        self.low = packed[..., low_start:high_start]
        self.high = packed[..., high_start:temperature_start]
        self.temperature = packed[..., temperature_start:]
        self.tuning = packed[..., parameters_start:]
