"""What a comparison hands to a system's `trial.episode`, and what it gets back."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from runtime import Controller
from runtime.packed_inputs import Inputs

# From the inputs and the states before each step of a plan, the references at those steps and a
# first guess at the controls.
Preview = Callable[[Inputs, np.ndarray], tuple[np.ndarray, np.ndarray | float]]
# "cost", "outcome", the system's own figures, and a "trace" to draw.
Outcome = dict[str, Any]


@dataclass(frozen=True)
class Entrant:
    """One method. A system runs them all alike."""

    controller: Controller
    cost: Callable[[int], float]  # mean, of the steps since the last call, less the first few
    foresee: Callable[[Preview], None]  # tells full MPPI what lies ahead; others ignore it


@dataclass(frozen=True)
class Heat:
    """One episode of one case."""

    seed: int
    index: int
    count: int  # of this seed's episodes
    period: float  # s between controls
    shift: Mapping[str, float]  # the parameters that the case changes
    heavy: bool = False  # traffic that starts out of distribution
    uncontrolled: bool = False  # traffic with all gates open
    track: Path | None = None
