"""What is compared: the methods, the systems, and each system's cases.

A case is a set of conditions. One is the paper's, and the others are shifts, which change the plant
beyond the range of training. Each shift was listed here before it was measured.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

NO_SHIFT = "paper"  # the name of each system's unchanged case

# Each method's name in the results, and its label for a reader.
METHODS = {
    "lookahead": "Lookahead (our addition)",  # the policy's samples are scored by short rollouts
    "step-mppi": "Step-MPPI",  # they are scored by a single step
    "mean": "Step-MPPI's mean",  # the same policy, with no sampling
    "dpc": "DPC",  # a policy that was trained to act with no sampling
    "mppi": "MPPI",  # full horizon, with no policy
    "one-step": "One-step MPPI",  # a horizon of one, with no policy
}


@dataclass(frozen=True)
class Case:
    """The conditions of some episodes. Every method is told the changed parameters and bounds."""

    label: str
    parameters: Mapping[str, float] = field(default_factory=dict)
    bounds: Mapping[str, tuple[float, float]] = field(default_factory=dict)  # of controls
    heavy_traffic: bool = False  # the traffic starts out of distribution
    added_later: bool = False  # after the others had been measured, which the page discloses


class EpisodeCounts(NamedTuple):
    """How many episodes each seed runs."""

    no_shift: int
    each_shift: int


@dataclass(frozen=True)
class System:
    """One controlled system, and how thoroughly it is tried."""

    title: str
    period: float  # s between controls, or 0 for the model's time step
    cases: Mapping[str, Case]
    episodes: EpisodeCounts
    quick_episodes: EpisodeCounts  # under --quick
    # For the search for MPPI's tuning: a group's number for each of its deviations, of which those
    # in one group move together, and the episodes that score each candidate.
    deviation_groups: tuple[int, ...]
    search_episodes: int

    def episode_count(self, case: str, quick: bool) -> int:
        counts = self.quick_episodes if quick else self.episodes
        return counts.no_shift if case == NO_SHIFT else counts.each_shift


SYSTEMS = {
    "vehicle": System(
        title="Car",
        period=0.01,
        cases={
            NO_SHIFT: Case("No shift"),
            "grip": Case("Less grip: friction 0.35", {"friction": 0.35}),
            "payload": Case("Payload: 6.5 kg, 0.2 kg m²", {"mass": 6.5, "inertia": 0.2}),
            "servo": Case("Slow servo: 1 rad/s", {"max_steering_rate": 1.0}),
            "weight": Case(
                "Steering costs 20 times more", {"steering_rate_weight": 2.4}, added_later=True
            ),
        },
        episodes=EpisodeCounts(no_shift=1, each_shift=2),
        quick_episodes=EpisodeCounts(no_shift=1, each_shift=1),
        deviation_groups=(0, 1),
        search_episodes=1,
    ),
    "quadruped": System(
        title="Quadruped",
        period=0.01,
        cases={
            NO_SHIFT: Case("No shift"),
            "payload": Case("Payload: 12 kg", {"mass": 36.637}),
            "slippery": Case("Slippery floor: friction 0.2", {"friction": 0.2}),
            "weight": Case(
                "Body rates cost 20 times more", {"rate_weight": 100.0}, added_later=True
            ),
            "leg": Case("One leg bears at most 100 N", bounds={"fl_force_z": (0.0, 100.0)}),
        },
        episodes=EpisodeCounts(no_shift=34, each_shift=6),
        quick_episodes=EpisodeCounts(no_shift=4, each_shift=2),
        deviation_groups=(0, 0, 1),  # a foot's two horizontal forces, and its vertical one
        search_episodes=2,
    ),
    "traffic": System(
        title="Traffic",
        period=0,
        cases={
            NO_SHIFT: Case("No shift"),
            "heavy": Case("Heavier traffic: the paper's out of distribution", heavy_traffic=True),
            "hub": Case("The hub's capacity cut to 60%", {"capacity_4": 0.6}),
        },
        episodes=EpisodeCounts(no_shift=100, each_shift=100),
        quick_episodes=EpisodeCounts(no_shift=20, each_shift=20),
        deviation_groups=(0,),
        search_episodes=8,
    ),
}
