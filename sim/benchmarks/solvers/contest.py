"""Measure one case: find the iteration's best settings, and set it beside Step-MPPI."""

import itertools
import math
import tempfile
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

import export
from runtime import Controller

from .cases import Case
from .episodes import Contender, Outcome, StepMppi, run_episodes
from .optimum import optimal_costs
from .rti import QP_SOLVERS, Formulation, Rti, compile_iteration
from .symbolic import SymbolicModel

HORIZONS = (1, 2, 3, 5, 7, 10, 20)  # steps
DAMPINGS = (0.0, 0.03, 0.3)  # full steps can diverge with none, and more slows the feedback
# Each row is the quickest setting whose cost is within this share of the iteration's lowest.
RTI_ROWS = {"RTI, lowest cost": 0.001, "RTI, quickest": 0.03}
TIMED_PASSES = 3  # a step counts with its least time, which leaves out the system's interruptions


class Setting(NamedTuple):
    """One way to run the iteration."""

    qp_solver: str
    horizon: int
    damping: float

    def __str__(self) -> str:
        return f"N = {self.horizon}, {self.qp_solver}, damping {self.damping:g}"


def choose(outcomes: Mapping[Setting, Outcome], allowance: float) -> Setting:
    """Return the quickest setting that costs at most `allowance` more than the best.

    Only those that break the fewest limits take part.
    """
    costs = {key: np.nan_to_num(run.costs.mean(), nan=math.inf) for key, run in outcomes.items()}
    fewest = min(run.broken for run in outcomes.values())
    safest = [key for key, run in outcomes.items() if run.broken == fewest]
    lowest = min(costs[key] for key in safest)
    good = [key for key in safest if costs[key] <= lowest * (1 + allowance)]
    return min(good, key=lambda key: float(np.median(outcomes[key].seconds)))


def _figures(outcome: Outcome, optimum: float) -> dict[str, Any]:
    """Return a row of the report. A figure of a run that diverged is None."""
    figures = {
        "above_optimum_percent": 100 * (outcome.costs.mean() / optimum - 1),
        "broken": outcome.broken,
        "worst_excess_percent": 100 * outcome.excess.max(),
        "steps_not_ok": outcome.not_ok,
        "mean_us": 1e6 * outcome.seconds.mean(),
        "worst_us": 1e6 * outcome.seconds.max(),
    }
    return {name: value if math.isfinite(value) else None for name, value in figures.items()}


def _run_in_turns(
    contenders: Mapping[str, Contender], case: Case, model: SymbolicModel
) -> dict[str, Outcome]:
    """Let the contenders take turns, so that a change in the machine's load meets them all."""
    passes: dict[str, list[Outcome]] = {name: [] for name in contenders}
    for _ in range(TIMED_PASSES):
        for name, contender in contenders.items():
            passes[name].append(run_episodes(contender, case, model))
    return {
        name: runs[0]._replace(seconds=np.min([run.seconds for run in runs], axis=0))
        for name, runs in passes.items()
    }


def measure(case: Case, run: Path, horizons: Sequence[int] = HORIZONS) -> dict[str, Any]:
    """Return the case's entry in the report. `run` is the checkpoint of the unchanged example."""
    model = SymbolicModel(case.problem)
    optimum = float(optimal_costs(case, model).mean())

    formulation = Formulation(case, model)
    libraries = {name: compile_iteration(formulation, name) for name in QP_SOLVERS}
    iterations = {
        Setting(name, horizon, damping): Rti(formulation, libraries[name], horizon, damping)
        for name, horizon, damping in itertools.product(QP_SOLVERS, horizons, DAMPINGS)
    }
    tried = {setting: run_episodes(rti, case, model) for setting, rti in iterations.items()}
    chosen = {name: choose(tried, allowance) for name, allowance in RTI_ROWS.items()}

    with tempfile.TemporaryDirectory() as folder:
        bundle = export.write(run, Path(folder, "bundle"), problem=case.problem)
        with (
            Controller.load(bundle, "native") as single,
            Controller.load(bundle, "native", lookahead=True) as ahead,
        ):
            contenders: dict[str, Contender] = {
                "Single step": StepMppi(single),
                "Lookahead": StepMppi(ahead),
                **{name: iterations[setting] for name, setting in chosen.items()},
            }
            outcomes = _run_in_turns(contenders, case, model)

    settings = {
        "Single step": f"{single.samples} samples",
        "Lookahead": f"{ahead.samples} samples of {ahead.lookahead} steps",
        **{name: str(setting) for name, setting in chosen.items()},
    }
    return {
        "system": case.system,
        "episodes": len(case.starts),
        "steps": case.steps,
        "optimum": optimum,
        "results": {
            name: {"settings": settings[name], **_figures(outcome, optimum)}
            for name, outcome in outcomes.items()
        },
        "rti_tried": [
            {**setting._asdict(), **_figures(outcome, optimum)}
            for setting, outcome in tried.items()
        ],
    }
