import json
import re
import sys

import numpy as np
import pytest
from scipy.spatial import cKDTree

from runtime import InputError
from runtime.vehicle import Car, Driver, Track
from runtime.vehicle.track import ros_map
from sim.benchmarks.lap_time import GRIP, drive
from sim.raceline import __main__ as cli
from sim.raceline import circuit_search, curve, optimiser, output_files
from sim.raceline.free_space import FreeSpace
from sim.raceline.limits import Limits, lap_time, squared_speeds
from sim.raceline.raceline import make_raceline
from sim.vehicle import lap
from sim.vehicle.plant import SingleTrack

LIMITS = Limits.for_car(Car())
Y, X = (np.mgrid[:240, :360] + 0.5) * 0.05 - np.array([6, 9])[:, None, None]
OFF = np.hypot((np.abs(X) - 3).clip(0), Y) - 2.5  # outwards from the middle of a stadium
WALLS = np.abs(OFF) > 0.9
THIN = WALLS & (np.abs(OFF) < 1.0)
ACROSS = (np.abs(X - 1) < 0.2) & (Y > 0) & ~WALLS


def grid(walls, unknown=None, origin=(-9.0, -6.0, 0.0)):
    return ros_map.OccupancyMap(
        walls, 0.05, origin, np.zeros_like(walls) if unknown is None else unknown
    )


def saved(folder, found):
    (folder / "m.png").write_bytes(output_files.map_image(found))
    (folder / "m.yaml").write_bytes(output_files.map_yaml(found, "m.png"))
    return folder / "m.yaml"


def places(error):
    return np.array(re.findall(r"x = (\S+), y = (\S+) m", str(error.value)), float)


@pytest.fixture(scope="module")
def plain():
    return make_raceline(FreeSpace(grid(WALLS)), LIMITS)


@pytest.fixture
def run(monkeypatch, capsys):
    def call(*words):
        monkeypatch.setattr(sys, "argv", ["raceline", "--json", *map(str, words)])
        assert cli.main() == 0
        return json.loads(capsys.readouterr().out)

    return call


def test_the_line_keeps_its_limits(plain):
    across = plain.speed**2 * curve.curvature(plain.points)
    along = (np.roll(plain.speed, -1) ** 2 - plain.speed**2) / 2 / curve.step_lengths(plain.points)
    driving = np.hypot(across, along)[along >= 0]
    assert driving.max() <= LIMITS.grip * 1.001 and along.min() >= -LIMITS.braking * 1.001
    off = np.hypot((np.abs(plain.points[:, 0]) - 3).clip(0), plain.points[:, 1]) - 2.5
    assert np.abs(off).max() <= 0.9 - LIMITS.clearance + 0.01


def test_it_beats_the_line_of_least_curvature(plain, monkeypatch):
    monkeypatch.setattr(optimiser, "LEAST_TIME_MOVES", ())
    points = make_raceline(FreeSpace(grid(WALLS)), LIMITS).points
    assert plain.seconds < 0.995 * lap_time(points, np.sqrt(squared_speeds(points, LIMITS)))


@pytest.mark.parametrize(
    "walls",
    [
        THIN,
        THIN | (np.maximum(np.abs(X) - 3, np.abs(Y)) > 5.7),
        THIN & ~((np.abs(X) < 0.4) & (Y > 3)),
        WALLS & ~((np.abs(X) < 0.6) & (np.abs(Y) < 2)),
        WALLS & ~((np.abs(X) < 0.5) & (Y > 0) & (Y < 5.5) & (OFF > 0)),
    ],
    ids=["thin walls", "in a hall", "a hole in the wall", "two islands", "a pocket"],
)
def test_the_circuit_is_found(walls):
    points = circuit_search.find_circuit(FreeSpace(grid(walls)), LIMITS.clearance, [])
    assert curve.step_lengths(points).sum() == pytest.approx(12 + 5 * np.pi, rel=0.03)


def test_a_slam_map_is_cleaned_and_driven(plain, tmp_path, run, controller):
    random = np.random.default_rng(0)
    walls = THIN | (random.random(X.shape) < 0.002)
    unknown = ~walls & (WALLS | (random.random(X.shape) < 0.01))
    path = saved(tmp_path, grid(walls, unknown, (40.0, -7.0, 2.0)))
    out = tmp_path / "l.csv"
    report = run(path, "--out", out, "--direction", "cw")
    assert report["lap_time_s"] == pytest.approx(plain.seconds, rel=0.03)
    assert report["direction"] == "clockwise" and "noise" in " ".join(report["notes"])

    track = Track.load(out, report["borders"])
    driver = Driver(controller, track, 0.02, 0.08)
    plant = SingleTrack(Car(), lap.start_pose(driver), takes_rates=False)
    driven = lap.drive(driver, plant, track, lap.Conditions(0.02, 0.08, 1.0, False))
    assert driven.outcome == "finished" and driven.seconds < report["lap_time_s"] + 1


def test_a_fine_map_gives_the_same_line(plain):
    walls = np.kron(THIN, np.ones((3, 3), bool))
    fine = ros_map.OccupancyMap(walls, 0.05 / 3, (-9.0, -6.0, 0.0), np.zeros_like(walls))
    assert make_raceline(FreeSpace(fine), LIMITS).seconds == pytest.approx(plain.seconds, rel=0.005)


def test_a_centreline_may_cross_itself(tmp_path):
    angle = np.linspace(0, 2 * np.pi, 200, endpoint=False)
    points = np.column_stack([7 * np.cos(angle), 3.5 * np.sin(2 * angle)])
    np.savetxt(tmp_path / "c.csv", points, delimiter=",")
    walls = cKDTree(points).query(np.dstack([X, Y]))[0] > 0.8
    line = make_raceline(FreeSpace(grid(walls)), LIMITS, tmp_path / "c.csv")
    assert abs(curve.curvature(line.points) @ curve.step_lengths(line.points)) < 0.1  # turns cancel


def test_a_box_is_passed():
    line = make_raceline(FreeSpace(grid(WALLS | (ACROSS & (OFF > 0.1) & (OFF < 0.5)))), LIMITS)
    assert line.points[np.hypot(*(line.points - (1, 2.5)).T).argmin(), 1] < 2.6 - 0.34


@pytest.mark.parametrize(
    ("walls", "message"),
    [
        (WALLS | ACROSS, "no loop"),
        (THIN | ACROSS, "no loop"),
        (WALLS | (ACROSS & (OFF > -0.4)), "too narrow"),
        (THIN | (ACROSS & (OFF > -0.4)), "too narrow"),
    ],
)
def test_a_blocked_track_names_the_place(walls, message):
    with pytest.raises(InputError, match=message) as error:
        make_raceline(FreeSpace(grid(walls)), LIMITS)
    assert np.hypot(*(places(error) - (1, 2.3)).T).max() < 1.6


def test_a_corner_too_tight_names_the_place():
    with pytest.raises(InputError, match="too tight") as error:
        make_raceline(
            FreeSpace(grid(WALLS)), Limits.for_car(Car(min_steering=-0.08, max_steering=0.08))
        )
    assert abs(places(error)[0, 0]) > 3


def test_a_logged_lap_gives_the_direction(plain, tmp_path):
    angle = -np.linspace(0, 2.4 * np.pi, 300)
    points = np.column_stack([5.3 * np.cos(angle), 2.8 * np.sin(angle)])
    np.savetxt(tmp_path / "log.csv", points, delimiter=",")
    line = make_raceline(FreeSpace(grid(WALLS)), LIMITS, tmp_path / "log.csv")
    assert curve.is_clockwise(line.points) and not curve.is_clockwise(plain.points)
    assert line.seconds == pytest.approx(plain.seconds, rel=0.01)
    with pytest.raises(InputError, match="frame"):
        make_raceline(FreeSpace(grid(WALLS, origin=(0.0, 0.0, 0.0))), LIMITS, tmp_path / "log.csv")


def test_a_centreline_may_run_through_a_box(plain, tmp_path):
    np.savetxt(
        tmp_path / "c.csv",
        circuit_search.find_circuit(FreeSpace(grid(WALLS)), 0.3, []),
        delimiter=",",
    )
    space = FreeSpace(grid(WALLS | (ACROSS & (OFF > -0.3) & (OFF < 0.05))))
    line = make_raceline(space, LIMITS, tmp_path / "c.csv")
    assert line.clearance > LIMITS.clearance - 0.01 and line.seconds < 1.05 * plain.seconds


def test_no_file_is_lost(tmp_path, run):
    path = saved(tmp_path, grid(WALLS))
    out = tmp_path / "m.csv"
    out.write_text("mine")
    with pytest.raises(InputError, match="--force"):
        run(path, "--out", out)
    with pytest.raises(InputError, match="inputs"):
        run(path, "--out", out, "--centreline", out, "--force")
    assert out.read_text() == "mine"
    report = run(path, "--out", out, "--force", "--speed", 3)
    table = np.loadtxt(out, delimiter=";")
    assert table[-1, 0] == pytest.approx(report["length_m"]) and table[:, 5].max() == 3
    assert (ros_map.read(path).walls == WALLS).all()


@pytest.mark.slow
def test_the_published_time_is_beaten(data, tmp_path, run, controller):
    folder = data / "tracks/benchmark"
    out = tmp_path / "l.csv"
    run(folder / "gbr.yaml", "--grip", GRIP, "--out", out)
    track = Track.load(out, folder / "gbr.yaml")
    centre = Track.load(folder / "gbr_centerline.csv")
    report = drive(controller, track, centre)
    assert report["outcome"] == "finished" and report["seconds"] < 0.95 * 31.24
