"""The calibration's report: predicted against measured motion, in the held-out windows.

Some 2-D vectors are held as complex numbers, x + iy, so that a product with exp(i a) turns by a.
"""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from ..calibrate.calibration import Calibration
from ..calibrate.car_file_writer import describe_entry
from .page import Page, small_figure

_PATH_COUNT = 7  # windows whose paths are drawn
# Those windows are spread between these quantiles of the measured turn.
_PATH_QUANTILES = (0.05, 0.95)
_MAX_SERIES_WINDOWS = 150
_COLOURS = {"measured": "black", "before": "tab:orange", "after": "tab:blue"}


def write(calibration: Calibration, summary: Sequence[str], path: Path) -> None:
    """Save the report as one HTML file, which opens with the paragraphs in `summary`."""
    page = Page("Calibration")
    page.section("Result")
    for paragraph in [*summary, *calibration.warnings]:
        page.text(paragraph)
    page.figures(_figures(calibration))

    page.section("Values")
    rows = []
    for name in calibration.estimates:
        start_value = f"{getattr(calibration.start, name):.3g}"
        new_value = f"{getattr(calibration.car, name):.3g}"
        rows.append((name, start_value, new_value, describe_entry(calibration, name)))
    page.table(("Entry", "Start", "Now", "How well it is known"), rows)

    page.section("The logs")
    for note in calibration.notes:
        page.text(note)
    path.parent.mkdir(parents=True, exist_ok=True)
    page.save(path)


def _figures(calibration: Calibration) -> dict[str, Figure]:
    """Return the figures by their captions."""
    poses = {  # each (windows, steps, 3)
        "measured": calibration.held_out.pose,
        "before": calibration.before.predicted,
        "after": calibration.after.predicted,
    }
    turns = {label: np.degrees(pose[:, -1, 2] - pose[:, 0, 2]) for label, pose in poses.items()}
    paths = _plot_paths(poses, turns["measured"])
    series = _plot_turn_series(turns)
    scatter = _plot_turn_scatter(turns)
    return {
        "Half a second of motion, from the hardest right turns to the hardest left.": paths,
        "The turn in each window, in the order of the drive.": series,
        "Predicted against measured turns. On the line is right.": scatter,
    }


def _plot_paths(poses: dict[str, np.ndarray], measured_turns: np.ndarray) -> Figure:
    """Draw a few windows' paths, each in the frame of the car at its start."""
    figure = small_figure()
    axes = figure.subplots()
    ranks = np.linspace(*_PATH_QUANTILES, _PATH_COUNT) * len(measured_turns)
    windows = measured_turns.argsort()[ranks.astype(int)]
    for label, pose in poses.items():
        positions = pose[windows, :, :2] @ (1, 1j)
        start_yaw = pose[windows, :1, 2]
        paths = positions * np.exp(-1j * start_yaw)
        lines = axes.plot(paths.real.T, paths.imag.T, color=_COLOURS[label], linewidth=1)
        lines[0].set_label(label)
    axes.set(xlabel="ahead (m)", ylabel="to the left (m)")
    axes.set_aspect("equal", "datalim")
    axes.legend()
    return figure


def _plot_turn_series(turns: dict[str, np.ndarray]) -> Figure:
    figure = small_figure()
    axes = figure.subplots()
    for label, turn in turns.items():
        first_turns = turn[:_MAX_SERIES_WINDOWS]
        axes.plot(first_turns, ".-", color=_COLOURS[label], label=label, linewidth=0.6)
    axes.set(xlabel="unused window", ylabel="turn in half a second (°)")
    axes.legend()
    return figure


def _plot_turn_scatter(turns: dict[str, np.ndarray]) -> Figure:
    figure = small_figure()
    axes = figure.subplots()
    for label in ("before", "after"):
        axes.plot(turns["measured"], turns[label], ".", color=_COLOURS[label], label=label)
    axes.axline((0, 0), slope=1, color="black", linewidth=0.8)
    axes.set(xlabel="measured turn (°)", ylabel="predicted turn (°)")
    axes.legend()
    return figure
