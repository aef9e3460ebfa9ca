"""The driver among obstacles."""

import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import circle, drive, write_track

from runtime import Controller, Status
from runtime.vehicle import Car, Driver, drive_log
from runtime.vehicle.driver.planning.obstacles import MOST_GIVEN, parse
from runtime.vehicle.log_playback import replay
from sim.vehicle.plant import SingleTrack
from sim.vehicle.scene import Body, Opponent, Scene

RADIUS = 8.0
REAL = {"noise": 1.0, "delay": 0.08, "full_state": False}


def ring(folder, room=1.0, speed=4, centre=(0, 0)):
    rows = np.column_stack([circle(RADIUS) + centre, np.full((200, 2), room)])
    return write_track(folder, rows, "x_m,y_m,w_tr_right_m,w_tr_left_m", speed=speed)


def box(angle, outward=0.0, size=0.4, centre=(0, 0)):
    x, y = (RADIUS + outward) * np.array([math.cos(angle), math.sin(angle)]) + centre
    return Body(x, y, angle, size, size)


def outward(states):
    return np.hypot(*states[:, :2].T) - RADIUS


@pytest.mark.slow
@pytest.mark.parametrize(("backend", "saturation"), [("native", 0), ("onnxruntime", 1)])
def test_it_passes_on_one_side_smoothly_and_returns(backend, saturation, car_bundle, tmp_path):
    controller = Controller.load(car_bundle, backend)
    track = ring(tmp_path)
    car = Car(tyre_saturation=saturation)
    scene = Scene([box(2.0)])
    free = drive(controller, track, car, **REAL)[0]
    driven = drive(controller, track, car, scene=scene, **REAL)[0]
    assert driven.outcome == "finished" and driven.seconds < 1.1 * free.seconds
    assert {command.status for command in driven.commands} == {Status.OK}
    aside = outward(driven.states)
    before = aside[: abs(aside).argmax()] * np.sign(aside[abs(aside).argmax()])
    assert before.min() > -0.1 and abs(aside[-200:]).max() < 0.06
    assert np.diff(driven.states[::5, 5]).std() < 2 * np.diff(free.states[::5, 5]).std()


def test_a_surveyors_coordinates_are_no_harder(controller, tmp_path):
    centre = (5e5, 5e6)
    scene = Scene([box(2.0, centre=centre)])
    assert drive(controller, ring(tmp_path, centre=centre), scene=scene)[0].outcome == "finished"


def test_with_no_borders_it_keeps_within_a_metre(controller, tmp_path):
    track = write_track(tmp_path, circle(RADIUS), speed=4)
    for offsets, outcome in (([0], "finished"), (np.arange(-1, 1.1, 0.4), "BLOCKED")):
        driven = drive(controller, track, scene=Scene([box(2.0, at) for at in offsets]))[0]
        assert outcome in driven.outcome and abs(outward(driven.states)).max() < 1


@pytest.mark.slow
@pytest.mark.parametrize(("room", "overtakes"), [(1.1, True), (0.45, False)])
def test_it_overtakes_or_else_follows(room, overtakes, controller, tmp_path):
    track = ring(tmp_path, room)
    opponent = Opponent(Driver(controller, track).view.line, Car(), 0.6, 4.0)
    driven = drive(controller, track, scene=Scene(opponent=opponent), **REAL)[0]
    theirs = (track.length - 4) / (0.6 * 4)
    assert driven.outcome == "finished"
    assert driven.seconds < 0.75 * theirs if overtakes else theirs < driven.seconds < theirs + 2


def _run(driver, plant, seconds, obstacles):
    for _ in range(round(seconds / 0.02)):
        command = driver.step(*plant.state[:4], obstacles=obstacles)
        plant.step(command)
        plant.step(command)
    return command


def _start(controller, folder):
    return Driver(controller, ring(folder)), SingleTrack(Car(), [RADIUS, 0, math.pi / 2], False)


@pytest.mark.parametrize("kind", ["blocked", "old bundle", "crowd"])
def test_it_stops_short_and_drives_on_when_the_way_clears(kind, car_bundle, tmp_path, caplog):
    controller = Controller.load(car_bundle)
    if kind == "old bundle":  # as far as the driver can tell
        del controller.model.bundle.manifest["details"]["discs"]
    driver, plant = _start(controller, tmp_path)
    offsets = {"blocked": [-0.7, 0, 0.7], "old bundle": [0], "crowd": np.linspace(-1, 1, 30)}[kind]
    discs = [(*box(1.5, at)[:2], 0.3) for at in offsets]
    assert _run(driver, plant, 9, discs).status is Status.BLOCKED and plant.state[3] < 0.05
    assert 0.8 < RADIUS * (1.5 - math.atan2(plant.state[1], plant.state[0])) < 2.5
    assert ("Export it again" in caplog.text) == (kind == "old bundle")
    assert ("over 8 obstacles" in caplog.text) == (kind == "crowd")
    assert _run(driver, plant, 3, []).status is Status.OK and plant.state[3] > 3.5


@pytest.mark.parametrize(
    "obstacles",
    [
        [(1, 2)],
        [(1, 2, -1)],
        [(1, math.nan, 1)],
        (1, 2, 3),
        7,
        ["123"],
        [(0, 0, 1)] * (MOST_GIVEN + 1),
    ],
)
def test_what_it_cannot_understand_stops_the_car(obstacles, controller, tmp_path, caplog):
    driver, plant = _start(controller, tmp_path)
    _run(driver, plant, 1, None)
    assert _run(driver, plant, 1.5, obstacles).status is Status.BAD_INPUT
    assert plant.state[3] < 0.05 and caplog.text.count("obstacles must be") == 1


@pytest.mark.slow
@given(st.recursive(st.none() | st.floats() | st.text(max_size=3), st.lists, max_leaves=12))
def test_nothing_makes_the_parser_raise(anything):
    discs = parse(anything)
    assert discs.shape[1] == 5 and (np.isfinite(discs).all(1) | np.isnan(discs).all(1)).all()


def test_what_is_off_the_track_changes_no_command(controller, tmp_path):
    track = ring(tmp_path)
    free = drive(controller, track, scene=Scene())[0]
    beside = drive(controller, track, scene=Scene([box(2.0, 2.5)]))[0]
    assert free.commands == beside.commands


@pytest.mark.slow
def test_a_log_has_the_obstacles_and_replays_them(controller, tmp_path):
    log = tmp_path / "lap.drive"
    scene = Scene([box(2.0)])
    drive(controller, ring(tmp_path), log=log, scene=scene, **REAL)
    logged = drive_log.read(log)
    assert next(iter(logged.obstacles.values())).tolist() == [list(box(2.0).disc)]
    np.testing.assert_allclose(replay(logged, controller), logged.commands, atol=1e-6)
    logged.obstacles.clear()
    assert abs(replay(logged, controller) - logged.commands).max() > 0.05
