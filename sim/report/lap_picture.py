"""Draw a simulated lap: the path from above, and the error, speed and steering over time."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure

from runtime.diagnostics import versions
from runtime.vehicle import Track

from ..vehicle import scene_options
from ..vehicle.lap import Lap, cross_track_errors
from ..vehicle.plant import STEP
from ..vehicle.scene import Scene
from .page import Page, small_figure
from .track_edges import edges

# Columns of the plant's state.
POSITION = slice(0, 2)
SPEED = 3
STEERING_ANGLE = 5


def _draw_scene(axes: Any, track: Track, lap: Lap, scene: Scene) -> None:
    """Draw the boxes, and mark where the opponent was overtaken."""
    for index, box in enumerate(scene.boxes):
        label = "box" if index == 0 else None  # one entry in the legend
        axes.fill(*box.corners.T, color="tab:orange", ec="saddlebrown", zorder=3, label=label)
    if scene.opponent:
        places = scene_options.overtakes(scene.opponent, track, lap.states)
        if len(places):
            axes.plot(*places.T, "*", color="magenta", mec="black", markersize=11, label="overtake")


def _draw_map(figure: Any, track: Track, lap: Lap, scene: Scene) -> None:
    """Draw the track from above, with the driven path coloured by its speed."""
    axes = figure.add_subplot()
    for edge in edges(track):
        axes.plot(*edge.points[edge.valid].T, ".", color="0.55", markersize=1)
    positions = lap.states[:, POSITION]
    segments = np.stack([positions[:-1], positions[1:]], axis=1)
    path = LineCollection(
        list(segments), array=lap.states[1:, SPEED], linewidth=3, capstyle="round"
    )
    axes.add_collection(path)
    figure.colorbar(path, ax=axes, label="speed (m/s)", shrink=0.8)
    axes.plot(*track.points.T, color="black", linewidth=0.5, label="the file's line")
    axes.plot(*positions[0], "o", color="tab:red", label="start")
    _draw_scene(axes, track, lap, scene)
    if lap.outcome == "collision":
        axes.plot(*positions[-1], "X", color="red", mec="black", markersize=12, label="collision")
    axes.set(xlabel="x (m)", ylabel="y (m)")
    axes.set_aspect("equal", "datalim")
    axes.legend(loc="best", fontsize="small")


def _draw_time_series(figure: Any, track: Track, states: np.ndarray) -> None:
    series = {
        "cross-track\nerror (cm)": 100 * cross_track_errors(track, states[:, POSITION]),
        "speed (m/s)": states[:, SPEED],
        "steering (rad)": states[:, STEERING_ANGLE],
    }
    times = np.arange(len(states)) * STEP
    rows = figure.subplots(len(series), sharex=True)
    for axes, (label, values) in zip(rows, series.items(), strict=True):
        axes.plot(times, values, linewidth=1)
        axes.set_ylabel(label)
        axes.grid(alpha=0.3)
    rows[-1].set_xlabel("time (s)")


def save(
    folder: Path, track: Track, lap: Lap, figures: Mapping[str, str], scene: Scene | None = None
) -> None:
    """Write lap.png and index.html into `folder`.

    `figures` holds the lap's results as text, by name. They become the page's table, and the one
    called "Lap" is also in the picture's title.
    """
    folder.mkdir(parents=True, exist_ok=True)
    scene = scene or Scene()

    picture = Figure(figsize=(11, 5.6), layout="constrained")
    left, right = picture.subfigures(1, 2, squeeze=False, width_ratios=[1.35, 1])[0]
    _draw_map(left, track, lap, scene)
    _draw_time_series(right, track, lap.states)
    picture.suptitle(f"{track.path.name}: {figures['Lap']}", parse_math=False)
    picture.savefig(folder / "lap.png", dpi=110)

    # The page has the two halves apart, so that they can be stacked on a narrow screen.
    map_figure = small_figure()
    series_figure = small_figure()
    _draw_map(map_figure, track, lap, scene)
    _draw_time_series(series_figure, track, lap.states)
    page = Page(f"A lap of {track.path.name}")
    page.table(["Figure", "Measured"], figures.items())
    page.figures({"The path driven.": map_figure, "The lap over time.": series_figure})
    page.text(f"How the track was read. {track.description}.")
    page.text(f"Simulated from a standing start. Times are from Python on {versions.processor()}.")
    page.save(folder / "index.html")
