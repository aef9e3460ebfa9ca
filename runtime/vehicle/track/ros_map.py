"""Read a ROS occupancy map: a YAML file and the image that it names.

Pixels are interpreted as Nav2's map server does since Jazzy, except that the grey with which map
savers write unknown cells is never free. docs/tracks.md has a table of the three modes.
"""

import math
import warnings
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import yaml
from PIL import Image
from scipy import ndimage

from ...errors import InputError
from ...files.text import read_text
from . import pgm, unknown_cells
from .strips import EIGHT_NEIGHBOURS

MAX_YAML_MEGABYTES = 1
MAX_PIXELS = 64_000_000
MAX_NUMBER = 1e9  # the size that no number in the YAML file may reach
MODES = ("trinary", "scale", "raw")
DEFAULT_OCCUPIED_THRESHOLD = 0.65  # the occupancy, from 0 to 1, above which a cell is a wall
DEFAULT_FREE_THRESHOLD = 0.196  # the occupancy below which a cell is free
CHANNEL_MAX = 255  # the value of a full colour channel, and of an opaque pixel
UNKNOWN_GREY = 205  # what map savers write for an unknown cell
# That grey was written on purpose if it is this many times as common as the shades beside it.
MIN_GREY_PROMINENCE = 5


def format_point(point: np.ndarray) -> str:
    """Return a position as messages give it."""
    return f"x = {point[0]:.1f}, y = {point[1]:.1f} m"


@dataclass
class OccupancyMap:
    """An occupancy grid. Its columns run along its own x axis, and its rows along its y axis.

    Attributes:
        walls: Whether each cell is occupied or a faded wall, with the shape (rows, columns).
        resolution: The side of a cell, in metres.
        origin: The x and y, in metres, of the outer corner of the cell (0, 0), and the grid's yaw
            in radians.
        unknown: Whether each cell is neither free nor occupied, shaped like `walls`.
        kinds: Which cells were unknown and are not floor, once `with_faded_walls` has sorted them.
        notes: Sentences on where the map was not read as its file says.
    """

    walls: np.ndarray
    resolution: float
    origin: tuple[float, float, float]
    unknown: np.ndarray
    kinds: unknown_cells.UnknownCells | None = None
    notes: tuple[str, ...] = ()

    def with_faded_walls(self, faint: np.ndarray | None = None) -> "OccupancyMap":
        """Return the map with its unknown cells sorted, and those that continue a wall as walls.

        `faint` marks any other cells that may be part of a faded wall.
        """
        if self.kinds is not None:
            return self
        kinds = unknown_cells.classify(self.walls, self.unknown, self.resolution, faint)
        notes = self.notes
        if kinds.faded.any():
            notes += (
                f"Unknown cells that continue a wall were taken for walls: {kinds.faded.sum():,}, "
                f"the most at {self.place_of(kinds.faded)}.",
            )
        walls = self.walls | kinds.faded
        return replace(self, walls=walls, unknown=self.unknown & ~walls, kinds=kinds, notes=notes)

    def solid(self) -> "OccupancyMap":
        """Return the map with all that a car must keep out of as walls.

        That adds the unknown areas, and the strips that may be walls.
        """
        grid = self.with_faded_walls()
        assert grid.kinds is not None
        return replace(grid, walls=grid.walls | grid.kinds.areas | grid.kinds.doubtful)

    def to_world(self, cells: np.ndarray) -> np.ndarray:
        """Convert (..., 2) rows and columns, counted from the map's corner, to x and y in m."""
        x, y, yaw = self.origin
        offsets = (cells[..., 1] + 1j * cells[..., 0]) * self.resolution * np.exp(1j * yaw)
        return np.stack([x + offsets.real, y + offsets.imag], axis=-1)

    def place_of(self, mask: np.ndarray) -> str:
        """Return the middle of a mask's largest connected part, as messages give a position."""
        labels, _ = ndimage.label(mask, EIGHT_NEIGHBOURS)
        cells = np.argwhere(labels == np.bincount(labels[mask]).argmax())
        return format_point(self.to_world(cells[len(cells) // 2] + 0.5))

    def blocked(self, points: np.ndarray) -> np.ndarray:
        """Return whether each of the (..., 2) points is in a wall, or beyond the grid's edge."""
        x, y, yaw = self.origin
        rotation = np.array([[math.cos(yaw), -math.sin(yaw)], [math.sin(yaw), math.cos(yaw)]])
        cells = np.floor((points - (x, y)) @ (rotation / self.resolution))
        columns = cells[..., 0]
        rows = cells[..., 1]
        height, width = self.walls.shape
        inside = (columns >= 0) & (columns < width) & (rows >= 0) & (rows < height)
        # A point outside looks up the cell (0, 0), only so that its index is valid.
        in_wall = self.walls[(rows * inside).astype(int), (columns * inside).astype(int)]
        return ~inside | in_wall


class _Metadata(NamedTuple):
    """The checked entries of a map's YAML file."""

    image: str
    resolution: float  # m
    origin: tuple[float, float, float]
    occupied_threshold: float
    free_threshold: float
    negate: bool  # whether light pixels are the occupied ones
    mode: str  # one of MODES


class _Pixels(NamedTuple):
    """An image as two (height, width) arrays, with its top row first."""

    colour_sum: np.ndarray  # red + green + blue, each from 0 to CHANNEL_MAX
    opacity: np.ndarray | None  # from 0 to CHANNEL_MAX, if the image has one


def _numbers(path: Path, key: str, value: Any, count: int, positive: bool = False) -> list[float]:
    """Return the `count` numbers that an entry must have, or raise an error that names it."""
    items = value if isinstance(value, list) else [value]
    try:
        numbers = [float(item) for item in items]
    except (TypeError, ValueError):
        numbers = []
    lower_limit = 0 if positive else -MAX_NUMBER
    if len(numbers) == count and all(lower_limit < number < MAX_NUMBER for number in numbers):
        return numbers

    if count > 1:
        expected = "[x, y, yaw]"
    elif positive:
        expected = "a number above 0"
    else:
        expected = "a number"
    if value is None:
        actual = "missing"
    elif numbers:
        actual = repr(value)[:40]
    else:
        actual = "not one"
    raise InputError(f"{path}: {key} must be {expected}, and is {actual}")


def _read_metadata(path: Path) -> _Metadata:
    try:
        document = yaml.safe_load(read_text(path, MAX_YAML_MEGABYTES).replace("\t", " "))
    except (yaml.YAMLError, RecursionError) as error:
        mark = getattr(error, "problem_mark", None)
        line = mark.line + 1 if mark else 1
        raise InputError(f"{path}, line {line}: not valid YAML") from None
    if not isinstance(document, dict) or not isinstance(document.get("image"), str):
        raise InputError(f"{path} is not a ROS map: it names no image")

    def number(key: str, default: float | None = None, positive: bool = False) -> float:
        return _numbers(path, key, document.get(key, default), 1, positive)[0]

    resolution = number("resolution", positive=True)
    x, y, yaw = _numbers(path, "origin", document.get("origin"), 3)
    occupied_threshold = number("occupied_thresh", DEFAULT_OCCUPIED_THRESHOLD, positive=True)
    negate = bool(number("negate", 0))
    free_threshold = number("free_thresh", DEFAULT_FREE_THRESHOLD)
    mode = document.get("mode", "trinary")
    if not isinstance(mode, str) or mode.lower() not in MODES:
        raise InputError(f"{path}: mode must be one of {', '.join(MODES)}")
    return _Metadata(
        image=document["image"],
        resolution=resolution,
        origin=(x, y, yaw),
        occupied_threshold=occupied_threshold,
        free_threshold=free_threshold,
        negate=negate,
        mode=mode.lower(),
    )


def _decode(image: Image.Image) -> _Pixels:
    if image.mode.startswith("I"):  # 16-bit grey
        grey = (np.asarray(image) >> 8).astype(np.uint16)
        return _Pixels(3 * grey, None)
    if image.mode in ("RGBA", "LA", "PA") or "transparency" in image.info:
        rgba = np.asarray(image.convert("RGBA"))
        return _Pixels(rgba[..., :3].sum(2, dtype=np.uint16), rgba[..., 3])
    if image.mode == "L":  # 8-bit grey
        return _Pixels(3 * np.asarray(image, np.uint16), None)
    rgb = np.asarray(image.convert("RGB"))
    return _Pixels(rgb.sum(2, dtype=np.uint16), None)


def _find_image(yaml_path: Path, name: str) -> Path:
    # Maps are copied between machines with the saving machine's path still in them, so the image
    # is also looked for beside the YAML file.
    base_name = name.replace("\\", "/").split("/")[-1]
    for candidate in (yaml_path.parent / name, yaml_path.parent / base_name):
        if candidate.is_file():
            return candidate
    raise InputError(f"{yaml_path} names the image {name!r}, which is missing")


def _read_image(path: Path) -> _Pixels:
    try:
        grey = pgm.read(path, MAX_PIXELS)
        if grey is not None:
            return _Pixels(3 * grey.astype(np.uint16), None)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", Image.DecompressionBombWarning)
            with Image.open(path) as image:
                if image.width * image.height > MAX_PIXELS:
                    raise Image.DecompressionBombError
                return _decode(image)
    except (Image.DecompressionBombError, pgm.TooLarge):
        megapixels = MAX_PIXELS // 10**6
        raise InputError(f"{path} is larger than the limit of {megapixels} megapixels") from None
    except (OSError, ValueError, SyntaxError) as error:
        raise InputError(f"{path} is not a readable image: {error}") from None


class _Shades(NamedTuple):
    """What a pixel means, for each possible sum of its three colours. The rest are free."""

    wall: np.ndarray
    unknown: np.ndarray
    faint: np.ndarray  # between the thresholds, in a mode where that is not unknown


def _classify_shades(metadata: _Metadata) -> _Shades:
    grey = np.arange(3 * CHANNEL_MAX + 1) / 3
    if metadata.mode == "raw":  # a pixel's value is a percentage, whatever `negate` says
        occupancy = np.round(grey) / 100
        unknown = occupancy > 1
        wall = ~unknown & (occupancy >= min(metadata.occupied_threshold, 1))
    else:
        occupancy = (grey if metadata.negate else CHANNEL_MAX - grey) / CHANNEL_MAX
        wall = occupancy >= metadata.occupied_threshold
        unknown = np.zeros_like(wall)
    between = ~wall & ~unknown & (occupancy > metadata.free_threshold)
    if metadata.mode == "trinary":
        return _Shades(wall, between, np.zeros_like(wall))
    return _Shades(wall, unknown, between)


def _keep_grey_unknown(shades: _Shades, colour_sum: np.ndarray, metadata: _Metadata) -> list[str]:
    """Make the savers' grey unknown in `shades`, and return a note if the file calls it free.

    Humble's saver writes that grey together with a `free_thresh` under which it is free.
    """
    grey = CHANNEL_MAX - UNKNOWN_GREY if metadata.negate else UNKNOWN_GREY
    is_called_free = metadata.free_threshold >= 1 - UNKNOWN_GREY / CHANNEL_MAX
    if is_called_free or not shades.wall[3 * grey]:
        shades.wall[3 * grey] = False
        shades.unknown[3 * grey] = True
    if not is_called_free:
        return []
    darker, count, lighter = (np.sum(colour_sum == 3 * (grey + step)) for step in (-1, 0, 1))
    if count <= MIN_GREY_PROMINENCE * (darker + lighter):  # none, or only in blurred edges
        return []
    return [
        f"Grey {grey} was read as unknown, as map savers mean it, although free_thresh: "
        f"{metadata.free_threshold:g} makes it free. With {DEFAULT_FREE_THRESHOLD} the two agree."
    ]


def read(path: Path) -> OccupancyMap:
    """Read the map whose YAML file is `path`, or raise an `InputError` that says what is wrong."""
    metadata = _read_metadata(path)
    colour_sum, opacity = _read_image(_find_image(path, metadata.image))
    shades = _classify_shades(metadata)
    notes = [] if metadata.mode == "raw" else _keep_grey_unknown(shades, colour_sum, metadata)

    # An image's first row is its top, and the grid's first row is at the origin.
    walls, unknown, faint = (meaning[colour_sum[::-1]] for meaning in shades)
    if metadata.mode != "raw" and opacity is not None:
        # A fully transparent pixel has no colour to speak of, and is often stored as black.
        translucent = walls & (opacity[::-1] > 0) & (opacity[::-1] < CHANNEL_MAX)
        if translucent.any():
            notes.append(
                "Cells with a wall's shade were read as unknown, since they are partly "
                f"transparent: {translucent.sum():,}. If they are walls, save the image opaque."
            )
        unknown |= opacity[::-1] < CHANNEL_MAX
        walls &= ~unknown
    grid = OccupancyMap(walls, metadata.resolution, metadata.origin, unknown, notes=tuple(notes))
    return grid.with_faded_walls(faint)
