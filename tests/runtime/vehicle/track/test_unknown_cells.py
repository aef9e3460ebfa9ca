"""Faded walls, and the unknown cells that are not walls, on generated maps."""

import numpy as np
import pytest
from PIL import Image

from runtime.vehicle.track import ros_map, unknown_cells

ANGLES = [0, 7, 22, 45, 63, 90, 141]


class Room:
    """A round room, 8 m across. `x` and `y` are each cell's position in a frame that is turned."""

    def __init__(self, degrees, resolution=0.05):
        y, x = (np.mgrid[: round(9 / resolution), : round(9 / resolution)] + 0.3) * resolution - 4.5
        turned = (x + 1j * y) * np.exp(-1j * np.radians(degrees))
        self.x, self.y, self.resolution = turned.real, turned.imag, resolution
        self.inside = np.abs(turned) < 4
        self.outside = np.abs(turned) > 4.1
        self.random = np.random.default_rng(degrees)

    def bar(self, start, end, width=0.05):
        local = (self.x + 1j * self.y - start) * abs(end - start) / (end - start)
        along = (local.real >= 0) & (local.real <= abs(end - start))
        return along & (np.abs(local.imag) < width / 2) & self.inside

    def speckle(self, share):
        return self.random.random(self.x.shape) < share

    def classify(self, unknown, walls=False):
        walls = walls | (~self.inside & ~self.outside)
        return unknown_cells.classify(walls, (unknown | self.outside) & ~walls, self.resolution)


SHAPES = {
    "one cell wide": lambda r: r.bar(-1, 2),
    "two cells wide": lambda r: r.bar(-1, 2, 0.1),
    "three cells wide": lambda r: r.bar(-1, 2, 0.15),
    "six cells wide": lambda r: r.bar(-1, 2, 0.3),
    "short": lambda r: r.bar(-1, -0.5),
    "after a gap": lambda r: r.bar(-0.6, 2),
    "overlapping": lambda r: r.bar(-2 + 0.17j, 2 + 0.17j),
    "dashed": lambda r: r.bar(-1, 2) & (r.x % 0.5 < 0.35),
    "moth-eaten": lambda r: r.bar(-1, 2, 0.1) & r.speckle(0.65),
    "at an angle": lambda r: r.bar(-1, 1 + 1.5j),
    "at a right angle": lambda r: r.bar(-1, -1 + 2j, 0.1),
    "round a corner": lambda r: r.bar(-1, 1, 0.1) | r.bar(1, 1 + 2j, 0.1),
    "curved": lambda r: (np.abs(np.hypot(r.x + 1, r.y - 1) - 1) < 0.04) & (r.x > -1),
}


@pytest.mark.parametrize("shape", SHAPES)
def test_a_strip_that_continues_a_wall_is_a_wall(shape):
    for degrees in ANGLES:
        room = Room(degrees)
        wall = room.bar(-3, -1, 0.1 if degrees % 2 else 0.3)
        strip = SHAPES[shape](room) & ~wall
        kinds = room.classify(strip | room.speckle(0.01), wall)
        assert kinds.faded[strip & (room.x > -1.1)].mean() > 0.9, degrees


@pytest.mark.parametrize("resolution", [0.0125, 0.025, 0.04, 0.1])
def test_the_cell_size_does_not_matter(resolution):
    room = Room(22, resolution)
    strip = room.bar(-1, 2, resolution)
    ray = room.bar(-2 + 2j, 1 + 1j, resolution)
    kinds = room.classify(strip | ray, room.bar(-3, -1, 0.1))
    assert kinds.faded[strip].mean() > 0.9 and not (kinds.faded | kinds.doubtful)[ray].any()


def test_a_strip_with_occupied_dots_is_a_wall():
    for degrees in ANGLES:
        room = Room(degrees)
        strip = room.bar(-2, 2)
        dots = strip & (room.x % 0.4 < 0.06)
        assert room.classify(strip, dots).faded[strip & ~dots].mean() > 0.9, degrees


def rays(room, angles, start, end, width=0.05):
    ways = np.exp(1j * np.radians(angles))
    return np.any([room.bar(1j + start * way, 1j + end * way, width) for way in ways], axis=0)


FLOORS = {
    "light speckle": lambda r: r.speckle(0.02),
    "heavy speckle": lambda r: r.speckle(0.08),
    "a ray in the open": lambda r: r.bar(-2 + 1j, 2 + 2j, 0.1),
    "rays that end at walls": lambda r: rays(r, [10, 50, 95, 160], 1, 6),
    "a fan": lambda r: rays(r, range(20, 90, 5), 1.5, 6),
    "a fan of wide rays": lambda r: rays(r, range(20, 90, 8), 2, 6, 0.09),
    "a fan that ends at a wall's end": lambda r: np.any(
        [r.bar(x, x + 2j) for x in (-1.1, -1.3, -1.5)], 0
    ),
    "between one scan's beams": lambda r: (
        ~rays(r, range(15, 166, 2), 0, 6) & (r.y > 1 + 0.3 * abs(r.x))
    ),
    "a ray against a thin wall's side": lambda r: r.bar(-2, -1.5 + 2j),
}


@pytest.mark.parametrize("floor", FLOORS)
def test_speckle_and_rays_are_floor(floor):
    for degrees in ANGLES:
        room = Room(degrees)
        kinds = room.classify(FLOORS[floor](room), room.bar(-3, -1, 0.1))
        open_floor = np.hypot(room.x, room.y) < 3.6
        assert not (kinds.faded | kinds.doubtful)[open_floor].any(), degrees


@pytest.mark.parametrize(("end", "width"), [(5j, 0.05), (2j, 0.1)], ids=["across", "a branch"])
def test_a_strip_that_cannot_be_told_is_doubtful(end, width):
    for degrees in ANGLES:
        room = Room(degrees)
        wall = room.bar(-2, 2, 0.1)
        strip = room.bar(0, end, width) & ~wall
        kinds = room.classify(strip, wall)
        assert (kinds.doubtful | kinds.faded | kinds.areas)[strip].mean() > 0.9, degrees
        assert kinds.doubtful.any(), degrees


def test_a_strip_in_line_with_a_wall_beyond_a_passage_is_doubtful():
    for degrees in ANGLES:
        room = Room(degrees)
        strip = room.bar(0.2, 2)
        assert room.classify(strip, room.bar(-3, -1, 0.1)).doubtful[strip].all(), degrees


@pytest.mark.parametrize("cells", [1, 2, 4, 8])
def test_padding_outside_the_outer_wall_is_no_wall(cells):
    radius = np.hypot(*(np.mgrid[:160, :160] - 79.5))
    outside = radius > 80 - cells
    kinds = unknown_cells.classify(~outside & (radius > 78 - cells), outside, 0.05)
    assert not kinds.faded.any() and not kinds.doubtful.any()


@pytest.mark.parametrize(("alpha", "is_noted"), [(0, False), (200, True), (255, False)])
def test_partly_transparent_walls_get_a_note(alpha, is_noted, tmp_path):
    pixels = np.full((40, 40, 4), 255, np.uint8)
    pixels[20] = 0, 0, 0, alpha
    Image.fromarray(pixels).save(tmp_path / "map.png")
    (tmp_path / "map.yaml").write_text("image: map.png\nresolution: 0.05\norigin: [0, 0, 0]")
    notes = ros_map.read(tmp_path / "map.yaml").notes
    assert any("partly transparent: 40." in note for note in notes) == is_noted
