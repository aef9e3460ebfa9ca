"""The files that `python -m sim.raceline` writes: the line, its picture, and a map without specks.

Each file's content is made as bytes first, so that nothing is written unless all of it can be made.
"""

import io
import os
from pathlib import Path

import numpy as np
import yaml
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from matplotlib.transforms import Affine2D
from PIL import Image

from runtime.vehicle.track.ros_map import OccupancyMap

from . import curve
from .raceline import Raceline

CSV_COLUMNS = "s_m; x_m; y_m; psi_rad; kappa_radpm; vx_mps; ax_mps2"

# The shades and thresholds with which ROS saves a map.
FREE_SHADE = 254
UNKNOWN_SHADE = 205
WALL_SHADE = 0
MAP_THRESHOLDS = {"negate": 0, "occupied_thresh": 0.65, "free_thresh": 0.196}

PICTURE_MARGIN = 2  # m of the map that is shown around the line
PICTURE_WIDTH = 11  # inches
PLOT_WIDTH = 9  # inches of that for the map, beside the colour bar
LABEL_HEIGHT = 1  # inches for the title and the axis
ASPECT_RANGE = (0.35, 1.1)  # the least and the greatest height of the plot over its width
PICTURE_DPI = 120
# A map with more pixels than this along a side is scaled down before it is drawn.
MAX_MAP_PIXELS = 1500
BLACK_SHADE = -150  # the shade that would be drawn black, so that walls come out grey


def write_atomically(path: Path, content: bytes) -> None:
    """Write a file whole or not at all, and make its folder if need be."""
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_name(f".{path.name}.{os.getpid()}")
    try:
        partial.write_bytes(content)
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


def raceline_csv(line: Raceline, title: str) -> bytes:
    """Return the line in the layout of f1tenth_racetracks.

    That is three lines of comment, then CSV_COLUMNS for each point. The first point is repeated.
    """
    points = line.points
    step_lengths = curve.step_lengths(points)
    acceleration = (np.roll(line.speed, -1) ** 2 - line.speed**2) / (2 * step_lengths)
    heading = curve.heading(points) % (2 * np.pi)
    rows = np.column_stack([points, heading, curve.curvature(points), line.speed, acceleration])
    closed_rows = np.vstack([rows, rows[0]])
    distances = np.append(0, np.cumsum(step_lengths))
    content = io.BytesIO()
    header = f"{title}\nHeadings are anticlockwise from the x axis\n{CSV_COLUMNS}"
    np.savetxt(content, np.column_stack([distances, closed_rows]), "%.7f", ";", header=header)
    return content.getvalue()


def _shades(grid: OccupancyMap) -> np.ndarray:
    """Return the map as grey levels, with row 0 at the bottom."""
    shades = np.full(grid.walls.shape, FREE_SHADE, np.uint8)
    shades[grid.unknown] = UNKNOWN_SHADE
    shades[grid.walls] = WALL_SHADE
    return shades


def map_image(grid: OccupancyMap) -> bytes:
    """Return a ROS map's image, as a PNG."""
    content = io.BytesIO()
    Image.fromarray(_shades(grid)[::-1]).save(content, "png")
    return content.getvalue()


def map_yaml(grid: OccupancyMap, image_name: str) -> bytes:
    """Return a ROS map's YAML file, which names the image beside it."""
    entries = {"image": image_name, "resolution": grid.resolution, "origin": list(grid.origin)}
    return yaml.safe_dump({**entries, **MAP_THRESHOLDS}).encode()


def picture(grid: OccupancyMap, line: Raceline, title: str) -> bytes:
    """Return a PNG of the line on its map, coloured by speed."""
    points = np.vstack([line.points, line.points[0]])
    left, bottom = points.min(0) - PICTURE_MARGIN
    right, top = points.max(0) + PICTURE_MARGIN
    aspect = np.clip((top - bottom) / (right - left), *ASPECT_RANGE)
    figure = Figure((PICTURE_WIDTH, PLOT_WIDTH * aspect + LABEL_HEIGHT), layout="constrained")
    axes = figure.add_subplot()
    _draw_map(axes, grid)

    segments = list(np.stack([points[:-1], points[1:]], axis=1))
    coloured = LineCollection(segments, array=line.speed, cmap="plasma", lw=2.5, capstyle="round")
    axes.add_collection(coloured)
    figure.colorbar(coloured, ax=axes, label="speed (m/s)", shrink=0.8)

    first_step = points[1] - points[0]
    direction = first_step / np.hypot(*first_step)
    axes.quiver(*points[0], *direction, color="tab:green", scale=20, width=0.006, zorder=3)
    axes.plot(*points[0], "o", color="tab:green", label="start")
    if grid.kinds is not None:
        for mask, colour, label in (
            (grid.kinds.faded, "tab:cyan", "unknown, taken for a wall"),
            (grid.kinds.doubtful, "tab:olive", "unknown, may be a wall"),
        ):
            if mask.any():
                cells = grid.to_world(np.argwhere(mask) + 0.5)
                axes.plot(*cells.T, "s", color=colour, markersize=1.5, label=label, zorder=1)
    if len(line.specks):
        axes.plot(*line.specks.T, "x", color="tab:red", label="ignored specks")

    axes.set(xlim=(left, right), ylim=(bottom, top), xlabel="x (m)", ylabel="y (m)")
    axes.set_title(title)
    axes.legend(loc="best", fontsize="small")
    content = io.BytesIO()
    figure.savefig(content, format="png", dpi=PICTURE_DPI)
    return content.getvalue()


def _draw_map(axes: Axes, grid: OccupancyMap) -> None:
    image = Image.fromarray(_shades(grid))
    image.thumbnail((MAX_MAP_PIXELS, MAX_MAP_PIXELS))
    x, y, yaw = grid.origin
    height, width = np.multiply(grid.walls.shape, grid.resolution)
    axes.imshow(
        image,
        "gray",
        vmin=BLACK_SHADE,
        vmax=FREE_SHADE,
        origin="lower",
        extent=(0, width, 0, height),
        transform=Affine2D().rotate(yaw).translate(x, y) + axes.transData,
    )
