"""Write a raceline, its picture, and a map without specks."""

import io
import os
from pathlib import Path

import numpy as np
import yaml
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from matplotlib.transforms import Affine2D
from PIL import Image

from runtime.vehicle.track.ros_map import Map

from . import curve
from .raceline import Raceline

HEADER = "s_m; x_m; y_m; psi_rad; kappa_radpm; vx_mps; ax_mps2"
PIXELS = 1500  # the most of the map that is drawn along a side


def write(path: Path, content: bytes) -> None:
    """Whole or not at all."""
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_name(f".{path.name}.{os.getpid()}")
    try:
        partial.write_bytes(content)
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


def table(line: Raceline, title: str) -> bytes:
    """As f1tenth_racetracks has it: three lines of comment, and the first point again last."""
    points = line.points
    steps = curve.steps(line.points)
    gain = (np.roll(line.speed, -1) ** 2 - line.speed**2) / (2 * steps)
    heading = curve.heading(points) % (2 * np.pi)
    rows = np.column_stack([points, heading, curve.curvature(points), line.speed, gain])
    rows = np.column_stack([np.append(0, np.cumsum(steps)), np.vstack([rows, rows[0]])])
    text = io.BytesIO()
    header = f"{title}\nHeadings are anticlockwise from the x axis\n{HEADER}"
    np.savetxt(text, rows, "%.7f", ";", header=header)
    return text.getvalue()


def _shades(grid: Map) -> np.ndarray:
    shades = np.full(grid.walls.shape, 254, np.uint8)
    shades[grid.unknown] = 205
    shades[grid.walls] = 0
    return shades


def map_image(grid: Map) -> bytes:
    image = io.BytesIO()
    Image.fromarray(_shades(grid)[::-1]).save(image, "png")
    return image.getvalue()


def map_yaml(grid: Map, image: str) -> bytes:
    entries = {"image": image, "resolution": grid.resolution, "origin": list(grid.origin)}
    thresholds = {"negate": 0, "occupied_thresh": 0.65, "free_thresh": 0.196}
    return yaml.safe_dump({**entries, **thresholds}).encode()


def picture(grid: Map, line: Raceline, title: str) -> bytes:
    points = np.vstack([line.points, line.points[0]])
    low = points.min(0) - 2
    high = points.max(0) + 2
    shape = np.clip((high - low)[1] / (high - low)[0], 0.35, 1.1)
    figure = Figure((11, 9 * shape + 1), layout="constrained")
    axes = figure.add_subplot()
    image = Image.fromarray(_shades(grid))
    image.thumbnail((PIXELS, PIXELS))
    (x, y, yaw) = grid.origin
    (height, width) = np.multiply(grid.walls.shape, grid.resolution)
    frame = Affine2D().rotate(yaw).translate(x, y) + axes.transData
    extent = 0, width, 0, height
    axes.imshow(image, "gray", vmin=-150, vmax=254, origin="lower", extent=extent, transform=frame)
    segments = list(np.stack([points[:-1], points[1:]], axis=1))
    drawn = LineCollection(segments, array=line.speed, cmap="plasma", lw=2.5, capstyle="round")
    figure.colorbar(axes.add_collection(drawn), ax=axes, label="speed (m/s)", shrink=0.8)
    ahead = (points[1] - points[0]) / np.hypot(*(points[1] - points[0]))
    axes.quiver(*points[0], *ahead, color="tab:green", scale=20, width=0.006, zorder=3)
    axes.plot(*points[0], "o", color="tab:green", label="start")
    if len(line.specks):
        axes.plot(*line.specks.T, "x", color="tab:red", label="ignored specks")
    axes.set(xlim=(low[0], high[0]), ylim=(low[1], high[1]), xlabel="x (m)", ylabel="y (m)")
    axes.set_title(title)
    axes.legend(loc="best", fontsize="small")
    content = io.BytesIO()
    figure.savefig(content, format="png", dpi=120)
    return content.getvalue()
