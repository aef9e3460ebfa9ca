import math
import os

import numpy as np
import pytest
from support import circle, drive, refusal, report, run, write_track

from runtime import Controller, InputError, Status
from runtime.vehicle import Driver, drive_log
from runtime.vehicle.log_playback import replay


@pytest.fixture
def track(tmp_path):
    return write_track(tmp_path, circle(), speed=5)


@pytest.mark.slow
def test_a_lap_replays_exactly_and_on_another_backend(controller, car_bundle, track, tmp_path):
    driven, _ = drive(
        controller, track, log=tmp_path / "log", delay=0.08, noise=1, full_state=False
    )
    np.testing.assert_array_equal(drive_log.read(tmp_path / "log").commands, driven.commands)
    words = ["sim.replay", tmp_path / "log", car_bundle, "--out", tmp_path]
    found = report(*words)
    assert found["steps"] == len(driven.commands) and found["steering_difference"] == 0
    assert report(*words, "--backend", "onnxruntime")["reproduced"]
    assert (tmp_path / "replay.png").stat().st_size > 10_000

    data = bytearray((tmp_path / "log").read_bytes())
    data[-25:-17] = np.float64(0.3).tobytes()  # the last steering angle
    (tmp_path / "log").write_bytes(data)
    assert "1 differ" in run("-m", *words).stdout


def test_faults_and_tuning_replay_too(controller, car_bundle, track, tmp_path):
    driver = Driver(controller, track, log=tmp_path / "log")
    for index in range(60):
        if index == 10:
            controller.tune({"friction": 0.6}, {"steering_rate": (-0.1, 0.1)})
        driver.step(8, 0.02 * index, math.nan if index > 30 else 1.57, 1)
    logged = drive_log.read(tmp_path / "log")
    assert logged.commands[-1, 4] == Status.BAD_INPUT and list(logged.tunings) == [0, 10]
    np.testing.assert_array_equal(replay(logged, Controller.load(car_bundle)), logged.commands)


def test_a_kill_loses_no_step(car_bundle, track, tmp_path):
    code = f"""
import os, runtime, runtime.vehicle as v
controller = runtime.Controller.load({str(car_bundle)!r})
driver = v.Driver(controller, v.Track.load("track.csv"), log="log")
for _ in range(37): driver.step(8, 0, 1.57, 0)
os.kill(os.getpid(), 9)"""
    assert run("-c", code, cwd=tmp_path).returncode == -9
    assert len(drive_log.read(tmp_path / "log").commands) == 37
    os.truncate(tmp_path / "log", (tmp_path / "log").stat().st_size - 8)
    cut = drive_log.read(tmp_path / "log")
    assert (len(cut.commands), cut.unread_bytes) == (36, 90)


def test_a_full_disk_does_not_stop_the_car(controller, track, tmp_path, monkeypatch, caplog):
    driver = Driver(controller, track, log=tmp_path / "log")
    with monkeypatch.context() as patch:
        patch.setattr(os, "write", lambda file, data: 0)
        commands = [driver.step(8, 0, 1.57, 0) for _ in range(3)]
    assert commands[-1].status is Status.OK and caplog.text.count("without the log") == 1


def test_bad_logs_are_named(controller, track, tmp_path):
    Driver(controller, track, log=tmp_path / "log").close()
    with pytest.raises(InputError, match="exists"):
        Driver(controller, track, log=tmp_path / "log")
    data = (tmp_path / "log").read_bytes()
    for content, cause in ((data[:900], "truncated"), (data[:16] + b"\7" + data[17:], "Upgrade")):
        (tmp_path / "log").write_bytes(content)
        with pytest.raises(InputError, match=cause):
            drive_log.read(tmp_path / "log")
    assert "not a drive log" in refusal("sim.replay", tmp_path / "track.csv")


def test_what_the_motor_got_is_logged_and_replayed(controller, car_bundle, track, tmp_path):
    driver = Driver(controller, track, log=tmp_path / "log", measures_speed=False)
    for index in range(30):
        driver.step(8, 0.01 * index, 1.57, 9, applied=(0.5, 0.2) if index >= 20 else None)
    logged = drive_log.read(tmp_path / "log")
    assert logged.applied == dict.fromkeys(range(20, 30), (0.5, 0.2))
    np.testing.assert_array_equal(replay(logged, Controller.load(car_bundle)), logged.commands)
