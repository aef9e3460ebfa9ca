"""The verdict, the three calls, and a short form of the examples' benchmark."""

import math

import numpy as np
import pytest
from support import ROOT, Slider, settings_of

import export
import sim
import train
from runtime import InputError
from sim.benchmarks.examples import cases, command
from train import checkpoint
from train.checks.problem_check import check
from train.evaluation.verdict import Figures, Verdict
from train.optim import trainer
from train.problem_file import load_problem

SHORT = {"warmup_updates": 350, "layer_updates": 10}


def example(name):
    return load_problem(f"{ROOT}/examples/{name}.py")


class Arriving(Slider):
    def success(self, state, reference, parameters):
        return (state[:, 0] - reference[:, 0]).abs() < 0.1


@pytest.mark.slow
def test_a_policy_that_is_trained_too_briefly_is_called_poor(tmp_path, capsys):
    run = train.fit(Arriving(), tmp_path / "run", warmup_updates=3, layer_updates=1)
    printed = capsys.readouterr()
    assert run.verdict.poor and "is poor: only" in printed.out and "warmup_updates" in printed.out
    assert "%|" not in printed.err  # no progress bar in a file
    bundle = export.write(run, tmp_path / "bundle")
    verdict = sim.evaluate(bundle, Arriving(), episodes=10, steps=40)
    assert verdict.poor and verdict.lookahead.cost < verdict.policy.cost
    assert sim.evaluate(bundle, steps=5).policy.succeeded is None
    with pytest.raises(InputError, match="other states"):
        sim.evaluate(bundle, example("arm"))


def test_a_problem_that_cannot_run_longer_episodes_still_trains(tmp_path, capsys):
    class Short(Slider):
        def sample(self, count, steps):
            assert steps <= 10
            return super().sample(count, steps)

    assert train.fit(Short(), tmp_path / "run").verdict is None
    assert "There is no verdict" in capsys.readouterr().out
    checkpoint.load(tmp_path / "run", Short())


@pytest.mark.parametrize(
    ("policy", "ahead", "fault", "cure"),
    [
        (Figures(100, 95, 2, 1.0), Figures(100, 100, 0, 0.9), "", ""),
        (Figures(100, 50, 0, 1.0), Figures(100, 99, 0, 0.9), "only 50", "lookahead=True"),
        (Figures(100, 99, 70, 1.0), Figures(100, 99, 60, 1.0), "break a limit", "limit_weight"),
        (Figures(100, None, 0, 9.5), None, "doing nothing", "horizon"),
        (Figures(100, None, 0, 4.0), Figures(100, None, 0, 1.0), "75% less", "lookahead=True"),
        (Figures(100, None, 0, math.inf), None, "diverges", "horizon"),
    ],
)
def test_each_fault_has_its_cure(policy, ahead, fault, cure):
    verdict = Verdict(4.0, policy, Figures(100, 0, 0, 10.0), ahead)
    assert verdict.poor == bool(fault) and fault in str(verdict) and cure in verdict.cure


@pytest.mark.slow
def test_the_pendulum_swings_up_in_gymnasium(tmp_path):
    gymnasium = pytest.importorskip("gymnasium")

    class Slow(type(example("pendulum"))):  # these features once left it hanging
        def features(self, state, *rest):
            return super().features(state, *rest) / state.new_tensor([1, 1, 8])

    run = train.fit(Slow(), tmp_path / "run", warmup_updates=600, layer_updates=10)
    bundle = export.write(run, tmp_path / "bundle")
    plant = gymnasium.make("Pendulum-v1")
    verdict = sim.evaluate(
        bundle, Slow(), plant=plant, observe=lambda s: [np.arctan2(s[1], s[0]), s[2]], episodes=20
    )
    assert not run.verdict.poor and not verdict.poor
    assert (verdict.policy.succeeded, verdict.nothing.succeeded) == (20, 0)
    with pytest.raises(InputError, match="observe="):
        sim.evaluate(bundle, Slow(), plant=plant)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["discs", "arm"])
def test_lookahead_keeps_clear_on_another_plant(name, tmp_path):
    problem = example(name)
    trainer.train(problem, settings_of(problem, **SHORT, horizon=40), tmp_path / "run")
    bundle = export.write(tmp_path / "run", tmp_path / "bundle", problem=problem)
    found = cases.CASES[name](checkpoint.load(tmp_path / "run", problem), bundle, 0, 20)
    assert found["lookahead"].succeeded >= 16 and found["lookahead"].faults <= 1
    assert name == "arm" or found["single step"].faults > 5


@pytest.mark.parametrize("name", command.NAMES)
def test_the_benchmark_carries_each_example_in_its_package(name):
    packaged = command.PACKAGED_PROBLEMS / f"{name}.py"
    assert packaged.samefile(ROOT / f"examples/{name}.py")
    assert name in cases.CASES


@pytest.mark.parametrize("name", ["quadrotor", "costmap"])
def test_the_examples_are_short_and_pass_the_check(name):
    assert len((ROOT / f"examples/{name}.py").read_text().splitlines()) < 60
    assert check(example(name), settings_of(example(name))) == []
