"""The verdict on a policy: its figures, whether it is poor, and the likeliest cure.

This module needs no torch, so that a bundle can be judged without it.
"""

import math
from collections.abc import Sequence
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from .closed_loop import Episodes
from .stress_report import StressReport

SUCCESS_WINDOW = 0.1  # the last share of an episode, throughout which success must hold
# This share of the episodes must succeed, and as many must keep within the limits.
REQUIRED_SHARE = 0.9
# A policy that saves less than this share of the cost of doing nothing has learnt little.
MIN_SAVING = 0.1
# If lookahead saves more than this share of the policy's cost, the policy is far from the best.
MAX_LOOKAHEAD_SAVING = 0.3
# Near zero, a large share of the policy's cost may be nothing beside what it has already saved. So
# lookahead must also save this share of the cost of doing nothing.
NEGLIGIBLE_SAVING = MIN_SAVING**2
# A state may pass its bound by the sum of these two, for rounding or a clamp in the dynamics.
LIMIT_RELATIVE_SLACK = 1e-3  # a share of the larger of the state's finite bounds
LIMIT_ABSOLUTE_SLACK = 1e-6  # in the state's own unit
COUNT_ROUNDING = 1e-9  # episodes: in floating point, (1 - 0.9) * 100 is just under 10
MIN_COST = 1e-30  # avoids a division by zero
MAX_CURES = 2  # that are named at once

GENERAL_CURE = (
    "Make horizon * dt long enough to finish the task, give the network errors rather than "
    "positions as features, and raise warmup_updates."
)


@dataclass(frozen=True)
class Figures:
    """How one controller did over a set of episodes.

    Attributes:
        episodes: How many were run.
        succeeded: How many succeeded, or None if the problem does not define `success`.
        broke_limits: In how many a state left its bounds.
        cost: The mean stage cost. It is infinite if an episode diverged.
    """

    episodes: int
    succeeded: int | None
    broke_limits: int
    cost: float

    def __str__(self) -> str:
        cost = f"cost {self.cost:.4g}" if math.isfinite(self.cost) else "an episode diverged"
        succeeded = "" if self.succeeded is None else f"{self.succeeded} succeeded, "
        return f"{succeeded}{self.broke_limits} broke a limit, {cost}"


def success_steps(steps: int) -> range:
    """Return the last steps of an episode, at the start of each of which success must hold."""
    window = max(1, round(SUCCESS_WINDOW * steps))
    return range(steps - window, steps)


def breaks_limits(episodes: Episodes, limits: np.ndarray) -> np.ndarray:
    """Return whether a state left its (2, states) lower and upper bounds, in each episode."""
    low, high = limits
    finite_limits = np.nan_to_num(limits, posinf=0, neginf=0)
    slack = LIMIT_RELATIVE_SLACK * np.abs(finite_limits).max(0) + LIMIT_ABSOLUTE_SLACK
    states = episodes.states[1:]  # the controller is not to blame for where it starts
    is_outside = (states < low - slack) | (states > high + slack)
    return is_outside.any(axis=(0, 2))


def summarise(episodes: Episodes, limits: np.ndarray, successes: np.ndarray | None) -> Figures:
    """Reduce a batch of episodes to their figures.

    `limits` is (2, states): the lower bounds and the upper ones. `successes` says whether each
    episode succeeded, if that is known.
    """
    costs = episodes.costs
    return Figures(
        episodes=costs.shape[1],
        succeeded=None if successes is None else int(successes.sum()),
        broke_limits=int(breaks_limits(episodes, limits).sum()),
        cost=float(costs.mean(dtype=float)) if np.isfinite(costs).all() else math.inf,
    )


def _find_faults(figures: Figures, nothing: Figures) -> list[str]:
    """Return what is wrong with one controller, given the figures of doing nothing."""
    faults = []
    episodes = figures.episodes
    if figures.succeeded is not None and figures.succeeded < REQUIRED_SHARE * episodes:
        faults.append(f"only {figures.succeeded} of {episodes} episodes succeed")
    if figures.broke_limits > (1 - REQUIRED_SHARE) * episodes + COUNT_ROUNDING:
        faults.append(f"{figures.broke_limits} of {episodes} episodes break a limit")
    if not math.isfinite(figures.cost):
        faults.append("an episode diverges")
    elif figures.cost > nothing.cost - MIN_SAVING * abs(nothing.cost):
        faults.append("it is hardly better than doing nothing")
    return faults


def _figures_as_json(figures: Figures | None) -> dict[str, Any] | None:
    if figures is None:
        return None
    cost = figures.cost if math.isfinite(figures.cost) else None  # JSON has no infinity
    return {**asdict(figures), "cost": cost}


@dataclass(frozen=True)
class Verdict:
    """A comparison of the single step, lookahead and doing nothing. `print` it for a summary.

    A policy is poor if under 90% of its episodes succeed or keep within the limits, if it saves
    under 10% of the cost of doing nothing, or if lookahead saves over 30% of its cost. With
    `feedback` declared, it is also poor if the loop fails a basic case of the stress test.

    Attributes:
        seconds: The length of an episode.
        policy: The figures of the single step.
        nothing: The figures of applying the safe control throughout.
        lookahead: The figures of lookahead, or None if it could not be tried.
        with_lookahead: Whether `faults`, `poor` and `cure` are about lookahead, because that was
            asked for. Otherwise they are about the single step.
        hints: Cures that the problem or its training suggest, the likeliest first.
        notes: Remarks on what could not be measured.
        stress: How the single step did on plants that are not its model, if that was tested.
    """

    seconds: float
    policy: Figures
    nothing: Figures
    lookahead: Figures | None
    with_lookahead: bool = False
    hints: Sequence[str] = ()
    notes: Sequence[str] = ()
    stress: StressReport | None = None

    @property
    def faults(self) -> list[str]:
        """Each reason for which the policy is poor, as a phrase."""
        return self._faults_on_model() + (self.stress.faults if self.stress else [])

    def _faults_on_model(self) -> list[str]:
        if self.with_lookahead and self.lookahead:
            return _find_faults(self.lookahead, self.nothing)
        return _find_faults(self.policy, self.nothing) or self._faults_beside_lookahead()

    def _faults_beside_lookahead(self) -> list[str]:
        """Return one fault if lookahead costs much less than the single step, and else none."""
        if self.lookahead is None:
            return []
        saving = self.policy.cost - self.lookahead.cost
        policy_cost = abs(self.policy.cost)
        idle_cost = abs(self.nothing.cost) if math.isfinite(self.nothing.cost) else 0.0
        if saving > max(MAX_LOOKAHEAD_SAVING * policy_cost, NEGLIGIBLE_SAVING * idle_cost):
            return [f"lookahead costs {saving / max(policy_cost, MIN_COST):.0%} less"]
        return []

    @property
    def poor(self) -> bool:
        """Whether the policy has any fault."""
        return bool(self.faults)

    @property
    def cure(self) -> str:
        """What to try first if the policy is poor, and otherwise an empty string."""
        if not self.poor:
            return ""
        if self.stress and not self._faults_on_model():
            return self.stress.cure
        lookahead_would_do = (
            self.lookahead is not None
            and not self.with_lookahead
            and not _find_faults(self.lookahead, self.nothing)
        )
        often_breaks_limits = self.policy.broke_limits > (1 - REQUIRED_SHARE) * self.policy.episodes
        cures = list(self.hints)
        if lookahead_would_do:
            cures.append("Load it with lookahead=True, which does better here.")
        elif often_breaks_limits:
            cures.append("Raise limit_weight, and see that the controls can keep to the limits.")
        return " ".join(cures[:MAX_CURES]) or GENERAL_CURE

    def as_json(self) -> dict[str, Any]:
        """Convert the verdict to the form that `--json` prints.

        Returns:
            A dictionary of JSON values, in which an infinite cost is None.
        """
        return {
            "poor": self.poor,
            "faults": self.faults,
            "cure": self.cure,
            "policy": _figures_as_json(self.policy),
            "nothing": _figures_as_json(self.nothing),
            "lookahead": _figures_as_json(self.lookahead),
            "notes": list(self.notes),
            "stress": self.stress.as_json() if self.stress else None,
        }

    def __str__(self) -> str:
        lines = [f"Of {self.policy.episodes} episodes of {self.seconds:g} s:"]
        rows = {"Single step:": self.policy, "Lookahead:": self.lookahead, "Nothing:": self.nothing}
        for label, figures in rows.items():
            if figures:
                lines.append(f"  {label:12} {figures}")
        lines.extend(self.notes)
        if self.stress:
            lines.append(str(self.stress))
        subject = "With lookahead, the policy" if self.with_lookahead else "The policy"
        if self.poor:
            lines.append(f"{subject} is poor: {'; '.join(self.faults)}.")
            lines.append(self.cure)
        elif self.stress and self.stress.weakest and not self.stress.with_feedback:
            lines.append(f"{subject} shows no fault on its own model, but see the warning above.")
        else:
            lines.append(f"{subject} shows no fault in these episodes.")
        return "\n".join(lines)
