"""A page of predicted against measured motion, on the parts of the log that the fit did not use."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from ..calibrate import car_file_writer
from ..calibrate.calibration import Calibration
from .page import Page, small_figure

PATHS = 7
MOST_DOTS = 150
COLOURS = {"measured": "black", "before": "tab:orange", "after": "tab:blue"}


def _figures(found: Calibration) -> dict[str, Figure]:
    poses = {"measured": found.unused.pose, "before": found.before.predicted}
    poses["after"] = found.after.predicted
    turned = {name: np.degrees(one[:, -1, 2] - one[:, 0, 2]) for name, one in poses.items()}
    figures = [small_figure() for _ in range(3)]
    paths, series, scatter = (figure.subplots() for figure in figures)
    ranks = np.linspace(0.05, 0.95, PATHS) * len(found.unused.time)
    rows = turned["measured"].argsort()[ranks.astype(int)]
    for name, one in poses.items():
        places = one[rows, :, :2] @ (1, 1j) * np.exp(-1j * one[rows, :1, 2])
        paths.plot(places.real.T, places.imag.T, color=COLOURS[name], linewidth=1)[0].set_label(
            name
        )
        series.plot(turned[name][:MOST_DOTS], ".-", color=COLOURS[name], label=name, linewidth=0.6)
        if name != "measured":
            scatter.plot(turned["measured"], turned[name], ".", color=COLOURS[name], label=name)
    scatter.axline((0, 0), slope=1, color="black", linewidth=0.8)
    paths.set(xlabel="ahead (m)", ylabel="to the left (m)")
    paths.set_aspect("equal", "datalim")
    series.set(xlabel="unused window", ylabel="turn in half a second (°)")
    scatter.set(xlabel="measured turn (°)", ylabel="predicted turn (°)")
    for axes in (paths, series, scatter):
        axes.legend()
    captions = (
        "Half a second of motion, from the hardest right turns to the hardest left.",
        "The turn in each window, in the order of the drive.",
        "Predicted against measured turns. On the line is right.",
    )
    return dict(zip(captions, figures, strict=True))


def write(found: Calibration, summary: Sequence[str], path: Path) -> None:
    page = Page("Calibration")
    page.section("Result")
    for line in [*summary, *found.warnings]:
        page.text(line)
    page.figures(_figures(found))
    page.section("Values")
    rows = (
        (
            name,
            *(f"{getattr(car, name):.3g}" for car in (found.start, found.car)),
            car_file_writer.comment(found, name),
        )
        for name in found.estimates
    )
    page.table(("Entry", "Start", "Now", "How well it is known"), rows)
    page.section("The logs")
    for note in found.notes:
        page.text(note)
    path.parent.mkdir(parents=True, exist_ok=True)
    page.save(path)
