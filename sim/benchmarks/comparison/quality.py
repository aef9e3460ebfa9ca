"""Run every method on every case of a system, and summarise the episodes."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from . import trial, trial_cache
from .baselines.mppi import Tuning
from .systems.catalogue import METHODS, SYSTEMS

Episodes = dict[str, dict[str, list[list[dict[str, Any]]]]]  # by case, method and seed


def run(
    system: str,
    bundles: Mapping[str, Sequence[Path]],
    source: Path,
    tunings: Mapping[str, Tuning],
    quick: bool,
    track: Path | None,
    folder: Path,
) -> Episodes:
    """A seed's episodes are the same for every method. `folder` keeps the finished trials."""
    known = SYSTEMS[system]
    jobs = {}
    track = track if system == "vehicle" else None
    for case in known.cases:
        count = (known.quick if quick else known.episodes)[case != "paper"]
        for method in METHODS:
            mppi = (source, tunings[method]) if method in tunings else None
            samples = 1 if method == "mean" else None
            ahead = method == "lookahead"
            for seed, bundle in enumerate(bundles.get(method, bundles["step-mppi"])):
                jobs[case, method, seed] = trial.Trial(
                    system, case, bundle, seed, count, samples, mppi, track, lookahead=ahead
                )
    if system == "traffic":
        for (case, method, seed), job in list(jobs.items()):
            if method == "dpc":
                jobs[case, "open", seed] = replace(job, uncontrolled=True)
    found: Episodes = {case: {} for case in known.cases}
    for (case, method, _), episodes in zip(
        jobs, trial_cache.run([*jobs.values()], folder), strict=True
    ):
        found[case].setdefault(method, []).append(episodes)
    return found


def _costs(seeds: list[list[dict[str, Any]]]) -> np.ndarray:
    return np.array([np.mean([episode["cost"] for episode in seed]) for seed in seeds])


def _summary(method: str, methods: Mapping[str, list[list[dict[str, Any]]]]) -> dict[str, Any]:
    episodes = [episode for seed in methods[method] for episode in seed]
    costs, base, mppi = (_costs(methods[name]) for name in (method, "dpc", "mppi"))
    outcomes = Counter(episode["outcome"] for episode in episodes)
    found: dict[str, Any] = {
        "episodes": len(episodes),
        **{outcome: outcomes[outcome] for outcome in ("success", "failure", "timeout")},
        "cost_by_seed": costs.tolist(),
        "against_dpc": float(costs.mean() / base.mean() - 1),
        "against_dpc_by_seed": (costs / base - 1).tolist(),
        "against_mppi": float(costs.mean() / mppi.mean() - 1),
    }
    for name in episodes[0]:
        if name not in ("outcome", "trace"):
            values = [episode[name] for episode in episodes if episode[name] is not None]
            found[name] = (
                {"mean": float(np.mean(values)), "deviation": float(np.std(values))}
                if values
                else None
            )
    return found


def summarise(episodes: Episodes) -> dict[str, Any]:
    return {
        case: {method: _summary(method, methods) for method in methods}
        for case, methods in episodes.items()
    }
