"""A file is never driven faster than it says, or as another shape, without a word."""

import numpy as np
import pytest
import yaml
from PIL import Image
from support import circle, drive

from runtime import InputError
from runtime.vehicle import Car, Track
from runtime.vehicle.driver.planning.plan import plan
from runtime.vehicle.track import ros_map
from runtime.vehicle.track.waypoint_speeds import CRAWL_SPEED

ROWS = [[10, 0, 2], [5, 0, 1], [0, 1, 2]]


def load(folder, rows, header="x,y,speed", **options):
    np.savetxt(folder / "t.csv", np.array(rows, float), "%.5f", ",", header=header, comments="")
    return Track.load(folder / "t.csv", **options)


def planned(track, at=None):
    line = plan(track.line, Car())
    speed = line.extras["speed"]
    return speed if at is None else speed[np.hypot(*(line.points - at).T).argmin()]


def straight(speeds, step):
    return [(step * row, 0, speed) for row, speed in enumerate(speeds)]


@pytest.mark.parametrize("slow", [0.5, 0])
@pytest.mark.parametrize(("step", "count"), [(5, 1), (0.2, 1), (0.01, 1), (0.1, 10)])
def test_a_slow_spot_is_planned_and_driven(slow, step, count, controller, tmp_path):
    fast = [3] * round(10 / step)
    track = load(tmp_path, straight(fast + [slow] * count + fast, step))
    wanted = max(slow, CRAWL_SPEED)
    assert planned(track, (10, 0)) == pytest.approx(wanted, abs=0.01)
    assert planned(track).max() > 2.9
    assert ("crawls at 0.1 m/s where the file stops, at (10.0" in track.description) == (not slow)
    driven, found = drive(controller, track, delay=0.08, noise=1, full_state=False)
    there = np.abs(driven.states[:, 0] - 10) < 0.05
    assert found["finished"] and driven.states[there, 3].max() < wanted + 0.15


@pytest.mark.parametrize("row", [0, 60, 200])
@pytest.mark.parametrize("slow", [0, 0.4])
def test_a_stop_or_slow_row_is_kept_anywhere_on_a_lap(row, slow, tmp_path):
    rows = np.column_stack([circle()[[*range(200), 0]], np.full(201, 3.0)])
    rows[row, 2] = slow
    assert planned(load(tmp_path, rows), rows[row, :2]) == pytest.approx(
        max(slow, CRAWL_SPEED), abs=0.01
    )


@pytest.mark.parametrize("header", ["x,y,speed", ""])
def test_a_log_that_mostly_stands_keeps_its_speed(header, tmp_path):
    track = load(tmp_path, [(0, 0, 0)] * 4 + [(1, 0, 0.5), (2, 0, 0.5), (3, 0, 0.5)], header)
    np.testing.assert_allclose(track.line.extras["speed"], 0.5)
    assert "standing start" in track.description


@pytest.mark.parametrize("slow_start", [False, True])
def test_a_lap_drops_a_logs_ramps_and_keeps_its_slow_zone(slow_start, tmp_path):
    up = np.arange(0, 3, 0.05)
    first = np.concatenate([up[:10], [0.5] * 200, up[10:]]) if slow_start else up
    cruise = np.full(round((16 * np.pi - 0.05 * (first.sum() + up.sum())) / 0.15) - 1, 3.0)
    speed = np.concatenate([[0] * 30, first, cruise, up[::-1], [0] * 30])
    angle = np.cumsum(speed) * 0.05 / 8
    track = load(tmp_path, np.column_stack([8 * np.cos(angle), 8 * np.sin(angle), speed]))
    assert track.closed and "standing start and end" in track.description
    assert planned(track).min() == pytest.approx(0.5 if slow_start else 3, abs=0.05)


@pytest.mark.parametrize(
    ("header", "values"),
    [
        ("vx,vy,speed", (0, 1, 1)),
        ("vx,vy", (0, 1)),
        ("vx,vy", (1, 0.1)),
        ("twist.linear.x", (1,)),
        ("speed_limit", (1,)),
        ("v_max", (1,)),
        ("Speed (km/h)", (3.6,)),
        ("velocity_km_h", (3.6,)),
        ("speedKmph", (3.6,)),
        ("v [cm/s]", (100,)),
        ("speed\nm,m,km/h", (3.6,)),
    ],
)
def test_the_speed_is_found_under_its_other_names(header, values, tmp_path, caplog):
    track = load(tmp_path, [(0, y, *values) for y in (0, 5, 10)], f"x,y,{header}")
    np.testing.assert_allclose(track.line.extras["speed"], 1)
    assert not caplog.text


def test_autowares_header_warns_until_the_unit_is_given(tmp_path, caplog):
    rows = [(x, 0, 0, 0, 7.2, 0) for x in (0, 5, 10)]
    header = "x,y,z,yaw,velocity,change_flag"
    for columns, speed in [("speed_kmh", 2), ("x,y,_,_,speed:km/h", 2), ("m/s", 7.2)]:
        track = load(tmp_path, rows, header, columns=columns)
        np.testing.assert_allclose(track.line.extras["speed"], speed)
    named = load(tmp_path, rows, "a,b,c,d,v_kmh,e", columns="x,y,_,_,speed")
    assert planned(named).max() == pytest.approx(2) and not caplog.text
    assert "km/h" in load(tmp_path, rows, header).description
    assert 'columns="speed_kmh"' in caplog.text


@pytest.mark.parametrize(
    ("header", "values", "word"),
    [
        ("", (1.5, 1.7), 'lookahead, give columns="x,y,speed"'),
        ("x,y,speed", (0,), "not usable"),
        ("x,y,speed", (), "not usable"),
        ("x,y,speed_wet", (1,), 'columns="x,y,speed"'),
        ("x,y,speed,speed_limit", (3, 1), 'columns="x,y,_,speed"'),
        ("# all in km/h\nx,y,v", (9,), "mentions km/h"),
    ],
)
def test_a_doubt_about_the_speeds_is_a_warning(header, values, word, tmp_path, caplog):
    load(tmp_path, [(*point, *values) for point in [(0, 0), (5, 1), (4, 6), (-1, 5)]], header)
    assert word in caplog.text


@pytest.mark.parametrize("step", [3, 1, 0.05])
def test_reversing_is_refused_at_its_row(step, tmp_path):
    out = round(6 / step)
    back = round(3 / step)
    rows = straight([1] * (out + 1), step) + [(6 - step * (n + 1), 0, -1) for n in range(back)]
    with pytest.raises(InputError, match=f"line {out + 3}: the speed is negative"):
        load(tmp_path, rows)
    with pytest.raises(InputError, match=f"line {out + 2}: the path turns back"):
        load(tmp_path, np.array(rows)[:, :2], "x,y")


def test_a_stray_point_and_a_localisers_jump_are_no_reversing(tmp_path):
    points = np.array(straight([1] * 200, 0.05))
    points[50, 1] = 3
    points[120:, 0] -= 0.5
    assert load(tmp_path, points).length == pytest.approx(9.45, abs=0.05)


@pytest.mark.parametrize("apart", [0.3, 0.4, 0.8])
@pytest.mark.parametrize("start", [0, 200, 333])
@pytest.mark.parametrize("overlap", [0, 1, 40])
def test_neighbouring_lanes_are_one_whole_lap(apart, start, overlap, tmp_path):
    angle = (start + np.arange(800 + overlap)) * np.pi / 200
    radius = 5 + apart / 2 * np.tanh(4 * np.cos(angle / 2))
    track = load(tmp_path, (radius * [np.cos(angle), np.sin(angle)]).T, "x,y")
    assert track.closed and track.length == pytest.approx(20 * np.pi, rel=0.01)


def test_a_gap_that_is_closed_is_named(tmp_path):
    assert "joined across 1.0 m" in load(tmp_path, circle()[:-3], "x,y").description
    assert "joined" not in load(tmp_path, circle(), "x,y").description


def test_a_second_lap_of_a_log_is_still_overlap(tmp_path):
    angle = np.arange(920) * np.pi / 200
    radius = 5 + 0.1 * np.sin(2.5 * angle)
    track = load(tmp_path, (radius * [np.cos(angle), np.sin(angle)]).T, "x,y")
    assert track.closed and track.length == pytest.approx(10 * np.pi, rel=0.01)


@pytest.mark.parametrize(
    "document",
    [
        [{"x": x, "y": y, "v": v} for x, y, v in ROWS],
        {"route": {"waypoints": ROWS}},
        {"x": [10, 5, 0], "y": [0, 0, 1], "speed": [2, 1, 2]},
        {"points": [row[:2] for row in ROWS], "speeds": [2, 1, 2]},
        {f"wp{x}": {"position": [x, y, 0], "speed": v} for x, y, v in ROWS},
        {"poses": [{"pose": {"position": {"x": x, "y": y}}, "v": v} for x, y, v in ROWS]},
    ],
)
def test_yaml_in_its_usual_shapes(document, tmp_path):
    (tmp_path / "t.yaml").write_text(yaml.safe_dump(document, sort_keys=False))
    track = Track.load(tmp_path / "t.yaml")
    np.testing.assert_array_equal(track.points, np.array(ROWS)[:, :2])
    assert planned(track, (5, 0)) == pytest.approx(1, abs=0.01)


def test_arrays_are_read_and_pickles_are_not(tmp_path):
    path = tmp_path / "t.npy"
    for array in (circle(), circle().T, np.rec.fromarrays(circle().T[::-1], names="y,x")):
        np.save(path, array)
        np.testing.assert_array_equal(Track.load(path).points, circle())
    for array, cause in [
        (np.array([{}, {}]), "pickles are never read"),
        (np.zeros(9), "shape"),
        (np.zeros((200_001, 2)), "limit of 200,000"),
    ]:
        np.save(path, array)
        with pytest.raises(InputError, match=cause):
            Track.load(path)


@pytest.mark.parametrize(
    ("settings", "pixels", "cells"),
    [
        ("", [0, 205, 254], "#?."),
        ("negate: true", [0, 128, 254], ".?#"),
        ("mode: raw", [0, 30, 100, 101, 255], "..#??"),
        ("mode: Raw\nnegate: 1", [0, 100, 255], ".#?"),
        ("mode: scale", [(0, 255), (0, 0), (255, 254), (128, 255), (255, 255)], "#??.."),
        ("mode: trinary", [(0, 255), (80, 255), (255, 0), (205, 255), (254, 255)], "##??."),
        ("", [(80, 80, 80, 255), (0, 0, 0, 0), (254, 254, 254, 255)], "#?."),
        ("negate: 1", [(0, 255), (180, 255), (255, 0)], ".#?"),
        ("mode: raw", [(0, 0), (100, 0)], ".#"),
        ("free_thresh: 0.25", [0, 205, 200, 254], "#?.."),
        ("free_thresh: 0.25\nmode: scale", [0, 205, 254], "#?."),
        ("free_thresh: 0.25\nnegate: 1", [255, 50, 205, 1], "#?#."),
        ("free_thresh: 0.25\noccupied_thresh: 0.065", [0, 205, 254], "#?."),
        ("", [(0, 255, 0), (255, 255, 0)], "#?"),
    ],
)
def test_a_map_reads_as_the_map_server_reads_it(settings, pixels, cells, tmp_path):
    Image.fromarray(np.array([pixels], np.uint8)).save(tmp_path / "m.png")
    (tmp_path / "m.yaml").write_text(f"image: m.png\nresolution: 1\norigin: [0, 0, 0]\n{settings}")
    grid = ros_map.read(tmp_path / "m.yaml")
    assert grid.walls[0].tolist() == [cell == "#" for cell in cells]
    assert grid.unknown[0].tolist() == [cell == "?" for cell in cells]


def test_a_palette_image_keeps_its_grey_walls(tmp_path):
    image = Image.fromarray(np.array([[0, 1, 2]], np.uint8))
    image.putpalette([80] * 3 + [254] * 3 + [0] * 3)
    image.save(tmp_path / "m.png", transparency=2)
    (tmp_path / "m.yaml").write_text("image: m.png\nresolution: 1\norigin: [0, 0, 0]")
    grid = ros_map.read(tmp_path / "m.yaml")
    assert grid.walls.tolist() == [[True, False, False]]
    assert grid.unknown.tolist() == [[False, False, True]]
