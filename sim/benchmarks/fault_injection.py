"""Rehearse a first day: many laps with faults that the driver is not told of."""

import argparse
import logging
import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import cache
from pathlib import Path
from typing import NamedTuple

import numpy as np

from runtime import Controller, Status
from runtime.arguments import between
from runtime.errors import run_command
from runtime.vehicle import Car, Driver, Track

from .. import command_line
from ..parallel import run_all
from ..vehicle import lap
from ..vehicle.faults import Faults
from ..vehicle.plant import STEP, SingleTrack

DELAY, PERIOD = 0.08, 0.02  # s
AFTER_RELEASE = 3.0  # s in which a hand-over is judged
TYRES = {"linear": Car(), "saturating": Car(tyre_saturation=1)}


@dataclass(frozen=True)
class Run:
    bundle: Path
    track: Path
    car: Car  # as the driver is told
    faults: Faults = field(default_factory=Faults)
    seed: int = 0
    laps: int = 1
    offset: float = 0.0  # m to the left of the line, at the start


class Result(NamedTuple):
    outcome: str
    worst: float  # m from the line
    worst_ok: float  # the same while the status was OK
    last_lap: float  # the same in the last lap
    after_release: float  # m further from it than when it was released
    top_speed: float  # over the plan's
    stops: tuple[str, ...]  # the statuses other than OK
    warnings: tuple[str, ...]


@contextmanager
def _warnings() -> Iterator[list[str]]:
    heard: list[str] = []

    class Listener(logging.Handler):
        def emit(self, record: logging.LogRecord) -> None:
            heard.append(record.getMessage())

    logger = logging.getLogger("runtime")
    listener = Listener(logging.WARNING)
    logger.addHandler(listener)
    propagated = logger.propagate
    logger.propagate = False
    try:
        yield heard
    finally:
        logger.removeHandler(listener)
        logger.propagate = propagated


@cache
def _loaded(bundle: Path, track: Path) -> tuple[Controller, Track]:
    return Controller.load(bundle), Track.load(track)


def run(one: Run) -> Result:
    controller, track = _loaded(one.bundle, one.track)
    with _warnings() as heard:
        driver = Driver(controller, track, PERIOD, DELAY, car=one.car)
        x, y, yaw = lap.start_pose(driver)
        pose = x - one.offset * math.sin(yaw), y + one.offset * math.cos(yaw), yaw
        conditions = lap.Conditions(PERIOD, DELAY, 1.0, False, one.laps, one.seed, one.faults)
        driven = lap.drive(driver, SingleTrack(one.car, pose, raw=False), track, conditions)
    errors = lap.cross_track(track, driven.states[:, :2])
    statuses = np.array([sent.status for sent in driven.commands])
    ok = statuses.repeat(round(PERIOD / STEP))[: len(errors) - 1] == Status.OK
    release = min(round(one.faults.released / STEP), len(errors) - 1)
    travelled = np.cumsum(np.abs(driven.states[:, 3]))
    return Result(
        outcome=driven.outcome,
        worst=float(errors.max()),
        worst_ok=float(errors[1:][ok].max(initial=0)),
        last_lap=float(errors[travelled >= travelled[-1] * (1 - 1 / one.laps)].max()),
        after_release=float(
            errors[release:][: round(AFTER_RELEASE / STEP)].max() - errors[release]
        ),
        top_speed=float(driven.states[:, 3].max() / driver.view.line.extras["speed"].max()),
        stops=tuple(Status(status).name for status in np.unique(statuses) if status),
        warnings=tuple(heard),
    )


def cases(base: Run) -> dict[str, Run]:
    told = replace(base.car, steering_lag=0.15, steering_gain=1.25, steering_trim=0.03)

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
        "Lag 150 ms, gain 1.25, trim 0.03, told": replace(base, car=told),
        "Poses at 5 Hz": faulty(pose_rate=5),
    }


def mixed(seed: int) -> Faults:
    """Each kind of fault in half of the draws, at up to half of its size in `cases`."""
    random = np.random.default_rng([seed, 1])

    def sometimes(low: float, high: float, otherwise: float, chance: float = 0.5) -> float:
        return random.uniform(low, high) if random.random() < chance else otherwise

    held = sometimes(0.2, 10, 0, 0.3)
    return Faults(
        start=sometimes(0, 6, 0),
        held=held,
        by_hand=0 if held else sometimes(0.5, 4, 0, 0.4),
        hand_speed=random.uniform(0.7, 4),
        hand_offset=random.uniform(-0.1, 0.1),
        wheel_spin=sometimes(0.2, 1, 0, 0.2),
        speed_factor=sometimes(0.75, 1.5, random.choice([1, 1, 1, 1, 0, -1])),
        steering_lag=sometimes(0, 0.075, 0),
        steering_gain=sometimes(0.87, 1.13, 1) * random.choice([1] * 9 + [-1]),
        steering_trim=sometimes(-0.02, 0.02, 0),
        pose_rate=sometimes(10, 25, math.inf),
    )


def summary(results: list[Result]) -> dict[str, object]:
    return {
        "runs": len(results),
        "finished": sum(result.outcome == "finished" for result in results),
        **{
            f"{name}_cm": round(100 * max(getattr(result, name) for result in results), 1)
            for name in ("worst", "worst_ok", "last_lap", "after_release")
        },
        "top_speed": round(max(result.top_speed for result in results), 2),
        "stops": sorted({stop for result in results for stop in result.stops}),
        "most_warnings": max(len(result.warnings) for result in results),
    }


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m sim.vehicle.rehearsal", description=__doc__)
    add = parser.add_argument
    add("track", type=Path)
    add("bundle", nargs="?", help="default: as for sim.vehicle")
    add("--car", type=Path, metavar="FILE.toml", help="default: the gym's, on both kinds of tyre")
    add("--seeds", type=between(1, 100), default=5, help="for each case (default: 5)")
    add("--sweep", type=between(0, 10_000), default=200, help="laps of each sweep (default: 200)")
    add("--json", action="store_true", help="print one JSON object")
    arguments = parser.parse_args()
    cars = [Car.load(arguments.car)] if arguments.car else [*TYRES.values()]
    bundle = command_line.bundle_for("vehicle", arguments.bundle).folder
    _loaded(bundle, arguments.track)  # fail or compile once

    jobs: list[tuple[str, Run]] = []
    for seed in range(arguments.seeds):
        for car in cars:
            jobs += cases(Run(bundle, arguments.track, car, seed=seed)).items()
    for seed in range(arguments.sweep):
        plain = Run(bundle, arguments.track, cars[seed % len(cars)], seed=seed)
        jobs += [("Sweep with no fault", plain), ("Sweep", replace(plain, faults=mixed(seed)))]
    results: dict[str, list[Result]] = {}
    for (name, _), result in zip(jobs, run_all(run, [job for _, job in jobs], "lap"), strict=True):
        results.setdefault(name, []).append(result)
    report = {name: summary(found) for name, found in results.items()}
    row = (
        "{finished:4}/{runs:<4} {worst_cm:6} {worst_ok_cm:6} {last_lap_cm:6} {after_release_cm:7} "
        "{top_speed:5} {most_warnings:8}"
    )
    lines = [f"{'Errors in cm':40} finished   worst  if OK   last release speed warnings stops"]
    for name, found in report.items():
        stops = {stop for result in results[name] for stop in result.stops}
        lines.append(f"{name:40}{row.format(**found)} {', '.join(sorted(stops))}")
    command_line.finish(arguments, report, lines)
    return 0


if __name__ == "__main__":
    run_command(main, "train,onnxruntime")
