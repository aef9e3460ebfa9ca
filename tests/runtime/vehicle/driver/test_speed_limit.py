"""The speed limit, on a plant with noise and 80 ms of delay."""

import math
from collections import deque

import numpy as np
import pytest
from support import circle, write_track

from runtime import Controller, InputError
from runtime.vehicle import Car, Driver, drive_log
from runtime.vehicle.log_playback import replay
from sim.vehicle import lap
from sim.vehicle.faults import STOP
from sim.vehicle.plant import SingleTrack

PERIOD = 0.02
RADIUS = 10
CAR = Car(delay=0.08, tyre_saturation=1)


class Rig:
    def __init__(self, controller, folder, log=None):
        track = write_track(folder, circle(RADIUS), speed=6)
        self.driver = Driver(controller, track, car=CAR, log=log)
        self.plant = SingleTrack(CAR, lap.start_pose(self.driver), takes_rates=False)
        self.in_flight = deque([STOP] * round(CAR.delay / PERIOD))
        self.random = np.random.default_rng(0)

    def run(self, seconds, obstacles=None):
        """Return the commanded and the true speeds. The status must stay OK."""
        commanded = []
        true = []
        for _ in range(round(seconds / PERIOD)):
            seen = self.plant.state[:4] + lap.NOISE * self.random.normal(size=4)
            command = self.driver.step(*seen, obstacles=obstacles)
            assert not command.status
            self.in_flight.append(command)
            acting = self.in_flight.popleft()
            self.plant.step(acting)
            self.plant.step(acting)
            commanded.append(command.speed)
            true.append(self.plant.state[3])
            for x, y, radius in obstacles or ():
                assert math.dist((x, y), self.plant.state[:2]) > radius + CAR.width / 2
        return np.array(commanded), np.array(true)

    @property
    def angle(self):
        return math.atan2(self.plant.state[1], self.plant.state[0])


@pytest.mark.parametrize("lookahead", [False, True])
@pytest.mark.parametrize(("how", "limit"), [("property", 2), ("property", 0), ("tune", 2)])
def test_a_limit_is_met_by_smooth_braking(how, limit, lookahead, car_bundle, tmp_path, caplog):
    controller = Controller.load(car_bundle, lookahead=lookahead)
    rig = Rig(controller, tmp_path)
    before, _ = rig.run(2)
    if how == "tune":
        controller.tune({"max_speed": limit})
    else:
        rig.driver.speed_limit = limit
    commanded, true = rig.run(3)
    assert commanded[0] < before[-10:].mean()
    assert commanded[90:].max() <= limit
    assert true[-1] == pytest.approx(limit, abs=0.15)
    assert (true[:-5] - true[5:]).max() / (5 * PERIOD) < CAR.braking
    assert math.hypot(*rig.plant.state[:2]) == pytest.approx(RADIUS, abs=0.1)

    controller.tune({"max_speed": CAR.max_speed})
    rig.driver.speed_limit = None
    assert rig.run(2)[1][-1] > 5.5
    assert not caplog.records


def test_a_limit_holds_while_passing(controller, tmp_path):
    rig = Rig(controller, tmp_path)
    rig.run(2)
    angle = rig.angle + 0.9
    obstacles = [(RADIUS * math.cos(angle), RADIUS * math.sin(angle), 0.2)]
    rig.run(0.4, obstacles)
    assert rig.driver.view.path() is not None
    rig.driver.speed_limit = 2
    commanded, _ = rig.run(4, obstacles)
    assert commanded[60:].max() <= 2
    assert rig.angle > angle + 0.1


@pytest.mark.parametrize("bad", [-1, math.nan, math.inf, "2", True, [2], 10**400])
def test_a_bad_limit_changes_nothing(bad, controller, tmp_path):
    driver = Rig(controller, tmp_path).driver
    assert driver.speed_limit is None
    driver.speed_limit = np.float32(3)
    with pytest.raises(InputError, match="speed_limit must be"):
        driver.speed_limit = bad
    assert driver.speed_limit == 3


def test_a_drive_with_limits_replays_exactly(controller, car_bundle, tmp_path):
    rig = Rig(controller, tmp_path, log=tmp_path / "run.drive")
    for limit in (3, 1, None):
        rig.driver.speed_limit = limit
        rig.run(0.6)
    drive = drive_log.read(tmp_path / "run.drive")
    assert drive.speed_limits == {0: 3, 30: 1, 60: math.inf}
    assert np.array_equal(replay(drive, Controller.load(car_bundle)), drive.commands)


def test_a_car_that_replaces_a_lowered_max_speed_says_so(controller, tmp_path, caplog):
    track = write_track(tmp_path, np.column_stack([np.arange(20.0), np.zeros(20)]))
    for _ in range(2):
        Driver(controller, track, car=Car(max_speed=4.1))
    assert "replaces" not in caplog.text
    controller.tune({"max_speed": 2})
    Driver(controller, track, car=Car(max_speed=4.1))
    assert "4.1 m/s replaces the controller's 2 m/s" in caplog.text
