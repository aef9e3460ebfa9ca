"""The command line's options for a `Scene` and a lidar, and what the report says of them."""

import argparse
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from runtime import InputError, Status
from runtime.arguments import between
from runtime.vehicle import Driver, Track
from runtime.vehicle.track.line import Line

from .gym import Gym
from .lap import Lap, Progress
from .plant import STEP, Plant
from .scanner import Scan, Scanner
from .scene import USUAL_GAP, Body, Opponent, Scene, random_box

CLEAR_START, APART = 6.0, 3.0  # m without a random box: after the start, and between two
SWERVE, SWERVE_ROOM = 5.0, 0.15  # m before and after a box, and beside it, for the opponent
PASSED = 1.0  # m ahead of the opponent


def add(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("obstacles").add_argument
    add("--boxes", type=between(0, 100), default=0, metavar="N", help="on the line, by --seed")
    add(
        "--box",
        type=between(-1e6, 1e6),
        nargs=3,
        action="append",
        default=[],
        metavar=("X", "Y", "SIDE"),
        help="one more box, in m; may be repeated",
    )
    add(
        "--opponent",
        type=between(0.05, 1.0),
        metavar="SHARE",
        help="a car at this share of our speeds",
    )
    add(
        "--opponent-ahead",
        type=between(1.0, 1e5),
        default=8.0,
        metavar="M",
        help="where it starts (default: 8)",
    )
    add("--lidar", action="store_true", help="find them in scans; else the driver is told of them")


def _random_boxes(track: Track, count: int, seed: int) -> list[Body]:
    if "left" not in track.line.extras:
        raise InputError("--boxes needs a track with borders. Give --borders, or place each --box")
    random = np.random.default_rng(seed)
    stretch = (track.length - CLEAR_START) / count
    if stretch < APART:
        raise InputError(f"{track.length:.0f} m of track are too few for {count} boxes")
    places = CLEAR_START + stretch * np.arange(count) + random.uniform(0, stretch - APART, count)
    return [one for at in places for one in random_box(track, at, USUAL_GAP, False, random)]


def _round(line: Line, boxes: Sequence[Body], width: float) -> Line:
    """The line, bent to the wider side of each box that is on it."""
    offsets = np.zeros(len(line.points))
    along = np.arange(len(line.points)) * line.spacing
    for box in boxes:
        row = int(np.hypot(*(line.points - box[:2]).T).argmin())
        sides = (box.corners - line.points[row]) @ line.normals[row]
        left = sides.max() + width / 2 + SWERVE_ROOM
        right = sides.min() - width / 2 - SWERVE_ROOM
        if right < 0 < left:
            leftwards = line.extras["left"][row] - left > line.extras["right"][row] + right
            away = abs(along - along[row])
            away = np.minimum(away, line.length - away) if line.closed else away
            bump = (1 + np.cos(np.pi * (away / SWERVE).clip(max=1))) / 2
            offsets += (left if leftwards else right) * bump
    points = line.points + offsets[:, None] * line.normals
    heading = line.heading + np.arctan(np.gradient(offsets, line.spacing))
    return replace(line, points=points, heading=heading)


def read(arguments: argparse.Namespace, track: Track, driver: Driver) -> Scene:
    boxes = _random_boxes(track, arguments.boxes, arguments.seed) if arguments.boxes else []
    line = driver.view.line
    car = driver.view.car
    for x, y, side in arguments.box:
        if not 0.02 <= side <= 5:
            raise InputError(f"a --box's side must be from 0.02 to 5 m, not {side:g}")
        yaw = line.heading[np.hypot(*(line.points - (x, y)).T).argmin()]
        boxes.append(Body(x, y, yaw, side, side))
    if arguments.opponent is None:
        return Scene(boxes)
    line = _round(line, boxes, car.width)
    return Scene(boxes, Opponent(line, car, arguments.opponent, arguments.opponent_ahead))


def scanner(
    arguments: argparse.Namespace, track: Track, scene: Scene, plant: Plant
) -> Callable[[Sequence[float], float], Scan] | None:
    if not arguments.lidar:
        return None
    if track.map is None:
        raise InputError("--lidar needs a map. Give a ROS map's YAML file as --borders")
    if isinstance(plant, Gym):
        return lambda state, now: plant.scan()
    own = Scanner(track.map, arguments.seed)
    return lambda state, now: own.scan(state, scene.bodies(now))


def overtakes(opponent: Opponent, track: Track, states: np.ndarray) -> np.ndarray:
    """(count, 2): where the car first got ahead of the opponent, and then each lap further."""
    progress = Progress(track)
    states = states[::2]
    own = np.array([progress.update(x, y) for x, y in states[:, :2].tolist()])
    lead = own - opponent.progress(np.arange(len(states)) * 2 * STEP)
    laps = np.maximum.accumulate((lead - PASSED) // track.length)
    return states[1:, :2][np.diff(laps) > 0]


def measure(scene: Scene, lap: Lap, track: Track, driver: Driver) -> dict[str, Any]:
    room = float(scene.clearances(driver.view.car, lap.states).min())
    stops = np.array([one.status in (Status.BLOCKED, Status.BAD_INPUT) for one in lap.commands])
    return {
        "boxes": len(scene.boxes),
        "overtakes": len(overtakes(scene.opponent, track, lap.states)) if scene.opponent else None,
        "obstacle_clearance_cm": 100 * room if np.isfinite(room) else None,
        "blocked_ticks": int(stops.sum()),
        "ticks_with_obstacles": sum(bool(one.discs) for one in lap.sights),
    }


def figures(report: Mapping[str, Any], arguments: argparse.Namespace) -> dict[str, str]:
    found = {}
    if arguments.boxes or arguments.box:
        lacking = arguments.boxes + len(arguments.box) - report["boxes"]
        found["Boxes"] = str(report["boxes"]) + f" (no room for {lacking} more)" * bool(lacking)
    if report["overtakes"] is not None:
        found["Overtakes"] = str(report["overtakes"])
    if report["obstacle_clearance_cm"] is not None:
        found["Least room to an obstacle"] = "{obstacle_clearance_cm:.1f} cm".format(**report)
    if found or arguments.lidar:
        found["Ticks"] = (
            "{ticks_with_obstacles:,} with obstacles, {blocked_ticks:,} blocked".format(**report)
        )
    return found
