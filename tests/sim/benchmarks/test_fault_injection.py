"""Faults that the driver is not told of. `sim.benchmarks faults` is the long form."""

import json
import math
from dataclasses import replace

import numpy as np
import pytest
from support import ROOT, circle, report, run, write_track

from runtime import Status
from runtime.vehicle import Car, Driver, Track
from sim.benchmarks import fault_injection
from sim.vehicle import lap
from sim.vehicle.faults import Faults
from sim.vehicle.plant import SingleTrack

LINE = ROOT / "examples" / "raceline.csv"


@pytest.fixture(params=fault_injection.DEFAULT_CARS)
def base(request, car_bundle):
    return fault_injection.Run(
        car_bundle, LINE, fault_injection.DEFAULT_CARS[request.param], seed=11
    )


def faulty(base, **faults):
    return fault_injection.run(replace(base, faults=Faults(**faults)))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("faults", "most"),
    [
        ({"held": 30}, 0.1),
        ({"held": 3, "start": 2.5}, 0.1),
        ({"by_hand": 4}, 0.2),
        ({"by_hand": 2, "start": 3, "hand_speed": 3, "hand_offset": -0.3}, 0.2),
    ],
)
def test_the_driver_takes_over_smoothly(base, faults, most):
    result = faulty(replace(base, offset=0.05), **faults)
    assert result.outcome == "finished" and result.error_growth_after_release < most
    assert len(result.warnings) <= 1 and all("not following" in text for text in result.warnings)


@pytest.mark.parametrize(
    ("factor", "cause"), [(-1, "wrong sign"), (0, "near 0"), (0.5, "about 2."), (2, "about 0.5")]
)
def test_a_wrong_speed_is_named_once_and_does_not_run_away(base, factor, cause):
    result = faulty(base, speed_factor=factor)
    assert result.outcome == "finished" and result.max_error < 0.3 and result.top_speed_ratio < 1.2
    assert len(result.warnings) == 1 and cause in result.warnings[0].replace("1.9", "2.")


def test_inverted_steering_stops_the_car(base):
    result = faulty(base, steering_gain=-1)
    assert result.outcome == "stopped with status STEERING_REVERSED" and result.max_error < 0.6
    assert sum("wrong way" in text for text in result.warnings) == 1


def test_a_servo_is_learnt(base):
    result = faulty(replace(base, laps=2), steering_lag=0.1, steering_gain=1.25)
    assert (
        result.outcome == "finished"
        and result.max_error < 0.25
        and result.max_error_in_last_lap < 0.08
    )


def test_what_the_car_file_says_is_used(base):
    car = replace(base.car, steering_lag=0.15, steering_gain=-1.2, steering_trim=0.03)
    result = fault_injection.run(replace(base, car=replace(car, speed_scale=1.4)))
    assert result.outcome == "finished" and result.max_error < 0.06 and not result.warnings


def test_slow_poses(base):
    result = faulty(base, pose_rate=5)
    assert result.outcome == "finished" and result.max_error < 0.1 and not result.stops


@pytest.mark.slow
def test_mixed_faults_never_leave_the_line_unannounced(base):
    for seed in range(1000, 1006):
        assert (
            fault_injection.run(
                replace(base, faults=fault_injection.random_faults(seed), seed=seed)
            ).max_error_while_ok
            < 0.6
        )
        clean = fault_injection.run(replace(base, seed=seed))
        assert (clean.outcome, clean.stops, clean.warnings) == ("finished", (), ())


@pytest.mark.slow
@pytest.mark.parametrize("seed", [283, 386, 391, 467])
def test_reversed_steering_is_never_ok_far_from_the_line(car_bundle, seed):
    """In these mixtures a person drives too, or slow poses make the filter start again."""
    car = list(fault_injection.DEFAULT_CARS.values())[seed % 2]
    mixture = fault_injection.random_mixture(fault_injection.Run(car_bundle, LINE, car, seed=seed))
    assert mixture.faults.steering_gain < 0
    assert fault_injection.run(mixture).max_error_while_ok < 0.6


def test_the_speed_can_come_from_the_poses(controller):
    track = Track.load(LINE)
    driver = Driver(controller, track, delay=0.08, measures_speed=False)
    plant = SingleTrack(Car(), lap.start_pose(driver), takes_rates=False)
    conditions = lap.Conditions(0.02, 0.08, 1, False, faults=Faults(speed_factor=math.nan))
    driven = lap.drive(driver, plant, track, conditions)
    assert (
        driven.outcome == "finished"
        and lap.cross_track_errors(track, driven.states[:, :2]).max() < 0.1
    )


def test_a_car_that_is_carried_winds_nothing_up(controller, tmp_path):
    driver = Driver(controller, write_track(tmp_path, circle(), speed=4), delay=0.08)
    for tick in range(500):  # sideways and backwards, with wheels that stand
        angle = -0.002 * min(tick, 300)
        radius = 8 + 0.3 * math.sin(math.pi * min(tick, 300) / 300) + 1e-4 * (tick % 2)
        command = driver.step(radius * math.cos(angle), radius * math.sin(angle), angle + 1.57, 0)
    assert command.status is Status.OK and abs(command.steering_angle) < 0.15
    # The offer has grown to its limit, which is half of the plan here.
    assert 0 < command.speed <= 2 and not driver.view.obeyed


def test_the_driver_can_be_told_what_the_motor_got(controller, tmp_path):
    driver = Driver(controller, write_track(tmp_path, circle(), speed=4))
    driver.step(8, 0, 1.57, 0, applied=(0, 0))
    assert driver.view.obeyed
    driver.step(8, 0, 1.57, 0, applied=(0, 0.3))
    assert not driver.view.obeyed


def test_poses_that_keep_jumping_are_not_good_input(controller, tmp_path):
    driver = Driver(controller, write_track(tmp_path, circle(), speed=4))
    angles = np.random.default_rng(0).uniform(0, 6, 100)
    commands = [driver.step(8 * math.cos(a), 8 * math.sin(a), a + 1.57, 0) for a in angles]
    assert {command.status for command in commands[20:]} == {Status.ERRATIC_POSE}


def test_a_period_that_cannot_work_warns_once(controller, tmp_path, caplog):
    driver = Driver(controller, write_track(tmp_path, circle(), speed=4), period=0.125)
    for _ in range(5):
        driver.step(8, 0, 1.57, 0)
    assert caplog.text.count("too long to steer") == 1


@pytest.mark.slow
def test_the_faults_are_options(car_bundle, tmp_path):
    words = ["sim.vehicle", car_bundle, "--track", LINE, "--out", tmp_path]
    free = report(*words)
    held = report(*words, "--held", 2, "--speed-factor", -1)
    assert 2 < held["lap_time_s"] - free["lap_time_s"] < 3.5


@pytest.mark.slow
def test_a_lap_through_a_wall_fails(car_bundle, tmp_path):
    rows = np.column_stack([circle(), np.full((200, 2), 0.3)])
    write_track(tmp_path, rows, "x_m,y_m,w_tr_right_m,w_tr_left_m")
    words = ["sim.vehicle", car_bundle, "--track", tmp_path / "track.csv", "--out", tmp_path]
    done = run("-m", *words, "--by-hand", 5, "--hand-offset", 0.3, "--json")
    found = json.loads(done.stdout)
    assert (done.returncode, found["outcome"], found["finished"]) == (1, "collision", False)
    assert 7.7 < math.hypot(*found["collision_at"]) < 7.95


@pytest.mark.parametrize(("factor", "cause"), [(0.7, "motor slower"), (1.3, "faster than")])
def test_a_motor_that_is_scaled_wrongly(base, factor, cause):
    result = faulty(base, motor_factor=factor, speed_factor=1)
    assert result.outcome == "finished" and result.max_error < 0.15 and result.top_speed_ratio < 1.2
    assert len(result.warnings) == 1 and cause in result.warnings[0]
