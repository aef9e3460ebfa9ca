"""The driver's safety, and the faults that users of other controllers report."""

import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import circle, drive, write_track

from runtime import Controller, InputError, Status
from runtime.vehicle import Car, Driver
from runtime.vehicle.driver.estimation.car_filter import CarFilter
from sim.vehicle import lap
from sim.vehicle.plant import SingleTrack

STRAIGHT = np.column_stack([np.linspace(0, 60, 200), np.zeros(200)])


class Rig:
    """A car that gives pose and speed at 50 Hz, and takes speed and steering angle."""

    def __init__(self, controller, track, pose=None):
        self.driver = Driver(controller, track)
        self.time = 0.0
        self.plant = SingleTrack(Car(), pose or lap.start_pose(self.driver), takes_rates=False)

    def run(self, seconds, sense=lambda seen: seen):
        commands = []
        for _ in range(round(seconds / 0.02)):
            *seen, time = sense([*self.plant.state[:4], self.time])
            commands.append(command := self.driver.step(*seen, time=time))
            assert math.isfinite(sum(command)) and abs(command.steering_angle) <= 0.4189
            self.plant.step(command)
            self.plant.step(command)
            self.time += 0.02
        return commands

    @property
    def error(self):
        return abs(math.hypot(*self.plant.state[:2]) - 8)


@pytest.fixture
def rig(controller, tmp_path):
    found = Rig(controller, write_track(tmp_path, circle(), speed=5))
    found.run(2)
    return found


@pytest.mark.parametrize("change", [(math.nan, 0), (0.5, 0), (40, 0), (0, 3), (math.inf, 0)])
def test_one_bad_pose_is_ridden_through(change, rig):
    before = rig.run(0.02)[0]
    (command,) = rig.run(0.02, lambda s: [s[0] + change[0], s[1], s[2] + change[1], *s[3:]])
    assert command.status is Status.OK
    assert command[:2] == pytest.approx(before[:2], abs=0.02)
    assert not any(command.status for command in rig.run(1)) and rig.error < 0.02


@pytest.mark.parametrize("kind", ["nan", "same pose", "same stamp"])
def test_lost_input_stops_the_car_and_good_input_restarts_it(kind, rig):
    last = [*rig.plant.state[:4], rig.time]
    sense = {
        "nan": lambda s: [math.nan, *s[1:]],
        "same pose": lambda s: [*last[:4], s[4]],
        "same stamp": lambda s: [*s[:4], last[4]],
    }[kind]
    commands = rig.run(2, sense)
    assert not any(c.status for c in commands[:11]) and all(c.status for c in commands[14:])
    assert commands[-1].status is (Status.BAD_INPUT if kind == "nan" else Status.STALE_INPUT)
    assert commands[-1].speed == 0 and abs(rig.plant.state[3]) < 0.01 and rig.error < 0.3
    assert rig.run(3)[-1].status is Status.OK and rig.plant.state[3] > 4.8 and rig.error < 0.02


@pytest.mark.parametrize(
    ("pose", "status"), [([14, 0, 1.57], Status.OFF_TRACK), ([8, 0, -1.57], Status.WRONG_WAY)]
)
def test_a_lost_car_brakes_until_it_is_put_back(pose, status, rig):
    rig.plant.state = [*pose, 2.0, 0, 0, 0]
    assert rig.run(1.5)[-1][::4] == (0, status) and abs(rig.plant.state[3]) < 0.01
    rig.plant.state = [-8, 0, -1.57, 0, 0, 0, 0]
    assert rig.run(3)[-1].status is Status.OK and rig.error < 0.02 and rig.plant.state[3] > 4.8


@pytest.mark.parametrize("part", ["_run", "predict"])
def test_a_failing_backend_stops_the_car(part, rig, controller, monkeypatch):
    with monkeypatch.context() as patch:
        owner = controller if part == "_run" else CarFilter
        patch.setattr(owner, part, lambda *given: 1 / 0 if given else Status.BACKEND_ERROR)
        commands = rig.run(1.5)
    assert {command.status for command in commands} == {Status.BACKEND_ERROR}
    assert (np.diff([command.speed for command in commands]) <= 0).all() and commands[-1].speed == 0
    assert rig.run(4)[-1].status is Status.OK and rig.error < 0.05


@given(
    st.lists(
        st.tuples(*[st.floats() | st.floats(-9, 9) | st.none() | st.just("x")] * 8), max_size=20
    )
)
def test_no_input_raises_or_leaves_the_limits(controller, tmp_path, steps):
    driver = Driver(controller, write_track(tmp_path, circle()), delay=0.08)
    for *seen, time in [(8, 0, 1.57, 3, None, None, None, 0), *steps]:
        command = driver.step(*seen, time=time)
        assert 0 <= command.speed <= 20 and abs(command.steering_angle) <= 0.4189
        assert abs(command.acceleration) <= 9.51 and abs(command.steering_rate) <= 3.2001
        assert command.status is not Status.BACKEND_ERROR


def test_it_stops_at_the_end_of_an_open_path(controller, tmp_path):
    rig = Rig(controller, write_track(tmp_path, STRAIGHT[:50], speed=5))
    assert rig.run(8)[-1][::4] == (0, Status.END_OF_PATH)
    assert rig.plant.state[0] == pytest.approx(STRAIGHT[49, 0], abs=0.15)


def test_uneven_ticks_with_stamps(rig):
    random = np.random.default_rng(0)
    worst = 0
    for steps in random.integers(1, 6, 200):
        command = rig.driver.step(*rig.plant.state[:4], time=1.7e9 + rig.time)
        for _ in range(steps):
            rig.plant.step(command)
        rig.time += steps * 0.01
        worst = max(worst, rig.error)
        assert command.status is Status.OK
    assert worst < 0.03


def test_another_systems_bundle_is_refused(bundles, tmp_path):
    with pytest.raises(InputError, match="a bundle for 'traffic', not for 'vehicle'"):
        Driver(Controller.load(bundles("traffic")), write_track(tmp_path, circle()))


def test_the_model_is_bounded_and_continuous_through_rest_into_reverse(controller):
    states = [np.array([0, 0, 0, 0, 0.4189, 0, 0])]
    for acceleration in [2] * 20 + [-2] * 40:
        states.append(controller.predict(states[-1], [acceleration, 0], np.zeros(22)))
    speed, rate, slip = np.array(states)[:, [3, 5, 6]].T
    assert speed[-1] == pytest.approx(-2, abs=1e-4) and np.abs(slip).max() < 0.4
    assert np.abs(np.diff(rate)).max() < 0.3
    np.testing.assert_allclose(rate, speed * 0.4189 / 0.3302, atol=0.45)


def test_wrapped_yaws_give_the_same_commands(controller, tmp_path):
    track = write_track(tmp_path, -STRAIGHT, speed=4)
    turns = iter([1, -1, 0, 57, -900] * 20)
    plain = Rig(controller, track, [0, 0.2, math.pi]).run(2)
    wrapped = Rig(controller, track, [0, 0.2, math.pi]).run(
        2, lambda s: [*s[:2], s[2] + math.tau * next(turns), *s[3:]]
    )
    np.testing.assert_allclose(wrapped, plain, atol=2e-3)


def hairpin():
    turn = np.linspace(-np.pi / 2, np.pi / 2, 30, False)
    end = 0.9 * np.column_stack([np.cos(turn), np.sin(turn)]) + (6, 0)
    half = np.vstack([np.column_stack([np.linspace(-6, 6, 120, False), np.full(120, -0.9)]), end])
    return np.vstack([half, -half])


def test_progress_is_continuous_through_a_crossing(controller, tmp_path):
    angle = np.linspace(0, 2 * np.pi, 400, False)
    track = write_track(
        tmp_path, np.column_stack([10 * np.sin(angle), 4 * np.sin(2 * angle)]), speed=4
    )
    found = drive(controller, track, noise=1, full_state=False)[1]
    # It passes through its own start half way round, which must not count as the lap.
    assert found["lap_time_s"] == pytest.approx(track.length / 4, abs=0.6)
    assert found["cross_track_cm"]["max"] < 6


def test_a_hairpin_and_relocalisation_to_the_other_straight(controller, tmp_path):
    track = write_track(tmp_path, hairpin())
    assert drive(controller, track)[1]["cross_track_cm"]["max"] < 10
    rig = Rig(controller, track)
    rig.run(0.6)
    x, y, yaw, *rest = rig.plant.state
    rig.plant.state = [-x, -y, yaw + math.pi, *rest]
    assert rig.run(0.6)[-1].status is Status.OK and abs(rig.plant.state[1] - 0.9) < 0.05


def test_duplicate_waypoints_change_nothing(controller, tmp_path):
    doubled = np.repeat(circle(), 3, axis=0)
    doubled[2::3] += 1e-5
    laps = [drive(controller, write_track(tmp_path, p, speed=5))[1] for p in (circle(), doubled)]
    assert laps[1]["lap_time_s"] == pytest.approx(laps[0]["lap_time_s"], abs=0.02)
    assert laps[1]["cross_track_cm"]["max"] < 2


@pytest.mark.parametrize(("samples", "temperature"), [(1, 0.1), (2, 1e-12), (1024, 1e12)])
def test_degenerate_sampling_still_drives(samples, temperature, car_bundle, tmp_path):
    controller = Controller.load(car_bundle, samples=samples)
    controller.tune(temperature=temperature)
    found = drive(controller, write_track(tmp_path, circle(), speed=5))[1]
    assert found["finished"] and found["cross_track_cm"]["p95"] < 5


def test_every_cost_infinite_brakes(rig, controller):
    controller.tune(
        {
            "speed_weight": 2e38,
            "constraint_weight": 2e38,
            "max_speed": 0.01,
            "acceleration_weight": 2e38,
        }
    )
    controller.model.inputs.parameters[-1] = 3.4e38
    rig.plant.state = [*rig.plant.state[:3], 15.0, *rig.plant.state[4:]]
    commands = rig.run(0.2)
    assert commands[-1].status is Status.NO_FINITE_COST and commands[-1].acceleration < 0


def test_delay_and_noise_on_a_straight_neither_grow_nor_chatter(controller, tmp_path):
    track = write_track(tmp_path, STRAIGHT, speed=5)
    driver = Driver(controller, track, 0.02, 0.08)
    plant = SingleTrack(Car(), [0, 0.4, 0], takes_rates=False)
    driven = lap.drive(driver, plant, track, lap.Conditions(0.02, 0.08, 1, False))
    angles = np.array([command.steering_angle for command in driven.commands[150:500]])
    assert np.abs(driven.states[300:1000, 1]).max() < 0.04
    assert np.abs(angles).max() < 0.07 and np.diff(angles).std() < 0.007


def test_the_controls_reach_their_limits(controller):
    control = controller.step([0, 0, 0, 0, 0, 0, 0], [0] * 12 + [9] * 4 + [1] * 6).control
    assert control[0] > 0.99 * 9.51
    controller.tune({"max_steering_rate": 1})
    assert (
        controller.step([0, 0.8, 0.4, 4, 0.2, 0, 0], [0] * 12 + [4] * 4 + [1] * 6).control[1] == -1
    )


def test_a_map_far_from_the_origin_loses_nothing(controller, tmp_path):
    offset = np.array([4.5e5, 5.4e6])
    near = Rig(controller, write_track(tmp_path, circle(), speed=5)).run(3)
    far = Rig(controller, write_track(tmp_path, circle() + offset, speed=5)).run(3)
    np.testing.assert_allclose(np.array(far)[:, :2], np.array(near)[:, :2], atol=1e-3)
