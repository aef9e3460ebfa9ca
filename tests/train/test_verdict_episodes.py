"""The episodes behind a verdict: their compiled lookahead, and how their success is judged."""

import numpy as np
import pytest
import torch
from support import ROOT, Slider, shipped, untrained

import export
import sim
from train import Lookahead, Problem, Scenario, Variable, fit
from train.evaluation import compiled_rollouts
from train.evaluation.compiled_rollouts import CompiledRollouts, fastest_roll_out
from train.lookahead.search import LookaheadSearch
from train.problem_file import load_problem


def example(name):
    return load_problem(f"{ROOT}/examples/{name}.py")


def search_arguments(search, count):
    """Odd sizes, so that vectors are left part empty, and references that move and then end."""
    generator = torch.Generator().manual_seed(0)
    plan = search.plan._replace(steps=5, samples=27)
    inputs = search.step.examples(count)
    drift = 0.01 * torch.arange(3)[:, None]
    future = search.step.unpack(inputs).reference[:, None] + drift
    memory = 0.1 * torch.randn(count, 2 * search.size, generator=generator)
    return inputs, memory, search.draw_noise(count, plan.samples, generator), plan, future


@pytest.mark.slow
@pytest.mark.parametrize("name", ["quadrotor", "arm", "pendulum", "costmap", "vehicle"])
def test_compiled_rollouts_equal_torch_on_any_number_of_cores(name, monkeypatch):
    step = shipped(name) if name == "vehicle" else untrained(example(name), hidden=[13, 6, 9])
    if name == "quadrotor":  # untrained, it soon tumbles, and rounding then decides the rest
        step.problem.lookahead = Lookahead(steps=7)
    search = LookaheadSearch(step)
    arguments = search_arguments(search, count=5)
    expected = search.search_each(*arguments)
    rollouts = CompiledRollouts(search)
    found = search.search_each(*arguments, rollouts)
    torch.testing.assert_close(found, expected, rtol=2e-3, atol=2e-3)

    monkeypatch.setattr(compiled_rollouts, "PART_ROWS", 7)
    torch.testing.assert_close(search.search_each(*arguments, rollouts), found, rtol=0, atol=0)


@pytest.mark.slow
def test_lookahead_is_eager_if_it_may_not_or_cannot_be_compiled(monkeypatch, caplog):
    search = LookaheadSearch(untrained(Slider(), compile=False))
    assert fastest_roll_out(search) == search.roll_out
    search = LookaheadSearch(untrained(Slider(), compile=True))
    assert isinstance(fastest_roll_out(search), CompiledRollouts)
    monkeypatch.setenv("CC", "no-such-compiler")
    assert fastest_roll_out(search) == search.roll_out
    assert "No working C compiler" in caplog.text


class Belt(Problem):
    """Rides exactly on a target that moves by 1 in each step, whatever the control is."""

    dt = 1.0
    states = [Variable("position")]
    controls = [Variable("unused", "", -1, 1)]
    references = [Variable("target")]
    settings = {**Slider.settings, "horizon": 4, "warmup_updates": 1, "layer_updates": 1}

    def dynamics(self, state, control, reference, parameters, dt):
        return state + dt

    def cost(self, state, control, reference, parameters):
        return control[:, 0] ** 2 + 1

    def sample(self, count, steps):
        targets = torch.arange(float(steps))[:, None]
        return Scenario(torch.zeros(count, 1), targets.expand(count, -1, -1))

    def success(self, state, reference, parameters):
        return (state - reference)[:, 0].abs() < 0.1


class BeltEnvironment:
    def __init__(self, length):
        self.length = length

    def reset(self, seed):
        self.time = 0
        return (np.zeros(1), np.zeros(1)), {}

    def step(self, control):
        self.time += 1
        position = np.full(1, self.time)
        return (position, position), 0, False, self.time == self.length, {}


@pytest.mark.slow
def test_success_is_judged_by_the_reference_of_the_same_instant(tmp_path):
    run = fit(Belt(), tmp_path / "run")
    assert run.verdict.policy.succeeded == run.verdict.policy.episodes
    bundle = export.write(run, tmp_path / "bundle")
    for plant in (None, BeltEnvironment(5), BeltEnvironment(20), BeltEnvironment(99)):
        verdict = sim.evaluate(bundle, Belt(), plant=plant, episodes=2, steps=20)
        assert verdict.policy.succeeded == 2


def test_the_quadrotor_pays_nothing_for_keeping_up_with_its_goal():
    problem = example("quadrotor")
    goals = torch.tensor([[0, 0, 0, 9.0, 0, 0, 0, 0, 0]])
    state = torch.zeros(1, 12)
    state[:, :6] = goals[:, :6]
    hover = torch.full((1, 4), problem.controls[0].default)
    state = problem.dynamics(state, hover, goals, None, problem.dt)
    assert problem.cost(state, hover, goals, None) < 1e-6
