"""The compiled rollout gives eager torch's loss and gradient, and its guard finds a fault."""

import os
import random
from dataclasses import replace

import numpy as np
import pytest
import torch
from support import ROOT, SYSTEMS, Slider, need, settings_of, untrained

from train import Feedback, Scenario, Variable, checkpoint
from train.optim.compiled import guard
from train.optim.compiled.choice import fastest_rollout
from train.optim.compiled.compiled_rollout import CompiledRollout
from train.optim.compiled.reference import NotCompilable, trace_reference
from train.optim.rollout import Rollout
from train.optim.trainer import train
from train.optim.training_step import TrainingStep
from train.problem import draw_scenario
from train.problem_file import load_problem

EXAMPLES = [path.name for path in sorted(ROOT.glob("examples/*.py")) if "launch" not in path.name]


def compile_for(step):
    step.settings = replace(step.settings, compile=True)
    rollout = fastest_rollout(TrainingStep(step.requires_grad_(True)))
    assert isinstance(rollout, CompiledRollout)
    return rollout


def assert_equals_eager(rollout, episodes=37, steps=9):
    """The default sizes leave a group, and a vector within it, partly filled."""
    model = rollout.model
    scenario = draw_scenario(model.step.problem, episodes, model.settings.horizon, seed=5)
    weights = dict(model.step.policy.named_parameters())
    for samples in (0, model.settings.train_samples):
        batch = model.make_batch(scenario, steps, samples, seed=6)
        losses = []
        gradients = []
        for one in (Rollout(model), rollout):
            losses.append(one.loss(one.differentiate(batch)))
            gradients.append({name: w.grad for name, w in weights.items() if w.grad is not None})
        torch.testing.assert_close(losses[1], losses[0], rtol=1e-4, atol=1e-6)
        assert rollout.loss(rollout.simulate(batch)) == losses[1]
        assert gradients[0].keys() == gradients[1].keys()
        for name, expected in gradients[0].items():
            assert expected.norm() > 0, name
            assert (gradients[1][name] - expected).norm() <= 2e-3 * expected.norm(), name


@pytest.mark.slow
@pytest.mark.parametrize("system", SYSTEMS)
def test_a_built_in_system(system, caplog):
    step = checkpoint.load(f"pretrained:{system}")
    assert_equals_eager(compile_for(step), steps=step.settings.horizon)
    assert not caplog.records  # so its reference_at is compiled too


@pytest.mark.slow
@pytest.mark.parametrize("example", EXAMPLES)
def test_an_example(example):
    assert_equals_eager(compile_for(untrained(load_problem(f"{ROOT}/examples/{example}"))))


@pytest.mark.slow
@pytest.mark.parametrize(
    "changes",
    [
        {"cost_to_go": 1.0, "model_error": 0.1, "backward": "closed-form"},
        {"train_samples": 5, "hidden": [13, 1, 7], "restart_share": 0},
    ],
)
def test_other_settings_and_more_groups_than_parts(changes):
    assert_equals_eager(compile_for(untrained(Slider(), **changes)), episodes=600)


@pytest.mark.slow
@pytest.mark.parametrize("compiler", ["cc -DSMP_ONE_LANE", "cc -mno-avx", "clang"])
def test_other_vector_widths_and_compilers(compiler, monkeypatch):
    need(compiler.split()[0])
    if "avx" in compiler and os.uname().machine != "x86_64":
        pytest.skip("needs x86-64")
    monkeypatch.setenv("CC", compiler)
    assert_equals_eager(compile_for(untrained(Slider(), horizon=80)), steps=70)


@pytest.mark.slow
def test_a_stopped_gradient_holds_in_the_samples_scores_too():
    class Stopped(Slider):
        def cost(self, state, control, reference, parameters):
            return 30 * state[:, 1].detach() * state[:, 1] + state[:, 0].abs() ** 1.5

    assert_equals_eager(compile_for(untrained(Stopped(), start_spread=0.2)))


class Chased(Slider):
    """Its target depends on the step, the state and the target before."""

    def sample(self, count, steps):
        return Scenario(torch.randn(count, 2), torch.randn(count, 1), world=torch.rand(count, 1))

    def reference_at(self, scenario, state, step):
        scenario.world = 0.8 * scenario.world + 0.3 * state[:, 1:]
        return scenario.reference + scenario.world + self.offset(state, step)

    def offset(self, state, step):
        return 0.1 * step


class ChasedInNumpy(Chased):
    def offset(self, state, step):
        return torch.from_numpy(np.sin(state.detach().numpy()[:, :1]))


class ChasedWithFeedback(Chased):
    feedback = Feedback(sensors={"position": 0.01})


class ChasedInNumpyWithFeedback(ChasedInNumpy):
    feedback = Feedback(sensors={"position": 0.01})


class Detached(ChasedInNumpy):
    def reference_at(self, scenario, state, step):
        return self.offset(state, step)


@pytest.mark.slow
@pytest.mark.parametrize(
    "kind", [Chased, ChasedInNumpy, Detached, ChasedWithFeedback, ChasedInNumpyWithFeedback]
)
def test_a_reference_of_the_problems_own(kind, caplog):
    assert_equals_eager(compile_for(untrained(kind())))
    assert ("runs as Python" in caplog.text) == issubclass(kind, ChasedInNumpy)


@pytest.mark.slow
def test_a_reference_that_tracing_would_freeze_stays_python(caplog):
    numbers = random.Random(0)

    class Random(Chased):
        def offset(self, state, step):
            return numbers.random()

    compile_for(untrained(Random()))
    assert "runs as Python" in caplog.text


class WritesInPlace(Chased):
    def reference_at(self, scenario, state, step):
        scenario.world[state[:, 0] > 100] = 0.0  # in no episode that is tried
        return scenario.world


class RebindsTheReference(Chased):
    def reference_at(self, scenario, state, step):
        scenario.reference = torch.where(state[:, :1] > 100, 0.0, scenario.reference)
        return scenario.reference


class KeepsAFlag(Chased):
    def offset(self, state, step):
        self.arrived = state[:, :1] > 100
        return 0.0


class Asserts(Chased):
    def offset(self, state, step):
        assert len(state) > 1
        return 0.0


@pytest.mark.parametrize(
    ("kind", "reason"),
    [
        (WritesInPlace, "writes into the scenario"),
        (RebindsTheReference, "sets scenario.reference"),
        (KeepsAFlag, "changes the problem's attributes"),
        (Asserts, "assert"),
    ],
)
def test_memory_that_tracing_would_drop_is_refused_with_the_reason(kind, reason):
    problem = kind()
    with pytest.raises(NotCompilable, match=reason):
        trace_reference(problem, draw_scenario(problem, 1, 3, seed=0), 3, carried=2)


@pytest.mark.slow
@pytest.mark.parametrize("change", ["attribute", "outer variable", "shape"])
def test_a_change_after_compiling_is_followed(change, caplog):
    outer = {"level": 0.0}

    class World:
        width = 3

    class Curriculum(Chased):
        level = 0.0

        def sample(self, count, steps):
            return Scenario(torch.randn(count, 2), world=torch.rand(count, World.width))

        def reference_at(self, scenario, state, step):
            return scenario.world[:, -1:] + self.level + outer["level"]

    problem = Curriculum()
    rollout = compile_for(untrained(problem))
    assert not caplog.records
    if change == "attribute":
        problem.level = 1.0
    elif change == "outer variable":
        outer["level"] = 1.0
    else:
        World.width = 1
    assert_equals_eager(rollout)
    assert caplog.text.count("change from batch to batch") == 1


class Faulty(Slider):
    """Once it is compiled, `fault` changes its torch, as a mistake in the compiler would."""

    states = [*Slider.states, *(Variable(f"spare_{index}") for index in range(8))]
    fault = None

    def dynamics(self, state, *rest):
        spare = state[:, 2:]
        last = self.fault(spare[:, -1:]) if self.fault else spare[:, -1:]
        return torch.cat([super().dynamics(state[:, :2], *rest), spare[:, :-1], last], dim=-1)

    def sample(self, count, steps):
        return Scenario(torch.randn(count, 10))


@pytest.mark.slow
def test_the_guard_finds_a_fault_in_one_entry_of_a_few_inputs():
    problem = Faulty()
    rollout = compile_for(untrained(problem))
    faults = {
        "a value, in 2% of the inputs": lambda x: x + 0.02 * (x > 2),
        "a slope, in 2% of the inputs": lambda x: torch.where(x > 2, x.detach(), x),
        "a value at rest": lambda x: x + 0.02 * (x == 0),
        "a slope at rest": lambda x: torch.where(x == 0, x.detach(), x),
    }
    for name, problem.fault in faults.items():
        assert "dynamics" in (guard.find_disagreement(rollout) or ""), name
    problem.fault = None
    assert guard.find_disagreement(rollout) is None


def test_no_compiler_means_eager_torch_and_a_warning(monkeypatch, caplog):
    monkeypatch.setenv("CC", "no-such-compiler")
    assert type(fastest_rollout(TrainingStep(untrained(Slider(), compile=True)))) is Rollout
    assert "No working C compiler" in caplog.text
    assert "no-such-compiler" in caplog.text


@pytest.mark.slow
def test_the_weights_depend_neither_on_the_cores_nor_on_a_resume(tmp_path, monkeypatch):
    settings = settings_of(Slider(), compile=True, batch=100, warmup_updates=60)
    for cores in (1, 5):
        monkeypatch.setattr(os, "sched_getaffinity", lambda _, count=cores: set(range(count)))
        train(Slider(), settings, tmp_path / str(cores))

    def stop(folder, history):
        if len(history) == 3:
            raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr("train.optim.metrics.write", stop)
        train(Slider(), settings, tmp_path / "resumed")
    train(Slider(), settings, tmp_path / "resumed", resume=True)
    assert len({(run / checkpoint.LATEST).read_bytes() for run in tmp_path.iterdir()}) == 1
