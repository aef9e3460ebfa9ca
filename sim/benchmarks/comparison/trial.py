"""Run a trial: the episodes of one method on one case, with the system's independent plant."""

import math
from dataclasses import dataclass
from functools import partial
from importlib import import_module
from pathlib import Path
from typing import NamedTuple

from runtime import Controller, backends
from runtime.backends.base import Backend
from runtime.backends.native.lookahead import lookahead_settings
from runtime.bundle import Bundle

from .baselines.mppi import Mppi, Tuning
from .cost_meter import CostMeter
from .systems.catalogue import SYSTEMS, Case
from .systems.episode_setup import EpisodeResult, EpisodeSetup, Method, Preview

FAILED_COST = 1e30  # replaces a cost that is not finite, so that means and JSON still work


class MppiSetup(NamedTuple):
    source: Path  # the generated C
    tuning: Tuning


@dataclass(frozen=True)
class Trial:
    """What to run. By default the method is the bundle's policy, with its single sampled step."""

    system: str  # a key of SYSTEMS
    case: str  # a key of that system's cases
    bundle: Path
    seed: int  # of the noise and of the episodes
    episodes: int
    samples: int | None = None  # in place of the bundle's number; 1 gives the policy's mean
    mppi: MppiSetup | None = None  # run MPPI in place of the policy
    track: Path | None = None  # the car's, in place of a generated circuit
    uncontrolled: bool = False  # the traffic runs with all gates open
    lookahead: bool = False  # score the policy's samples by rollouts


def _ignore_preview(preview: Preview) -> None:
    """A policy needs no preview."""


def _make_backend(trial: Trial, bundle: Bundle, period: float) -> tuple[Backend, int]:
    """Return the backend of the trial's method, and its number of samples."""
    if trial.lookahead:
        plan = lookahead_settings(bundle)._replace(period=period)
        return backends.create_lookahead(bundle, "native", trial.seed, plan), plan.samples
    if trial.mppi:
        source, tuning = trial.mppi
        return Mppi(bundle, source, tuning, trial.seed, period), tuning.samples
    samples = trial.samples or bundle.manifest["samples"]
    return backends.create(bundle, "native", trial.seed, samples), samples


def _apply_case(controller: Controller, case: Case) -> None:
    """Tell the controller the case's parameters and bounds.

    This does not use `Controller.tune`, which would warn that each is outside the trained range.
    """
    model = controller.model
    for name, value in case.parameters.items():
        model.inputs.parameters[model.parameter_index(name)] = value
    for name, (low, high) in case.bounds.items():
        index = controller.control_names.index(name)
        model.inputs.low[index] = low
        model.inputs.high[index] = high


def _make_method(trial: Trial, case: Case, bundle: Bundle, period: float) -> Method:
    backend, samples = _make_backend(trial, bundle, period)
    meter = CostMeter(backend)
    controller = Controller(bundle, meter, trial.seed, samples)
    _apply_case(controller, case)
    return Method(
        controller=controller,
        take_mean_cost=partial(meter.take_mean_cost, controller.model),
        set_preview=backend.set_preview if isinstance(backend, Mppi) else _ignore_preview,
    )


def run(trial: Trial) -> list[EpisodeResult]:
    """Return the result of each of the trial's episodes."""
    system = SYSTEMS[trial.system]
    bundle = Bundle(trial.bundle)
    case = system.cases[trial.case]
    period = system.period or bundle.manifest["dt"]
    method = _make_method(trial, case, bundle, period)
    # Imported on demand, since the quadruped's needs MuJoCo.
    run_episode = import_module(f".systems.{trial.system}_episode", __package__).run_episode
    results = []
    for index in range(trial.episodes):
        setup = EpisodeSetup(
            seed=trial.seed,
            index=index,
            count=trial.episodes,
            period=period,
            changed_parameters=case.parameters,
            heavy_traffic=case.heavy_traffic,
            uncontrolled=trial.uncontrolled,
            track=trial.track,
        )
        result = run_episode(method, setup)
        if not math.isfinite(result["cost"]):
            result.update(cost=FAILED_COST, outcome="failure")
        results.append(result)
    return results
