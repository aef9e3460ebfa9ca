"""A floor with less grip than the car file says, on a plant with noise and 80 ms of delay."""

import re
from dataclasses import replace

import numpy as np
import pytest
from support import drive, write_track

from runtime import Controller, Status
from runtime.vehicle import Car, Track, drive_log
from runtime.vehicle.log_playback import replay

REALISTIC = {"delay": 0.08, "noise": 1, "full_state": False}


def stadium(folder, straight=30.0, radius=4.0):
    """A lap that begins with a whole straight, on which there is little to learn."""
    along = np.linspace(-straight / 2, straight / 2, 90, endpoint=False)
    angles = np.linspace(-np.pi / 2, np.pi / 2, 40, endpoint=False)
    x = np.concatenate([along, straight / 2 + radius * np.cos(angles)])
    y = np.concatenate([np.full(len(along), -radius), radius * np.sin(angles)])
    half = np.column_stack([x, y])
    return write_track(folder, np.vstack([half, -half]))


def drive_on(grip, controller, track, car, **options):
    real = replace(car, friction=grip * car.friction, tyre_saturation=1)
    lap, figures = drive(controller, track, car, real, **REALISTIC, **options)
    assert lap.outcome == "finished"
    assert all(command.status is Status.OK for command in lap.commands)
    assert figures["cross_track_cm"]["max"] < 20
    return lap


def advised_frictions(caplog):
    return [float(value) for value in re.findall(r"friction = ([\d.]+) .*car file", caplog.text)]


@pytest.mark.slow
@pytest.mark.parametrize(("grip", "saturation", "lookahead"), [(0.5, 1, True), (0.6, 0, False)])
def test_low_grip_is_learnt_and_reported(grip, saturation, lookahead, car_bundle, tmp_path, caplog):
    controller = Controller.load(car_bundle, lookahead=lookahead)
    car = Car(tyre_saturation=saturation)
    log = tmp_path / "run.drive"
    lap = drive_on(grip, controller, stadium(tmp_path), car, log=log)
    assert advised_frictions(caplog) == [pytest.approx(grip * car.friction, rel=0.2)]
    in_last_corner = lap.states[-100:-50, 3].mean()
    assert in_last_corner**2 / 4 < 0.8 * grip * car.friction * 9.81

    # The learnt friction is lent to the model for each step, and never stays in it.
    assert controller.parameters["friction"] == car.friction
    logged = drive_log.read(log)
    assert list(logged.tunings) == [0]
    again = replay(logged, Controller.load(car_bundle, lookahead=lookahead))
    assert np.array_equal(again, logged.commands)


@pytest.mark.slow
def test_the_right_file_loses_no_time(controller, tmp_path, caplog):
    car = Car(tyre_saturation=1)
    track = stadium(tmp_path)
    lap = drive_on(1, controller, track, car)
    # Given the whole state, the driver learns nothing.
    exact, _ = drive(controller, track, car, delay=0.08)
    assert lap.seconds < 1.01 * exact.seconds
    assert not caplog.records


@pytest.mark.slow
@pytest.mark.parametrize("saturation", [0, 1])
def test_a_racelines_own_speeds_give_way_to_low_grip(saturation, controller, data, caplog):
    track = Track.load(data / "tracks/circuits/Spielberg/Spielberg_raceline.csv")
    drive_on(0.6, controller, track, Car(tyre_saturation=saturation))
    assert len(advised_frictions(caplog)) == 1
