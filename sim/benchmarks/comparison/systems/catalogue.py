"""What is compared on each system. Each shift was listed before it was measured."""

from collections.abc import Mapping
from dataclasses import dataclass, field


@dataclass(frozen=True)
class Case:
    label: str
    parameters: Mapping[str, float] = field(default_factory=dict)  # every method is told these
    bounds: Mapping[str, tuple[float, float]] = field(default_factory=dict)  # of controls
    heavy: bool = False  # traffic that starts out of distribution
    late: bool = False  # added when the others had been measured


@dataclass(frozen=True)
class System:
    title: str
    period: float  # s between controls, or 0 for the model's time step
    cases: Mapping[str, Case]  # "paper" has no shift; the others lie outside the training range
    episodes: tuple[int, int]  # for each seed: of the paper's case, and of a shift
    quick: tuple[int, int]
    groups: tuple[int, ...]  # of controls that share a deviation in MPPI's search
    search_episodes: int


SYSTEMS = {
    "vehicle": System(
        title="Car",
        period=0.01,
        cases={
            "paper": Case("No shift"),
            "grip": Case("Less grip: friction 0.35", {"friction": 0.35}),
            "payload": Case("Payload: 6.5 kg, 0.2 kg m²", {"mass": 6.5, "inertia": 0.2}),
            "servo": Case("Slow servo: 1 rad/s", {"max_steering_rate": 1.0}),
            "weight": Case(
                "Steering costs 20 times more", {"steering_rate_weight": 2.4}, late=True
            ),
        },
        episodes=(1, 2),
        quick=(1, 1),
        groups=(0, 1),
        search_episodes=1,
    ),
    "quadruped": System(
        title="Quadruped",
        period=0.01,
        cases={
            "paper": Case("No shift"),
            "payload": Case("Payload: 12 kg", {"mass": 36.637}),
            "slippery": Case("Slippery floor: friction 0.2", {"friction": 0.2}),
            "weight": Case("Body rates cost 20 times more", {"rate_weight": 100.0}, late=True),
            "leg": Case("One leg bears at most 100 N", bounds={"fl_force_z": (0.0, 100.0)}),
        },
        episodes=(34, 6),
        quick=(4, 2),
        groups=(0, 0, 1),
        search_episodes=2,
    ),
    "traffic": System(
        title="Traffic",
        period=0,
        cases={
            "paper": Case("No shift"),
            "heavy": Case("Heavier traffic: the paper's out of distribution", heavy=True),
            "hub": Case("The hub's capacity cut to 60%", {"capacity_4": 0.6}),
        },
        episodes=(100, 100),
        quick=(20, 20),
        groups=(0,),
        search_episodes=8,
    ),
}
METHODS = {
    "lookahead": "Lookahead (our addition)",
    "step-mppi": "Step-MPPI",
    "mean": "Step-MPPI's mean",
    "dpc": "DPC",
    "mppi": "MPPI",
    "one-step": "One-step MPPI",
}
