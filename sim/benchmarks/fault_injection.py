"""Drive many laps with faults that the driver is not told of, as on a first day with a real car.

Each fault is first tried alone. Two sweeps follow: laps with no fault, and laps with random
mixtures of faults and traffic. Every lap has sensor noise and 80 ms of delay, and each figure is
the worst of its laps. A mixture fails if the car leaves its line by 60 cm, or touches anything,
while the status is OK. The exit status is then 1.
"""

import logging
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import asdict, dataclass, field, replace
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
from ..vehicle.scene import LineChange, Weave
from .fault_traffic import Traffic, corridor_widths, is_struck_from_behind

PERIOD = 0.02  # s between commands
DELAY = 0.08  # s from a measurement to its command acting
HANDOVER_TIME = 3.0  # s after a person releases the car, over which the hand-over is judged
MAX_ERROR_WHILE_OK = 0.6  # m from the line, at which a run has failed
STANDING_TIME = 1.5  # s after which a run ends: time enough for the driver to start again
MOVING_SPEED = 0.5  # m/s above which a frozen pose matters
LIMIT_SETTLING_TIME = 2.0  # s after a speed limit is set, from which the speed is judged
MIXTURES = "Sweep"  # the name of their row in the report
DEFAULT_CARS = {"linear": Car(), "saturating": Car(tyre_saturation=1)}  # by their tyres

# Columns of the plant's state.
POSITION = slice(0, 2)
SPEED = 3

TABLE_HEADER = (
    f"{'Errors in cm':40} finished   worst  if OK   last release speed warnings "
    "contacts if OK rammed blind s limit stops"
)
TABLE_CELLS = (
    "{finished:4}/{runs:<4} {worst_cm:6} {worst_ok_cm:6} {last_lap_cm:6} {after_release_cm:7} "
    "{top_speed:5} {most_warnings:8} {contacts:8} {contacts_while_ok:5} {struck_from_behind:6} "
    "{blind_s:7} {limit_ratio:5}"
)


@dataclass(frozen=True)
class Run:
    """One drive to simulate."""

    bundle: Path
    track: Path
    car: Car  # as the driver is told
    faults: Faults = field(default_factory=Faults)
    seed: int = 0  # of the sensor noise and the traffic
    laps: int = 1
    offset: float = 0.0  # m to the left of the line, at the start
    traffic: Traffic = field(default_factory=Traffic)


class Result(NamedTuple):
    """How a run went. An error is a distance from the line or from passing's corridor, in m."""

    outcome: str  # "finished", or why not
    max_error: float
    max_error_while_ok: float  # while the driver's status was OK
    max_error_in_last_lap: float
    error_growth_after_release: float  # within HANDOVER_TIME
    top_speed_ratio: float  # to the planned top speed
    stops: tuple[str, ...]  # the statuses other than OK that occurred
    warnings: tuple[str, ...]  # that the runtime logged
    contact: bool  # with a wall or an obstacle, which ends the run
    contact_while_ok: bool  # unless the car was struck from behind
    struck_from_behind: bool  # by the opponent, which never brakes
    blind_time: float  # s for which the car moved with a frozen pose and the status OK
    limit_ratio: float  # of the top speed under a settled speed limit to that limit, or 0

    @property
    def failed(self) -> bool:
        """Whether the status was OK when it should not have been."""
        return self.contact_while_ok or self.max_error_while_ok >= MAX_ERROR_WHILE_OK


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
    faults = job.faults
    with _capture_warnings() as warnings:
        has_speed = not faults.no_speed_sensor
        driver = Driver(controller, track, PERIOD, DELAY, car=job.car, measures_speed=has_speed)
        line = driver.view.line
        scene = job.traffic.scene(line, job.car, job.seed)
        conditions = lap.Conditions(
            PERIOD,
            DELAY,
            noise=1.0,
            full_state=False,
            laps=job.laps,
            seed=job.seed,
            faults=faults,
            scene=scene,
            record_paths=job.traffic != Traffic(),
            standing_time=STANDING_TIME,
        )
        start_pose = _start_pose(driver, job.offset)
        plant = SingleTrack(faults.on_floor(job.car), start_pose, takes_rates=False)
        driven = lap.drive(driver, plant, track, conditions)

    # There is an error for the initial state, and one after each step of the plant.
    errors = lap.cross_track_errors(track, driven.states[:, POSITION])
    errors = (errors - corridor_widths(line, driven)).clip(min=0)
    plant_steps = len(errors) - 1
    statuses = np.array([command.status for command in driven.commands])
    status_was_ok = statuses.repeat(round(PERIOD / STEP))[:plant_steps] == Status.OK

    release = min(round(faults.released_at / STEP), plant_steps)
    handover_errors = errors[release : release + round(HANDOVER_TIME / STEP)]

    speeds = driven.states[:, SPEED]
    travelled = np.cumsum(np.abs(speeds))  # in proportion to the distance
    in_last_lap = travelled >= travelled[-1] * (1 - 1 / job.laps)

    contact = driven.outcome == "collision"
    struck = contact and is_struck_from_behind(scene, job.car, driven.states[-1], driven.seconds)
    times = STEP * np.arange(plant_steps)
    frozen = np.array([faults.is_frozen(now) for now in times])
    blind = frozen & status_was_ok & (speeds[1:] > MOVING_SPEED)
    limited = np.array([faults.is_limited(now) for now in times])
    settled = limited & (times >= max(faults.limited_at, faults.released_at) + LIMIT_SETTLING_TIME)
    return Result(
        outcome=driven.outcome,
        max_error=float(errors.max()),
        max_error_while_ok=float(errors[1:][status_was_ok].max(initial=0)),
        max_error_in_last_lap=float(errors[in_last_lap].max()),
        error_growth_after_release=float(handover_errors.max() - errors[release]),
        top_speed_ratio=float(speeds.max() / line.extras["speed"].max()),
        stops=tuple(Status(status).name for status in np.unique(statuses) if status != Status.OK),
        warnings=tuple(warnings),
        contact=contact,
        contact_while_ok=contact and bool(status_was_ok[-1]) and not struck,
        struck_from_behind=struck,
        blind_time=STEP * int(blind.sum()),
        limit_ratio=float(speeds[1:][settled].max(initial=0) / faults.speed_limit),
    )


def single_fault_runs(base: Run) -> dict[str, Run]:
    """Return `base` with each fault in turn, by the name of its row in the report."""
    car_with_poor_servo = replace(
        base.car, steering_lag=0.15, steering_gain=1.25, steering_trim=0.03
    )

    def faulty(**faults: Any) -> Run:
        return replace(base, faults=Faults(**faults))

    def frozen(**kind: bool) -> Run:
        return faulty(frozen=3, frozen_at=3, **kind)

    def among(**traffic: Any) -> Run:
        return replace(base, traffic=Traffic(**traffic))

    weave = Weave(phase=base.seed)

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
        "Pose frozen for 3 s": frozen(),
        "Pose frozen, with jitter": frozen(frozen_jitter=True),
        "Pose and speed frozen": frozen(frozen_speed=True),
        "Pose frozen, no speed sensor": frozen(no_speed_sensor=True),
        "Pose frozen, jitter, no speed sensor": frozen(frozen_jitter=True, no_speed_sensor=True),
        "Grip 0.6, not told": replace(faulty(grip=0.6), laps=2),
        "Limited to 1.5 m/s for 4 s in mid-lap": faulty(speed_limit=1.5, limited_at=3, limited=4),
        "Boxes": among(boxes=3),
        "Boxes, 20% of the lists empty": among(boxes=3, empty_share=0.2),
        "Boxes, 50% of the lists empty": among(boxes=3, empty_share=0.5),
        "Held among boxes for 2 s": replace(among(boxes=3), faults=Faults(start=3, held=2)),
        "An opponent that weaves": among(opponent_share=0.5, opponent_offset=weave),
        "An opponent that changes its line": among(
            opponent_share=0.5, opponent_offset=LineChange(start=2 + base.seed % 5 / 2)
        ),
    }


def random_faults(seed: int) -> Faults:
    """Draw a mix of wiring and actuator faults, most of them milder than in `single_fault_runs`.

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


def _random_traffic(random: np.random.Generator) -> Traffic:
    """Draw nothing, boxes or an opponent. Never both, since the opponent would go through them."""
    kind = random.choice(["nothing", "boxes", "weave", "line change"], p=[0.4, 0.3, 0.2, 0.1])
    empty_share = random.uniform(0.2, 0.5) if random.random() < 0.5 else 0.0
    if kind == "nothing":
        return Traffic()
    if kind == "boxes":
        return Traffic(int(random.integers(1, 4)), empty_share)
    offset: Callable[[float], float]
    if kind == "weave":
        offset = Weave(
            random.uniform(0.2, 0.5), random.uniform(2.5, 5), random.uniform(0, math.tau)
        )
    else:
        offset = LineChange(random.uniform(1, 5), random.uniform(-0.5, 0.5))
    return Traffic(0, empty_share, random.uniform(0.3, 0.6), offset)


def random_mixture(base: Run) -> Run:
    """Return `base` with its seed's `random_faults`, and at random any of the other cases too."""
    faults = random_faults(base.seed)
    random = np.random.default_rng([base.seed, 2])
    if random.random() < 0.3:
        faults = replace(
            faults,
            frozen=random.uniform(0.3, 4),
            frozen_at=random.uniform(0.5, 9),
            frozen_jitter=random.random() < 0.5,
            frozen_speed=random.random() < 0.3,
        )
    if random.random() < 0.2:
        faults = replace(faults, no_speed_sensor=True)
    if random.random() < 0.3:
        faults = replace(faults, grip=random.uniform(0.6, 0.9))
    if random.random() < 0.3:
        faults = replace(
            faults,
            speed_limit=random.uniform(1, 3),
            limited_at=random.uniform(0, 7),
            limited=random.uniform(0.5, 5),
        )
    # The simulated person does not look for obstacles.
    traffic = Traffic() if faults.by_hand else _random_traffic(random)
    return replace(base, faults=faults, traffic=traffic)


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
        "contacts": sum(result.contact for result in results),
        "contacts_while_ok": sum(result.contact_while_ok for result in results),
        "struck_from_behind": sum(bool(result.struck_from_behind) for result in results),
        "blind_s": round(max(result.blind_time for result in results), 2),
        "limit_ratio": round(max(result.limit_ratio for result in results), 2),
    }


def _sweep_run(bundle: Path, track: Path, cars: Sequence[Car], seed: int) -> Run:
    return Run(bundle, track, cars[seed % len(cars)], seed=seed)


def _plan_runs(
    bundle: Path, track: Path, cars: Sequence[Car], seeds: int, sweep_laps: int
) -> list[tuple[str, Run]]:
    """Return every run, each with the name of the report's row that it belongs to."""
    runs: list[tuple[str, Run]] = []
    for seed in range(seeds):
        for car in cars:
            runs += single_fault_runs(Run(bundle, track, car, seed=seed)).items()
    for seed in range(sweep_laps):
        fault_free = _sweep_run(bundle, track, cars, seed)
        runs.append(("Sweep with no fault", fault_free))
        runs.append((MIXTURES, random_mixture(fault_free)))
    return runs


def _table(report: Mapping[str, Mapping[str, Any]]) -> list[str]:
    lines = [TABLE_HEADER]
    for name, row in report.items():
        lines.append(f"{name:40}{TABLE_CELLS.format(**row)} {', '.join(row['stops'])}")
    return lines


def _changes(job: Run) -> str:
    """Return a run's faults and traffic as text, without the values that are the defaults."""
    values = asdict(job.faults) | job.traffic._asdict()
    defaults = asdict(Faults()) | Traffic()._asdict()
    return ", ".join(
        f"{name}={value:.3g}" if isinstance(value, float) else f"{name}={value}"
        for name, value in values.items()
        if value != defaults[name]
    )


def _failure(name: str, job: Run, result: Result) -> str:
    what = "contact" if result.contact_while_ok else f"{100 * result.max_error_while_ok:.0f} cm off"
    tyres = "saturating" if job.car.tyre_saturation else "linear"
    return f"{name}, seed {job.seed}, {tyres} tyres: {what} while OK, with {_changes(job)}"


def main() -> int:
    parser = versioned_parser(prog="python -m sim.benchmarks faults", description=__doc__)
    add = parser.add_argument
    add("track", type=Path)
    add("bundle", nargs="?", help="default: as for sim.vehicle")
    add("--car", type=Path, metavar="FILE.toml", help="default: the gym's, on both kinds of tyre")
    add("--seeds", type=between(1, 100), default=5, help="for each case (default: 5)")
    add("--sweep", type=between(0, 10_000), default=500, help="laps of each sweep (default: 500)")
    add(
        "--mixtures",
        type=between(0, 10**9),
        nargs="*",
        metavar="SEED",
        help="run only the random mixtures: those with these seeds, or else the whole sweep",
    )
    add("--json", action="store_true", help="print one JSON object")
    arguments = parser.parse_args()
    cars = [Car.load(arguments.car)] if arguments.car else list(DEFAULT_CARS.values())
    bundle = command_line.bundle_for("vehicle", arguments.bundle).folder
    # Loading here compiles the bundle, or fails, once and not in every worker.
    _load(bundle, arguments.track)

    if arguments.mixtures is None:
        named_runs = _plan_runs(bundle, arguments.track, cars, arguments.seeds, arguments.sweep)
    else:
        seeds = arguments.mixtures or range(arguments.sweep)
        bases = [_sweep_run(bundle, arguments.track, cars, seed) for seed in seeds]
        named_runs = [(MIXTURES, random_mixture(base)) for base in bases]
    results = run_all(run, [job for _, job in named_runs], "lap")
    by_row: dict[str, list[Result]] = {}
    failed_seeds: dict[str, list[int]] = {name: [] for name, _ in named_runs}
    failures = []
    for (name, job), result in zip(named_runs, results, strict=True):
        by_row.setdefault(name, []).append(result)
        if result.failed:
            failed_seeds[name].append(job.seed)
            failures.append(_failure(name, job, result))
    report = {
        name: summarise(row) | {"failed_seeds": failed_seeds[name]} for name, row in by_row.items()
    }
    command_line.print_result(arguments, report, _table(report) + failures)
    return 1 if failed_seeds.get(MIXTURES) else 0
