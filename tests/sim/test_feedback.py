"""`sim.evaluate` and `python -m sim` with a bundle that declares feedback."""

import math

import numpy as np
import pytest
import torch
from support import Slider, refusal, report, untrained

import sim
from export import target, writer
from runtime import Controller, InputError
from runtime.feedback.core.declaration import Estimate
from sim.delay_line import DelayLine
from sim.episode_starts import Starts, choose_starts
from sim.mismatch import vary_learnt_parameters
from sim.trial import Trial
from train import Feedback, Scenario, Sensor, Variable

pytestmark = pytest.mark.slow
NOISE = 0.01


def bearing(state, parameters):
    return 2 * state[:, 0]


class Rotor(Slider):
    """A wheel with an encoder, and a second one behind a gear."""

    states = [Variable("angle", "rad"), Variable("spin", "rad/s")]
    feedback = Feedback(
        sensors={"angle": NOISE, "geared": Sensor(bearing, NOISE, is_angle=True)},
        delay=0.15,
        estimate=["mass"],
    )

    def features(self, state, reference, parameters):
        return torch.stack([state[:, 0].sin(), state[:, 0].cos(), state[:, 1]], dim=-1)

    def sample(self, count, steps):
        return Scenario(torch.randn(count, 2) + torch.tensor([0, 3]))


class Wheel:
    """A user's own plant, which notes the controls that reach it."""

    def __init__(self):
        self.episodes = []

    def reset(self, seed):
        self.state = np.array([0.5, 1.0])
        self.episodes.append([])
        return self.state, {}

    def step(self, control):
        self.episodes[-1].append(float(control[0]))
        angle, spin = self.state
        self.state = np.array([angle + 0.1 * spin + 0.005 * control[0], spin + 0.1 * control[0]])
        return self.state, 0.0, len(self.episodes[-1]) == 30, False, {}


@pytest.fixture(scope="module")
def bundle(tmp_path_factory):
    folder = tmp_path_factory.mktemp("rotor") / "bundle"
    writer.export(untrained(Rotor()), target.load("cpu"), folder)
    return folder


def simulate(bundle, problem, steps=100, feedback=True, delay=None, parameters=None):
    controller = Controller.load(bundle)
    trial = Trial(controller, feedback, delay, parameters, seed=0)
    episodes = trial.on_model(choose_starts(controller, problem, 4, steps, 0))(controller)
    return episodes, trial.bench.traces[controller] if trial.bench else None


@pytest.mark.parametrize(
    ("steps", "substeps", "expected"),
    [
        (0, 1, [[1], [2], [3]]),
        (0.3 / 0.1 - 1, 1, [[9], [9], [1]]),
        (0.25, 1, [[3], [1.75], [2.75]]),
        (1.25, 2, [[9, 9], [5, 1], [1.5, 2]]),
    ],
)
def test_a_control_acts_after_its_delay(steps, substeps, expected):
    line = DelayLine(np.array([9.0]), steps, substeps)
    assert [line.push(np.array([sent]))[:, 0].tolist() for sent in (1, 2, 3)] == expected


def test_the_sensors_have_their_noise_and_wrap(bundle):
    episodes, traces = simulate(bundle, Rotor())
    angles = episodes.states[:-1, :, 0].T
    readings = np.array([trace.readings for trace in traces])
    assert angles.max() > 2 * math.tau and abs(readings).max() <= math.pi + 1e-6
    errors = np.angle(np.exp(1j * (readings - angles[..., None] * [1, 2])))
    assert errors.std(axis=(0, 1)) == pytest.approx([NOISE, NOISE], rel=0.15)
    assert np.array_equal(simulate(bundle, Rotor())[0].states, episodes.states)


def test_the_loop_must_learn_each_plants_mass(bundle):
    episodes, traces = simulate(bundle, Rotor())
    masses = episodes.parameters[:, 0]
    assert np.ptp(masses) > 0.1 and (abs(masses - 1) <= 0.2).all()
    first, last = np.array([trace.parameters[[0, -1], 0] for trace in traces]).T
    assert first == pytest.approx(1)
    assert abs(last - masses).mean() < abs(first - masses).mean() / 2


def test_the_plant_has_the_true_delay_and_mass_and_finer_steps(bundle):
    episodes, _ = simulate(bundle, Rotor(), delay=0.2, parameters={"mass": 2})
    angle, spin = episodes.states[:, 0].T
    push = np.concatenate([[0, 0], episodes.controls[:-2, 0, 0]]) / 2
    assert np.diff(spin) == pytest.approx(0.1 * push, abs=1e-5)
    # Four semi-implicit steps give 5/8 of push * dt^2, where the model's single one gives all.
    assert np.diff(angle) == pytest.approx(0.1 * spin[:-1] + 0.625 * 0.01 * push, abs=1e-4)


def test_with_the_loop_off_the_plant_is_the_model(bundle):
    episodes, traces = simulate(bundle, Rotor(), steps=10, feedback=False)
    angle, spin = episodes.states[:, 0].T
    push = episodes.controls[:, 0, 0] / episodes.parameters[0, 0]
    assert traces is None
    assert np.diff(spin) == pytest.approx(0.1 * push, abs=1e-5)
    assert np.diff(angle) == pytest.approx(0.1 * spin[1:], abs=1e-5)


def test_dynamics_that_ignore_dt_are_not_subdivided(bundle):
    controller = Controller.load(bundle)
    trial = Trial(controller, True, None, None, seed=0)
    trial.bench.scales = trial.bench.scales._replace(honours_dt=False)
    episodes = trial.on_model(choose_starts(controller, None, 1, 10, 0))(controller)
    angle, spin = episodes.states[:, 0].T
    assert np.diff(angle) == pytest.approx(0.1 * spin[1:], abs=1e-5)


def test_a_learnt_parameter_is_drawn_only_if_the_starts_hold_it_still():
    starts = Starts(None, np.array([[1.0, 1, 1], [1, 2, 1]]), None, 1)
    learnt = [Estimate("still", 0, 5, 6), Estimate("varied", 1, 5, 6)]
    drawn = vary_learnt_parameters(starts, learnt, seed=0).parameters
    assert (abs(drawn[:, 0] - 5.5) < 0.5).all() and drawn[:, 1:].tolist() == [[1, 1], [2, 1]]


def test_a_users_plant_gets_delay_and_noise_unless_it_has_its_own(bundle, tmp_path):
    def controls(**options):
        wheel = Wheel()
        sim.evaluate(bundle, Rotor(), plant=wheel, episodes=2, steps=40, **options)
        return wheel.episodes[:2]

    first, second = controls(picture=tmp_path / "new/estimates.png")
    assert first[0] == 0 and first[1] != 0 and first != second
    assert (tmp_path / "new/estimates.png").stat().st_size > 10_000
    first, second = controls(delay=0, readings=lambda state: [state[0], 2 * state[0]])
    assert first[0] != 0 and first == second


def test_the_verdict_tells_of_statuses_that_are_not_ok(bundle, tmp_path):
    def dead(state):
        return [math.nan, math.nan]

    options = {"plant": Wheel(), "readings": dead, "picture": tmp_path / "dead.png"}
    verdict = sim.evaluate(bundle, Rotor(), episodes=1, **options)
    assert "STALE_INPUT in 30 steps" in str(verdict)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"delay": -1}, "delay, in s, must be a finite number from 0 to 10"),
        ({"delay": math.nan}, "delay"),
        ({"parameters": {"mas": 1}}, "Did you mean 'mass'"),
        ({"parameters": {"mass": 0}}, "from 0.1"),
        ({"parameters": {"mass": math.inf}}, "finite"),
        ({"parameters": [1]}, "must map names"),
        ({"readings": list}, "give plant="),
        ({"readings": lambda state: [0], "plant": Wheel()}, "the sensors are"),
        ({"picture": "unused.png", "feedback": False}, "turned off"),
    ],
)
def test_bad_arguments_are_refused(bundle, options, cause):
    with pytest.raises(InputError, match=cause):
        sim.evaluate(bundle, Rotor(), episodes=1, steps=2, **options)


def test_the_command_draws_the_estimates(bundle, tmp_path):
    words = ["sim", bundle, "--episodes", 2, "--steps", 8]
    found = report(*words, "--delay", 0.1, "--true", "mass=1.1", cwd=tmp_path)
    assert (tmp_path / found["feedback"]["picture"]).exists()
    notes = " ".join(found["verdict"]["notes"])
    assert "0.1 s of delay" in notes and "mass = 1.1" in notes
    assert "feedback" not in report(*words, "--no-feedback", cwd=tmp_path)
    assert "NAME=VALUE" in refusal(*words, "--true", "mass", cwd=tmp_path)
