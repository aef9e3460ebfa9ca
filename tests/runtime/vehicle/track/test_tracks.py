import json
import logging

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image
from support import ROOT, circle, drive, refusal, report, write_track

from runtime import InputError
from runtime.vehicle import Car, Track
from runtime.vehicle.driver.planning.plan import plan
from train.vehicle import car_file
from train.vehicle.problem import Vehicle

POINTS = circle(8, 120).round(4)
SPEEDS = (4 + np.sin(np.arange(120) / 19)).round(3)
ROWS = np.column_stack([POINTS, SPEEDS])
LENGTH = 16 * np.pi


def table(rows=ROWS, separator=",", header=("x", "y", "speed")):
    lines = [separator.join(map(str, row)) for row in [header, *rows.tolist()] if row]
    return "\n".join(lines) + "\n"


def load(tmp_path, content, **options):
    (tmp_path / "t.csv").write_bytes(content if isinstance(content, bytes) else content.encode())
    return Track.load(tmp_path / "t.csv", **options)


def assert_is_the_circle(track):
    assert track.closed and track.length == pytest.approx(LENGTH, abs=0.02)
    np.testing.assert_allclose(track.points, POINTS, atol=1e-9)
    np.testing.assert_allclose(track.line.curvature, 1 / 8, atol=0.004)
    assert track.line.extras["speed"].max() == pytest.approx(5, abs=0.01)


@given(
    separator=st.sampled_from([",", ";", "\t", " ", "; ", "|"]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "cp1252"]),
    ending=st.sampled_from(["\n", "\r\n", "\r", "\n\n"]),
    header=st.sampled_from([(), ("X", "Y", "Speed"), ("# x_m", "y_m", "vx_mps")]),
    title=st.sampled_from(["", "Büro lap 3\n", "# exported 2024\n\n"]),
    commas=st.booleans(),
)
def test_a_file_reads_the_same_however_it_was_saved(
    tmp_path, separator, encoding, ending, header, title, commas
):
    text = table(separator=separator, header=header)
    text = text.replace(".", ",") if commas and separator != "," else text
    assert_is_the_circle(load(tmp_path, (title + text).replace("\n", ending).encode(encoding)))


def test_json_and_reordered_columns(tmp_path):
    def line(scale):
        return {
            "wpnts": [
                {"id": 0, "x_m": x, "y_m": y, "vx_mps": v * scale} for x, y, v in ROWS.tolist()
            ]
        }

    assert_is_the_circle(load(tmp_path, json.dumps({"centre": line(0), "race": line(1)})))
    assert_is_the_circle(load(tmp_path, table(ROWS[:, ::-1], header=("v", "y", "x"))))
    assert_is_the_circle(load(tmp_path, table(ROWS[:, ::-1], header=()), columns="speed,y,x"))


def test_a_column_of_yaws_is_not_taken_for_speeds(tmp_path):
    yaws = (np.linspace(0, 2 * np.pi, 120, False) + np.pi / 2) % (2 * np.pi)
    track = load(tmp_path, table(np.column_stack([POINTS, yaws]), header=()))
    assert "speeds from the car's grip" in track.description
    speeds = plan(track.line, Car(friction=0.5, grip_use=0.8)).extras["speed"]
    np.testing.assert_allclose(speeds, (0.4 * 9.81 * 8) ** 0.5, rtol=0.03)


def test_an_ambiguous_file_names_the_columns_that_settle_it(tmp_path):
    text = table(np.column_stack([ROWS, SPEEDS / 5]), header=())
    with pytest.raises(InputError, match='columns="x,y,speed,_"'):
        load(tmp_path, text)
    assert_is_the_circle(load(tmp_path, text, columns="x,y,speed,_"))


def test_duplicates_jitter_and_overlap_are_cleaned(tmp_path):
    dense = circle(8, 600)
    rough = np.repeat(np.vstack([dense, dense[:70]]), 2, axis=0)
    rough[::4] += np.random.default_rng(0).normal(0, 0.012, rough[::4].shape)
    track = write_track(tmp_path, rough)
    assert track.closed and track.length == pytest.approx(LENGTH, abs=0.15)
    assert np.abs(np.hypot(*track.line.points.T) - 8).max() < 0.025
    assert not write_track(tmp_path, dense[:450]).closed


def test_a_tight_corner_is_warned_of(tmp_path, caplog):
    write_track(tmp_path, circle(1.0))
    assert not caplog.text
    write_track(tmp_path, circle(0.6))
    assert "tighter than the car can turn (0.74 m)" in caplog.text


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (table().replace("8.0,", "#DIV/0!,", 1), "line 2: x is '#DIV/0!'"),
        ("", "no rows of numbers"),
        ("Dear team,\nhere is the track.\n", "line 2: expected a row of numbers"),
        (b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR" + bytes(range(256)), "binary data"),
        (table().replace(str(POINTS[7, 0]), "nan", 1), "line 9: x is 'nan'"),
        (table() + "1,2,3,4,5\n" + table(header=()), "line 122: 5 values"),
        (table(ROWS * (1000, 1000, 1)), r"line \d+: a jump of 419 m"),
        ('{"a": [1, 2', "not valid JSON"),
        ("1,2\n" * 200_001, "past the limit of 200,000 rows"),
    ],
    ids=range(9),
)
def test_what_is_no_track_is_refused(content, cause, tmp_path):
    with pytest.raises(InputError, match=f"t.csv.*{cause}"):
        load(tmp_path, content)


def ring_map(folder, inner, outer):
    y, x = (np.mgrid[:480, :480] + 0.5) * 0.05 - 12
    walls = (np.hypot(x, y) < inner) | (np.hypot(x - 0.3, y - 0.2) > outer)
    Image.fromarray(np.where(walls, 0, 254).astype(np.uint8)[::-1]).save(folder / "ring.pgm")
    (folder / "ring.yaml").write_text("image: ring.pgm\nresolution: 0.05\norigin: [-12, -12, 0]\n")
    return folder / "ring.yaml"


@pytest.mark.slow
def test_the_body_keeps_clear_of_a_maps_wall_that_the_line_touches(controller, tmp_path):
    track = write_track(tmp_path, POINTS, borders=ring_map(tmp_path, 6.5, 8.4), speed=5)
    driven, found = drive(controller, track)
    assert found["finished"] and found["clearance_cm"] > 2
    assert np.hypot(*(driven.states[:, :2] - (0.3, 0.2)).T).max() < 8.4 - 0.155
    assert found["cross_track_cm"]["median"] < 10


def test_borders_come_from_a_centreline_in_either_direction(tmp_path):
    rows = np.column_stack([circle(7.5), np.full((200, 2), (0.6, 1.5))])  # right is outside
    for ordered in (rows, rows[::-1, [0, 1, 3, 2]]):
        (tmp_path / "c.csv").write_text(table(ordered, header=("x", "y", "w_right", "w_left")))
        line = write_track(tmp_path, POINTS, borders=tmp_path / "c.csv").line
        np.testing.assert_allclose(line.extras["right"], 0.1, atol=0.01)
        np.testing.assert_allclose(line.extras["left"], 2.0, atol=0.01)


def test_a_wrong_map_is_refused(tmp_path):
    with pytest.raises(InputError, match="outside the borders"):
        write_track(tmp_path, POINTS, borders=ring_map(tmp_path, 2, 4))
    (tmp_path / "ring.pgm").write_bytes(b"P5 9000 9000 255\n")
    with pytest.raises(InputError, match="64 megapixels"):
        write_track(tmp_path, POINTS, borders=tmp_path / "ring.yaml")


@pytest.mark.slow
def test_the_command_says_how_a_file_was_read(tmp_path):
    load(tmp_path, table(separator=";"))
    assert "separated by semicolons" in report("runtime.vehicle", tmp_path / "t.csv")["description"]
    assert "no such file" in refusal("runtime.vehicle", tmp_path / "none.csv")


@pytest.mark.parametrize("name", ["f1tenth", "gymkhana-std"])
def test_the_example_cars_need_no_retraining(name, controller, tmp_path, caplog):
    path = ROOT / f"examples/cars/{name}.toml"
    car = Car.load(path)
    with caplog.at_level(logging.WARNING):
        found = drive(
            controller, write_track(tmp_path, circle(3)), car, delay=0.08, noise=1, full_state=False
        )[1]
    assert found["finished"] and found["cross_track_cm"]["p95"] < 6 and not caplog.text
    assert found["top_speed"] < car.max_speed + 0.15
    assert all(getattr(car, key) == value for key, value in car_file.read(path).items())


def test_training_and_the_runtime_know_the_same_car():
    assert {*car_file.MODEL_ENTRIES, *car_file.DRIVER_ONLY_ENTRIES} == vars(Car()).keys()
    assert Car.from_model({entry.name: entry.default for entry in Vehicle().parameters}) == Car()


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("# to do", "no entries"),
        ("mas = 3", "Did you mean 'mass'"),
        ("max_steering = 24", "radians"),
        ("[a]\nmass=3\n[b]\nmass=4", "twice"),
    ],
)
def test_a_bad_car_file_is_named(text, cause, tmp_path):
    (tmp_path / "car.toml").write_text(text)
    with pytest.raises(InputError, match=f"car.toml.*{cause}"):
        Car.load(tmp_path / "car.toml")
