"""Time a training update through the MPPI layer, in each way that it can be computed.

The rollout is compiled or eager, and the layer's gradient comes from autograd or in closed form.
Each result is a median time, as a multiple of that of the compiled rollout with autograd.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch

from runtime.diagnostics import bench
from runtime.version import versioned_parser
from train import checkpoint
from train.optim.rollout import Rollout
from train.problem import draw_scenario

from .. import command_line
from .comparison.systems.catalogue import SYSTEMS

SECONDS_PER_SYSTEM = 8  # shared among the variants
ROUNDS = 6  # turns that each variant gets in that time


class Variant(NamedTuple):
    """The two training settings that choose how an update is computed."""

    compile: bool
    backward: str


BASELINE = "compiled, autograd"
VARIANTS = {
    BASELINE: Variant(compile=True, backward="autograd"),
    "compiled, closed form": Variant(compile=True, backward="closed-form"),
    "eager, autograd": Variant(compile=False, backward="autograd"),
    "eager, closed form": Variant(compile=False, backward="closed-form"),
}


def _make_update(system: str, variant: Variant) -> Callable[[], None]:
    """Return a call that computes the loss and its gradient for the system's shipped policy."""
    step = checkpoint.load(f"pretrained:{system}").requires_grad_(True)
    settings = replace(step.settings, compile=variant.compile, backward=variant.backward)
    step.settings = settings
    rollout = Rollout(step)
    seed = 0
    scenario = draw_scenario(step.problem, settings.batch, settings.horizon, seed)

    def update() -> None:
        loss = rollout.loss(scenario, settings.horizon, settings.train_samples, seed)[0]
        loss.backward()

    return update


def _relative_times(system: str) -> dict[str, float]:
    updates = {name: _make_update(system, variant) for name, variant in VARIANTS.items()}
    times = bench.interleaved(updates, SECONDS_PER_SYSTEM, ROUNDS)
    medians = {name: float(np.median(values)) for name, values in times.items()}
    return {name: median / medians[BASELINE] for name, median in medians.items()}


def main() -> int:
    parser = versioned_parser(prog="python -m sim.benchmarks training", description=__doc__)
    parser.add_argument("--json", action="store_true", help="print one JSON object")
    arguments = parser.parse_args()
    torch.set_num_threads(1)
    report = {system: _relative_times(system) for system in SYSTEMS}
    lines = []
    for system, ratios in report.items():
        lines += [f"{system:10} {name:22} {ratio:5.2f}" for name, ratio in ratios.items()]
    command_line.print_result(arguments, report, lines)
    return 0
