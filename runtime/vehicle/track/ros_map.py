"""Read a ROS occupancy map: a YAML file and the image that it names.

Pixels are interpreted as Nav2's map server does. docs/tracks.md has a table of its three modes.
"""

import math
import warnings
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import yaml
from PIL import Image

from ...errors import InputError
from ...files.text import read_text
from . import pgm

MAX_YAML_MEGABYTES = 1
MAX_PIXELS = 64_000_000
MAX_NUMBER = 1e9  # the size that no number in the YAML file may reach
MODES = ("trinary", "scale", "raw")
DEFAULT_OCCUPIED_THRESHOLD = 0.65  # the occupancy, from 0 to 1, above which a cell is a wall
DEFAULT_FREE_THRESHOLD = 0.196  # the occupancy below which a cell is free
CHANNEL_MAX = 255  # the value of a full colour channel, and of an opaque pixel


@dataclass
class OccupancyMap:
    """An occupancy grid. Its columns run along its own x axis, and its rows along its y axis.

    Attributes:
        walls: Whether each cell is occupied, with the shape (rows, columns).
        resolution: The side of a cell, in metres.
        origin: The x and y, in metres, of the outer corner of the cell (0, 0), and the grid's yaw
            in radians.
        unknown: Whether each cell is neither free nor occupied, shaped like `walls`.
    """

    walls: np.ndarray
    resolution: float
    origin: tuple[float, float, float]
    unknown: np.ndarray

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


def _classify_shades(shades: np.ndarray, metadata: _Metadata) -> tuple[np.ndarray, np.ndarray]:
    """Return whether each shade, from 0 for black to 1 for white, is a wall and is unknown."""
    if metadata.mode == "raw":  # a pixel's value is a percentage, whatever `negate` says
        percent = np.round(CHANNEL_MAX * shades)
        is_unknown = percent > 100
        is_occupied = (percent > 100 * metadata.occupied_threshold) | (percent == 100)
        return is_occupied & ~is_unknown, is_unknown
    occupancy = shades if metadata.negate else 1 - shades
    is_wall = occupancy > metadata.occupied_threshold
    if metadata.mode == "scale":
        return is_wall, np.zeros_like(is_wall)
    return is_wall, ~is_wall & (occupancy >= metadata.free_threshold)


def read(path: Path) -> OccupancyMap:
    """Read the map whose YAML file is `path`, or raise an `InputError` that says what is wrong."""
    metadata = _read_metadata(path)
    channel_sum, opacity = _read_image(_find_image(path, metadata.image))
    max_sum = 3 * CHANNEL_MAX
    if metadata.mode == "trinary" and opacity is not None:  # Nav2 averages it with the colours
        channel_sum = channel_sum + opacity
        max_sum = 4 * CHANNEL_MAX

    # Each possible sum is classified once, and the pixels look theirs up.
    is_wall, is_unknown = _classify_shades(np.arange(max_sum + 1) / max_sum, metadata)
    walls = is_wall[channel_sum]
    unknown = is_unknown[channel_sum]
    if metadata.mode == "scale" and opacity is not None:
        unknown = opacity < CHANNEL_MAX
        walls &= ~unknown
    # An image's first row is its top, and the grid's first row is at the origin.
    return OccupancyMap(walls[::-1], metadata.resolution, metadata.origin, unknown[::-1])
