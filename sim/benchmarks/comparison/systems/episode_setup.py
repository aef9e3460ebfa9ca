"""What passes between the comparison and a system's closed loop.

Each system has a module `<system>_episode.py` in this package, with the function

    run_episode(method: Method, setup: EpisodeSetup) -> EpisodeResult
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from runtime import Controller
from runtime.packed_inputs import PackedInputs

# Tells full MPPI what lies ahead. It takes the present inputs and the (horizon, states) states that
# are expected before each step of the plan. It returns the references at those steps, and a first
# guess at the controls. Either may be anything that broadcasts over the horizon.
Preview = Callable[[PackedInputs, np.ndarray], tuple[np.ndarray, np.ndarray | float]]

# Stored as JSON. It holds the "cost", the "outcome" ("success", "failure" or "timeout"), a "trace"
# of arrays to draw, and the system's own metrics, each of which is a number or None.
EpisodeResult = dict[str, Any]


@dataclass(frozen=True)
class Method:
    """One control method, in a form that lets a system run all of them alike."""

    controller: Controller
    # Returns the mean stage cost of the steps since it was last called. Its argument is the number
    # of steps to leave out at the start.
    take_mean_cost: Callable[[int], float]
    set_preview: Callable[[Preview], None]  # only the MPPI baselines use the preview


@dataclass(frozen=True)
class EpisodeSetup:
    """Which episode to run, and in what conditions."""

    seed: int
    index: int  # among this seed's episodes
    count: int  # of this seed's episodes
    period: float  # s between controls
    changed_parameters: Mapping[str, float]  # the controller already has these values
    heavy_traffic: bool = False  # the traffic starts out of distribution
    uncontrolled: bool = False  # the traffic runs with all gates open
    track: Path | None = None  # the car's, in place of a generated circuit
