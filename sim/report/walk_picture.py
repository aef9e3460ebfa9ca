"""Draw the walks' paths and errors."""

from collections.abc import Sequence

import numpy as np
from matplotlib.figure import Figure

from ..quadruped.episode import Episode, Walk

COLOURS = {"success": "tab:blue", "failure": "tab:red", "timeout": "tab:orange"}


def draw(episodes: Sequence[Episode], walks: Sequence[Walk]) -> Figure:
    figure = Figure(figsize=(11, 5), layout="constrained")
    paths, *boxes = figure.subplots(1, 4, width_ratios=[4, 1, 1, 1])
    for outcome, colour in COLOURS.items():
        count = sum(walk.outcome == outcome for walk in walks)
        paths.plot([], [], color=colour, label=f"{outcome}: {count}")
    for episode, walk in zip(episodes, walks, strict=True):
        paths.plot(
            *(walk.poses[:, :2] + episode.start).T, color=COLOURS[walk.outcome], linewidth=0.8
        )
    goals = np.array([episode.goal for episode in episodes])
    paths.plot(*goals.T, "x", color="black", markersize=4, label="goal")
    paths.set(xlabel="x (m)", ylabel="y (m)")
    paths.set_aspect("equal", "datalim")
    figure.legend(loc="outside upper left", ncols=4, frameon=False)
    series = {
        "mean velocity error (m/s)": [walk.velocity_error for walk in walks],
        "mean tilt (degrees)": [walk.tilt_error_deg for walk in walks],
        "time (s)": [walk.seconds for walk in walks],
    }
    for axes, (label, values) in zip(boxes, series.items(), strict=True):
        axes.boxplot(values, widths=0.5)
        axes.set(ylabel=label, xticks=[], ylim=(0, 1.1 * max(values) + 1e-9))
        axes.grid(axis="y", alpha=0.3)
    return figure
