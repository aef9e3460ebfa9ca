"""Draw a lap."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from scipy.spatial import cKDTree

from runtime.diagnostics import versions
from runtime.vehicle import Track

from ..vehicle import scene_options
from ..vehicle.lap import Lap, cross_track
from ..vehicle.plant import STEP
from ..vehicle.scene import Scene
from .page import Page, small_figure


def _plan(figure: Any, track: Track, lap: Lap, scene: Scene) -> None:
    plan = figure.add_subplot()
    line = track.line
    states = lap.states
    if "left" in line.extras:
        tree = cKDTree(line.points)
        for side, sign in (("left", 1), ("right", -1)):
            room = line.extras[side]
            border = line.points + sign * room[:, None] * line.normals
            # Inside a tight corner the widths cross over, and such points are no border.
            border = border[tree.query(border)[0] > 0.9 * room]
            plan.plot(*border.T, ".", color="0.55", markersize=1)
    segments = np.stack([states[:-1, :2], states[1:, :2]], axis=1)
    driven = LineCollection(list(segments), array=states[1:, 3], linewidth=3, capstyle="round")
    figure.colorbar(plan.add_collection(driven), ax=plan, label="speed (m/s)", shrink=0.8)
    plan.plot(*track.points.T, color="black", linewidth=0.5, label="the file's line")
    plan.plot(*states[0, :2], "o", color="tab:red", label="start")
    for number, box in enumerate(scene.boxes):
        label = None if number else "box"
        plan.fill(*box.corners.T, color="tab:orange", ec="saddlebrown", zorder=3, label=label)
    if scene.opponent and len(places := scene_options.overtakes(scene.opponent, track, states)):
        plan.plot(*places.T, "*", color="magenta", mec="black", markersize=11, label="overtake")
    if lap.outcome == "collision":
        plan.plot(*states[-1, :2], "X", color="red", mec="black", markersize=12, label="collision")
    plan.set(xlabel="x (m)", ylabel="y (m)")
    plan.set_aspect("equal", "datalim")
    plan.legend(loc="best", fontsize="small")


def _series(figure: Any, track: Track, states: np.ndarray) -> None:
    series = {
        "cross-track\nerror (cm)": 100 * cross_track(track, states[:, :2]),
        "speed (m/s)": states[:, 3],
        "steering (rad)": states[:, 5],
    }
    for axes, (label, values) in zip(figure.subplots(3, sharex=True), series.items(), strict=True):
        axes.plot(np.arange(len(states)) * STEP, values, linewidth=1)
        axes.set_ylabel(label)
        axes.grid(alpha=0.3)
    axes.set_xlabel("time (s)")


def save(
    folder: Path, track: Track, lap: Lap, figures: Mapping[str, str], scene: Scene | None = None
) -> None:
    """lap.png, and index.html with the lap's `figures` too."""
    folder.mkdir(parents=True, exist_ok=True)
    whole = Figure(figsize=(11, 5.6), layout="constrained")
    parts = [small_figure(), small_figure()]
    for left, right in (whole.subfigures(1, 2, squeeze=False, width_ratios=[1.35, 1])[0], parts):
        _plan(left, track, lap, scene or Scene())
        _series(right, track, lap.states)
    whole.suptitle(f"{track.path.name}: {figures['Lap']}", parse_math=False)
    whole.savefig(folder / "lap.png", dpi=110)
    page = Page(f"A lap of {track.path.name}")
    page.table(["Figure", "Measured"], figures.items())
    page.figures(dict(zip(["The path driven.", "The lap over time."], parts, strict=True)))
    page.text(f"How the track was read. {track.description}.")
    page.text(f"Simulated from a standing start. Times are from Python on {versions.processor()}.")
    page.save(folder / "index.html")
