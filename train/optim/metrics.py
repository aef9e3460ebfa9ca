"""A run's history, and the metrics file and loss plot that are made from it.

The costs here are means of asinh(J / cost_scale), with J as in `rollout.py`. The layer phase is
the part of training after the warm-up, in which the policy is trained through the MPPI layer.
"""

from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from matplotlib.figure import Figure

from ..checkpoint import write_atomically
from ..settings import Settings


class HistoryRow(NamedTuple):
    """The figures at one checkpoint. Counts are floats, since a history is saved as one tensor."""

    update: float  # how many updates are done
    training_cost: float  # the mean over the updates since the last checkpoint
    validation_cost: float
    skipped_updates: float  # since the last checkpoint, for not being finite


def write(folder: Path, history: Sequence[HistoryRow]) -> None:
    """Write the history to `metrics.csv`."""
    lines = ["update,training_cost,validation_cost,skipped_updates\n"]
    for row in history:
        costs = f"{row.training_cost:.6g},{row.validation_cost:.6g}"
        lines.append(f"{row.update:.0f},{costs},{row.skipped_updates:.0f}\n")
    write_atomically(folder / "metrics.csv", "".join(lines).encode())


def plot(folder: Path, history: Sequence[HistoryRow], settings: Settings) -> None:
    """Draw the training and validation costs in `loss.png`, with the layer phase shaded."""
    if not history:
        return
    updates = [row.update for row in history]
    training_costs = [row.training_cost for row in history]
    validation_costs = [row.validation_cost for row in history]
    figure = Figure(figsize=(7, 4), layout="constrained")
    axes = figure.subplots()
    axes.plot(updates, training_costs, label="training (the horizon grows at first)")
    axes.plot(updates, validation_costs, label="validation")
    reached_layer_phase = settings.method != "dpc" and updates[-1] > settings.warmup_updates
    if reached_layer_phase:
        axes.axvspan(settings.warmup_updates, updates[-1], color="0.9", label="through the layer")
    axes.set(xlabel="update", ylabel="mean of asinh(cost / cost_scale)")
    axes.legend()
    figure.savefig(folder / "loss.png", dpi=110)
