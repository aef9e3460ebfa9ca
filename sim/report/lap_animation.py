"""A GIF of a drive, from a camera above the car."""

import math
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from PIL import Image, ImageDraw
from scipy.spatial import cKDTree

from runtime import InputError
from runtime.vehicle import Car, Track

from ..vehicle.lap import Conditions, Lap
from ..vehicle.plant import STEP
from ..vehicle.scene import Body

SIZE, SCALE, FINE = (720, 320), 52, 2  # pixels, pixels in a m, and how much finer it is drawn
FRAME, MOST_FRAMES = 0.04, 750  # s; a longer drive is played faster
LEAD, SMOOTHING = 2.0, 0.4  # m that the camera looks ahead, and s over which it turns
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
KEY = list(COLOURS)[5:]


def span(times: Sequence[float]) -> tuple[float, float]:
    if not times:
        return 0.0, math.inf
    if len(times) != 2 or times[0] >= times[1]:
        raise InputError("--animate takes no times, or a start and a later end, in seconds")
    return times[0], times[1]


class _Frame:
    def __init__(self, centre: complex, heading: complex) -> None:
        self.image = Image.new("RGB", (SIZE[0] * FINE, SIZE[1] * FINE), COLOURS["ground"])
        self.draw = ImageDraw.Draw(self.image)
        self._centre = centre
        self._turn = SCALE * FINE * abs(heading) / heading

    def pixels(self, points: np.ndarray) -> list[float]:
        local = ((points @ np.array([1, 1j]) - self._centre) * self._turn).conj()
        return (local + complex(*SIZE) * FINE / 2).view(float).tolist()

    def line(self, points: np.ndarray, colour: str, width: int) -> None:
        self.draw.line(self.pixels(points), COLOURS[colour], width * FINE)

    def body(self, body: Body, colour: str) -> None:
        self.draw.polygon(self.pixels(body.corners), COLOURS[colour])

    def finished(self, caption: str, key: Sequence[str]) -> Image.Image:
        image = self.image.reduce(FINE)
        draw = ImageDraw.Draw(image)
        x = 130.0
        draw.rectangle((0, SIZE[1] - 22, *SIZE), COLOURS["road"])
        draw.text((8, SIZE[1] - 17), caption, COLOURS["text"])
        for name in key:
            draw.rectangle((x, SIZE[1] - 15, x + 8, SIZE[1] - 7), COLOURS[name])
            draw.text((x + 13, SIZE[1] - 17), name, COLOURS["text"])
            x += 32 + draw.textlength(name)
        return image


def _palette() -> Image.Image:
    """Each colour, and its blends with the road and the ground for smooth edges."""
    colours = np.array([list(bytes.fromhex(one[1:])) for one in COLOURS.values()])
    blends = [colours + (under - colours) * share for under in colours[:2] for share in (0.3, 0.65)]
    image = Image.new("P", (1, 1))
    image.putpalette(np.vstack([colours, *blends]).astype(np.uint8).tobytes())
    return image


def _borders(track: Track) -> list[np.ndarray]:
    """Left and right. Where the widths cross over in a corner, the last good point is held."""
    line = track.line
    found = []
    for side, sign in (("left", 1), ("right", -1)) if "left" in line.extras else ():
        border = line.points + sign * line.extras[side][:, None] * line.normals
        good = cKDTree(line.points).query(border)[0] > 0.9 * line.extras[side]
        found.append(border[np.maximum.accumulate(np.arange(len(good)) * good)])
    return found


def save(
    path: Path, track: Track, car: Car, lap: Lap, conditions: Conditions, times: tuple[float, float]
) -> None:
    states = lap.states
    scene = conditions.scene
    borders = _borders(track)
    palette = _palette()
    first = round(times[0] / STEP)
    last = round(min(times[1] / STEP, len(states) - 1))
    if first > last:
        raise InputError(
            f"--animate starts at {times[0]:g} s, after the drive's {last * STEP:.1f} s"
        )
    stride = max(round(FRAME / STEP), math.ceil((last - first + 1) / MOST_FRAMES))
    headings = np.exp(1j * states[:, 2])
    reach = round(SMOOTHING / STEP)
    frames = []
    absent = ["box"] * (not scene.boxes) + ["opponent"] * (not scene.opponent)
    key = [name for name in KEY if name not in absent] if len(absent) < 2 else []
    for index in range(first, last + 1, stride):
        (x, y, yaw, speed) = states[index, :4].tolist()
        now = index * STEP
        heading = complex(headings[max(index - reach, 0) : index + 2 * reach].mean())
        frame = _Frame(complex(x, y) + LEAD * heading, heading)
        near = np.flatnonzero(np.hypot(*(track.line.points - (x, y)).T) < SIZE[0] / SCALE)
        for rows in np.split(near, np.flatnonzero(np.diff(near) > 1) + 1):
            if len(rows) > 1 and borders:
                left, right = (border[rows] for border in borders)
                frame.draw.polygon(frame.pixels(np.vstack([left, right[::-1]])), COLOURS["road"])
                frame.line(left, "wall", 2)
                frame.line(right, "wall", 2)
            if len(rows) > 1:
                frame.line(track.line.points[rows], "line", 1)
        frame.line(states[max(index - 200, 0) : index + 2, :2], "our car", 1)
        sight = lap.sights[min(int(now / conditions.period + 1e-6), len(lap.sights) - 1)]
        if sight.path is not None:
            frame.line(sight.path, "chosen path", 2)
        for box in scene.boxes:
            frame.body(box, "box")
        if scene.opponent:
            frame.body(scene.opponent.at(now), "opponent")
        for disc in [np.array(one) for one in sight.discs if math.isfinite(one[0])]:
            (u, v) = frame.pixels(disc[None, :2])
            r = disc[2] * SCALE * FINE
            frame.draw.ellipse((u - r, v - r, u + r, v + r), None, COLOURS["obstacle as seen"], 3)
        frame.body(Body(x, y, yaw, car.length, car.width), "our car")
        image = frame.finished(f"{now:.1f} s   {speed:.1f} m/s", key)
        frames.append(image.quantize(palette=palette, dither=Image.Dither.NONE))
    frames[0].save(path, save_all=True, append_images=frames[1:], duration=1000 * FRAME, loop=0)
