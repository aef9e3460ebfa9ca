"""The comparison's figures."""

import textwrap
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, LogLocator, NullFormatter

from sim.report.page import small_figure
from sim.vehicle.plant import STEP

from .quality import Episodes
from .systems.catalogue import METHODS, SYSTEMS

_COLOURS = dict(zip(METHODS, ["C4", "C0", "C9", "C1", "C2", "C3"], strict=True))
_COLOURS["open"] = "0.4"
# Dashes keep a line visible where it lies on another, as DPC's often does on Step-MPPI's.
_MAIN = {"mppi": "-", "step-mppi": "-", "lookahead": "-.", "dpc": "--", "open": ":"}
_LADDER = ("dpc", "step-mppi", "lookahead", "mppi")
_WORST_SHOWN = 100  # times DPC's cost: a failure beyond it leaves the plot, and spares its scale
LABELS = {**METHODS, "open": "All gates open"}
_SHORT = {**LABELS, "lookahead": "Lookahead"}


def _main(methods: Mapping[str, Any]) -> Iterator[tuple[list[dict[str, Any]], dict[str, Any]]]:
    """Each main method's episodes, and its style."""
    for name, dashes in _MAIN.items():
        if name in methods:
            style = {"label": _SHORT[name], "color": _COLOURS[name], "linestyle": dashes}
            yield [episode for seed in methods[name] for episode in seed], style


def _axes(found: dict[str, Figure], caption: str, **labels: Any) -> Any:
    found[caption] = small_figure()
    axes = found[caption].add_subplot(**labels)
    axes.grid(alpha=0.3)
    return axes


def _vehicle(episodes: Episodes, found: dict[str, Figure]) -> None:
    plan = _axes(found, "The first seed's lap.", xlabel="x (m)", ylabel="y (m)", aspect="equal")
    errors = _axes(found, "Its distance from the line.", xlabel="time (s)", ylabel="error (cm)")
    for (first, *_), style in _main(episodes["paper"]):
        trace = first["trace"]
        plan.plot(*trace["path"].T, **style)
        errors.plot(np.arange(len(trace["path"])) * STEP, trace["error_cm"], linewidth=0.9, **style)
    plan.plot(*trace["line"].T, color="black", linewidth=0.4, label="the line")
    plan.figure.legend(loc="outside upper center", ncols=3, frameon=False, fontsize="small")
    errors.legend()
    boxes = _axes(found, "The distance's distribution over all laps.", ylabel="error (cm)")
    runs = list(_main(episodes["paper"]))
    values = [np.concatenate([lap["trace"]["error_cm"] for lap in run]) for run, _ in runs]
    boxes.boxplot(values, whis=(0, 100))
    boxes.set_xticklabels([style["label"] for _, style in runs])


def _quadruped(episodes: Episodes, found: dict[str, Figure]) -> None:
    runs = list(_main(episodes["paper"]))
    for key, label in (("velocity_error", "velocity error (m/s)"), ("tilt_error_deg", "tilt (°)")):
        axes = _axes(found, f"Each episode's mean {label}.", ylabel=label)
        axes.boxplot([[episode[key] for episode in run] for run, _ in runs])
        axes.set(xticklabels=[style["label"] for _, style in runs], ylim=0)
    plan = _axes(found, "The first walks.", xlabel="x (m)", ylabel="y (m)", aspect="equal")
    for run, style in runs:
        paths = [np.vstack([e["trace"]["path"], [np.nan] * 2]) for e in run[:8]]
        plan.plot(*np.vstack(paths).T, linewidth=1, **style)
    plan.figure.legend(loc="outside upper center", ncols=4, frameon=False, fontsize="small")


def _traffic(episodes: Episodes, found: dict[str, Figure]) -> None:
    for case, where in (("paper", "in"), ("heavy", "out of")):
        caption = f"Accumulation {where} distribution: mean and range."
        axes = _axes(found, caption, xlabel="step of 2 minutes", ylabel="vehicles")
        for run, style in _main(episodes[case]):
            totals = np.array([episode["trace"]["vehicles"] for episode in run])
            axes.plot(totals.mean(0), **style)
            steps = range(totals.shape[1])
            axes.fill_between(steps, totals.min(0), totals.max(0), color=style["color"], alpha=0.15)
        axes.legend()


def closed_loop(system: str, episodes: Episodes) -> dict[str, Figure]:
    found: dict[str, Figure] = {}
    {"vehicle": _vehicle, "quadruped": _quadruped, "traffic": _traffic}[system](episodes, found)
    return found


def cost_against_time(system: str, result: Mapping[str, Any]) -> dict[str, Figure]:
    found: dict[str, Figure] = {}
    caption = (
        "Cost against time, from DPC to full MPPI, with a line for each case. Lower left is "
        "better. A cross is a method with failed episodes, whose cost does not compare."
    )
    axes = _axes(
        found, caption, xlabel="median step (µs)", ylabel="cost / DPC's cost", xscale="log"
    )
    times = {method: result["latency"]["times"][method]["p50_us"] for method in _LADDER}
    order = sorted(times, key=times.__getitem__)
    shown = [1.0]
    for index, (case, methods) in enumerate(result["cases"].items()):
        costs = {method: 1 + methods[method]["against_dpc"] for method in order}
        label = textwrap.fill(SYSTEMS[system].cases[case].label, 32)
        axes.plot([*map(times.get, order)], [*costs.values()], color=f"C{index}", label=label)
        for method, cost in costs.items():
            finished = methods[method]["success"] == methods[method]["episodes"]
            style = {"marker": "o", "markersize": 4} if finished else {"marker": "X", "ms": 9}
            axes.plot(times[method], cost, color=f"C{index}", **style)
            shown += [cost] * (finished or cost < _WORST_SHOWN)
    if max(shown) > 2 * min(shown):
        axes.set_yscale("log")
        axes.yaxis.set_major_locator(LogLocator(subs=(1, 2, 3, 5, 7)))
        axes.yaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
        axes.yaxis.set_minor_formatter(NullFormatter())
    axes.set_ylim(min(shown) ** 1.1 / 1.01 / max(shown) ** 0.05, max(shown) ** 1.1 * 1.03)
    above = axes.secondary_xaxis("top")
    labels = [_SHORT[method] for method in times]
    above.set_xticks([*times.values()], labels, rotation=40, ha="left", rotation_mode="anchor")
    above.tick_params(labelsize="small")
    above.set_xticks([], minor=True)
    axes.figure.set_figheight(4.8)
    axes.figure.legend(loc="outside lower center", ncols=2, frameon=False, fontsize="small")
    return found


def _lookahead(ahead: Mapping[str, Any], found: dict[str, Figure]) -> None:
    caption = "Lookahead's time against its samples times its steps."
    axes = _axes(
        found, caption, xlabel="samples \N{MULTIPLICATION SIGN} steps", ylabel="median (µs)"
    )
    for held, label, style in (("steps", "more samples", "o-"), ("samples", "more steps", "s--")):
        points = [point for point in ahead["scaling"] if point[held] == ahead[held]]
        work = [point["samples"] * point["steps"] for point in points]
        axes.plot(work, [point["p50_us"] for point in points], style, label=label)
    end = points[0]["p50_us"] * points[-1]["work"]
    axes.plot([0, work[-1]], [0, end], ":", color="0.4", label="in proportion to the default")
    axes.set(xlim=0, ylim=0)
    axes.legend()


def latency(result: Mapping[str, Any]) -> dict[str, Figure]:
    found: dict[str, Figure] = {}
    split = result["split_us"]
    scaling = result["scaling_us"]
    axes = _axes(found, "Where the single step's time goes.", ylabel="µs")
    axes.bar_label(axes.bar(list(split), list(split.values())), fmt="%.1f")
    axes = _axes(
        found, "The single step's time against its samples.", xlabel="samples", ylabel="median (µs)"
    )
    counts = [*map(int, scaling)]
    axes.loglog(counts, list(scaling.values()), "o-")
    axes.set_xticks(counts, [f"{count:,}" for count in counts])
    axes.set_xticks([], minor=True)
    for count, value in zip(counts, scaling.values(), strict=True):
        axes.annotate(
            f"{value:.1f}", (count, value), (-4, 6), textcoords="offset points", ha="right"
        )
    axes.margins(0.12)
    _lookahead(result["lookahead"], found)
    return found
