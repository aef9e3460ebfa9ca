"""A run's metrics file and loss plot. A row is (update, training, validation, skipped)."""

from collections.abc import Sequence
from pathlib import Path

from matplotlib.figure import Figure

from ..checkpoint import write_atomically
from ..settings import Settings


def write(folder: Path, history: Sequence[Sequence[float]]) -> None:
    lines = ["update,training_cost,validation_cost,skipped_updates"]
    lines += [f"{done:.0f},{a:.6g},{b:.6g},{skipped:.0f}" for done, a, b, skipped in history]
    write_atomically(folder / "metrics.csv", ("\n".join(lines) + "\n").encode())


def plot(folder: Path, history: Sequence[Sequence[float]], settings: Settings) -> None:
    if not history:
        return
    updates, training, validation, _ = zip(*history, strict=True)
    figure = Figure(figsize=(7, 4), layout="constrained")
    axes = figure.subplots()
    axes.plot(updates, training, label="training (the horizon grows at first)")
    axes.plot(updates, validation, label="validation")
    if settings.method != "dpc" and updates[-1] > settings.warmup_updates:
        axes.axvspan(settings.warmup_updates, updates[-1], color="0.9", label="through the layer")
    axes.set(xlabel="update", ylabel="mean of asinh(cost / cost_scale)")
    axes.legend()
    figure.savefig(folder / "loss.png", dpi=110)
