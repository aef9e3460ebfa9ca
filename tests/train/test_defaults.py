"""What lets a user's problem train with default settings."""

import math

import pytest
import torch
from support import ROOT, Slider, settings_of

from train import Problem, Scenario, Variable, checkpoint
from train.evaluation.policy_evaluation import evaluate_policy
from train.optim import penalties, restarts
from train.optim.rollout import Rollout
from train.optim.trainer import train
from train.optim.training_step import TrainingStep
from train.problem import draw_scenario
from train.problem_file import load_problem
from train.step import Step


def _step(problem, **changes):
    return Step(problem, settings_of(problem, **changes))


@pytest.mark.parametrize("factor", [1e-4, 1e4])
def test_the_loss_does_not_depend_on_the_costs_unit(factor):
    class Scaled(Slider):
        def cost(self, *given):
            return factor * super().cost(*given)

    losses = []
    for problem in (Slider(), Scaled()):
        rollout = Rollout(TrainingStep(_step(problem)))
        batch = rollout.model.make_batch(draw_scenario(problem, 32, 10, 0), 10, 0, 0)
        losses.append(rollout.loss(rollout.simulate(batch)).item())
    assert losses[0] == pytest.approx(losses[1], rel=1e-3)
    assert penalties.cost_scale(_step(Slider(), cost_scale=7.0)) == 7


def test_an_angle_is_found_and_shown_as_a_point_on_a_circle():
    pendulum = type(load_problem(f"{ROOT}/examples/pendulum.py"))

    class Plain(pendulum):
        features = Problem.features

    step = _step(Plain())
    inputs = step.examples(4)
    turned = inputs + math.tau * torch.eye(inputs.shape[1])[0]
    assert step.angles == [0]
    torch.testing.assert_close(step.features(inputs), step.features(turned), atol=1e-4, rtol=0)
    assert _step(Plain(), find_angles=False).angles == _step(Slider()).angles == []


class Limited(Slider):
    states = [Variable("position", "m"), Variable("speed", "m/s", -0.5, 0.5)]

    def sample(self, count, steps):
        return Scenario(torch.randn(count, 2) * torch.tensor([2, 0]))


def test_restarts_reach_new_states_within_the_limits():
    speeds = (
        restarts.build_pool(Rollout(TrainingStep(_step(Limited()))), 0, "cpu").state[:, 1].abs()
    )
    assert 0.4 < speeds.max() <= 0.5


@pytest.mark.slow
def test_training_keeps_to_declared_limits(tmp_path):
    broke = {}
    for weight in (0.0, 200.0):
        changes = {"limit_weight": weight, "warmup_updates": 150, "learning_rate": 0.02}
        train(Limited(), settings_of(Limited(), **changes), tmp_path / str(weight))
        step = checkpoint.load(tmp_path / str(weight), Limited())
        broke[weight] = evaluate_policy(step).policy.broke_limits
    assert broke[200.0] < broke[0.0] / 2


@pytest.mark.slow
def test_a_few_episodes_that_blow_up_do_not_stop_the_training(tmp_path):
    class Explosive(Slider):
        def dynamics(self, state, *rest):
            later = super().dynamics(state, *rest)
            return later + (later[:, :1] - 3).relu() ** 4

        def sample(self, count, steps):
            state = 0.3 * torch.randn(count, 2)
            state[: count == 16] = 6.0  # in every training batch
            return Scenario(state)

    train(Explosive(), settings_of(Explosive(), restart_share=0), tmp_path / "run")
    rows = (tmp_path / "run/metrics.csv").read_text().split()[1:]
    assert [row.split(",")[-1] for row in rows] == ["0"] * 4
