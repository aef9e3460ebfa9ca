"""A ROS occupancy map: a YAML file and the image that it names."""

import math
import warnings
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import yaml
from PIL import Image

from ...errors import InputError
from ...files.text import read_text

MAX_PIXELS = 64_000_000
MODES = ("trinary", "scale", "raw")


@dataclass
class Map:
    walls: np.ndarray  # bool (rows, columns), row 0 at the origin
    resolution: float  # m
    origin: tuple[float, float, float]  # x, y and yaw of the first pixel's corner
    unknown: np.ndarray  # bool, like `walls`: cells that are neither free nor occupied

    def blocked(self, points: np.ndarray) -> np.ndarray:
        """Of (..., 2) points. Beyond the image nothing is known, so that counts as a wall."""
        x, y, yaw = self.origin
        turn = np.array([[math.cos(yaw), -math.sin(yaw)], [math.sin(yaw), math.cos(yaw)]])
        pixels = np.floor((points - (x, y)) @ (turn / self.resolution))
        columns = pixels[..., 0]
        rows = pixels[..., 1]
        height, width = self.walls.shape
        inside = (columns >= 0) & (columns < width) & (rows >= 0) & (rows < height)
        return ~inside | self.walls[(rows * inside).astype(int), (columns * inside).astype(int)]


def _numbers(path: Path, key: str, value: Any, count: int, positive: bool = False) -> list[float]:
    try:
        found = [float(item) for item in (value if isinstance(value, list) else [value])]
    except (TypeError, ValueError):
        found = []
    if len(found) != count or not all(-1e9 * (not positive) < item < 1e9 for item in found):
        wanted = "[x, y, yaw]" if count > 1 else f"a number{' above 0' * positive}"
        shown = "missing" if value is None else repr(value)[:40] if found else "not one"
        raise InputError(f"{path}: {key} must be {wanted}, and is {shown}")
    return found


def _channels(image: Image.Image) -> tuple[np.ndarray, np.ndarray | None]:
    """The sum of red, green and blue, and the opacity if the image has one. Each is 0 to 255."""
    if image.mode.startswith("I"):  # 16 bits
        return 3 * (np.asarray(image) >> 8).astype(np.uint16), None
    if image.mode in ("RGBA", "LA", "PA") or "transparency" in image.info:
        pixels = np.asarray(image.convert("RGBA"))
        return pixels[..., :3].sum(2, dtype=np.uint16), pixels[..., 3]
    if image.mode == "L":
        return 3 * np.asarray(image, np.uint16), None
    return np.asarray(image.convert("RGB")).sum(2, dtype=np.uint16), None


def _pixels(path: Path, name: str) -> tuple[np.ndarray, np.ndarray | None]:
    # Maps are copied between machines with the saving machine's path still in them.
    places = (path.parent / name, path.parent / name.replace("\\", "/").split("/")[-1])
    found = next((place for place in places if place.is_file()), None)
    if found is None:
        raise InputError(f"{path} names the image {name!r}, which is missing")
    too_large = InputError(f"{found} is larger than the limit of {MAX_PIXELS // 10**6} megapixels")
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", Image.DecompressionBombWarning)
            with Image.open(found) as image:
                if image.width * image.height > MAX_PIXELS:
                    raise Image.DecompressionBombError
                return _channels(image)
    except Image.DecompressionBombError:
        raise too_large from None
    except (OSError, ValueError, SyntaxError) as error:
        raise InputError(f"{found} is not a readable image: {error}") from None


def read(path: Path) -> Map:
    try:
        document = yaml.safe_load(read_text(path, 1).replace("\t", " "))
    except (yaml.YAMLError, RecursionError) as error:
        mark = getattr(error, "problem_mark", None)
        raise InputError(f"{path}, line {mark.line + 1 if mark else 1}: not valid YAML") from None
    if not isinstance(document, dict) or not isinstance(document.get("image"), str):
        raise InputError(f"{path} is not a ROS map: it names no image")
    (resolution,) = _numbers(path, "resolution", document.get("resolution"), 1, positive=True)
    x, y, yaw = _numbers(path, "origin", document.get("origin"), 3)
    (threshold,) = _numbers(path, "occupied_thresh", document.get("occupied_thresh", 0.65), 1, True)
    (negate,) = _numbers(path, "negate", document.get("negate", 0), 1)
    (free,) = _numbers(path, "free_thresh", document.get("free_thresh", 0.196), 1)
    mode = document.get("mode", "trinary")
    if not isinstance(mode, str) or (mode := mode.lower()) not in MODES:
        raise InputError(f"{path}: mode must be one of {', '.join(MODES)}")

    total, opacity = _pixels(path, document["image"])
    full = 3 * 255
    if mode == "trinary" and opacity is not None:  # Nav2 averages it in with the colours
        total = total + opacity
        full = 4 * 255
    shade = np.arange(full + 1) / full
    if mode == "raw":  # a pixel is a percentage, whatever `negate` says
        percent = np.round(255 * shade)
        unknown = percent > 100
        walls = ~unknown & ((percent > 100 * threshold) | (percent == 100))
    else:
        occupancy = shade if negate else 1 - shade
        walls = occupancy > threshold
        unknown = ~walls & (occupancy >= free) & (mode == "trinary")
    walls = walls[total]
    unknown = unknown[total]
    if mode == "scale" and opacity is not None:
        unknown = opacity < 255
        walls &= ~unknown
    return Map(walls[::-1], resolution, (x, y, yaw), unknown[::-1])
