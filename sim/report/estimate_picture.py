"""Draw what a feedback loop estimated in one episode, against the truth."""

import math
from pathlib import Path
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator

from runtime import Status
from runtime.feedback.core.system import wrap

from ..loop_bench import LoopBench, Trace

MAX_PANELS = 24  # of states, and as many of sensor functions and of parameters
COLUMNS = 3
WIDTH = 13  # inches
PANEL_HEIGHT = 2.5  # inches
HEADING_HEIGHT = 0.7  # inches, for the title and the legend
ERROR_SHARE = 0.4  # the height of an error's strip, as a share of that of the plot above it
# An error's axis spans this many times this quantile of its size, so that the filter's first
# guesses do not flatten the rest.
ERROR_SPAN = 2.0
ERROR_QUANTILE = 0.95
LARGEST_DRAWN = 1e30  # a diverging plant's values would overflow the axes' arithmetic
TRUTH_COLOUR = "black"
ESTIMATE_COLOUR = "tab:orange"
READING_COLOUR = "tab:blue"
FAULT_COLOUR = "mistyrose"


class Truth(NamedTuple):
    """The plant's constants. Each is NaN if the simulation does not know it."""

    parameters: np.ndarray  # (parameters,)
    delay: float  # s


class _Panel(NamedTuple):
    """One quantity. Each array is (steps,)."""

    title: str
    truth: np.ndarray
    estimate: np.ndarray | None
    readings: np.ndarray | None = None
    shows_error: bool = True
    span: tuple[float, float] | None = None  # values that the axis must include


def _output_panel(bench: LoopBench, trace: Trace, output: int, title: str) -> _Panel:
    """Return the panel of a state or a sensor function, with angles on the truth's own turn."""
    truth = trace.outputs[:, output]
    turn = bench.turns[output]
    readings = None
    for column, sensor in enumerate(bench.declaration.sensors):
        if sensor.output == output:
            readings = truth + wrap(trace.readings[:, column] - truth, turn)
    if output >= len(bench.description.states):
        return _Panel(title, truth, None, readings)
    # Where whole turns matter to the policy, a lost one is an error, and must show.
    harmless_turn = turn if bench.scales.folds[output] else 0.0
    estimate = truth + wrap(trace.states[:, output] - truth, harmless_turn)
    return _Panel(title + (", not measured" if readings is None else ""), truth, estimate, readings)


def _panel_groups(bench: LoopBench, trace: Trace, truth: Truth) -> list[list[_Panel]]:
    """Return the panels of the states, the sensor functions, the parameters and the delay."""
    description = bench.description
    states = []
    for index, name in enumerate(description.states):
        title = f"{name} ({description.state_units[index]})".removesuffix(" ()")
        states.append(_output_panel(bench, trace, index, title))
    functions = [
        _output_panel(bench, trace, index, f"sensor {function.name}")
        for index, function in enumerate(description.functions, len(states))
    ]

    def constant(
        title: str, value: float, estimate: np.ndarray, span: tuple[float, float]
    ) -> _Panel:
        title += ", truth not known" if math.isnan(value) else ""
        return _Panel(title, np.full(len(estimate), value), estimate, shows_error=False, span=span)

    parameters = [
        constant(
            f"learnt {one.name}",
            truth.parameters[one.parameter],
            trace.parameters[:, column],
            (one.low, one.high),
        )
        for column, one in enumerate(bench.declaration.estimates)
    ]
    up_to_a_step_more = (0.0, bench.declaration.delay + description.dt)
    delay = constant("delay (s)", truth.delay, trace.delays, up_to_a_step_more)
    return [states, functions, parameters, [delay]]


def _drawable(values: np.ndarray) -> np.ndarray:
    return np.where(np.abs(values) < LARGEST_DRAWN, values, np.nan)


def _draw_values(axes: Axes, time: np.ndarray, panel: _Panel, origin: np.ndarray | float) -> None:
    """Draw the panel's readings, truth and estimate, each less `origin`."""
    if panel.readings is not None:
        readings = _drawable(panel.readings - origin)
        axes.plot(time, readings, ".", color=READING_COLOUR, markersize=2.5, alpha=0.5)
    axes.plot(time, _drawable(panel.truth - origin), color=TRUTH_COLOUR, linewidth=1.5)
    if panel.estimate is not None:
        axes.plot(time, _drawable(panel.estimate - origin), color=ESTIMATE_COLOUR, linewidth=1.0)
    axes.tick_params(labelsize="small")


def _draw_error(axes: Axes, time: np.ndarray, panel: _Panel) -> None:
    """Draw the differences from the truth, which are too small to see at the motion's scale."""
    _draw_values(axes, time, panel, panel.truth)
    axes.set_ylabel("error", fontsize="small")
    axes.yaxis.set_major_locator(MaxNLocator(3, symmetric=True))
    drawn = [values for values in (panel.estimate, panel.readings) if values is not None]
    sizes = np.abs(_drawable(np.array(drawn) - panel.truth))
    sizes = sizes[sizes > 0]
    if sizes.size:
        limit = ERROR_SPAN * float(np.quantile(sizes, ERROR_QUANTILE))
        axes.set_ylim(-limit, limit)


def _shade_faults(axes: Axes, statuses: np.ndarray, dt: float) -> None:
    """Shade each run of steps whose status is not OK."""
    is_fault = np.pad(statuses != Status.OK.value, 1)
    runs = dt * np.flatnonzero(np.diff(is_fault)).reshape(-1, 2)
    spans = [(start, end - start) for start, end in runs]
    axes.broken_barh(
        spans, (0, 1), transform=axes.get_xaxis_transform(), color=FAULT_COLOUR, zorder=0
    )


def _legend(trace: Trace) -> list[Line2D | Patch]:
    entries: list[Line2D | Patch] = [
        Line2D([], [], color=TRUTH_COLOUR, label="truth"),
        Line2D([], [], color=ESTIMATE_COLOUR, label="estimate"),
        Line2D([], [], color=READING_COLOUR, marker=".", linestyle="", label="reading"),
    ]
    faults = [Status(code).name for code in np.unique(trace.statuses) if code != Status.OK.value]
    if faults:
        entries.append(Patch(color=FAULT_COLOUR, label=f"status {' or '.join(faults)}"))
    return entries


@np.errstate(invalid="ignore", over="ignore")  # a plant may have diverged
def draw_estimates(bench: LoopBench, trace: Trace, truth: Truth, title: str, path: Path) -> None:
    """Save a panel for each state, sensor function and learnt parameter, and one for the delay."""
    groups = _panel_groups(bench, trace, truth)
    panels = [panel for group in groups for panel in group[:MAX_PANELS]]
    left_out = sum(map(len, groups)) - len(panels)
    if left_out:
        title += f" ({left_out} more quantities are not drawn)"
    dt = bench.description.dt
    time = dt * np.arange(len(trace.statuses))

    rows = math.ceil(len(panels) / COLUMNS)
    figure = Figure(figsize=(WIDTH, PANEL_HEIGHT * rows + HEADING_HEIGHT), layout="constrained")
    grid = figure.add_gridspec(2 * rows, COLUMNS, height_ratios=[1, ERROR_SHARE] * rows)
    for number, panel in enumerate(panels):
        row, column = divmod(number, COLUMNS)
        top = 2 * row
        if panel.shows_error:
            axes = figure.add_subplot(grid[top, column])
            axes.tick_params(labelbottom=False)
            lowest = figure.add_subplot(grid[top + 1, column], sharex=axes)
            _draw_error(lowest, time, panel)
            _shade_faults(lowest, trace.statuses, dt)
        else:
            axes = figure.add_subplot(grid[top : top + 2, column])
            lowest = axes
        if panel.span:
            axes.update_datalim([(0, value) for value in panel.span])
        _draw_values(axes, time, panel, 0.0)
        _shade_faults(axes, trace.statuses, dt)
        axes.set_title(panel.title, parse_math=False, fontsize="medium")
        axes.set_xlim(0, dt * len(time))
        if number >= len(panels) - COLUMNS:
            lowest.set_xlabel("time (s)")
    figure.suptitle(title)
    figure.legend(handles=_legend(trace), loc="outside lower center", ncols=4, frameon=False)
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=100)
