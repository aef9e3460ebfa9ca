"""Draw accumulation over time."""

from collections.abc import Mapping

import numpy as np
from matplotlib.figure import Figure


def draw(histories: Mapping[str, Mapping[str, np.ndarray]], dt: float) -> Figure:
    """By case and then controller, (episodes, steps + 1, regions) vehicles."""
    figure = Figure(figsize=(11, 7), layout="constrained")
    grid = figure.subplots(2, len(histories), sharex=True, sharey="row", squeeze=False)
    for (case, runs), (whole, parts) in zip(histories.items(), grid.T, strict=True):
        for name, history in runs.items():
            totals = history.sum(-1)
            minutes = np.arange(history.shape[1]) * dt / 60
            whole.plot(minutes, totals.mean(0), label=name.replace("_", " "))
            whole.fill_between(minutes, totals.min(0), totals.max(0), alpha=0.25)
        lines = parts.plot(minutes, history.mean(0), linewidth=1)
        if len(lines) <= 10:
            parts.legend(
                lines, map(str, range(len(lines))), title="region", ncols=2, fontsize="small"
            )
        whole.set_title(case.replace("_", " "))
        whole.legend()
        parts.set_xlabel("time (minutes)")
    grid[0, 0].set(ylabel="vehicles in the network (mean and range)", ylim=0)
    grid[1, 0].set(ylabel="vehicles in each region, controlled", ylim=0)
    return figure
