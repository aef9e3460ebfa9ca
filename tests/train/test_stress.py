"""The verdict's stress test, on linear control laws whose margins are known from theory."""

import json

import numpy as np
import pytest
import torch
from support import Slider, untrained

from train import Feedback, Problem, Scenario, Variable
from train.evaluation import closed_loop
from train.evaluation.policy_evaluation import evaluate_policy
from train.evaluation.stress_plant import Mismatch, StressPlant
from train.feedback_core.declaration import Sensor


class Tank(Problem):
    """An integrator with a drain. Its one feature is a proportional law's control.

    With a step of delay, that law is stable only if its `sharpness` is below 1.
    """

    dt = 1.0
    states = [Variable("level")]
    controls = [Variable("flow", "", -1, 1)]
    references = [Variable("goal")]
    parameters = [Variable("drain", default=0.2), Variable("weight", default=1)]
    settings = {**Slider.settings, "horizon": 25, "method": "dpc"}

    def __init__(self, sharpness, feedback=None):
        self.sharpness = sharpness
        self.feedback = feedback

    def dynamics(self, state, control, reference, parameters, dt):
        return state + dt * (control - parameters[:, :1])

    def features(self, state, reference, parameters):
        return (parameters[:, :1] + self.sharpness * (reference - state)).clamp(-1, 1)

    def cost(self, state, control, reference, parameters):
        return parameters[:, 1] * (state - reference)[:, 0] ** 2

    def sample(self, count, steps):
        return Scenario(torch.randn(count, 1), torch.randn(count, 1))

    def success(self, state, reference, parameters):
        return (state - reference)[:, 0].abs() < 0.03

    def reference_at(self, scenario, state, step):  # which spares these tests the lookahead
        return super().reference_at(scenario, state, step)


class Unjudged(Tank):
    success = Problem.success


def verdict_of(problem):
    """With the network's mean replaced by the problem's one feature."""
    step = untrained(problem)
    network = step.policy.forward
    step.policy.normalise = lambda features: features
    step.policy.forward = lambda features: torch.cat([features, network(features)[:, 1:]], -1)
    return evaluate_policy(step)


def loop(**changes):
    return Feedback(**{"sensors": {"level": 0.001}, "setpoints": {"goal": "level"}, **changes})


@pytest.mark.parametrize("substeps", [1, 4])
def test_the_plant_has_its_delay_gain_disturbance_and_noise(substeps):
    scenario = Scenario(torch.zeros(4, 1), torch.zeros(4, 1), torch.zeros(4, 2))
    mismatch = Mismatch(
        delay=np.array([0, 1.3, 0, 0]),
        gain=np.array([1, 1, 0.5, 1]),
        noise=np.array([0, 0, 0, 2]),
        disturbance=np.array([[0], [0], [0], [0.1]]),
    )
    plant = StressPlant(Tank(0), scenario, mismatch, [Sensor("level", 0, 0.1)], substeps)
    episodes = closed_loop.run(closed_loop.ConstantController(np.ones((4, 1))), plant, 3)
    np.testing.assert_allclose(episodes.states[-1, :, 0], [3, 1.7, 1.5, 3.3], rtol=1e-5)
    readings = [plant.observe().measurement[:, 0] for _ in range(400)]
    np.testing.assert_allclose(np.std(readings, axis=0), [0, 0, 0, 0.2], atol=0.02)


@pytest.mark.slow
@pytest.mark.parametrize("kind", [Tank, Unjudged])
def test_without_feedback_a_sharp_law_is_warned_of_but_is_not_poor(kind):
    sharp = verdict_of(kind(1.2))
    assert not sharp.poor and sharp.as_json()["stress"]["weakest"] == "delay"
    assert "Warning: with delay at +1 steps" in str(sharp) and "Declare `feedback`" in str(sharp)
    gentle = str(verdict_of(kind(0.8)))
    assert "Warning" not in gentle and "disturbances were not tested" in gentle


@pytest.mark.slow
def test_a_sound_loop_has_margins_and_cost_weights_are_left_alone():
    verdict = verdict_of(Tank(0.4, loop(delay=1.0)))
    report = json.loads(json.dumps(verdict.as_json(), allow_nan=False))["stress"]
    assert not verdict.poor
    assert list(report["margins"]) == ["delay", "gain", "parameter drain", "noise", "disturbance"]
    assert report["margins"]["delay"]["low"] == -1
    assert 0 < report["setpoint_errors"]["goal"] < 0.01 and 0 < report["chatter"] < 0.01


@pytest.mark.slow
@pytest.mark.parametrize(
    ("problem", "fault", "cure"),
    [
        (Tank(0.4, loop(sensors={"level": 0.3})), "the nominal plant", "less noise"),
        (Unjudged(0.4, loop(sensors={"level": 3.0})), "the nominal plant", "less noise"),
        (Tank(0.4, loop(setpoints={})), "miss the goal", "`setpoints`"),
        (Tank(1.8, loop()), "chatter", "`robustness`"),
    ],
)
def test_a_loop_that_fails_a_basic_case_is_poor_and_has_its_cure(problem, fault, cure):
    verdict = verdict_of(problem)
    assert verdict.poor and fault in verdict.faults[0] and cure in verdict.cure


@pytest.mark.slow
def test_a_moving_reference_is_read_ahead_by_the_delay():
    class Rising(Tank):
        reference_at = Problem.reference_at
        settings = {**Tank.settings, "horizon": 8}

        def features(self, state, reference, parameters):
            return 0.1 + super().features(state, reference, parameters)

        def sample(self, count, steps):
            goal = 0.1 * torch.arange(steps).expand(count, -1)
            return Scenario(0.1 * torch.randn(count, 1), goal[..., None])

    assert verdict_of(Rising(0.5, loop(delay=2.0, setpoints={}))).stress.outcomes[0].passed


@pytest.mark.slow
def test_what_was_not_tested_is_said():
    class Discrete(Tank):
        def dynamics(self, state, control, reference, parameters, dt):
            return super().dynamics(state, control, reference, parameters, 1.0)

    assert "no more finely than the model" in str(verdict_of(Discrete(0.4, loop())))
    failing = verdict_of(Tank(0.0, loop()))
    assert failing.stress is None and "No plant but the model was tested" in str(failing)
