"""The result of a stress test: how far the plant may be from the model. This needs no torch."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from enum import Enum
from typing import Any, NamedTuple

DECLARE_FEEDBACK = (
    "Declare `feedback` on the problem, train again, and run FeedbackLoop on the robot."
)
NOT_TESTED = (
    "The problem declares no `feedback`, so sensor noise, unmeasured states, wrong parameters and "
    "disturbances were not tested."
)


class Kind(Enum):
    """What is off in a plant."""

    NOMINAL = "nominal"
    DELAY = "delay"
    GAIN = "gain"
    PARAMETER = "parameter"
    NOISE = "noise"
    DISTURBANCE = "disturbance"


class _Scale(NamedTuple):
    """How the levels of one kind are written."""

    nominal: float
    style: str
    unit: str


_SCALES = {
    Kind.DELAY: _Scale(0.0, "+.3g", "steps"),
    Kind.GAIN: _Scale(1.0, "g", "times the model's"),
    Kind.PARAMETER: _Scale(1.0, "g", "times the model's"),
    Kind.NOISE: _Scale(1.0, "g", "times the declared"),
    Kind.DISTURBANCE: _Scale(0.0, "g", "of a state's typical change"),
}


class Case(NamedTuple):
    """One plant of a stress test."""

    kind: Kind
    level: float = 0.0
    rung: int = 0  # how many milder levels there are in the same direction
    parameter: str = ""

    @property
    def name(self) -> str:
        """The name of the margin that this case belongs to."""
        return f"parameter {self.parameter}" if self.parameter else self.kind.value

    @property
    def is_basic(self) -> bool:
        """Whether any real plant is at least this far from its model."""
        return self.rung == 0 and self.kind not in (Kind.NOISE, Kind.DISTURBANCE)

    def __str__(self) -> str:
        if self.kind is Kind.NOMINAL:
            return "the nominal plant"
        scale = _SCALES[self.kind]
        return f"{self.name} at {self.level:{scale.style}} {scale.unit}"


class Outcome(NamedTuple):
    """How the episodes of one case went."""

    case: Case
    passed: bool
    failures: int  # episodes
    symptom: str  # the commonest way in which they failed, such as "chatter"


class Margin(NamedTuple):
    """The levels of one kind between which every case passed."""

    name: str
    kind: Kind
    low: float
    high: float
    limits: list[Outcome]  # the first failure in each direction that has one

    def __str__(self) -> str:
        scale = _SCALES[self.kind]
        span = f"{self.low:{scale.style}} to {self.high:{scale.style}} {scale.unit}"
        if self.low == self.high:
            span = "no margin"
        ends = [f"at {one.case.level:{scale.style}} episodes {one.symptom}" for one in self.limits]
        return f"{self.name}: {span} ({'; '.join(ends) or 'all that was tried'})"


def _margin(outcomes: Sequence[Outcome]) -> Margin:
    """Walk away from the nominal level in each direction, as far as the first failure."""
    first = outcomes[0].case
    nominal = _SCALES[first.kind].nominal
    reached = []
    limits = []
    for direction in (-1, 1):
        level = nominal
        ladder = [one for one in outcomes if direction * (one.case.level - nominal) > 0]
        for outcome in sorted(ladder, key=lambda one: one.case.rung):
            if not outcome.passed:
                limits.append(outcome)
                break
            level = outcome.case.level
        reached.append(level)
    low, high = reached
    return Margin(first.name, first.kind, low, high, limits)


def weakest_of(outcomes: Sequence[Outcome]) -> Outcome | None:
    """Return the mildest case that failed, or None if all passed."""

    def mildness(outcome: Outcome) -> tuple[bool, bool, int, int]:
        case = outcome.case
        return case.kind is not Kind.NOMINAL, not case.is_basic, case.rung, -outcome.failures

    return min((one for one in outcomes if not one.passed), key=mildness, default=None)


@dataclass(frozen=True)
class StressReport:
    """How the single step did on plants that are not its model. `print` it for a summary.

    Attributes:
        with_feedback: Whether the whole feedback loop ran. Otherwise the bare controller did, and
            a failure is only a warning.
        episodes: How many were run on each plant.
        outcomes: One for each plant, the nominal one first.
        chatter: On the nominal plant, the largest rms change of a control in one step, as a share
            of its range, late in an episode.
        setpoint_errors: On the nominal plant, each set-point's largest steady error, in its unit.
        cure: What to try against the weakest margin, or an empty string if nothing failed.
        notes: Remarks on what was not tested.
    """

    with_feedback: bool
    episodes: int
    outcomes: Sequence[Outcome]
    chatter: float
    setpoint_errors: Mapping[str, float] = field(default_factory=dict)
    cure: str = ""
    notes: Sequence[str] = ()

    @property
    def margins(self) -> list[Margin]:
        """The margin of each thing that was varied. There is none if the nominal plant failed."""
        nominal, *others = self.outcomes
        if not nominal.passed:
            return []
        names = dict.fromkeys(one.case.name for one in others)
        return [_margin([one for one in others if one.case.name == name]) for name in names]

    @property
    def weakest(self) -> Outcome | None:
        """The mildest case that failed, or None if all passed."""
        return weakest_of(self.outcomes)

    @property
    def faults(self) -> list[str]:
        """The reason for which the policy is poor, if a feedback loop failed a basic case."""
        weakest = self.weakest
        if self.with_feedback and weakest and weakest.case.is_basic:
            return [self._describe(weakest)]
        return []

    def _describe(self, outcome: Outcome) -> str:
        count = f"{outcome.failures} of {self.episodes} episodes"
        return f"with {outcome.case}, {count} fail (they {outcome.symptom})"

    def as_json(self) -> dict[str, Any]:
        """Convert the report to JSON values."""
        weakest = self.weakest
        return {
            "with_feedback": self.with_feedback,
            "episodes": self.episodes,
            "nominal_passed": self.outcomes[0].passed,
            "margins": {one.name: {"low": one.low, "high": one.high} for one in self.margins},
            "chatter": self.chatter,
            "setpoint_errors": dict(self.setpoint_errors),
            "weakest": weakest.case.name if weakest else None,
            "cure": self.cure,
            "notes": list(self.notes),
        }

    def _loop_lines(self) -> list[str]:
        nominal = self.outcomes[0]
        passes = self.episodes - nominal.failures
        lines = [
            f"The feedback loop, in {self.episodes} episodes on each plant that is not the model:",
            f"  nominal plant: {passes} passed, chatter {self.chatter:.1%} of a control's range",
        ]
        if self.setpoint_errors:
            errors = ", ".join(f"{name} {size:.2g}" for name, size in self.setpoint_errors.items())
            lines.append(f"  steady error: {errors}")
        lines += [f"  {margin}" for margin in self.margins]
        if self.weakest and not self.faults:
            lines.append(f"The weakest margin is that of {self.weakest.case.name}. {self.cure}")
        return lines

    def _bare_lines(self) -> list[str]:
        if self.weakest is None:
            return ["It stands a step of delay, and a gain that is 10% off."]
        return [f"Warning: {self._describe(self.weakest)}. {self.cure}"]

    def __str__(self) -> str:
        lines = self._loop_lines() if self.with_feedback else self._bare_lines()
        return "\n".join([*lines, *self.notes])
