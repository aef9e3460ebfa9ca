"""The cases on which the loop is judged: a plant, its sensors, its true delay and a tolerance."""

from typing import NamedTuple

from .plants import LoadedQuadrotor, Motor, Plant, Reactor

POSE = ("x", "y", "z", "roll", "pitch", "yaw")


class Case(NamedTuple):
    """One row of the report. The loop is told only what the example declares."""

    example: str
    plant: type[Plant]
    delay: int  # periods from a measurement to its control acting, in truth
    steps: int  # in an episode
    episodes: int
    tolerance: float  # on the distance from the set-point, in `unit`
    unit: str
    sensors: tuple[str, ...] | None = None  # those of the example's that exist, if not all


_QUADROTOR = Case(
    "quadrotor", LoadedQuadrotor, delay=2, steps=400, episodes=20, tolerance=0.03, unit="m"
)
CASES = {
    "quadrotor, 40 ms": _QUADROTOR._replace(tolerance=0.015),
    "quadrotor, 20 ms": _QUADROTOR._replace(delay=1),
    "quadrotor, 60 ms": _QUADROTOR._replace(delay=3),
    "quadrotor, pose, 40 ms": _QUADROTOR._replace(sensors=POSE),
    "quadrotor, pose, 20 ms": _QUADROTOR._replace(sensors=POSE, delay=1),
    "quadrotor, pose, 60 ms": _QUADROTOR._replace(sensors=POSE, delay=3),
    "motor": Case("motor", Motor, delay=1, steps=200, episodes=100, tolerance=0.3, unit="A"),
    "reactor": Case(
        "reactor", Reactor, delay=0, steps=200, episodes=100, tolerance=0.01, unit="mol/L"
    ),
}
