"""Drive many laps with faults that the driver is not told of, as on a first day with a real car.

Each fault is first tried alone. Two sweeps follow: laps with no fault, and laps with random mixes
of faults. Every lap has sensor noise and 80 ms of delay, and each figure is the worst of its laps.
"""

import logging
import math
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from runtime import Controller, Status
from runtime.arguments import between
from runtime.vehicle import Car, Driver, Track
from runtime.version import versioned_parser

from .. import command_line
from ..parallel import run_all
from ..vehicle import lap
from ..vehicle.faults import Faults
from ..vehicle.plant import STEP, SingleTrack

PERIOD = 0.02  # s between commands
DELAY = 0.08  # s from a measurement to its command acting
HANDOVER_TIME = 3.0  # s after a person releases the car, over which the hand-over is judged
DEFAULT_CARS = {"linear": Car(), "saturating": Car(tyre_saturation=1)}  # by their tyres

# Columns of the plant's state.
POSITION = slice(0, 2)
SPEED = 3

TABLE_HEADER = f"{'Errors in cm':40} finished   worst  if OK   last release speed warnings stops"
TABLE_CELLS = (
    "{finished:4}/{runs:<4} {worst_cm:6} {worst_ok_cm:6} {last_lap_cm:6} {after_release_cm:7} "
    "{top_speed:5} {most_warnings:8}"
)


@dataclass(frozen=True)
class Run:
    """One drive to simulate."""

    bundle: Path
    track: Path
    car: Car  # as the driver is told
    faults: Faults = field(default_factory=Faults)
    seed: int = 0  # of the sensor noise
    laps: int = 1
    offset: float = 0.0  # m to the left of the line, at the start


class Result(NamedTuple):
    """How a run went. An error is a distance from the line, in m."""

    outcome: str  # "finished", or why not
    max_error: float
    max_error_while_ok: float  # while the driver's status was OK
    max_error_in_last_lap: float
    error_growth_after_release: float  # within HANDOVER_TIME
    top_speed_ratio: float  # to the planned top speed
    stops: tuple[str, ...]  # the statuses other than OK that occurred
    warnings: tuple[str, ...]  # that the runtime logged


class _MessageCollector(logging.Handler):
    def __init__(self) -> None:
        super().__init__(logging.WARNING)
        self.messages: list[str] = []

    def emit(self, record: logging.LogRecord) -> None:
        self.messages.append(record.getMessage())


@contextmanager
def _capture_warnings() -> Iterator[list[str]]:
    """Collect the runtime's warnings in a list, instead of printing them."""
    logger = logging.getLogger("runtime")
    collector = _MessageCollector()
    logger.addHandler(collector)
    propagated = logger.propagate
    logger.propagate = False
    try:
        yield collector.messages
    finally:
        logger.removeHandler(collector)
        logger.propagate = propagated


@cache
def _load(bundle: Path, track: Path) -> tuple[Controller, Track]:
    return Controller.load(bundle), Track.load(track)


def _start_pose(driver: Driver, left_offset: float) -> tuple[float, float, float]:
    x, y, yaw = lap.start_pose(driver)
    return x - left_offset * math.sin(yaw), y + left_offset * math.cos(yaw), yaw


def run(job: Run) -> Result:
    """Simulate one drive, and measure it."""
    controller, track = _load(job.bundle, job.track)
    conditions = lap.Conditions(
        PERIOD, DELAY, noise=1.0, full_state=False, laps=job.laps, seed=job.seed, faults=job.faults
    )
    with _capture_warnings() as warnings:
        driver = Driver(controller, track, PERIOD, DELAY, car=job.car)
        plant = SingleTrack(job.car, _start_pose(driver, job.offset), takes_rates=False)
        driven = lap.drive(driver, plant, track, conditions)

    # There is an error for the initial state, and one after each step of the plant.
    errors = lap.cross_track_errors(track, driven.states[:, POSITION])
    plant_steps = len(errors) - 1
    statuses = np.array([command.status for command in driven.commands])
    status_was_ok = statuses.repeat(round(PERIOD / STEP))[:plant_steps] == Status.OK

    release = min(round(job.faults.released_at / STEP), plant_steps)
    handover_errors = errors[release : release + round(HANDOVER_TIME / STEP)]

    speeds = driven.states[:, SPEED]
    travelled = np.cumsum(np.abs(speeds))  # in proportion to the distance
    in_last_lap = travelled >= travelled[-1] * (1 - 1 / job.laps)
    return Result(
        outcome=driven.outcome,
        max_error=float(errors.max()),
        max_error_while_ok=float(errors[1:][status_was_ok].max(initial=0)),
        max_error_in_last_lap=float(errors[in_last_lap].max()),
        error_growth_after_release=float(handover_errors.max() - errors[release]),
        top_speed_ratio=float(speeds.max() / driver.view.line.extras["speed"].max()),
        stops=tuple(Status(status).name for status in np.unique(statuses) if status != Status.OK),
        warnings=tuple(warnings),
    )


def single_fault_runs(base: Run) -> dict[str, Run]:
    """Return `base` with each fault in turn, by the name of its row in the report."""
    car_with_poor_servo = replace(
        base.car, steering_lag=0.15, steering_gain=1.25, steering_trim=0.03
    )

    def faulty(**faults: float) -> Run:
        return replace(base, faults=Faults(**faults))

    return {
        "No fault": base,
        "Held for 2 minutes, 5 cm off the line": replace(faulty(held=120), offset=0.05),
        "Held in mid-lap for 5 s": faulty(start=3, held=5),
        "By hand at 1.5 m/s, 20 cm off the line": faulty(by_hand=4),
        "Taken by hand at 3.5 m/s in mid-lap": faulty(start=2, by_hand=4, hand_speed=3.5),
        **{f"Speed times {factor}": faulty(speed_factor=factor) for factor in (-1, 0, 0.5, 1.3, 2)},
        "Wheels spin for 2 s": faulty(start=2, wheel_spin=2),
        "Steering inverted": faulty(steering_gain=-1),
        "Lag 100 ms, gain 1.25, not told": replace(
            faulty(steering_lag=0.1, steering_gain=1.25), laps=2
        ),
        "Lag 150 ms, gain 1.25, trim 0.03, told": replace(base, car=car_with_poor_servo),
        "Poses at 5 Hz": faulty(pose_rate=5),
    }


def random_faults(seed: int) -> Faults:
    """Draw a mix of faults, most of them milder than in `single_fault_runs`.

    Times are in s, and the other units are those of `Faults`. The order of the draws decides which
    faults a seed stands for.
    """
    random = np.random.default_rng([seed, 1])

    def sometimes(low: float, high: float, otherwise: float, chance: float = 0.5) -> float:
        return random.uniform(low, high) if random.random() < chance else otherwise

    held = sometimes(0.2, 10, otherwise=0, chance=0.3)
    start = sometimes(0, 6, otherwise=0)
    by_hand = 0 if held else sometimes(0.5, 4, otherwise=0, chance=0.4)
    hand_speed = random.uniform(0.7, 4)
    hand_offset = random.uniform(-0.1, 0.1)
    wheel_spin = sometimes(0.2, 1, otherwise=0, chance=0.2)
    speed_wiring = random.choice([1, 1, 1, 1, 0, -1])  # correct, dead or reversed
    speed_factor = sometimes(0.75, 1.5, otherwise=speed_wiring)
    steering_lag = sometimes(0, 0.075, otherwise=0)
    steering_scale = sometimes(0.87, 1.13, otherwise=1)
    steering_sign = random.choice([1] * 9 + [-1])  # inverted one time in ten
    steering_trim = sometimes(-0.02, 0.02, otherwise=0)
    pose_rate = sometimes(10, 25, otherwise=math.inf)
    return Faults(
        start=start,
        held=held,
        by_hand=by_hand,
        hand_speed=hand_speed,
        hand_offset=hand_offset,
        wheel_spin=wheel_spin,
        speed_factor=speed_factor,
        steering_lag=steering_lag,
        steering_gain=steering_scale * steering_sign,
        steering_trim=steering_trim,
        pose_rate=pose_rate,
    )


def _worst_cm(errors: Iterator[float]) -> float:
    return round(100 * max(errors), 1)


def summarise(results: Sequence[Result]) -> dict[str, Any]:
    """Return one row of the report: the worst of each figure over the runs."""
    return {
        "runs": len(results),
        "finished": sum(result.outcome == "finished" for result in results),
        "worst_cm": _worst_cm(result.max_error for result in results),
        "worst_ok_cm": _worst_cm(result.max_error_while_ok for result in results),
        "last_lap_cm": _worst_cm(result.max_error_in_last_lap for result in results),
        "after_release_cm": _worst_cm(result.error_growth_after_release for result in results),
        "top_speed": round(max(result.top_speed_ratio for result in results), 2),
        "stops": sorted({stop for result in results for stop in result.stops}),
        "most_warnings": max(len(result.warnings) for result in results),
    }


def _plan_runs(
    bundle: Path, track: Path, cars: Sequence[Car], seeds: int, sweep_laps: int
) -> list[tuple[str, Run]]:
    """Return every run, each with the name of the report's row that it belongs to."""
    runs: list[tuple[str, Run]] = []
    for seed in range(seeds):
        for car in cars:
            runs += single_fault_runs(Run(bundle, track, car, seed=seed)).items()
    for seed in range(sweep_laps):
        fault_free = Run(bundle, track, cars[seed % len(cars)], seed=seed)
        runs.append(("Sweep with no fault", fault_free))
        runs.append(("Sweep", replace(fault_free, faults=random_faults(seed))))
    return runs


def _table(report: Mapping[str, Mapping[str, Any]]) -> list[str]:
    lines = [TABLE_HEADER]
    for name, row in report.items():
        lines.append(f"{name:40}{TABLE_CELLS.format(**row)} {', '.join(row['stops'])}")
    return lines


def main() -> int:
    parser = versioned_parser(prog="python -m sim.benchmarks faults", description=__doc__)
    add = parser.add_argument
    add("track", type=Path)
    add("bundle", nargs="?", help="default: as for sim.vehicle")
    add("--car", type=Path, metavar="FILE.toml", help="default: the gym's, on both kinds of tyre")
    add("--seeds", type=between(1, 100), default=5, help="for each case (default: 5)")
    add("--sweep", type=between(0, 10_000), default=200, help="laps of each sweep (default: 200)")
    add("--json", action="store_true", help="print one JSON object")
    arguments = parser.parse_args()
    cars = [Car.load(arguments.car)] if arguments.car else list(DEFAULT_CARS.values())
    bundle = command_line.bundle_for("vehicle", arguments.bundle).folder
    # Loading here compiles the bundle, or fails, once and not in every worker.
    _load(bundle, arguments.track)

    named_runs = _plan_runs(bundle, arguments.track, cars, arguments.seeds, arguments.sweep)
    results = run_all(run, [job for _, job in named_runs], "lap")
    by_row: dict[str, list[Result]] = {}
    for (name, _), result in zip(named_runs, results, strict=True):
        by_row.setdefault(name, []).append(result)
    report = {name: summarise(row) for name, row in by_row.items()}
    command_line.print_result(arguments, report, _table(report))
    return 0
