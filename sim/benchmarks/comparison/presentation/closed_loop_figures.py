"""Draw how the main methods behave in closed loop: laps, walks, or the vehicles in the network."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from sim.vehicle.plant import STEP

from ..quality import Episodes, EpisodesBySeed
from ..systems.catalogue import NO_SHIFT
from ..systems.episode_setup import EpisodeResult
from .figure_style import COLOURS, SHORT_LABELS, Figures, add_legend_outside, add_plot

# The methods that are drawn, in this order. Dashes keep a line visible where it lies on another, as
# DPC's often does on Step-MPPI's.
LINE_STYLES = {"mppi": "-", "step-mppi": "-", "lookahead": "-.", "dpc": "--", "open": ":"}
WALKS_DRAWN = 8  # This many walks are drawn for each method.


class _Series(NamedTuple):
    """One method's episodes, of all seeds, and how to draw them."""

    episodes: list[EpisodeResult]
    style: dict[str, Any]  # keywords for `plot`: "label", "color" and "linestyle"


def _series_of(methods: Mapping[str, EpisodesBySeed]) -> list[_Series]:
    series = []
    for method, line_style in LINE_STYLES.items():
        if method not in methods:
            continue
        episodes = [episode for seed in methods[method] for episode in seed]
        style = {"label": SHORT_LABELS[method], "color": COLOURS[method], "linestyle": line_style}
        series.append(_Series(episodes, style))
    return series


def _draw_laps(episodes: Episodes) -> Figures:
    figures: Figures = {}
    methods = _series_of(episodes[NO_SHIFT])
    paths = add_plot(
        figures, "The first seed's lap.", xlabel="x (m)", ylabel="y (m)", aspect="equal"
    )
    errors = add_plot(
        figures, "Its distance from the line.", xlabel="time (s)", ylabel="error (cm)"
    )
    for method in methods:
        trace = method.episodes[0]["trace"]
        times = np.arange(len(trace["path"])) * STEP
        paths.plot(*trace["path"].T, **method.style)
        errors.plot(times, trace["error_cm"], linewidth=0.9, **method.style)
    line = methods[0].episodes[0]["trace"]["line"]  # the same for every method
    paths.plot(*line.T, color="black", linewidth=0.4, label="the line")
    add_legend_outside(paths, "upper", columns=3)
    errors.legend()

    boxes = add_plot(figures, "The distance's distribution over all laps.", ylabel="error (cm)")
    all_errors = []
    for method in methods:
        all_errors.append(np.concatenate([lap["trace"]["error_cm"] for lap in method.episodes]))
    boxes.boxplot(all_errors, whis=(0, 100))
    boxes.set_xticklabels([method.style["label"] for method in methods])
    return figures


def _draw_walks(episodes: Episodes) -> Figures:
    figures: Figures = {}
    methods = _series_of(episodes[NO_SHIFT])
    metrics = {"velocity_error": "velocity error (m/s)", "tilt_error_deg": "tilt (°)"}
    for metric, label in metrics.items():
        axes = add_plot(figures, f"Each episode's mean {label}.", ylabel=label)
        axes.boxplot([[walk[metric] for walk in method.episodes] for method in methods])
        axes.set(xticklabels=[method.style["label"] for method in methods], ylim=0)

    axes = add_plot(figures, "The first walks.", xlabel="x (m)", ylabel="y (m)", aspect="equal")
    gap = [np.nan, np.nan]  # it breaks the line, so that a method has one entry in the legend
    for method in methods:
        paths = [np.vstack([walk["trace"]["path"], gap]) for walk in method.episodes[:WALKS_DRAWN]]
        axes.plot(*np.vstack(paths).T, linewidth=1, **method.style)
    add_legend_outside(axes, "upper", columns=4)
    return figures


def _draw_traffic(episodes: Episodes) -> Figures:
    figures: Figures = {}
    captions = {
        NO_SHIFT: "Accumulation in distribution: mean and range.",
        "heavy": "Accumulation out of distribution: mean and range.",
    }
    for case, caption in captions.items():
        axes = add_plot(figures, caption, xlabel="step of 2 minutes", ylabel="vehicles")
        for method in _series_of(episodes[case]):
            totals = np.array([episode["trace"]["vehicles"] for episode in method.episodes])
            steps = range(totals.shape[1])
            colour = method.style["color"]
            axes.plot(totals.mean(0), **method.style)
            axes.fill_between(steps, totals.min(0), totals.max(0), color=colour, alpha=0.15)
        axes.legend()
    return figures


def draw(system: str, episodes: Episodes) -> Figures:
    """Return the system's figures, by their captions."""
    by_system = {"vehicle": _draw_laps, "quadruped": _draw_walks, "traffic": _draw_traffic}
    return by_system[system](episodes)
