"""What a release has stored must open in every later one. Never regenerate these fixtures."""

import json
import shutil

import numpy as np
import pytest
import torch
from feedback_toys import Boat
from support import FIXTURES, Slider, run, settings_of, shipped

from runtime import Controller, FeedbackLoop, InputError
from runtime.bundle import Bundle
from runtime.diagnostics import baseline
from runtime.diagnostics.feedback_check import check_feedback
from runtime.diagnostics.parity import check_backend
from runtime.vehicle import drive_log
from runtime.vehicle.log_playback import replay
from train import checkpoint
from train.optim.trainer import train

FIRST = FIXTURES / "format-1"
THIRD = FIXTURES / "format-3"
EXPECTED = json.loads((FIRST / "expected.json").read_text())


def test_a_checkpoint(system):
    step = checkpoint.load(FIRST / system)
    expected = EXPECTED[system]
    control = step(torch.tensor([expected["inputs"]]), torch.ones(1, 1, step.policy.controls))
    np.testing.assert_allclose(control[0], expected["control"], rtol=1e-3, atol=1e-4)


def test_a_run_that_was_stopped(tmp_path):
    folder = shutil.copytree(FIRST / "stopped", tmp_path / "run")
    train(Slider(), checkpoint.load(folder, Slider()).settings, folder, resume=True)
    rows = (folder / "metrics.csv").read_text().split()
    assert len(rows) == 5 and rows[1] == EXPECTED["first_metrics"]


@pytest.mark.parametrize("backend", ["native", "onnxruntime"])
def test_a_bundle(backend):
    assert check_backend(Bundle(FIRST / "bundle"), backend).outcome == "passed"


def test_a_bundle_from_before_lookahead_says_to_export_again():
    with pytest.raises(InputError, match="Export it again"):
        Controller.load(FIRST / "bundle", lookahead=True)
    controller = Controller.load(FIRST / "bundle")
    controller.tune({"mass": 1.1})
    assert (controller.lookahead, controller.rollout) == (0, None)
    with pytest.raises(InputError, match="table"):
        controller.set_table("map", [1.0])


def test_a_drive_log(controller):
    drive = drive_log.read(FIRST / "lap.drive")
    assert (len(drive.measurements), drive.unread_bytes, drive.header["car"]["delay"]) == (
        20,
        0,
        0.08,
    )
    assert drive.commands[-1].tolist() == EXPECTED["last_command"]
    assert drive.line.length == pytest.approx(2 * np.pi, abs=0.01)
    assert np.isfinite(replay(drive, controller)).all()


@pytest.mark.slow
def test_an_older_drivers_log_is_drawn_and_its_differences_explained(car_bundle, tmp_path):
    done = run("-m", "sim.replay", FIRST / "lap.drive", car_bundle, "--out", tmp_path)
    assert "The driver has been corrected since" in done.stdout
    assert (tmp_path / "replay.png").stat().st_size > 10_000


def test_a_drive_log_with_what_the_motor_got(controller):
    drive = drive_log.read(FIXTURES / "format-2" / "lap.drive")
    assert (len(drive.measurements), drive.unread_bytes, drive.header["car"]["steering_lag"]) == (
        20,
        0,
        0.06,
    )
    assert drive.applied == dict.fromkeys(range(10, 20), (0.5, 0.25))
    assert np.isfinite(replay(drive, controller)).all()


def test_a_drive_log_with_obstacles(controller):
    drive = drive_log.read(FIXTURES / "format-2" / "obstacles.drive")
    assert (len(drive.measurements), drive.unread_bytes, list(drive.obstacles)) == (
        6,
        0,
        [0, 1, 2, 3],
    )
    assert drive.obstacles[1].tolist() == [[0, 1.5, 0.2, 0, 0], [-1.5, 0, 0.25, 0, -1]]
    assert replay(drive, controller)[:, 4].tolist() == [0, 0, 1, 1, 0, 0]


def test_a_drive_log_with_speed_limits(controller):
    drive = drive_log.read(THIRD / "speed_limit.drive")
    assert (len(drive.measurements), drive.unread_bytes) == (8, 0)
    assert drive.speed_limits == {2: 0.25, 4: 0.0, 6: np.inf}
    speeds = replay(drive, controller)[:, 0]
    assert speeds[2:4].max() <= 0.25 and speeds[4:6].max() < 0.25 < speeds[6:].min()


def test_a_bundle_with_lookahead_and_a_table():
    folder = FIXTURES / "format-2" / "bundle"
    assert check_backend(Bundle(folder), "native").outcome == "passed"
    controller = Controller.load(folder, lookahead=True)
    controller.step([0, 0], [1, 0])
    free = controller.rollout.cost
    controller.set_table("costmap", [[5.0]])
    controller.step([0, 0], [1, 0])
    assert controller.rollout.cost - free == pytest.approx(5 * controller.lookahead, abs=1)


def test_a_run_of_format_2(tmp_path):
    folder = shutil.copytree(FIXTURES / "format-2" / "stopped", tmp_path / "run")
    settings = checkpoint.load(folder, Slider()).settings
    first = (folder / "metrics.csv").read_text()
    train(Slider(), settings, folder, resume=True)
    assert settings.restart_share == 0.3 and (folder / "metrics.csv").read_text().startswith(first)


def test_a_run_of_format_2_resumes_with_settings_that_it_did_not_store(tmp_path):
    folder = shutil.copytree(FIXTURES / "format-2" / "stopped", tmp_path / "run")
    stored = checkpoint.read_description(folder)["settings"]
    assert "robustness" not in stored
    before = (folder / "metrics.csv").read_text()
    train(Slider(), settings_of(Slider(), **stored), folder, resume=True)
    assert len((folder / "metrics.csv").read_text()) > len(before)


def test_a_checkpoint_with_feedback():
    step = checkpoint.load(THIRD / "run", Boat())
    expected = json.loads((THIRD / "expected.json").read_text())["checkpoint"]
    control = step(torch.tensor([expected["inputs"]]), torch.ones(1, 1, step.policy.controls))
    np.testing.assert_allclose(control[0], expected["control"], rtol=1e-3, atol=1e-4)
    assert step.settings.robustness == expected["robustness"]


@pytest.mark.slow
@pytest.mark.parametrize("compiler", ["cc", "none"])
def test_a_bundle_with_a_feedback_loop(compiler, monkeypatch, caplog):
    monkeypatch.setenv("CC", compiler)
    controller = Controller.load(THIRD / "bundle")
    bundle = controller.model.bundle
    assert check_backend(bundle, controller.backend).outcome == "passed"
    assert check_feedback(bundle).outcome == ("passed" if compiler == "cc" else "unavailable")

    loop = FeedbackLoop(controller)
    assert ("slower" in caplog.text) == (compiler == "none")
    assert loop.sensor_names == ("x", "y", "range", "bearing")
    assert list(loop.parameters) == ["thrust", "range_offset"]
    assert loop.delay == pytest.approx(0.15)
    # The loop's tuning may improve, so the estimate is held to the truth and not to a recording.
    trip = json.loads((THIRD / "expected.json").read_text())["trip"]
    for readings, applied in zip(trip["readings"], [None, *trip["controls"]], strict=False):
        status = loop.step(readings, trip["reference"], applied=applied).status
    assert not status and np.abs(loop.state[:2] - trip["last_state"][:2]).max() < 0.05


def test_a_baseline():
    assert (
        baseline.load(FIRST / "baseline.json", "slider")["backends"]["native"]["paced"]["p50_us"]
        > 0
    )


def test_the_shipped_policies_are_small_and_made_by_the_defaults(system):
    step = shipped(system)
    assert step.settings == settings_of(step.problem)
    assert (checkpoint.locate(f"pretrained:{system}") / checkpoint.BEST).stat().st_size < 1e6
