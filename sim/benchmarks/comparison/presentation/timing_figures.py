"""Draw what the methods' time buys, and where it goes. Each figure is returned by its caption."""

import textwrap
from collections.abc import Mapping, Sequence
from typing import Any

from matplotlib.ticker import FuncFormatter, LogLocator, NullFormatter

from ..systems.catalogue import SYSTEMS
from .figure_style import SHORT_LABELS, Figures, add_legend_outside, add_plot
from .findings import failed_episodes

COMPARED_METHODS = ("dpc", "step-mppi", "lookahead", "mppi")  # in the plot of cost against time
# A failed method that costs over this many times DPC's cost does not stretch the plot's scale.
MAX_FAILED_COST = 100
LOG_SCALE_RATIO = 2  # costs that differ by more than this factor get a logarithmic axis
LEGEND_WIDTH = 32  # characters


def _scale_cost_axis(axes: Any, costs: Sequence[float]) -> None:
    """Fit the vertical axis to costs that are multiples of DPC's, and so lie around 1."""
    lowest = min(costs)
    highest = max(costs)
    if highest > LOG_SCALE_RATIO * lowest:
        axes.set_yscale("log")
        axes.yaxis.set_major_locator(LogLocator(subs=(1, 2, 3, 5, 7)))
        axes.yaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
        axes.yaxis.set_minor_formatter(NullFormatter())
    # The powers give margins that grow with the range, and the factors leave some when it is tiny.
    bottom = lowest**1.1 / 1.01 / highest**0.05
    top = highest**1.1 * 1.03
    axes.set_ylim(bottom, top)


def _label_methods(axes: Any, medians: Mapping[str, float]) -> None:
    """Write each method's name above the plot, at its time."""
    above = axes.secondary_xaxis("top")
    labels = [SHORT_LABELS[method] for method in medians]
    above.set_xticks(list(medians.values()), labels, rotation=40, ha="left", rotation_mode="anchor")
    above.tick_params(labelsize="small")
    above.set_xticks([], minor=True)


def cost_against_time(system: str, result: Mapping[str, Any]) -> Figures:
    """Draw each method's cost against its time. `result` is the system's part of results.json."""
    figures: Figures = {}
    caption = (
        "Cost against time, from DPC to full MPPI, with a line for each case. Lower left is "
        "better. A cross is a method with failed episodes, whose cost does not compare."
    )
    axes = add_plot(
        figures, caption, xlabel="median step (µs)", ylabel="cost / DPC's cost", xscale="log"
    )
    times = result["latency"]["times"]
    medians = {method: times[method]["p50_us"] for method in COMPARED_METHODS}
    fastest_first = sorted(medians, key=lambda method: medians[method])
    costs_in_view = [1.0]
    for index, (case, summaries) in enumerate(result["cases"].items()):
        colour = f"C{index}"
        costs = {method: 1 + summaries[method]["against_dpc"] for method in fastest_first}
        label = textwrap.fill(SYSTEMS[system].cases[case].label, LEGEND_WIDTH)
        case_times = [medians[method] for method in costs]
        axes.plot(case_times, list(costs.values()), color=colour, label=label)
        for method, cost in costs.items():
            failed = failed_episodes(summaries[method]) > 0
            if failed:
                axes.plot(medians[method], cost, color=colour, marker="X", markersize=9)
            else:
                axes.plot(medians[method], cost, color=colour, marker="o", markersize=4)
            if not failed or cost < MAX_FAILED_COST:
                costs_in_view.append(cost)
    _scale_cost_axis(axes, costs_in_view)
    _label_methods(axes, medians)
    axes.figure.set_figheight(4.8)
    add_legend_outside(axes, "lower", columns=2)
    return figures


def _add_time_split(figures: Figures, split_us: Mapping[str, float]) -> None:
    axes = add_plot(figures, "Where the single step's time goes.", ylabel="µs")
    bars = axes.bar(list(split_us), list(split_us.values()))
    axes.bar_label(bars, fmt="%.1f")


def _add_sample_scaling(figures: Figures, median_by_samples: Mapping[str, float]) -> None:
    caption = "The single step's time against its samples."
    axes = add_plot(figures, caption, xlabel="samples", ylabel="median (µs)")
    counts = [int(count) for count in median_by_samples]
    medians = list(median_by_samples.values())
    axes.loglog(counts, medians, "o-")
    axes.set_xticks(counts, [f"{count:,}" for count in counts])
    axes.set_xticks([], minor=True)
    for count, median in zip(counts, medians, strict=True):
        axes.annotate(
            f"{median:.1f}", (count, median), (-4, 6), textcoords="offset points", ha="right"
        )
    axes.margins(0.12)


def _add_lookahead_scaling(figures: Figures, timing: Mapping[str, Any]) -> None:
    """`timing` comes from `latency.lookahead_ratios`."""
    caption = "Lookahead's time against its samples times its steps."
    axes = add_plot(
        figures, caption, xlabel="samples \N{MULTIPLICATION SIGN} steps", ylabel="median (µs)"
    )
    wider = [point for point in timing["scaling"] if point["steps"] == timing["steps"]]
    longer = [point for point in timing["scaling"] if point["samples"] == timing["samples"]]
    for points, label, style in ((wider, "more samples", "o-"), (longer, "more steps", "s--")):
        model_steps = [point["samples"] * point["steps"] for point in points]
        axes.plot(model_steps, [point["p50_us"] for point in points], style, label=label)

    default = longer[0]
    largest = longer[-1]
    end_x = largest["samples"] * largest["steps"]
    end_y = default["p50_us"] * largest["work"]
    axes.plot([0, end_x], [0, end_y], ":", color="0.4", label="in proportion to the default")
    axes.set(xlim=0, ylim=0)
    axes.legend()


def latency_details(latency: Mapping[str, Any]) -> Figures:
    """Draw the parts of a step's time, and its growth with size, from `latency.measure`."""
    figures: Figures = {}
    _add_time_split(figures, latency["split_us"])
    _add_sample_scaling(figures, latency["scaling_us"])
    _add_lookahead_scaling(figures, latency["lookahead"])
    return figures
