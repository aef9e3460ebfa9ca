"""A floor with less grip than the car file says, on a plant with noise and 80 ms of delay."""

import logging
import re
from dataclasses import replace

import numpy as np
import pytest
from support import drive, write_track

from runtime import Controller, Status
from runtime.vehicle import Car, Track, drive_log
from runtime.vehicle.driver.planning.learnt_grip import LearntGrip
from runtime.vehicle.driver.planning.plan import plan
from runtime.vehicle.driver.records import Place, State
from runtime.vehicle.driver.safety.supervisor import Situation, Supervisor
from runtime.vehicle.log_playback import replay
from runtime.warn_once import WarnOnce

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
    # The first corner is taken with caution, and one lap of this track is only 13 s long.
    lap = drive_on(1, controller, track, car, laps=3)
    # Given the whole state, the driver learns nothing.
    exact, _ = drive(controller, track, car, delay=0.08, laps=3)
    assert lap.seconds < 1.01 * exact.seconds
    assert not caplog.records


@pytest.mark.slow
def test_the_right_file_loses_no_time_in_a_circuits_first_lap(controller, data):
    car = Car(tyre_saturation=1)
    track = Track.load(data / "tracks/circuits/Spielberg/Spielberg_raceline.csv")
    exact, _ = drive(controller, track, car, delay=0.08)
    assert drive_on(1, controller, track, car).seconds < 1.01 * exact.seconds


@pytest.mark.slow
@pytest.mark.parametrize("saturation", [0, 1])
def test_a_racelines_own_speeds_give_way_to_low_grip(saturation, controller, data, caplog):
    track = Track.load(data / "tracks/circuits/Spielberg/Spielberg_raceline.csv")
    drive_on(0.6, controller, track, Car(tyre_saturation=saturation))
    assert len(advised_frictions(caplog)) == 1


def learnt_grip(folder, car):
    line = plan(stadium(folder).line, car)
    return LearntGrip(line, car, WarnOnce(logging.getLogger(__name__))), line.extras["speed"]


def test_corners_are_slower_only_until_the_grip_is_shown(tmp_path):
    grip, planned = learnt_grip(tmp_path, Car(tyre_saturation=1))
    assert not grip.update(1.0, 0.0, 0.02)  # nothing is being learnt
    assert grip.update(1.0, 0.25, 0.02)
    assert grip.speeds().min() == pytest.approx(0.75**0.5 * planned.min(), rel=0.01)
    assert grip.update(1.0, 0.1, 0.02)
    assert not grip.update(1.0, 0.2, 0.02)  # a long straight does not undo the proof
    assert np.array_equal(grip.speeds(), planned)


def test_short_spells_of_low_grip_do_not_add_up_to_a_warning(tmp_path, caplog):
    grip, _ = learnt_grip(tmp_path, Car(tyre_saturation=1))
    for share in (0.6, 1.0, 0.6):
        grip.update(share, 0.03, 2.0)
    assert not advised_frictions(caplog)
    grip.update(0.6, 0.03, 2.0)
    assert advised_frictions(caplog)


@pytest.mark.parametrize(
    ("saturation", "speed", "slip", "status"),
    [
        (1, 5, 0.2, Status.OK),
        (1, 5, 0.6, Status.STRAYED),
        (0, 10, 0.6, Status.OK),  # linear tyres need 0.45 rad for this corner
        (0, 10, 1.2, Status.STRAYED),
    ],
)
def test_a_slide_on_the_line_is_not_ok(saturation, speed, slip, status, tmp_path):
    car = Car(tyre_saturation=saturation)
    line = stadium(tmp_path).line
    line = replace(line, extras={**line.extras, "speed": np.full(len(line.points), speed)})
    supervisor = Supervisor(car, line, WarnOnce(logging.getLogger(__name__)))
    place = Place(progress=35.0, lateral=0.0, heading=slip, distance=0.0, curvature=0.25)
    # It keeps its speed for longer than it takes to conclude that a person is driving.
    for now in np.arange(0, 1, 0.02):
        assert supervisor.judge(Situation(now, State(speed=speed, slip=-slip), place)) is status
