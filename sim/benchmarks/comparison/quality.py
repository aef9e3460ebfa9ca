"""Measure control quality: run every method on every case of a system, and summarise the episodes.

`systems.catalogue` lists the methods and the cases.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from . import trial_cache
from .baselines.mppi import Tuning
from .systems.catalogue import METHODS, SYSTEMS
from .systems.episode_setup import EpisodeResult
from .trial import MppiSetup, Trial

EpisodesBySeed = list[list[EpisodeResult]]
Episodes = dict[str, dict[str, EpisodesBySeed]]  # by case, and then by method


class _TrialName(NamedTuple):
    case: str
    method: str
    seed: int


def run(
    system: str,
    bundles: Mapping[str, Sequence[Path]],
    mppi_source: Path,
    tunings: Mapping[str, Tuning],
    quick: bool,
    track: Path | None,
    cache_folder: Path,
) -> Episodes:
    """Run all the trials of one system. A seed's episodes are the same for every method.

    Args:
        system: A key of SYSTEMS.
        bundles: For "step-mppi" and "dpc", a bundle for each seed.
        mppi_source: The generated C of the MPPI baselines.
        tunings: The settings of each method that is an MPPI baseline.
        quick: Whether to run fewer episodes.
        track: The car's track in the case with no shift, or None for generated circuits.
        cache_folder: Where finished trials are stored.
    """
    cases = SYSTEMS[system].cases
    trials: dict[_TrialName, Trial] = {}
    for case in cases:
        for method in METHODS:
            for seed, bundle in enumerate(bundles.get(method, bundles["step-mppi"])):
                trials[_TrialName(case, method, seed)] = Trial(
                    system=system,
                    case=case,
                    bundle=bundle,
                    seed=seed,
                    episodes=SYSTEMS[system].episode_count(case, quick),
                    samples=1 if method == "mean" else None,
                    mppi=MppiSetup(mppi_source, tunings[method]) if method in tunings else None,
                    track=track if system == "vehicle" else None,
                    lookahead=method == "lookahead",
                )
    if system == "traffic":
        # One more baseline leaves all gates open. Any method's trial would do as its pattern.
        for name, trial in list(trials.items()):
            if name.method == "dpc":
                trials[name._replace(method="open")] = replace(trial, uncontrolled=True)

    results = trial_cache.run(list(trials.values()), cache_folder)
    episodes: Episodes = {case: {} for case in cases}
    for name, result in zip(trials, results, strict=True):
        episodes[name.case].setdefault(name.method, []).append(result)
    return episodes


def _mean_cost_by_seed(seeds: EpisodesBySeed) -> np.ndarray:
    return np.array([np.mean([episode["cost"] for episode in seed]) for seed in seeds])


def _mean_and_deviation(values: Sequence[float | None]) -> dict[str, float] | None:
    """Episodes that lack the metric, as an unfinished lap lacks a time, are left out."""
    present = [value for value in values if value is not None]
    if not present:
        return None
    return {"mean": float(np.mean(present)), "deviation": float(np.std(present))}


def _summarise_method(method: str, methods: Mapping[str, EpisodesBySeed]) -> dict[str, Any]:
    episodes = [episode for seed in methods[method] for episode in seed]
    outcomes = [episode["outcome"] for episode in episodes]
    costs = _mean_cost_by_seed(methods[method])
    dpc_costs = _mean_cost_by_seed(methods["dpc"])
    mppi_costs = _mean_cost_by_seed(methods["mppi"])
    summary: dict[str, Any] = {
        "episodes": len(episodes),
        "success": outcomes.count("success"),
        "failure": outcomes.count("failure"),
        "timeout": outcomes.count("timeout"),
        "cost_by_seed": costs.tolist(),
        "against_dpc": float(costs.mean() / dpc_costs.mean() - 1),
        "against_dpc_by_seed": (costs / dpc_costs - 1).tolist(),
        "against_mppi": float(costs.mean() / mppi_costs.mean() - 1),
    }
    metrics = [name for name in episodes[0] if name not in ("outcome", "trace")]
    for metric in metrics:
        summary[metric] = _mean_and_deviation([episode[metric] for episode in episodes])
    return summary


def summarise(episodes: Episodes) -> dict[str, Any]:
    """Return, by case and method, the counts of outcomes and each metric's mean and deviation.

    The entries "against_..." are relative changes in mean cost, so -0.1 is 10% better.
    """
    summaries = {}
    for case, methods in episodes.items():
        summaries[case] = {method: _summarise_method(method, methods) for method in methods}
    return summaries
