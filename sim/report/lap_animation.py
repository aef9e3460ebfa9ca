"""Make a GIF of a simulated drive, from a camera that follows the car from above.

The camera turns with the car, which therefore drives to the right of the picture. Points in the
plane are written as complex numbers here, since a product then rotates and scales them.
"""

import math
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from PIL import Image, ImageDraw

from runtime import InputError
from runtime.vehicle import Car, Track

from ..vehicle.lap import Conditions, Lap
from ..vehicle.plant import STEP
from ..vehicle.scene import Body, Scene
from .track_edges import Edge, edges

WIDTH = 720  # pixels
HEIGHT = 320  # pixels
PIXELS_PER_METRE = 52
SUPERSAMPLING = 2  # a frame is drawn this many times larger and then shrunk, to smooth its edges
FRAME_TIME = 0.04  # s for which a frame is shown
MAX_FRAMES = 750  # a longer drive is played faster
CAMERA_LEAD = 2.0  # m from the car forward to the centre of the picture
CAMERA_SMOOTHING = 0.4  # s: the heading is averaged from this long ago to twice this far ahead
TRAIL_STEPS = 200  # plant steps of the car's past path that are drawn
# For smoothed edges, the palette blends each colour with these shares of the background.
BLEND_SHARES = (0.3, 0.65)
COLOURS = {
    "ground": "#dde3dc",
    "road": "#ffffff",
    "wall": "#4a4f55",
    "line": "#c3c8cf",
    "text": "#202428",
    "our car": "#1565c0",
    "opponent": "#8e24aa",
    "box": "#ef8a17",
    "obstacle as seen": "#e02424",
    "chosen path": "#16a34a",
}


def parse_time_span(times: Sequence[float]) -> tuple[float, float]:
    """Return the start and end, in s, that --animate asks for. No times mean the whole drive."""
    if not times:
        return 0.0, math.inf
    if len(times) != 2 or times[0] >= times[1]:
        raise InputError("--animate takes no times, or a start and a later end, in seconds")
    return times[0], times[1]


class _Frame:
    """One picture, on which things are drawn in the world's coordinates, in m."""

    def __init__(self, centre: complex, heading: complex) -> None:
        size = (WIDTH * SUPERSAMPLING, HEIGHT * SUPERSAMPLING)
        self._image = Image.new("RGB", size, COLOURS["ground"])
        self._draw = ImageDraw.Draw(self._image)
        self._centre = centre
        self._rotate_and_scale = PIXELS_PER_METRE * SUPERSAMPLING * abs(heading) / heading

    def _to_pixels(self, points: np.ndarray) -> list[float]:
        """Convert (count, 2) points to the flat list x0, y0, x1, y1, ... that Pillow takes."""
        from_centre = points @ np.array([1, 1j]) - self._centre
        # The conjugate, because an image's y axis points down.
        in_view = (from_centre * self._rotate_and_scale).conj()
        middle = complex(WIDTH, HEIGHT) * SUPERSAMPLING / 2
        return (in_view + middle).view(float).tolist()

    def draw_line(self, points: np.ndarray, colour: str, width: int) -> None:
        self._draw.line(self._to_pixels(points), COLOURS[colour], width * SUPERSAMPLING)

    def draw_polygon(self, corners: np.ndarray, colour: str) -> None:
        self._draw.polygon(self._to_pixels(corners), COLOURS[colour])

    def draw_circle(self, x: float, y: float, radius: float, colour: str) -> None:
        column, row = self._to_pixels(np.array([[x, y]]))
        reach = radius * PIXELS_PER_METRE * SUPERSAMPLING
        bounds = (column - reach, row - reach, column + reach, row + reach)
        self._draw.ellipse(bounds, outline=COLOURS[colour], width=3)

    def finish(self, caption: str, legend: Sequence[str]) -> Image.Image:
        """Shrink the picture to its final size, and add a bar with the caption and the legend."""
        image = self._image.reduce(SUPERSAMPLING)
        draw = ImageDraw.Draw(image)
        bar_top = HEIGHT - 22
        text_top = bar_top + 5
        swatch_top = bar_top + 7
        swatch_size = 8
        draw.rectangle((0, bar_top, WIDTH, HEIGHT), COLOURS["road"])
        draw.text((8, text_top), caption, COLOURS["text"])
        left = 130.0  # clear of the caption
        for name in legend:
            swatch = (left, swatch_top, left + swatch_size, swatch_top + swatch_size)
            draw.rectangle(swatch, COLOURS[name])
            draw.text((left + 13, text_top), name, COLOURS["text"])
            left += 32 + draw.textlength(name)
        return image


def _palette() -> Image.Image:
    """Return the GIF's palette: each colour, and its blends with the ground and with the road."""
    rgb = {name: list(bytes.fromhex(code[1:])) for name, code in COLOURS.items()}
    colours = np.array(list(rgb.values()))
    entries = [colours]
    for background in ("ground", "road"):
        for share in BLEND_SHARES:
            entries.append(colours + (rgb[background] - colours) * share)
    image = Image.new("P", (1, 1))
    image.putpalette(np.vstack(entries).astype(np.uint8).tobytes())
    return image


def _legend(scene: Scene) -> list[str]:
    """Return the names of the colours to explain. An empty track needs no legend."""
    obstacles = []
    if scene.opponent:
        obstacles.append("opponent")
    if scene.boxes:
        obstacles.append("box")
    if not obstacles:
        return []
    return ["our car", *obstacles, "obstacle as seen", "chosen path"]


def _wall(edge: Edge) -> np.ndarray:
    """Return the edge's points, with each invalid one replaced by the last valid one before it."""
    last_valid = np.maximum.accumulate(np.arange(len(edge.valid)) * edge.valid)
    return edge.points[last_valid]


class _Renderer:
    """Draws the frames of one drive."""

    def __init__(self, track: Track, car: Car, lap: Lap, conditions: Conditions) -> None:
        self._line = track.line.points
        self._walls = [_wall(edge) for edge in edges(track)]
        self._car = car
        self._lap = lap
        self._scene = conditions.scene
        self._period = conditions.period
        self._legend = _legend(conditions.scene)
        yaws = lap.states[:, 2]
        self._headings = np.exp(1j * yaws)

    def render(self, step: int) -> Image.Image:
        """Return the frame at this step of the plant."""
        states = self._lap.states
        x, y, yaw, speed = states[step, :4].tolist()
        now = step * STEP
        heading = self._camera_heading(step)
        frame = _Frame(complex(x, y) + CAMERA_LEAD * heading, heading)
        self._draw_track(frame, x, y)
        trail = states[max(step - TRAIL_STEPS, 0) : step + 2, :2]
        frame.draw_line(trail, "our car", width=1)
        self._draw_scene(frame, now)
        frame.draw_polygon(Body(x, y, yaw, self._car.length, self._car.width).corners, "our car")
        return frame.finish(f"{now:.1f} s   {speed:.1f} m/s", self._legend)

    def _camera_heading(self, step: int) -> complex:
        reach = round(CAMERA_SMOOTHING / STEP)
        return complex(self._headings[max(step - reach, 0) : step + 2 * reach].mean())

    def _draw_track(self, frame: _Frame, x: float, y: float) -> None:
        """Draw each unbroken stretch of the track that is within a picture's width of the car."""
        distances = np.hypot(*(self._line - (x, y)).T)
        near = np.flatnonzero(distances < WIDTH / PIXELS_PER_METRE)
        breaks = np.flatnonzero(np.diff(near) > 1) + 1
        for stretch in np.split(near, breaks):
            if len(stretch) < 2:
                continue
            if self._walls:
                left, right = (wall[stretch] for wall in self._walls)
                frame.draw_polygon(np.vstack([left, right[::-1]]), "road")
                frame.draw_line(left, "wall", width=2)
                frame.draw_line(right, "wall", width=2)
            frame.draw_line(self._line[stretch], "line", width=1)

    def _draw_scene(self, frame: _Frame, now: float) -> None:
        """Draw the true obstacles, with what the driver saw and chose at its latest tick."""
        tick = int(now / self._period + 1e-6)  # rounding must not give the tick before
        sight = self._lap.obstacle_views[min(tick, len(self._lap.obstacle_views) - 1)]
        if sight.path is not None:
            frame.draw_line(sight.path, "chosen path", width=2)
        for box in self._scene.boxes:
            frame.draw_polygon(box.corners, "box")
        if self._scene.opponent:
            frame.draw_polygon(self._scene.opponent.at(now).corners, "opponent")
        for x, y, radius, *_ in sight.discs:
            if math.isfinite(x):
                frame.draw_circle(x, y, radius, "obstacle as seen")


def save(
    path: Path, track: Track, car: Car, lap: Lap, conditions: Conditions, times: tuple[float, float]
) -> None:
    """Write the GIF of the drive between two `times`, in s, from `parse_time_span`."""
    start, end = times
    first = round(start / STEP)
    last = round(min(end / STEP, len(lap.states) - 1))
    if first > last:
        raise InputError(f"--animate starts at {start:g} s, after the drive's {last * STEP:.1f} s")
    real_time_stride = round(FRAME_TIME / STEP)
    stride = max(real_time_stride, math.ceil((last - first + 1) / MAX_FRAMES))
    renderer = _Renderer(track, car, lap, conditions)
    palette = _palette()
    frames = [
        renderer.render(step).quantize(palette=palette, dither=Image.Dither.NONE)
        for step in range(first, last + 1, stride)
    ]
    duration_ms = 1000 * FRAME_TIME
    frames[0].save(path, save_all=True, append_images=frames[1:], duration=duration_ms, loop=0)
