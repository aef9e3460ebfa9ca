"""Draw the accumulation of a traffic network, which is the number of vehicles in it, over time."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.figure import Figure

MAX_REGIONS_IN_LEGEND = 10  # matplotlib's colours repeat after this many lines


def _minutes(history: np.ndarray, dt: float) -> np.ndarray:
    return np.arange(history.shape[1]) * dt / 60


def _draw_totals(axes: Any, runs: Mapping[str, np.ndarray], dt: float) -> None:
    """Draw each controller's vehicles in the whole network: the mean and range over episodes."""
    for name, history in runs.items():
        totals = history.sum(-1)
        minutes = _minutes(history, dt)
        axes.plot(minutes, totals.mean(0), label=name.replace("_", " "))
        axes.fill_between(minutes, totals.min(0), totals.max(0), alpha=0.25)
    axes.legend()


def _draw_regions(axes: Any, history: np.ndarray, dt: float) -> None:
    """Draw one controller's vehicles in each region: the mean over episodes."""
    lines = axes.plot(_minutes(history, dt), history.mean(0), linewidth=1)
    if len(lines) <= MAX_REGIONS_IN_LEGEND:
        labels = [str(region) for region in range(len(lines))]
        axes.legend(lines, labels, title="region", ncols=2, fontsize="small")
    axes.set_xlabel("time (minutes)")


def draw(histories: Mapping[str, Mapping[str, np.ndarray]], dt: float) -> Figure:
    """Return a figure with a column for each case.

    `histories[case][controller]` has the shape (episodes, steps + 1, regions), in vehicles, and a
    step lasts `dt` seconds. The top row compares the controllers. The bottom row shows the regions
    under the last of them.
    """
    figure = Figure(figsize=(11, 7), layout="constrained")
    top, bottom = figure.subplots(2, len(histories), sharex=True, sharey="row", squeeze=False)
    for column, (case, runs) in enumerate(histories.items()):
        top[column].set_title(case.replace("_", " "))
        _draw_totals(top[column], runs, dt)
        last_history = list(runs.values())[-1]
        _draw_regions(bottom[column], last_history, dt)
    top[0].set(ylabel="vehicles in the network (mean and range)", ylim=0)
    bottom[0].set(ylabel="vehicles in each region, controlled", ylim=0)
    return figure
