"""Maps as SLAM tools save them, and corners that only just fit the car."""

import re

import numpy as np
import pytest
from PIL import Image

from runtime import InputError
from runtime.vehicle import Car, Track
from runtime.vehicle.track import ros_map
from sim.raceline import curve, optimiser
from sim.raceline.free_space import FreeSpace
from sim.raceline.limits import Limits
from sim.raceline.raceline import make_raceline

LIMITS = Limits.for_car(Car())
Y, X = (np.mgrid[:140, :260] + 0.5) * 0.05 - np.array([3.5, 6.5])[:, None, None]
OUTSIDE = (np.abs(X) > 6.1) | (np.abs(Y) > 3.1)
OUTER_WALL = ((np.abs(X) > 6) | (np.abs(Y) > 3)) & ~OUTSIDE
DIVIDER = (np.abs(X) < 4) & (np.abs(Y) < 0.05)


def saved(folder, walls, unknown=False, free_thresh=0.25):
    shades = np.where(walls, 0, np.where(unknown, 205, 254)).astype(np.uint8)
    Image.fromarray(shades[::-1]).save(folder / "m.pgm")
    (folder / "m.yaml").write_text(
        f"image: m.pgm\nresolution: 0.05\norigin: [-6.5, -3.5, 0]\nfree_thresh: {free_thresh}"
    )
    return folder / "m.yaml"


def line_on(path, **options):
    return make_raceline(FreeSpace(ros_map.read(path)), LIMITS, **options)


def place(text):
    return tuple(map(float, re.search(r"x = (\S+), y = (\S+) m", str(text)).groups()))


def assert_drivable(line):
    assert np.abs(curve.curvature(line.points)).max() <= np.tan(0.4189) / 0.3302
    assert line.clearance >= LIMITS.clearance - 0.01


@pytest.mark.parametrize("free_thresh", [0.196, 0.25])
def test_the_line_goes_round_a_faded_wall(free_thresh, tmp_path):
    speckle = np.random.default_rng(0).random(X.shape) < 0.02
    walls = OUTER_WALL | (DIVIDER & (X < -1))
    line = line_on(saved(tmp_path, walls, OUTSIDE | DIVIDER | speckle, free_thresh))
    assert 4.3 < line.points[:, 0].max() < 5.7
    notes = " ".join(line.notes)
    assert "continue a wall" in notes and ("free_thresh" in notes) == (free_thresh == 0.25)


def test_a_doubtful_strip_is_avoided_or_else_named(tmp_path):
    across = (np.abs(X - 1) < 0.05) & (Y > 0)
    line = line_on(saved(tmp_path, OUTER_WALL | DIVIDER, OUTSIDE | (across & (Y < 2))))
    assert line.points[:, 1].max() > 2.3 and "may be walls" in " ".join(line.notes)
    with pytest.raises(InputError, match="may be a wall or floor") as error:
        line_on(saved(tmp_path, OUTER_WALL | DIVIDER, OUTSIDE | across))
    assert place(error.value)[0] == pytest.approx(1, abs=0.1)


def test_the_borders_have_the_same_walls(tmp_path, caplog):
    path = saved(tmp_path, DIVIDER & (X < -1), OUTSIDE | DIVIDER)
    np.savetxt(tmp_path / "along.csv", np.linspace((0, 1), (3, 1), 30), delimiter=",")
    track = Track.load(tmp_path / "along.csv", path)
    assert track.line.extras["right"] == pytest.approx(0.95, abs=0.02)
    assert track.line.extras["left"] == pytest.approx(2.1, abs=0.02)
    assert track.map.blocked(np.array([2.0, 0.0])) and "free_thresh" in track.description
    assert "enters" not in caplog.text

    np.savetxt(tmp_path / "across.csv", np.linspace((2, -2), (2, 2), 30), delimiter=",")
    Track.load(tmp_path / "across.csv", path)
    assert place(caplog.text.split("faded to unknown")[1]) == pytest.approx((2, 0), abs=0.1)


def test_a_line_may_cross_an_unknown_area(tmp_path):
    path = saved(tmp_path, OUTER_WALL, np.hypot(X, Y) < 1)
    np.savetxt(tmp_path / "l.csv", np.linspace((-3, 0), (3, 0), 30), delimiter=",")
    track = Track.load(tmp_path / "l.csv", path)
    assert track.line.extras["left"].min() > 2 and "enters an unknown area" in track.description


def hairpins(half_width, bulb_radius=0.0):
    """Two lanes beside a thin wall. The car turns in 2 x (0.742 + 0.355) m between two walls."""
    lanes = (np.abs(X) < (3.5 if bulb_radius else 4)) & (np.abs(Y) < half_width)
    bulbs = np.hypot(np.abs(X) - 4, Y) < bulb_radius
    return ~(lanes | bulbs) | (DIVIDER & (np.abs(X) < 2.5))


@pytest.mark.parametrize(
    "walls",
    [hairpins(1.15), pytest.param(hairpins(0.95, 1.2), marks=pytest.mark.slow)],
    ids=["5 cm to spare", "only by swinging wide"],
)
def test_a_tight_corner_that_fits_gets_a_line(walls, tmp_path):
    line = line_on(saved(tmp_path, walls))
    assert_drivable(line)
    turn = curve.curvature(line.points) @ curve.step_lengths(line.points)
    assert abs(turn) == pytest.approx(2 * np.pi, rel=0.01)


def test_a_lap_that_cannot_be_smoothed_is_not_called_too_tight(tmp_path, monkeypatch):
    monkeypatch.setattr(optimiser, "is_drivable", lambda *_: False)
    monkeypatch.setattr(optimiser, "minimise_time", lambda space, points, *_: points)
    with pytest.raises(InputError, match="a lap was found"):
        line_on(saved(tmp_path, hairpins(1.5)))


def test_a_corner_that_does_not_fit_is_refused(tmp_path):
    with pytest.raises(InputError, match="too tight") as error:
        line_on(saved(tmp_path, hairpins(1.05)))
    assert abs(place(error.value)[0]) > 2


@pytest.mark.slow
@pytest.mark.parametrize("clockwise", [False, True])
def test_a_real_lobby_has_a_line(clockwise, data):
    line = line_on(data / "tracks/raw/lobby_0821.yaml", clockwise=clockwise)
    assert_drivable(line)
    assert line.seconds < 10.7


def test_a_real_faded_wall_is_not_crossed(data):
    line = line_on(data / "tracks/raw/mohyun_1017_20251017_113323.yaml")
    assert line.points[:, 0].min() < -7.4 and line.points[:, 0].max() > 2


@pytest.mark.parametrize(("gap", "fits"), [(0.75, True), (0.66, False)])
def test_a_slanted_pinch_on_a_fine_map_is_measured_exactly(gap, fits):
    y, x = (np.mgrid[:640, :640] + 0.5) * 0.0125 - 4
    radius = np.hypot(x, y)
    jetty = (np.abs(x - y) < 0.4) & (x > 0) & (radius > 2 + gap)
    walls = (radius < 2) | (radius > 3.5) | jetty
    space = FreeSpace(ros_map.OccupancyMap(walls, 0.0125, (-4, -4, 0), np.zeros_like(walls)))
    if fits:
        assert_drivable(make_raceline(space, LIMITS))
    else:
        with pytest.raises(InputError, match="too narrow"):
            make_raceline(space, LIMITS)
