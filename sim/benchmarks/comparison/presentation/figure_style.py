"""What the comparison's figures share: each method's label and colour, and an empty plot."""

from typing import Any

from matplotlib.figure import Figure

from sim.report.page import small_figure

from ..systems.catalogue import METHODS

Figures = dict[str, Figure]  # by their captions, as `Page.figures` takes them

LABELS = {**METHODS, "open": "All gates open"}
SHORT_LABELS = {**LABELS, "lookahead": "Lookahead"}  # for legends and ticks
COLOURS = {"lookahead": "C4", "step-mppi": "C0", "dpc": "C1", "mppi": "C2", "open": "0.4"}


def add_plot(figures: Figures, caption: str, **axes_options: Any) -> Any:
    """Add a figure with one gridded plot to `figures`, and return its axes."""
    figure = small_figure()
    figures[caption] = figure
    axes = figure.add_subplot(**axes_options)
    axes.grid(alpha=0.3)
    return axes


def add_legend_outside(axes: Any, place: str, columns: int) -> None:
    """Put the legend where it covers no line. `place` is "upper" or "lower"."""
    location = f"outside {place} center"
    axes.figure.legend(loc=location, ncols=columns, frameon=False, fontsize="small")
