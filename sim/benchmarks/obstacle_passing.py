"""Measure how the car passes random boxes and an opponent, with noise and 80 ms of delay."""

import argparse
from dataclasses import replace
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from runtime import Controller
from runtime.arguments import between
from runtime.errors import run_command
from runtime.vehicle import Car, Driver, Track

from .. import command_line
from ..vehicle import lap
from ..vehicle.plant import STEP, SingleTrack
from ..vehicle.scene import USUAL_GAP, Opponent, Scene, random_box
from ..vehicle.scene_options import overtakes

DELAY, BOXES = 0.08, 5  # s, and in each lap
GAPS = {"boxes": USUAL_GAP, "narrow": 0.5, "blocked": 0.0}  # m that are left beside a box
ROOMY = 1.0  # m: more room than this is not measured
STOPPED = 0.3  # m/s
CASES = ("free", "boxes", "narrow", "blocked", "opponent")


class Job(NamedTuple):
    bundle: Path
    files: tuple[Path, Path]  # the line and its borders
    case: str
    saturation: float
    seed: int


@cache
def _track(files: tuple[Path, Path]) -> Track:
    return Track.load(*files)


def _scene(job: Job, track: Track, driver: Driver) -> Scene:
    random = np.random.default_rng(job.seed)
    view = driver.view
    if job.case == "opponent":  # met at a random place in the first half of the lap
        share = random.uniform(0.5, 0.8)
        ahead = 3 + (1 - share) * random.uniform(0, 0.5) * track.length
        return Scene(opponent=Opponent(view.line, view.car, share, ahead))
    if job.case == "free":
        return Scene()
    count = BOXES if job.case == "boxes" else 1
    places = (np.arange(count) + random.uniform(0.15, 0.9, count)) * track.length / BOXES
    rows = [random_box(track, at, GAPS[job.case], job.case != "boxes", random) for at in places]
    return Scene([one for row in rows for one in row])


@command_line.quiet()
def drive(job: Job) -> tuple[lap.Lap, Scene, Car]:
    track = _track(job.files)
    car = replace(Car(), tyre_saturation=job.saturation)
    driver = Driver(Controller.load(job.bundle), track, 0.02, DELAY, car=car)
    scene = _scene(job, track, driver)
    conditions = lap.Conditions(0.02, DELAY, 1.0, False, seed=job.seed, scene=scene)
    driven = lap.drive(driver, SingleTrack(car, lap.start_pose(driver), False), track, conditions)
    return driven, scene, car


def run(job: Job) -> dict[str, Any]:
    driven, scene, car = drive(job)
    states = driven.states
    passed = 0
    for one in scene.boxes:
        near = np.hypot(*(states[:, :2] - one[:2]).T)
        passed += near[-1] > 2 > near.min() and states[near < 4, 3].min() > STOPPED
    if scene.opponent and driven.outcome == "finished":
        passed = len(overtakes(scene.opponent, _track(job.files), states)) > 0
    return {
        "outcome": driven.outcome,
        "seconds": driven.seconds,
        "tries": len(scene.boxes) if job.case == "boxes" else 1,
        "passed": int(passed)
        if job.case in ("boxes", "opponent")
        else driven.outcome == "finished",
        "clearance": float(scene.clearances(car, states).min()),
        "steering_rate": float(np.diff(states[::5, 5]).std() / (5 * STEP)),
    }


def summarise(jobs: list[Job], results: list[dict[str, Any]]) -> dict[str, dict[str, float]]:
    pairs = list(zip(jobs, results, strict=True))
    free = {(job.files, job.saturation): one["seconds"] for job, one in pairs if job.case == "free"}
    found = {}
    for case in dict.fromkeys(job.case for job in jobs):
        own = [(job, one) for job, one in pairs if job.case == case]
        done = [(job, one) for job, one in own if one["outcome"] == "finished"]
        ratios = [one["seconds"] / free[job.files, job.saturation] for job, one in done]
        least = min(one["clearance"] for _, one in own)
        found[case] = {
            "tries": sum(one["tries"] for _, one in own),
            "passed": sum(one["passed"] for _, one in own),
            "contacts": sum(one["outcome"] == "collision" for _, one in own),
            "stops": sum(one["outcome"].startswith("stopped") for _, one in own),
            "least_room_cm": 100 * min(least, ROOMY),
            "slowest_lap": max(ratios, default=0.0),
            "steering_rate": float(np.mean([one["steering_rate"] for _, one in own])),
        }
    return found


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m sim.vehicle.passing", description=__doc__)
    add = parser.add_argument
    add("files", nargs="+", type=Path, metavar="LINE BORDERS", help="a pair for each circuit")
    add("--bundle", help="default: the shipped policy")
    add("--seeds", type=between(1, 1000), default=5, help="laps of each case, circuit and tyre")
    add("--cases", nargs="+", choices=CASES[1:], default=CASES[1:])
    add("--json", action="store_true", help="print one JSON object")
    arguments = parser.parse_args()
    if len(arguments.files) % 2:
        parser.error("give a line and its borders for each circuit")
    circuits = list(zip(arguments.files[::2], arguments.files[1::2], strict=True))
    for files in circuits:
        _track(files)
    bundle = command_line.bundle_for("vehicle", arguments.bundle).folder
    from ..parallel import run_all

    # By the module's name, since other processes cannot find what `__main__` defines.
    from . import obstacle_passing

    cases = [
        ("free", 0),
        *((case, seed) for case in arguments.cases for seed in range(arguments.seeds)),
    ]
    jobs = [
        obstacle_passing.Job(bundle, files, case, tyre, 1000 * seed + 2 * number + tyre)
        for case, seed in cases
        for number, files in enumerate(circuits)
        for tyre in (0, 1)
    ]
    found = summarise(jobs, run_all(obstacle_passing.run, jobs, "lap"))
    lines = [
        f"{case}: "
        + ", ".join(f"{name.replace('_', ' ')} {value:.3g}" for name, value in row.items())
        for case, row in found.items()
    ]
    command_line.finish(arguments, found, lines)
    return int(any(row["contacts"] for row in found.values()))


if __name__ == "__main__":
    run_command(main, "train,onnxruntime")
