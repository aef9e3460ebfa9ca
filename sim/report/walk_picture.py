"""Draw the quadruped's walks: their paths from above, and box plots of their errors and times."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from ..quadruped.episode import Episode, Walk

OUTCOME_COLOURS = {"success": "tab:blue", "failure": "tab:red", "timeout": "tab:orange"}


def _draw_paths(axes: Any, episodes: Sequence[Episode], walks: Sequence[Walk]) -> None:
    for outcome, colour in OUTCOME_COLOURS.items():
        count = sum(walk.outcome == outcome for walk in walks)
        axes.plot([], [], color=colour, label=f"{outcome}: {count}")  # for the legend
    for episode, walk in zip(episodes, walks, strict=True):
        path = walk.poses[:, :2] + episode.start  # each walk is simulated from the origin
        axes.plot(*path.T, color=OUTCOME_COLOURS[walk.outcome], linewidth=0.8)
    goals = np.array([episode.goal for episode in episodes])
    axes.plot(*goals.T, "x", color="black", markersize=4, label="goal")
    axes.set(xlabel="x (m)", ylabel="y (m)")
    axes.set_aspect("equal", "datalim")


def _draw_box_plot(axes: Any, label: str, values: Sequence[float]) -> None:
    axes.boxplot(values, widths=0.5)
    top = 1.1 * max(values) + 1e-9  # above zero even if every value is zero
    axes.set(ylabel=label, xticks=[], ylim=(0, top))
    axes.grid(axis="y", alpha=0.3)


def draw(episodes: Sequence[Episode], walks: Sequence[Walk]) -> Figure:
    """Return the figure. `walks` holds the result of each of the `episodes`."""
    figure = Figure(figsize=(11, 5), layout="constrained")
    paths, velocity, tilt, time = figure.subplots(1, 4, width_ratios=[4, 1, 1, 1])
    _draw_paths(paths, episodes, walks)
    figure.legend(loc="outside upper left", ncols=4, frameon=False)
    _draw_box_plot(velocity, "mean velocity error (m/s)", [walk.velocity_error for walk in walks])
    _draw_box_plot(tilt, "mean tilt (degrees)", [walk.tilt_error_deg for walk in walks])
    _draw_box_plot(time, "time (s)", [walk.seconds for walk in walks])
    return figure
