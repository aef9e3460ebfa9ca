"""Lookahead in the three systems, and in the commands."""

import numpy as np
import pytest
from support import circle, drive, refusal, report, write_track
from toys import Rover

from runtime import Controller
from runtime.vehicle import drive_log
from sim.traffic.plant import Network


@pytest.mark.slow
def test_the_driver_shows_its_line_and_the_log_replays(car_bundle, tmp_path):
    controller = Controller.load(car_bundle, seed=4, lookahead=8, samples=24)
    track = write_track(tmp_path, circle(4) * [2, 1], speed=5)
    options = {"delay": 0.08, "noise": 1, "full_state": False}
    found = drive(controller, track, log=tmp_path / "log", **options)[1]
    assert found["finished"] and found["cross_track_cm"]["p95"] < 8
    curvature = controller.model.tables.contents["path_curvature"].cells
    assert curvature.max() == pytest.approx(8 / 4**2, rel=0.1)
    assert controller.model.lookahead.plan.period == 0.02
    assert drive_log.read(tmp_path / "log").header["lookahead"] == 8
    again = report("sim.replay", tmp_path / "log", car_bundle, "--out", tmp_path)
    assert again["reproduced"] and again["steering_difference"] == 0


def test_one_controller_drives_one_track_after_another(car_bundle, tmp_path):
    controller = Controller.load(car_bundle, lookahead=True)
    for points in (circle(3), circle(4)[::-1]):
        found = drive(controller, write_track(tmp_path, points, speed=4))[1]
        assert found["finished"] and found["cross_track_cm"]["p95"] < 5


def test_traffics_episodes_do_not_share_a_warm_start(bundles):
    controller = Controller.load(bundles("traffic"), lookahead=3, samples=8)
    network = Network(controller.model.bundle.manifest["details"]["network"])
    starts = network.starts("initial", 2, 0)
    together = network.run(starts, controller)
    controller.reset()
    np.testing.assert_array_equal(together[1:], network.run(starts[1:], controller))


@pytest.mark.slow
def test_the_cars_command(car_bundle, tmp_path):
    found = report("sim.vehicle", car_bundle, "--out", tmp_path, "--lookahead")
    own = Controller.load(car_bundle, lookahead=True).lookahead
    assert found["finished"] and found["lookahead"] == own


@pytest.mark.slow
def test_the_quadrupeds_command(bundles, tmp_path):
    pytest.importorskip("mujoco", reason="needs the extra `quadruped`")
    (tmp_path / "goals.csv").write_text("start_x,start_y,goal_x,goal_y\n0,0,0.4,-0.3\n")
    words = ["--goals", tmp_path / "goals.csv", "--out", tmp_path, "--lookahead", 6]
    found = report("sim.quadruped", bundles("quadruped"), *words)
    assert (found["success"], found["lookahead"]) == (1, 6) and found["velocity_error"] < 0.07


def test_traffics_command(bundles, tmp_path):
    words = ["--episodes", 1, "--out", tmp_path, "--lookahead", 5]
    found = report("sim.traffic", bundles("traffic"), *words)
    hours = {name: one["vehicle_hours"]["mean"] for name, one in found["in_distribution"].items()}
    assert found["lookahead"] == 5 and hours["controller"] < hours["open_gates"]


@pytest.mark.slow
def test_the_models_command_keeps_its_episodes_apart(toy_bundles, tmp_path):
    words = ["sim", toy_bundles(Rover), "--steps", 10, "--out", tmp_path, "--lookahead"]
    one, three = (report(*words, "--episodes", count) for count in (1, 3))
    assert one["lookahead"] == 12 and one["final_cost"] == three["final_cost"][:1]


def test_bench(toy_bundles, tmp_path):
    words = ["runtime", "bench", toy_bundles(Rover), "--seconds", 0.05, "--rate", 500]
    found = report(*words, "--lookahead", 7, "--save", tmp_path / "base.json")
    assert (found["lookahead"], found["samples"], list(found["backends"])) == (7, 32, ["native"])
    assert "measured with --lookahead" in refusal(*words, "--baseline", tmp_path / "base.json")
    assert "no lookahead" in refusal(*words, "--lookahead", "--backend", "onnxruntime")
