"""Decide which episodes of a stress test have failed, and how."""

from collections.abc import Sequence

import numpy as np

from .closed_loop import Episodes
from .stress_report import Case, Outcome
from .verdict import COUNT_ROUNDING, REQUIRED_SHARE

SETTLED_SHARE = 1 / 3  # the last part of an episode, by which the start's transient is over
# A control's rms change in one step may exceed that on the model by this share of its range.
MAX_ADDED_CHATTER = 0.1
# With no `success`, the settled cost may exceed that on the model by this share of the mean cost
# there. That mean includes the transient, so it is not near zero when the settled cost is.
MAX_ADDED_COST = 0.5

# The ways to fail, as they end the phrase "the episodes ...". A cause comes before its effects.
DIVERGE = "diverge"
CHATTER = "chatter"
MISS = "miss the goal"
COST_MORE = "settle at a higher cost"
BREAK_LIMIT = "break a limit"
ALARM = "report a status other than OK"


def settled(values: np.ndarray) -> np.ndarray:
    """Return the last part of (steps, ...) values: at least two steps, if there are as many."""
    return values[-max(2, round(SETTLED_SHARE * len(values))) :]


def chatter(episodes: Episodes, ranges: np.ndarray) -> np.ndarray:
    """Return each (episodes, controls) settled rms change in one step, as a share of its range."""
    changes = np.nan_to_num(np.diff(settled(episodes.controls), axis=0)) / ranges
    return np.sqrt(np.square(changes).sum(0) / max(len(changes), 1))


def find_symptoms(
    episodes: Episodes, on_model: Episodes, ranges: np.ndarray, successes: np.ndarray | None
) -> dict[str, np.ndarray]:
    """Return which episodes show each symptom. `on_model` has the same starts, on the model."""
    added_chatter = chatter(episodes, ranges) - chatter(on_model, ranges)
    symptoms = {
        DIVERGE: ~np.isfinite(episodes.costs).all(0),
        CHATTER: (added_chatter > MAX_ADDED_CHATTER).any(-1),
    }
    if successes is None:
        added_cost = settled(episodes.costs - on_model.costs).mean(0, dtype=float)
        model_costs = np.abs(on_model.costs).mean(0)
        # An episode that starts at its goal costs next to nothing, so it gets the others' scale.
        scale = np.maximum(model_costs, model_costs.mean())
        symptoms[COST_MORE] = added_cost > MAX_ADDED_COST * scale
    else:
        symptoms[MISS] = ~successes
    return symptoms


def judge_cases(cases: Sequence[Case], symptoms: dict[str, np.ndarray]) -> list[Outcome]:
    """Return each case's outcome. The rows of `symptoms` are those of one case after another."""
    names = list(symptoms)
    shown = np.array(list(symptoms.values())).reshape(len(names), len(cases), -1)
    allowed = (1 - REQUIRED_SHARE) * shown.shape[-1] + COUNT_ROUNDING
    outcomes = []
    for case, by_symptom in zip(cases, shown.swapaxes(0, 1), strict=True):
        failed = by_symptom.any(0)
        first_symptoms = by_symptom.argmax(0)[failed]
        symptom = names[np.bincount(first_symptoms).argmax()] if failed.any() else ""
        failures = int(failed.sum())
        outcomes.append(Outcome(case, failures <= allowed, failures, symptom))
    return outcomes
