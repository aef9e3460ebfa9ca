"""The simulated faults themselves, apart from any driver."""

import argparse
import math

import numpy as np
import pytest

from runtime.vehicle import Car
from sim.vehicle import fault_options
from sim.vehicle.car_sensors import PoseSensor
from sim.vehicle.faults import Faults
from sim.vehicle.lap import NOISE


def sensed(**faults):
    """The rows of x, y, yaw, speed and stamp, each 0.1 s, of a car whose x and speed are 10 t."""
    sensor = PoseSensor(Car(), Faults(**faults), NOISE, full_state=False, seed=0)
    rows = []
    for step in range(30):
        sensor.update([step, 0, 0, step, 0, 0, 0], step / 10)
        rows.append([*sensor.measurement, sensor.stamp])
    return np.array(rows)


@pytest.mark.parametrize("jitter", [False, True])
@pytest.mark.parametrize("with_speed", [False, True])
def test_a_frozen_pose_stays_while_its_stamps_go_on(jitter, with_speed):
    rows = sensed(frozen=1, frozen_at=1, frozen_jitter=jitter, frozen_speed=with_speed)
    healthy = sensed()
    frozen = rows[9:20]
    assert frozen[:, 0] == pytest.approx(9, abs=0.05)
    assert len(set(frozen[:, 0])) == (len(frozen) if jitter else 1)
    assert (frozen[:, 3] == (healthy[9, 3] if with_speed else healthy[9:20, 3])).all()
    assert (rows[:, 4] == healthy[:, 4]).all()
    assert (rows[20:] == healthy[20:]).all()


def test_a_pose_that_is_frozen_from_the_start_is_the_first():
    rows = sensed(frozen=10, no_speed_sensor=True)
    assert (rows[:, :3] == rows[0, :3]).all()
    assert np.isnan(rows[:, 3]).all()


def test_the_options_give_the_faults():
    parser = argparse.ArgumentParser()
    fault_options.add_options(parser)
    assert fault_options.read_faults(parser.parse_args([])) == Faults()
    words = ["--grip=0.6", "--speed-limit=2", "--limited-at=1", "--limited=3", "--frozen-jitter"]
    faults = fault_options.read_faults(parser.parse_args(words))
    assert faults.frozen_jitter
    assert math.isclose(faults.on_floor(Car()).friction, 0.6 * Car().friction)
    assert [faults.is_limited(now) for now in (0.9, 1, 3.9, 4)] == [False, True, True, False]
