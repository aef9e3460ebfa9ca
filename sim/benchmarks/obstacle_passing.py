"""Measure how the car passes random boxes and an opponent, with noise and 80 ms of delay.

The cases are "boxes" (five a lap, with room to pass), "narrow" (a row of boxes with a small gap),
"blocked" (a row with no gap), "opponent" (a slower car), "blinking" (boxes, with a detector that
loses them), "weaving" and "swerving" (an opponent that weaves, or changes its line as we pass), and
"close" (a start just behind a box). Each is driven on every circuit, on linear and on saturating
tyres, and is compared with a "free" lap. Any contact makes the exit status 1.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cache
from pathlib import Path
from typing import NamedTuple

import numpy as np

from runtime import Controller
from runtime.arguments import between
from runtime.vehicle import Car, Driver, Track
from runtime.version import versioned_parser

from .. import command_line
from ..vehicle import lap
from ..vehicle.plant import STEP, SingleTrack
from ..vehicle.scene import (
    BOX_SIDE_RANGE,
    USUAL_GAP,
    Blinking,
    Body,
    LineChange,
    Opponent,
    Scene,
    Weave,
    random_boxes,
)
from ..vehicle.scene_options import overtakes

BOX_CASES = ("boxes", "blinking")  # in which each box is a try
OPPONENT_CASES = ("opponent", "weaving", "swerving")
OBSTACLE_CASES = (*BOX_CASES, "narrow", "blocked", "close", *OPPONENT_CASES)
PERIOD = 0.02  # s between commands
DELAY = 0.08  # s from a measurement to its command acting

SECTIONS = 5  # equal parts of a lap: "boxes" has a box in each, and a row stands in the first
PLACE_IN_SECTION = (0.15, 0.9)  # the range of a box's place, as a share of its section
ROW_GAPS = {"narrow": 0.5, "blocked": 0.0}  # m that are left beside a row of boxes
OPPONENT_SPEED_SHARE = (0.5, 0.8)  # the range of its speed, as a share of ours
OPPONENT_MIN_LEAD = 3  # m at the start
OPPONENT_MET_BY = 0.5  # the share of the lap within which we catch up with it
EMPTY_SHARE = (0.2, 0.5)  # the range of the share of a blinking detector's lists that are empty
MISS_SHARE = 0.1  # the chance that any other of its lists lacks each box
UNSTEADY_SPEED_SHARE = 0.5  # of our speed, for an opponent that weaves or swerves
SIDEWAYS = 0.5  # m from the line to which it does so
WEAVE_PERIOD = (2.5, 5.0)  # s
SWERVE_LEAD = (0.3, 1.5)  # s before we would draw level, at which it starts to change its line
CLOSE_GAP = (0.5, 1.2)  # m from the car's nose to the box behind which it starts

PASSING_DISTANCE = 2  # m: a car that passes a box comes nearer than this, and ends further away
APPROACH_DISTANCE = 4  # m from a box, within which the car must not stop
STOPPED_SPEED = 0.3  # m/s
MAX_CLEARANCE = 1.0  # m: more room than this is not measured
STEERING_STRIDE = 5  # plant steps over which the steering rate is taken

# Columns of the plant's state.
POSITION = slice(0, 2)
SPEED = 3
STEERING_ANGLE = 5


class CircuitFiles(NamedTuple):
    line: Path
    borders: Path


class Job(NamedTuple):
    """One lap to drive."""

    bundle: Path
    circuit: CircuitFiles
    case: str
    tyre_saturation: float  # 0 for linear tyres, and 1 for saturating ones
    seed: int


class LapResult(NamedTuple):
    """How one lap went."""

    job: Job
    outcome: str  # "finished", or why not
    seconds: float
    tries: int  # obstacles to pass; a row of boxes counts as one
    passed: int
    clearance: float  # m: the least room between the car and an obstacle
    steering_rate: float  # rad/s: its standard deviation


@cache
def _load_track(circuit: CircuitFiles) -> Track:
    return Track.load(circuit.line, circuit.borders)


def _make_opponent(case: str, driver: Driver, random: np.random.Generator) -> Opponent:
    line = driver.view.line
    car = driver.view.car
    share = random.uniform(*OPPONENT_SPEED_SHARE) if case == "opponent" else UNSTEADY_SPEED_SHARE
    lead = OPPONENT_MIN_LEAD + (1 - share) * random.uniform(0, OPPONENT_MET_BY) * line.length
    steady = Opponent(line, car, share, lead)
    if case == "opponent":
        return steady
    if case == "weaving":
        weave = Weave(SIDEWAYS, random.uniform(*WEAVE_PERIOD), random.uniform(0, math.tau))
        return Opponent(line, car, share, lead, weave)
    # We draw level at about the time at which the plan does, less what the standing start loses.
    speeds = line.extras["speed"]
    our_times = np.cumsum(line.spacing / speeds) + speeds[0] / (2 * car.braking)
    is_ahead = line.spacing * np.arange(len(speeds)) > steady.progress(our_times)
    start = our_times[is_ahead.argmax()] - random.uniform(*SWERVE_LEAD)
    row = is_ahead.argmax()
    passing_side = 1 if line.extras["left"][row] > line.extras["right"][row] else -1
    return Opponent(line, car, share, lead, LineChange(start, passing_side * SIDEWAYS))


def _box_close_ahead(track: Track, driver: Driver, random: np.random.Generator) -> list[Body]:
    reach = driver.view.car.length / 2 + BOX_SIDE_RANGE[1] / 2
    return random_boxes(track, reach + random.uniform(*CLOSE_GAP), USUAL_GAP, False, random)


def _make_scene(job: Job, track: Track, driver: Driver) -> Scene:
    """Place the obstacles of the job's case at random."""
    if job.case == "free":
        return Scene()
    random = np.random.default_rng(job.seed)
    if job.case in OPPONENT_CASES:
        return Scene(opponent=_make_opponent(job.case, driver, random))
    if job.case == "close":
        return Scene(_box_close_ahead(track, driver, random))
    is_row = job.case in ROW_GAPS
    gap = ROW_GAPS.get(job.case, USUAL_GAP)
    count = 1 if is_row else SECTIONS
    in_sections = np.arange(count) + random.uniform(*PLACE_IN_SECTION, count)
    boxes = []
    for progress in in_sections * track.length / SECTIONS:
        boxes += random_boxes(track, progress, gap, is_row, random)
    if job.case == "blinking":
        blinking = Blinking(random.uniform(*EMPTY_SHARE), MISS_SHARE, seed=job.seed)
        return Scene(boxes, blinking=blinking)
    return Scene(boxes)


def _passed_without_stopping(box: Body, states: np.ndarray) -> bool:
    distances = np.hypot(*(states[:, POSITION] - (box.x, box.y)).T)
    went_by = distances.min() < PASSING_DISTANCE < distances[-1]
    if not went_by:
        return False
    return bool(states[distances < APPROACH_DISTANCE, SPEED].min() > STOPPED_SPEED)


def _count_passed(job: Job, scene: Scene, track: Track, driven: lap.Lap) -> int:
    if job.case in BOX_CASES:
        return sum(_passed_without_stopping(box, driven.states) for box in scene.boxes)
    if driven.outcome != "finished":
        return 0
    if scene.opponent:
        return int(len(overtakes(scene.opponent, track, driven.states)) > 0)
    return 1


@command_line.suppress_warnings()
def run(job: Job) -> LapResult:
    """Drive the job's lap, and measure it."""
    track = _load_track(job.circuit)
    car = replace(Car(), tyre_saturation=job.tyre_saturation)
    driver = Driver(Controller.load(job.bundle), track, PERIOD, DELAY, car=car)
    scene = _make_scene(job, track, driver)
    plant = SingleTrack(car, lap.start_pose(driver), takes_rates=False)
    conditions = lap.Conditions(
        PERIOD, DELAY, noise=1.0, full_state=False, seed=job.seed, scene=scene
    )
    driven = lap.drive(driver, plant, track, conditions)
    steering_changes = np.diff(driven.states[::STEERING_STRIDE, STEERING_ANGLE])
    return LapResult(
        job=job,
        outcome=driven.outcome,
        seconds=driven.seconds,
        tries=len(scene.boxes) if job.case in BOX_CASES else 1,
        passed=_count_passed(job, scene, track, driven),
        clearance=float(scene.clearances(car, driven.states).min()),
        steering_rate=float(steering_changes.std() / (STEERING_STRIDE * STEP)),
    )


def _summarise_case(laps: Sequence[LapResult], free_laps: Sequence[LapResult]) -> dict[str, float]:
    """Sum up a case. Its "slowest_lap" is a multiple of the free lap on that circuit and tyre."""
    free_seconds = {
        (free.job.circuit, free.job.tyre_saturation): free.seconds for free in free_laps
    }
    time_ratios = [
        result.seconds / free_seconds[result.job.circuit, result.job.tyre_saturation]
        for result in laps
        if result.outcome == "finished"
    ]
    least_clearance = min(result.clearance for result in laps)
    return {
        "tries": sum(result.tries for result in laps),
        "passed": sum(result.passed for result in laps),
        "contacts": sum(result.outcome == "collision" for result in laps),
        "stops": sum(result.outcome.startswith("stopped") for result in laps),
        "least_room_cm": 100 * min(least_clearance, MAX_CLEARANCE),
        "slowest_lap": max(time_ratios, default=0.0),
        "steering_rate": float(np.mean([result.steering_rate for result in laps])),
    }


def summarise(results: Sequence[LapResult]) -> dict[str, dict[str, float]]:
    """Return the summary of each case, by its name."""
    by_case: dict[str, list[LapResult]] = {}
    for result in results:
        by_case.setdefault(result.job.case, []).append(result)
    return {case: _summarise_case(laps, by_case["free"]) for case, laps in by_case.items()}


def _make_jobs(
    bundle: Path, circuits: Sequence[CircuitFiles], cases: Sequence[str], seeds: int
) -> list[Job]:
    """Return, for each circuit and tyre, one free lap and `seeds` laps of each case."""
    repeats = [("free", 0)]
    for case in cases:
        repeats += [(case, repeat) for repeat in range(seeds)]
    jobs = []
    for case, repeat in repeats:
        for circuit_index, circuit in enumerate(circuits):
            for saturation in (0, 1):
                seed = 1000 * repeat + 2 * circuit_index + saturation  # its own within the case
                jobs.append(Job(bundle, circuit, case, saturation, seed))
    return jobs


def _describe(case: str, summary: Mapping[str, float]) -> str:
    cells = [f"{name.replace('_', ' ')} {value:.3g}" for name, value in summary.items()]
    return f"{case}: {', '.join(cells)}"


def main() -> int:
    parser = versioned_parser(prog="python -m sim.benchmarks passing", description=__doc__)
    add = parser.add_argument
    add("files", nargs="+", type=Path, metavar="LINE BORDERS", help="a pair for each circuit")
    add("--bundle", help="default: the shipped policy")
    add("--seeds", type=between(1, 1000), default=5, help="laps of each case, circuit and tyre")
    add("--cases", nargs="+", choices=OBSTACLE_CASES, default=OBSTACLE_CASES)
    add("--json", action="store_true", help="print one JSON object")
    arguments = parser.parse_args()
    files = arguments.files
    if len(files) % 2:
        parser.error("give a line and its borders for each circuit")
    circuits = [CircuitFiles(*pair) for pair in zip(files[::2], files[1::2], strict=True)]
    for circuit in circuits:
        _load_track(circuit)  # a bad file should fail here, and not in every worker
    bundle = command_line.bundle_for("vehicle", arguments.bundle).folder
    from ..parallel import run_all  # it needs tqdm, which --help should not

    jobs = _make_jobs(bundle, circuits, arguments.cases, arguments.seeds)
    report = summarise(run_all(run, jobs, "lap"))
    lines = [_describe(case, summary) for case, summary in report.items()]
    command_line.print_result(arguments, report, lines)
    any_contact = any(summary["contacts"] for summary in report.values())
    return 1 if any_contact else 0
