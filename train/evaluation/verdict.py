"""Plain figures on a policy, whether it is poor, and the likeliest cure. It needs no torch."""

import math
from collections.abc import Sequence
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

HELD = 0.1  # of an episode: success must hold for this last part of it
ENOUGH = 0.9  # of the episodes must succeed, and as many keep within the limits
SLIGHT = 0.1  # of the cost of doing nothing: a policy that saves less has learnt little
LARGE = 0.3  # of the policy's cost: if lookahead saves more, the policy is far from the best
GRAZE = 1e-3  # of a bound's size: rounding, or a clamp in the dynamics


@dataclass(frozen=True)
class Figures:
    """Of one way to control the system."""

    episodes: int
    succeeded: int | None  # None if the problem does not say what success is
    broke_limits: int
    cost: float  # the mean stage cost. Infinite if an episode diverged

    def __str__(self) -> str:
        cost = f"cost {self.cost:.4g}" if math.isfinite(self.cost) else "an episode diverged"
        succeeded = "" if self.succeeded is None else f"{self.succeeded} succeeded, "
        return f"{succeeded}{self.broke_limits} broke a limit, {cost}"


def held(steps: int) -> range:
    """The steps at which success is asked for."""
    return range(steps - max(1, round(HELD * steps)), steps)


def figures(
    states: np.ndarray, costs: np.ndarray, limits: np.ndarray, succeeded: np.ndarray | None
) -> Figures:
    """From (steps, episodes, states), (steps, episodes) and the states' (2, states) bounds."""
    slack = GRAZE * np.abs(np.nan_to_num(limits, posinf=0, neginf=0)).max(0) + 1e-6
    broke = ((states < limits[0] - slack) | (states > limits[1] + slack)).any((0, 2))
    cost = float(costs.mean(dtype=float)) if np.isfinite(costs).all() else math.inf
    count = None if succeeded is None else int(succeeded.sum())
    return Figures(costs.shape[1], count, int(broke.sum()), cost)


def _faults(one: Figures, nothing: Figures) -> list[str]:
    found = []
    if one.succeeded is not None and one.succeeded < ENOUGH * one.episodes:
        found.append(f"only {one.succeeded} of {one.episodes} episodes succeed")
    if one.broke_limits > (1 - ENOUGH) * one.episodes + 1e-9:
        found.append(f"{one.broke_limits} of {one.episodes} episodes break a limit")
    if not math.isfinite(one.cost):
        found.append("an episode diverges")
    elif one.cost > nothing.cost - SLIGHT * abs(nothing.cost):
        found.append("it is hardly better than doing nothing")
    return found


@dataclass(frozen=True)
class Verdict:
    """`print` it. `poor` is of lookahead if that was asked for, and else of the single step."""

    seconds: float  # of an episode
    policy: Figures
    nothing: Figures  # with the safe control throughout
    lookahead: Figures | None
    with_lookahead: bool = False
    hints: Sequence[str] = ()  # cures that the problem or its training suggest, likeliest first
    notes: Sequence[str] = ()

    @property
    def faults(self) -> list[str]:
        policy = self.policy
        ahead = self.lookahead
        if self.with_lookahead and ahead:
            return _faults(ahead, self.nothing)
        found = _faults(policy, self.nothing)
        # Near zero, a large share of the policy's cost may be nothing beside what it has saved.
        saved = policy.cost - ahead.cost if ahead else 0.0
        scale = self.nothing.cost if math.isfinite(self.nothing.cost) else 0.0
        if not found and saved > max(LARGE * abs(policy.cost), SLIGHT**2 * abs(scale)):
            found.append(f"lookahead costs {saved / max(abs(policy.cost), 1e-30):.0%} less")
        return found

    @property
    def poor(self) -> bool:
        return bool(self.faults)

    @property
    def cure(self) -> str:
        if not self.poor:
            return ""
        cures = list(self.hints)
        ahead = self.lookahead
        if ahead and not self.with_lookahead and not _faults(ahead, self.nothing):
            cures.append("Load it with lookahead=True, which does better here.")
        elif self.policy.broke_limits > (1 - ENOUGH) * self.policy.episodes:
            cures.append("Raise limit_weight, and see that the controls can keep to the limits.")
        return " ".join(cures[:2]) or (
            "Make horizon * dt long enough to finish the task, give the network errors rather than "
            "positions as features, and raise warmup_updates."
        )

    def as_json(self) -> dict[str, Any]:
        found: dict[str, Any] = {"poor": self.poor, "faults": self.faults, "cure": self.cure}
        for name in ("policy", "nothing", "lookahead"):
            one = getattr(self, name)
            cost = one.cost if one and math.isfinite(one.cost) else None
            found[name] = one and {**asdict(one), "cost": cost}
        return {**found, "notes": list(self.notes)}

    def __str__(self) -> str:
        rows = {"Single step": self.policy, "Lookahead": self.lookahead, "Nothing": self.nothing}
        lines = [f"Of {self.policy.episodes} episodes of {self.seconds:g} s:"]
        lines += [f"  {name + ':':12} {one}" for name, one in rows.items() if one]
        lines += self.notes
        subject = "With lookahead, the policy" if self.with_lookahead else "The policy"
        if not self.poor:
            return "\n".join([*lines, f"{subject} shows no fault in these episodes."])
        return "\n".join([*lines, f"{subject} is poor: {'; '.join(self.faults)}.", self.cure])
