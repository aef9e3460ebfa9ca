"""The MPPI baselines' settings: load the stored ones, or improve them by coordinate search.

The search uses episodes that the comparison does not, and no shift (a change of the plant after
training, not MPC's warm start). It changes the temperature, the noise's deviations and `memory`,
which is the noise's correlation from one step to the next. It leaves the samples and horizon alone.
"""

import json
from collections.abc import Collection, Iterator
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from sim.command_line import print_progress
from sim.parallel import run_all

from .. import trial
from ..systems.catalogue import NO_SHIFT, SYSTEMS
from .mppi import Tuning

STORED_TUNINGS = Path(__file__).with_name("tuning.json")
SEARCH_SEED = 1000  # the comparison's own seeds count from 0
MAX_ROUNDS = 14
VARIANCE_FACTORS = (0.25, 4)  # one move, in the temperature or in the square of a deviation
MAX_DEVIATION = 4.0  # The noise's largest deviation, in units of half a control's range.
CORRELATIONS = (0.0, 0.5, 0.8, 0.95)  # the values of `Tuning.memory` that are tried


class Score(NamedTuple):
    """Lower is better. Scores compare by their failures first."""

    failures: int
    mean_cost: float


def load() -> dict[str, dict[str, Tuning]]:
    """Return the stored tunings, by system and then by method ("mppi" or "one-step")."""
    tunings: dict[str, dict[str, Tuning]] = {}
    for system, methods in json.loads(STORED_TUNINGS.read_text()).items():
        tunings[system] = {}
        for method, fields in methods.items():
            fields["deviation"] = tuple(fields["deviation"])  # so that a tuning can be hashed
            tunings[system][method] = Tuning(**fields)
    return tunings


def _neighbours(tuning: Tuning, groups: tuple[int, ...]) -> Iterator[Tuning]:
    """Yield the tunings one move away.

    `groups` has a label for each control. Deviations whose controls share a label move together.
    """

    def scale_deviations(chosen_groups: Collection[int], factor: float) -> tuple[float, ...]:
        deviations = []
        for deviation, group in zip(tuning.deviation, groups, strict=True):
            scaled = deviation * factor if group in chosen_groups else deviation
            deviations.append(min(MAX_DEVIATION, scaled))
        return tuple(deviations)

    for factor in VARIANCE_FACTORS:
        temperature = tuning.temperature * factor
        yield replace(tuning, temperature=temperature)
        for group in sorted(set(groups)):
            yield replace(tuning, deviation=scale_deviations([group], factor**0.5))
        all_scaled = scale_deviations(groups, factor**0.5)
        yield replace(tuning, deviation=all_scaled)
        # The temperature that suits a deviation goes with its square, so also move both at once.
        yield replace(tuning, deviation=all_scaled, temperature=temperature)

    index = CORRELATIONS.index(tuning.memory)
    if tuning.horizon > 1:
        for correlation in CORRELATIONS[max(0, index - 1) : index + 2]:
            yield replace(tuning, memory=correlation)


def _score(job: trial.Trial) -> Score:
    episodes = trial.run(job)
    return Score(
        failures=sum(episode["outcome"] != "success" for episode in episodes),
        mean_cost=float(np.mean([episode["cost"] for episode in episodes])),
    )


def search(system: str, bundle: Path, source: Path, start: Tuning) -> Tuning:
    """Move to the best neighbour until none is better, or for at most MAX_ROUNDS moves.

    `source` is the file of generated C that the MPPI baseline runs.
    """
    base = trial.Trial(system, NO_SHIFT, bundle, SEARCH_SEED, SYSTEMS[system].search_episodes)
    scores: dict[Tuning, Score] = {}
    best = start
    for _ in range(MAX_ROUNDS):
        neighbours = _neighbours(best, SYSTEMS[system].deviation_groups)
        candidates = dict.fromkeys([best, *neighbours])  # in order, with no repeats
        untried = [tuning for tuning in candidates if tuning not in scores]
        jobs = [replace(base, mppi=trial.MppiSetup(source, tuning)) for tuning in untried]
        scores.update(zip(untried, run_all(_score, jobs, "tuning"), strict=True))
        previous = best
        best = min(scores, key=lambda tuning: scores[tuning])
        score = scores[best]
        print_progress(
            f"{system}: {score.failures} failures and cost {score.mean_cost:.5g} with {best}"
        )
        if best == previous:
            break
    return best
