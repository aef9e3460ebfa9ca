"""The driver's filter in C and in NumPy, and poses that freeze."""

import math

import numpy as np
import pytest
from support import circle, write_track

from runtime import BackendError, Status
from runtime.vehicle import Car, Driver
from runtime.vehicle.driver.estimation import car_filter
from sim.vehicle import lap
from sim.vehicle.plant import SingleTrack

PERIOD = 0.02
DELAY_TICKS = 4
NOISE = np.array([0.012, 0.012, 0.017, 0.1])


def drive(driver, seconds, read=lambda time, true, noise: true + noise):
    """Return the commands and the plant's states."""
    generator = np.random.default_rng(0)
    plant = SingleTrack(Car(), lap.start_pose(driver), takes_rates=False)
    commands = []
    states = []
    for tick in range(round(seconds / PERIOD)):
        time = tick * PERIOD
        reading = read(time, np.array(plant.state[:4]), NOISE * generator.standard_normal(4))
        commands.append(driver.step(*reading, time=time))
        if tick >= DELAY_TICKS:
            plant.step(commands[tick - DELAY_TICKS])
            plant.step(commands[tick - DELAY_TICKS])
        states.append(list(plant.state))
    return commands, np.array(states)


def test_the_filter_in_numpy_equals_the_c(controller, tmp_path, monkeypatch, caplog):
    track = write_track(tmp_path, circle(), speed=4)
    car = Car(steering_lag=0.03, delay=0.08)
    driver = Driver(controller, track, car=car)
    assert "NumPy" not in caplog.text

    def no_compiler(*_):
        raise BackendError("no compiler")

    monkeypatch.setattr(car_filter, "NativeTimedFilter", no_compiler)
    other = Driver(controller, track, car=car)
    assert "runs in NumPy" in caplog.text
    np.testing.assert_allclose(
        drive(other, 2)[1][:, :4], drive(driver, 2)[1][:, :4], rtol=0, atol=0.01
    )
    np.testing.assert_allclose(other.view.state, driver.view.state, rtol=0, atol=0.02)


def freezing(start, end, jitters):
    frozen = []

    def read(time, true, noise):
        reading = true + noise
        if start <= time < end:
            frozen.append(true[:3] if jitters else reading[:3].copy())
            reading[:3] = frozen[0] + jitters * noise[:3]
        return reading

    return read


@pytest.mark.parametrize("measures_speed", [True, False])
@pytest.mark.parametrize(("speed", "jitters"), [(1.2, False), (3, False), (6, False), (3, True)])
def test_a_frozen_pose_stops_the_car_until_it_moves(
    controller, tmp_path, speed, jitters, measures_speed
):
    track = write_track(tmp_path, circle(), speed=speed)
    driver = Driver(controller, track, delay=0.08, measures_speed=measures_speed)
    commands, states = drive(driver, 13, freezing(3, 9, jitters))
    statuses = np.array([command.status for command in commands])
    assert not statuses[:150].any()
    assert (statuses[170:450] == Status.STALE_INPUT).all()
    blind_distance = math.dist(states[150, :2], states[450, :2])
    assert blind_distance < 0.5 * speed + speed**2 / (2 * Car().braking)
    assert statuses[-1] == Status.OK and states[-1, 3] > 0.9 * speed


@pytest.mark.parametrize("measures_speed", [True, False])
def test_a_pose_that_freezes_at_a_crawl_stops_the_car_within_half_a_metre(
    controller, tmp_path, measures_speed
):
    track = write_track(tmp_path, circle(), speed=0.6)
    driver = Driver(controller, track, delay=0.08, measures_speed=measures_speed)
    commands, states = drive(driver, 9, freezing(3, 9, jitters=False))
    statuses = [command.status for command in commands]
    assert set(statuses[170:]) == {Status.STALE_INPUT}
    assert math.dist(states[150, :2], states[-1, :2]) < 0.5


@pytest.mark.parametrize("measures_speed", [True, False])
def test_a_localiser_that_updates_only_after_some_motion_is_not_frozen(
    controller, tmp_path, measures_speed
):
    last = [np.full(3, np.inf)]

    def read(time, true, noise):
        if math.dist(true[:2], last[0][:2]) > 0.05:
            last[0] = true[:3] + noise[:3]
        return [*last[0], true[3] + noise[3]]

    track = write_track(tmp_path, circle(), speed=3)
    driver = Driver(controller, track, delay=0.08, measures_speed=measures_speed)
    commands, states = drive(driver, 5, read)
    assert not any(command.status for command in commands[75:])
    assert states[-1, 3] > 2.7


@pytest.mark.parametrize("measures_speed", [True, False])
@pytest.mark.parametrize("speed", [1.0, 1.5])
def test_a_slow_pose_that_freezes_and_jitters_stops_the_car(
    controller, tmp_path, speed, measures_speed
):
    track = write_track(tmp_path, circle(), speed=speed)
    driver = Driver(controller, track, delay=0.08, measures_speed=measures_speed)
    commands, states = drive(driver, 9, freezing(3, 9, jitters=True))
    statuses = np.array([command.status for command in commands])
    assert not statuses[:150].any() and statuses[180]
    assert (statuses[180:] != Status.OK).mean() > 0.7
    assert math.dist(states[150, :2], states[-1, :2]) < 2.5


def test_a_noisy_localiser_that_repeats_itself_at_rest_lets_the_car_start_again(
    controller, tmp_path
):
    track = write_track(tmp_path, circle(), speed=3)
    driver = Driver(controller, track, delay=0.08, measures_speed=False)
    last = []

    def read(time, true, noise):
        driver.speed_limit = 0 if 2 < time < 5 else None
        if not last or abs(true[3]) > 0.02:
            last[:] = true + noise
        return last

    commands, states = drive(driver, 8, read)
    assert abs(states[240, 3]) < 0.02
    assert commands[-1].status is Status.OK and states[-1, 3] > 2.7
