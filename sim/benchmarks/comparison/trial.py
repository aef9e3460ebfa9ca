"""One method on one case, in closed loop with a system's independent plant."""

import math
from dataclasses import dataclass
from functools import partial
from importlib import import_module
from pathlib import Path

from runtime import Controller, backends
from runtime.backends.native.lookahead import plan_for
from runtime.bundle import Bundle

from .baselines.mppi import Mppi, Tuning
from .cost_meter import Metered
from .systems.catalogue import SYSTEMS, Case
from .systems.episode_setup import Entrant, Heat, Outcome

FAILED_COST = 1e30  # finite, so that means and JSON still work


@dataclass(frozen=True)
class Trial:
    system: str
    case: str
    bundle: Path
    seed: int  # of the noise and of the episodes
    episodes: int
    samples: int | None = None
    mppi: tuple[Path, Tuning] | None = None  # its C source and tuning, in place of the policy
    track: Path | None = None
    uncontrolled: bool = False  # traffic with all gates open
    lookahead: bool = False


def _entrant(trial: Trial, case: Case, bundle: Bundle, period: float) -> Entrant:
    mppi = Mppi(bundle, *trial.mppi, trial.seed, period) if trial.mppi else None
    samples = trial.mppi[1].samples if trial.mppi else trial.samples or bundle.manifest["samples"]
    if trial.lookahead:
        plan = plan_for(bundle)._replace(period=period)
        metered = Metered(backends.looking_ahead(bundle, "native", trial.seed, plan))
        samples = plan.samples
    else:
        metered = Metered(mppi or backends.create(bundle, "native", trial.seed, samples))
    controller = Controller(bundle, metered, trial.seed, samples)
    model = controller.model
    for name, value in case.parameters.items():  # `tune` would warn of each, as it should
        model.inputs.parameters[model.parameter_index(name)] = value
    for name, (low, high) in case.bounds.items():
        index = controller.control_names.index(name)
        model.inputs.low[index] = low
        model.inputs.high[index] = high
    foresee = mppi.foresee if mppi else lambda _: None
    return Entrant(controller, partial(metered.cost, model), foresee)


def run(trial: Trial) -> list[Outcome]:
    system = SYSTEMS[trial.system]
    bundle = Bundle(trial.bundle)
    case = system.cases[trial.case]
    period = system.period or bundle.manifest["dt"]
    entrant = _entrant(trial, case, bundle, period)
    # On demand, since the quadruped's needs MuJoCo.
    episode = import_module(f".systems.{trial.system}_episode", __package__).episode
    outcomes = []
    for index in range(trial.episodes):
        heat = Heat(
            seed=trial.seed,
            index=index,
            count=trial.episodes,
            period=period,
            shift=case.parameters,
            heavy=case.heavy,
            uncontrolled=trial.uncontrolled,
            track=trial.track,
        )
        outcomes.append(outcome := episode(entrant, heat))
        if not math.isfinite(outcome["cost"]):
            outcome.update(cost=FAILED_COST, outcome="failure")
    return outcomes
