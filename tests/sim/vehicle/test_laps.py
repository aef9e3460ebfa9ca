"""The shipped policy's floors, on generated circuits and on real ones."""

from importlib.util import find_spec

import pytest
from support import ROOT, drive, report

from runtime import Status
from runtime.vehicle import Car, Command, Track
from sim.vehicle import circuit
from sim.vehicle.gym import Gym

REAL_CAR = {"delay": 0.08, "noise": 1.0, "full_state": False}
TEAMS = {  # the length of a lap, or None for an open path
    "example_waypoints.csv": 156.4,
    "levine_centerline.csv": 63.3,
    "RCA2_wp.csv": 89.8,
    "global_waypoints.json": 34.2,
    "pingpong_clean.csv": 19.8,
    "skir_centerline.csv": 39.4,
    "levine-waypoints.csv": None,
    "porto_waypoints.csv": 55.6,
}


def raceline(data, name="Spielberg"):
    return data / f"tracks/circuits/{name}/{name}_raceline.csv"


def within(found, **limits):
    return found["finished"] and all(
        found["cross_track_cm"][k] < limit for k, limit in limits.items()
    )


@pytest.mark.slow
def test_a_generated_circuit(controller):
    assert within(drive(controller, circuit.generate_track(10, seed=3))[1], p95=2.5)
    assert within(drive(controller, circuit.generate_track(seed=4), **REAL_CAR)[1], p95=4)


def test_spielberg_as_in_the_paper(controller, data):
    found = drive(controller, Track.load(raceline(data), speed=10), period=0.01)[1]
    assert within(found, median=0.5, p95=1.5, max=5) and found["lap_time_s"] < 34.5


@pytest.mark.slow
@pytest.mark.parametrize("speed", [10, None])
@pytest.mark.parametrize("name", ["Budapest", "Monza", "MoscowRaceway", "Spielberg"])
def test_public_circuits(name, speed, controller, data):
    assert within(drive(controller, Track.load(raceline(data, name), speed=speed))[1], p95=2.5)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("told", "grip", "limit"), [(0.08, 1, 4), (0.06, 1, 10), (0.1, 1, 10), (0.08, 0.85, 10)]
)
def test_delay_and_noise(told, grip, limit, controller, data):
    real = Car(friction=grip * Car().friction)
    found = drive(controller, Track.load(raceline(data)), real=real, told=told, **REAL_CAR)[1]
    assert within(found, p95=limit)


@pytest.mark.slow
@pytest.mark.parametrize("name", TEAMS)
def test_team_files(name, controller, data):
    track = Track.load(data / "tracks/teams" / name)
    assert track.closed == bool(TEAMS[name])
    assert not track.closed or track.length == pytest.approx(TEAMS[name], rel=0.08)
    assert within(drive(controller, track)[1], p95=25)


@pytest.mark.slow
@pytest.mark.skipif(not find_spec("gymkhana"), reason="needs the extra `gym`")
@pytest.mark.parametrize("case", ["paper", "pacejka", "into a wall"])
def test_the_real_gym_with_its_walls(case, car_bundle, data, tmp_path):
    walls = data / "tracks/circuits/Spielberg/Spielberg_map.yaml"
    words = [
        "sim.vehicle",
        car_bundle,
        "--sim",
        "gym",
        "--track",
        raceline(data),
        "--borders",
        walls,
    ]
    words += ["--out", tmp_path]
    if case == "paper":
        found = report(*words, "--speed", 10, "--rate", 100)
        assert within(found, median=1.5, p95=5, max=10) and found["lap_time_s"] < 34.5
    elif case == "pacejka":
        found = report(*words, "--model", "std", "--car", ROOT / "examples/cars/gymkhana-std.toml")
        assert found["finished"] and found["lap_time_s"] < 65
    else:  # so a clean lap means something
        track = Track.load(raceline(data), walls)
        plant = Gym(Car(), [*track.points[0], track.line.heading[0] + 1], True, track, "st", 1)
        for _ in range(200):
            plant.step(Command(0, 0, 3, 0, Status.OK))
            if plant.crashed:
                break
        assert plant.crashed and plant.state[3] > 0.3


def test_a_sliding_body_clears_the_walls_of_a_chicane(controller, data):
    track = Track.load(raceline(data, "Monza"), data / "tracks/circuits/Monza/Monza_map.yaml", 10)
    found = drive(controller, track)[1]
    assert found["finished"] and found["clearance_cm"] > 2
