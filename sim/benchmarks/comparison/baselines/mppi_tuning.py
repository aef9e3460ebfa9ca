"""Tune the MPPI baselines, by coordinate search on episodes that the comparison does not use."""

import json
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np

from sim.command_line import say
from sim.parallel import run_all

from .. import trial
from ..systems.catalogue import SYSTEMS
from .mppi import Tuning

FOUND = Path(__file__).with_name("tuning.json")
SEED = 1000
MAX_ROUNDS = 14
MEMORIES = (0.0, 0.5, 0.8, 0.95)


def load() -> dict[str, dict[str, Tuning]]:
    return {
        system: {
            name: Tuning(**{**one, "deviation": tuple(one["deviation"])})
            for name, one in found.items()
        }
        for system, found in json.loads(FOUND.read_text()).items()
    }


def _neighbours(best: Tuning, groups: tuple[int, ...]) -> Iterator[Tuning]:
    def scaled(chosen: set[int], factor: float) -> tuple[float, ...]:
        pairs = zip(best.deviation, groups, strict=True)
        return tuple(min(4.0, value * factor ** (group in chosen)) for value, group in pairs)

    for factor in (0.25, 4):
        yield replace(best, temperature=best.temperature * factor)
        for chosen in [*({group} for group in sorted(set(groups))), set(groups)]:
            yield replace(best, deviation=scaled(chosen, factor**0.5))
        # The temperature that suits a deviation goes with its square.
        yield replace(
            best, deviation=scaled(set(groups), factor**0.5), temperature=best.temperature * factor
        )
    at = MEMORIES.index(best.memory)
    for memory in MEMORIES[max(0, at - 1) : at + 2] if best.horizon > 1 else ():
        yield replace(best, memory=memory)


def _score(job: trial.Trial) -> tuple[int, float]:
    episodes = trial.run(job)
    failures = sum(episode["outcome"] != "success" for episode in episodes)
    return failures, float(np.mean([episode["cost"] for episode in episodes]))


def search(system: str, bundle: Path, source: Path, best: Tuning) -> Tuning:
    """Move to the best neighbour until none is better: fewest failures, then the lowest cost."""
    scores: dict[Tuning, tuple[int, float]] = {}
    base = trial.Trial(system, "paper", bundle, SEED, SYSTEMS[system].search_episodes)
    for _ in range(MAX_ROUNDS):
        around = dict.fromkeys([best, *_neighbours(best, SYSTEMS[system].groups)])
        untried = [tuning for tuning in around if tuning not in scores]
        jobs = [replace(base, mppi=(source, tuning)) for tuning in untried]
        scores.update(zip(untried, run_all(_score, jobs, "tuning"), strict=True))
        previous = best
        best = min(scores, key=scores.__getitem__)
        say(f"{system}: {scores[best][0]} failures and cost {scores[best][1]:.5g} with {best}")
        if best == previous:
            break
    return best
