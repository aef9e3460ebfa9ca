"""What the feedback loop promises, on a plant that is written apart from the problem."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pytest
import torch
from filelock import FileLock

from export import target, writer
from runtime import Controller, FeedbackLoop, Status
from runtime.feedback.core.preview import rows_after
from train import Feedback, Problem, Scenario, Sensor, Variable, checkpoint
from train.optim.trainer import train
from train.settings import merge

pytestmark = pytest.mark.slow
DT = 0.05
NOISE = 0.002


class Turntable(Problem):
    """Turn to an angle, the short way round."""

    dt = DT
    states = [Variable("angle", "rad"), Variable("speed", "rad/s")]
    controls = [Variable("torque", "N m", -4, 4)]
    references = [Variable("goal", "rad")]
    parameters = [
        Variable("inertia", default=1.0, trained=(0.6, 1.6)),
        Variable("damping", default=0.5, trained=(0.1, 1.5)),
    ]
    settings = {"hidden": [24, 24], "warmup_updates": 500, "layer_updates": 20, "samples": 32}
    feedback = Feedback(
        sensors={
            "angle": NOISE,
            "height": Sensor(lambda state, parameters: state[:, 0].sin(), NOISE),
        },
        delay=0.1,
        estimate=["inertia", "damping"],
        setpoints={"goal": "angle"},
    )

    def dynamics(self, state, control, reference, parameters, dt):
        angle, speed = state.unbind(-1)
        inertia, damping = parameters.unbind(-1)
        acceleration = (control[:, 0] - damping * speed) / inertia
        mean_speed = speed + dt / 2 * acceleration
        return torch.stack([angle + dt * mean_speed, speed + dt * acceleration], dim=-1)

    def cost(self, state, control, reference, parameters):
        error = state[:, 0] - reference[:, 0]
        return 20 * (1 - error.cos()) + 0.3 * state[:, 1] ** 2 + 0.02 * control[:, 0] ** 2

    def features(self, state, reference, parameters):
        error = state[:, :1] - reference
        return torch.cat([error.sin(), error.cos(), state[:, 1:], parameters], dim=-1)

    def sample(self, count, steps):
        return Scenario(torch.randn(count, 2) * torch.tensor([0.7, 1.0]), torch.zeros(count, 1))


@pytest.fixture
def make_loop(common):
    folder = common / "turntable"
    with FileLock(common / "turntable.lock"):
        if not (folder / "bundle").exists():
            train(Turntable(), merge(("", Turntable.settings)), folder / "run")
            step = checkpoint.load(folder / "run", Turntable())
            writer.export(step, target.load("cpu"), folder / "bundle")

    def make(lookahead=False, **arguments):
        controller = Controller.load(folder / "bundle", lookahead=lookahead)
        return FeedbackLoop(controller, **{"sensors": {"angle": NOISE}, **arguments})

    return make


@dataclass
class Plant:
    inertia: float = 1.0
    damping: float = 0.5
    load: float = 0.0
    spring: float = 0.0
    delay: float = 0.1
    limit: float = math.inf  # of the torque, which the controller does not know


class Run(NamedTuple):
    angle: np.ndarray
    speed: np.ndarray
    estimate: np.ndarray
    status: np.ndarray
    parameters: np.ndarray
    torque: np.ndarray


def at(seconds):
    return round(seconds / DT)


def run(loop, plant, goal, seconds, read=None, start=0.0, period=DT, tell_applied=False):
    """`goal` is a number or a function of time. `read(time, reading)` spoils the readings."""
    generator = np.random.default_rng(0)
    tick = 0.005
    in_flight = [0.0] * round(plant.delay / tick)
    angle = start
    speed = 0.0
    torque = None
    rows = []
    for time in np.arange(round(seconds / period)) * period:
        true_values = {"angle": math.remainder(angle, math.tau), "height": math.sin(angle)}
        reading = np.array([true_values[name] for name in loop.sensor_names])
        reading += NOISE * generator.standard_normal(len(reading))
        result = loop.step(
            read(time, reading) if read else reading,
            [goal(time) if callable(goal) else goal],
            applied=[torque] if tell_applied and torque is not None else None,
        )
        torque = min(max(float(result.control[0]), -plant.limit), plant.limit)
        rows.append((angle, speed, loop.state, result.status, [*loop.parameters.values()], torque))
        for _ in range(round(period / tick)):
            in_flight.append(torque)
            total = in_flight.pop(0) + plant.load - plant.damping * speed - plant.spring * angle
            angle += tick * (speed + tick / 2 * total / plant.inertia)
            speed += tick * total / plant.inertia
    return Run(*map(np.array, zip(*rows, strict=True)))


def assert_settles(result, goal, tolerance=0.01):
    assert np.abs(result.angle[-at(2) :] - goal).max() < tolerance
    assert (result.status[-at(2) :] == Status.OK).all()


@pytest.mark.parametrize("lookahead", [False, True])
@pytest.mark.parametrize("delay", [0.05, 0.1, 0.125, 0.15])
def test_no_offset_under_a_load_with_the_delay_told_wrongly(make_loop, delay, lookahead):
    loop = make_loop(lookahead)
    result = run(
        loop,
        Plant(inertia=1.3, load=1.5, delay=delay),
        lambda time: 1.0 * (time > 6 or time % 2 > 1),
        20,
    )
    assert_settles(result, 1.0)
    assert not result.status.any()
    assert loop.delay == pytest.approx(delay, abs=0.4 * DT)
    assert np.abs(result.estimate[at(8) :, 1] - result.speed[at(8) :]).max() < 0.06


def test_without_set_points_the_load_leaves_an_offset(make_loop):
    result = run(make_loop(setpoints={}), Plant(load=1.5), 1.0, 14)
    assert abs(result.angle[-1] - 1.0) > 0.05


@pytest.mark.parametrize("period", [0.02, 0.1])
def test_another_period_and_a_long_delay(make_loop, period):
    loop = make_loop(period=period, delay=0.33)
    assert_settles(run(loop, Plant(load=1.0, delay=0.33), 1.0, 20, period=period), 1.0, 0.02)


@pytest.mark.parametrize("size", [0.15, 1.5])
def test_the_integrator_adds_little_overshoot_to_a_step(make_loop, size):
    def overshoot(**arguments):
        loop = make_loop(**arguments)
        angle = run(loop, Plant(), lambda time: size * (time > 6), 14).angle
        return (angle.max() - angle[-at(2) :].mean()) / size

    assert overshoot() < overshoot(setpoints={}) + 0.1


def test_an_angle_that_wraps_is_followed_for_many_turns(make_loop):
    result = run(make_loop(), Plant(), lambda time: math.remainder(time, math.tau), 40)
    assert result.angle[-1] == pytest.approx(40, abs=0.3)
    assert np.abs(result.estimate[:, 0]).max() <= math.pi + 1e-6
    assert np.abs(result.estimate[at(2) :, 1] - result.speed[at(2) :]).max() < 0.06
    assert not result.status.any()


def test_a_sensor_that_is_a_function_of_the_state_is_enough(make_loop):
    result = run(make_loop(sensors={"height": NOISE}), Plant(load=1.0), 0.8, 14, start=0.3)
    assert_settles(result, 0.8, 0.015)


def test_a_slow_sensor_beside_a_quick_one(make_loop):
    def read(time, reading):
        return reading if at(time) % 8 == 0 else [np.nan, reading[1]]

    loop = make_loop(sensors={"angle": NOISE, "height": NOISE})
    result = run(loop, Plant(load=1.0), 0.5, 14, read)
    assert_settles(result, 0.5)
    assert not result.status.any()


@pytest.mark.parametrize("outlier", [0.5, -3.0, 1e30, math.inf])
def test_outliers_are_ridden_through(make_loop, outlier):
    def read(time, reading):
        return reading + outlier if at(time) % 20 in (10, 11) else reading

    result = run(make_loop(), Plant(), 1.0, 12, read)
    assert_settles(result, 1.0)
    assert not result.status.any()


def test_a_reading_that_jumps_for_good_is_believed_and_teaches_nothing(make_loop):
    result = run(make_loop(), Plant(), 1.0, 16, lambda time, reading: reading + 0.5 * (time > 8))
    assert_settles(result, 0.5)
    assert abs(result.estimate[at(8.2), 1]) < 0.1
    np.testing.assert_allclose(result.parameters[at(8.2)], result.parameters[at(8)], rtol=0.02)


def test_parameters_are_learnt_and_then_stay_while_it_rests(make_loop):
    def goal(time):
        return 1.0 * (min(time, 20) % 4 > 2)

    result = run(make_loop(), Plant(inertia=1.4, damping=0.9, load=0.8), goal, 300)
    np.testing.assert_allclose(result.parameters[at(20)], [1.4, 0.9], rtol=0.1)
    assert np.abs(result.parameters[at(25) :] / result.parameters[at(25)] - 1).max() < 0.05


def test_an_estimate_keeps_to_its_range_and_a_reset_forgets_it(make_loop):
    loop = make_loop()
    first = run(loop, Plant(inertia=2.2), lambda time: 1.0 * (time % 6 > 3), 12)
    assert first.parameters[:, 0].max() == pytest.approx(1.6)
    loop.reset()
    assert loop.parameters == {"inertia": 1.0, "damping": 0.5}
    again = run(loop, Plant(inertia=2.2), lambda time: 1.0 * (time % 6 > 3), 12)
    np.testing.assert_array_equal(again.torque, first.torque)


@pytest.mark.parametrize("limit", [math.inf, 2.0])
def test_no_wind_up_at_a_bound_or_at_a_limit_that_the_caller_reports(make_loop, limit):
    """The spring makes the first goal unreachable. Waiting there longer must change nothing."""

    def return_from(wait):
        def goal(time):
            return 1.5 if time < wait else 0.2

        plant = Plant(spring=5.0, damping=1.4, limit=limit)
        angle = run(make_loop(estimate=[]), plant, goal, wait + 12, tell_applied=True).angle
        return angle[at(wait) :]

    late = return_from(60)
    assert np.abs(late - return_from(15)).max() < 0.05
    assert abs(late[-1] - 0.2) < 0.02


def test_no_wind_up_while_a_person_holds_the_plant(make_loop):
    loop = make_loop()
    first_control = loop.step([0.0], [0.2]).control[0]
    for noise in NOISE * np.random.default_rng(0).standard_normal(2000):
        control = loop.step([noise], [0.2], applied=[0.0]).control[0]
    assert 1 < first_control < 3.5  # so it is not the bound that stops the integrator
    assert control == pytest.approx(first_control, rel=0.15)


def test_before_any_reading_the_control_is_safe(make_loop):
    loop = make_loop()
    control, status = loop.step([np.nan], [1.0])
    assert (control[0], status) == (0, Status.STALE_INPUT)
    assert np.isnan(loop.state).all()
    assert loop.step([0.0], [1.0]).status == Status.OK


FAULTS = {
    "silent": (lambda time, reading: [np.nan], Status.STALE_INPUT),
    "frozen": (lambda time, reading: [0.9], Status.MODEL_MISMATCH),
    "random": (lambda time, reading: [3 * math.sin(1e4 * time**2)], Status.MODEL_MISMATCH),
    "huge": (lambda time, reading: [1e37 * math.sin(1e4 * time**2)], Status.MODEL_MISMATCH),
}


@pytest.mark.parametrize("fault", FAULTS)
def test_a_failed_sensor_is_reported_and_the_loop_recovers(make_loop, fault):
    spoil, expected = FAULTS[fault]

    def read(time, reading):
        return spoil(time, reading) if 6 <= time < 9 else reading

    result = run(make_loop(), Plant(), 1.0, 26, read)
    assert not result.status[: at(6)].any()
    assert (result.status[at(7.5) : at(9)] == expected).all()
    assert np.isfinite(result.torque).all()
    assert abs(math.remainder(result.angle[-1] - 1.0, math.tau)) < 0.01
    assert not result.status[at(13) :].any()


@pytest.mark.parametrize("inertia", [-1.0, 1e6])
def test_an_actuator_that_is_reversed_or_dead_is_reported(make_loop, inertia):
    result = run(make_loop(), Plant(inertia=inertia, damping=0.5 * inertia), 1.5, 5)
    assert (result.status[at(2) :] == Status.MODEL_MISMATCH).mean() > 0.5


@pytest.mark.parametrize("count", [0.03, 0.1])
def test_an_encoder_at_rest_is_not_frozen(make_loop, count):
    def read(time, reading):
        return np.round(reading / count) * count

    result = run(make_loop(sensors={"angle": count / 3}), Plant(load=0.5), 0.99, 100, read)
    assert not result.status.any()
    assert_settles(result, 0.99, 1.5 * count)


def test_a_noisy_sensor_that_freezes_right_at_the_goal_is_reported(make_loop):
    result = run(make_loop(), Plant(), 1.0, 8, lambda time, reading: [1.0] if time > 7 else reading)
    assert result.status[-1] == Status.MODEL_MISMATCH


def test_the_delays_estimate_stays_at_rest(make_loop):
    loop = make_loop()
    run(loop, Plant(), 1.0, 600)
    assert loop.delay == pytest.approx(0.1, abs=0.3 * DT)


def test_rows_of_a_reference_are_read_at_the_delay():
    ramp_and_flag = np.array([[[0.0, 0], [1, 0], [2, 1], [3, 1], [4, 1]]])
    later = rows_after(ramp_and_flag, np.array([1.25]))[0]
    np.testing.assert_allclose(later, [[1.25, 0], [2.25, 1], [3.25, 1], [4, 1], [4, 1]])
    np.testing.assert_allclose(rows_after(ramp_and_flag, np.array([0.25]))[0, 0], [0.25, 0])
    np.testing.assert_allclose(rows_after(ramp_and_flag[:, 3:4], np.array([2.5])), [[[3, 1]]])


def test_a_reference_that_is_not_a_number_spoils_nothing(make_loop):
    result = run(make_loop(), Plant(load=1.0), lambda time: np.nan if 3 < time < 3.3 else 1.0, 14)
    assert result.status[at(3.1)] == Status.BAD_INPUT
    assert_settles(result, 1.0)
