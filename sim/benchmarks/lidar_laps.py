"""Race by lidar alone, with the faults of real scanners and localisers.

Both scanners see the car's own body, veiling beams at edges, and the floor when the car tilts. The
"fast" one sweeps 270 degrees at 40 Hz, and the "spinning" one the full circle at 10 Hz. The pose
that comes with each scan is right but for its noise, or "off" by 15 cm and 3 degrees, or "late" by
40 ms. Each combination drives a free lap, and laps among three boxes and an opponent, with 80 ms of
delay. Any contact makes the exit status 1.
"""

import math
from collections.abc import Sequence
from functools import cache
from pathlib import Path
from typing import NamedTuple

from runtime import Controller
from runtime.arguments import between
from runtime.vehicle import Car, Driver, Track
from runtime.version import versioned_parser

from .. import command_line
from ..vehicle import circuit, lap
from ..vehicle.car_sensors import PoseError
from ..vehicle.plant import SingleTrack
from ..vehicle.scanner import MODELS, MovingScanner, Scanner
from ..vehicle.scene import Opponent, Scene
from ..vehicle.scene_options import boxes_along, line_around_boxes

PERIOD = 0.02  # s between commands
DELAY = 0.08  # s from a measurement to its command acting
SCANNERS = ("fast", "spinning")
POSE_ERRORS = {
    "right": PoseError(),
    "off": PoseError(leftward=0.15, yaw=math.radians(3)),
    "late": PoseError(lateness=0.04),
}
BOX_COUNT = 3
OPPONENT_SPEED_SHARE = 0.6
OPPONENT_LEAD = 8.0  # m at the start


class Job(NamedTuple):
    """One lap to drive."""

    bundle: Path
    files: tuple[Path, ...]  # the line and its map, or none for the generated circuit
    scanner: str | None  # None tells the driver of the obstacles, with no lidar
    pose: str
    has_traffic: bool
    seed: int = 0


class LapResult(NamedTuple):
    job: Job
    outcome: str  # "finished", or why not
    seconds: float
    obstacle_share: float  # of the ticks, in which the driver was given an obstacle
    clearance: float  # m: the least room between the car and an obstacle


@cache
def _load_track(files: tuple[Path, ...]) -> Track:
    return Track.load(files[0], files[1]) if files else circuit.generate_track_with_map()


@command_line.suppress_warnings()
def run(job: Job) -> LapResult:
    """Drive the job's lap, and measure it."""
    track = _load_track(job.files)
    car = Car()
    driver = Driver(Controller.load(job.bundle), track, PERIOD, DELAY, car=car)
    scene = Scene()
    if job.has_traffic:
        boxes = boxes_along(track, BOX_COUNT, job.seed)
        line = line_around_boxes(driver.view.line, boxes, car.width)
        scene = Scene(boxes, Opponent(line, car, OPPONENT_SPEED_SHARE, OPPONENT_LEAD))
    scan = None
    if job.scanner and track.map:
        scan = MovingScanner(Scanner(track.map, job.seed, MODELS[job.scanner]), scene)
    conditions = lap.Conditions(
        PERIOD,
        DELAY,
        noise=1.0,
        full_state=False,
        seed=job.seed,
        scene=scene,
        scan=scan,
        scan_pose_error=POSE_ERRORS[job.pose],
    )
    plant = SingleTrack(car, lap.start_pose(driver), takes_rates=False)
    driven = lap.drive(driver, plant, track, conditions)
    views = driven.obstacle_views
    return LapResult(
        job=job,
        outcome=driven.outcome,
        seconds=driven.seconds,
        obstacle_share=sum(bool(view.discs) for view in views) / len(views),
        clearance=float(scene.clearances(car, driven.states).min()),
    )


def _summarise(results: Sequence[LapResult]) -> dict[str, float]:
    """Sum up the laps of one scanner and one kind of pose."""
    (free,) = [result for result in results if not result.job.has_traffic]
    raced = [result for result in results if result.job.has_traffic]
    finished = [result for result in raced if result.outcome == "finished"]
    return {
        "free_lap_s": free.seconds,
        "false_obstacle_percent": 100 * free.obstacle_share,
        "races": len(raced),
        "finished": len(finished),
        "contacts": sum(result.outcome == "collision" for result in results),
        "least_room_cm": 100 * min(result.clearance for result in raced),
        "mean_race_s": sum(result.seconds for result in finished) / max(len(finished), 1),
    }


def main() -> int:
    parser = versioned_parser(prog="python -m sim.benchmarks lidar", description=__doc__)
    add = parser.add_argument
    add("files", nargs="*", type=Path, metavar="LINE MAP", help="default: a generated circuit")
    add("--bundle", help="default: the shipped policy")
    add("--seeds", type=between(1, 1000), default=5, help="races of each combination")
    add("--json", action="store_true", help="print one JSON object")
    arguments = parser.parse_args()
    files = tuple(arguments.files)
    if len(files) not in (0, 2) or _load_track(files).map is None:
        parser.error("give a line and the YAML file of its ROS map, or neither")
    bundle = command_line.bundle_for("vehicle", arguments.bundle).folder
    from ..parallel import run_all  # it needs tqdm, which --help should not

    cases: dict[str, tuple[str | None, str]] = {"no lidar": (None, "right")}
    for scanner in SCANNERS:
        cases |= {f"{scanner}, pose {pose}": (scanner, pose) for pose in POSE_ERRORS}
    jobs = []
    for case in cases.values():
        jobs.append(Job(bundle, files, *case, has_traffic=False))
        jobs += [Job(bundle, files, *case, True, seed) for seed in range(arguments.seeds)]
    results = run_all(run, jobs, "lap")
    report = {
        name: _summarise([one for one in results if (one.job.scanner, one.job.pose) == case])
        for name, case in cases.items()
    }
    lines = []
    for name, summary in report.items():
        cells = [f"{key.replace('_', ' ')} {value:.4g}" for key, value in summary.items()]
        lines.append(f"{name}: {', '.join(cells)}")
    command_line.print_result(arguments, report, lines)
    return 1 if any(summary["contacts"] for summary in report.values()) else 0
