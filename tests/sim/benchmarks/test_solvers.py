"""The benchmark against solvers. Its peers must be right, or its figures would flatter us."""

import math
from dataclasses import replace

import numpy as np
import pytest
import torch
from support import need, refusal, report

pytest.importorskip("casadi")

from sim.benchmarks.solvers.cases import CASES
from sim.benchmarks.solvers.command import TITLES
from sim.benchmarks.solvers.contest import Setting, choose
from sim.benchmarks.solvers.episodes import Outcome, run_episodes
from sim.benchmarks.solvers.optimum import optimal_costs
from sim.benchmarks.solvers.rti import QP_SOLVERS, Formulation, Rti, compile_iteration
from sim.benchmarks.solvers.symbolic import SymbolicModel
from train import fit


@pytest.mark.parametrize("name", TITLES)
def test_the_symbolic_model_computes_what_torch_does(name):
    problem = CASES[name]().problem
    model = SymbolicModel(problem)
    generator = torch.Generator().manual_seed(0)
    state, control, reference = (
        torch.randn(1, symbol.numel(), generator=generator) for symbol in model.symbols()
    )
    control *= problem.controls[0].high * 2  # far enough out for `constrain` to act
    arguments = (state, control, reference, torch.zeros(1, 0))
    expected = {
        model.dynamics: problem.dynamics(*arguments, problem.dt),
        model.cost: problem.cost(*arguments),
        model.constrain: problem.constrain(*arguments),
    }
    for function, value in expected.items():
        result = function(*(argument[0].numpy() for argument in arguments[:3]))
        assert result.full().ravel() == pytest.approx(value.numpy().ravel(), rel=1e-4, abs=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("qp_solver", QP_SOLVERS)
def test_a_long_iteration_reaches_the_optimum_and_keeps_the_limit(qp_solver):
    need("cc")
    free, limited = (CASES[name]().first(2) for name in ("trained", "tilt"))
    model = SymbolicModel(limited.problem)

    def fly(case):
        formulation = Formulation(case, SymbolicModel(case.problem))
        rti = Rti(formulation, compile_iteration(formulation, qp_solver), horizon=20)
        return run_episodes(rti, limited, model)

    outcome = fly(limited)
    assert outcome.costs == pytest.approx(optimal_costs(limited, model), rel=2e-3)
    assert outcome.broken == outcome.not_ok == 0
    assert fly(free).broken == 1  # only the first start needs more tilt


def test_the_cached_optimum_is_not_served_to_another_case():
    case = CASES["current"]()
    model = SymbolicModel(case.problem)
    any_voltage = replace(case, control_radius=math.inf)
    assert optimal_costs(any_voltage, model).mean() < 0.99 * optimal_costs(case, model).mean()


def test_the_choice_of_settings_puts_limits_first_then_cost_then_time():
    def outcome(cost, seconds, excess=0.0):
        return Outcome(np.array([cost]), np.array([excess]), np.array([[seconds]]), 0)

    runs = [outcome(math.nan, 1), outcome(90, 1, 0.1), outcome(102, 2), outcome(100, 3)]
    outcomes = {Setting("daqp", horizon, 0.0): run for horizon, run in enumerate(runs)}
    assert choose(outcomes, allowance=0.001).horizon == 3
    assert choose(outcomes, allowance=0.03).horizon == 2


@pytest.mark.slow
def test_the_command_reports_every_contender(tmp_path):
    need("cc")
    fit(CASES["current"]().problem, tmp_path / "motor", warmup_updates=2, layer_updates=1)
    options = ["--cases", "current", "--horizons", 3, "--run", tmp_path]
    entry = report("sim.benchmarks", "solvers", *options)["current"]
    results = entry["results"]
    assert list(results) == ["Single step", "Lookahead", "RTI, lowest cost", "RTI, quickest"]
    assert all(0 < row["mean_us"] <= row["worst_us"] for row in results.values())
    assert {row["qp_solver"] for row in entry["rti_tried"]} == set(QP_SOLVERS)
    for row in entry["rti_tried"]:
        assert 0 <= row["above_optimum_percent"] < 2 and row["broken"] == 0

    (tmp_path / "motor" / "checkpoint.json").unlink()
    assert "is not a checkpoint" in refusal("sim.benchmarks", "solvers", *options)
