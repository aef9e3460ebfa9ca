"""The options of `python -m sim.vehicle` for obstacles and a lidar, and the figures on them."""

import argparse
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from runtime import InputError, Status
from runtime.arguments import between
from runtime.vehicle import Driver, Track
from runtime.vehicle.track.line import Line

from .gym import Gym
from .lap import Lap
from .lap_progress import LapProgress
from .plant import STEP, Plant
from .scanner import MODELS, MovingScanner, Scanner, ScanSource, TimedScan
from .scene import USUAL_GAP, Body, Opponent, Scene, random_boxes

DEFAULT_SCANNER = "fast"
CLEAR_START = 6.0  # m after the start that have no random box
MIN_BOX_SPACING = 3.0  # m along the track between two random boxes
MIN_BOX_SIDE = 0.02  # m, of a box that the user places
MAX_BOX_SIDE = 5  # m
SWERVE_DISTANCE = 5.0  # m before and after a box over which the opponent goes round it
SWERVE_CLEARANCE = 0.15  # m that the opponent leaves beside a box
OVERTAKE_LEAD = 1.0  # m ahead of the opponent at which the car has overtaken it
OVERTAKE_STRIDE = 2  # steps of the plant between two looks at the lead


def add_options(parser: argparse.ArgumentParser) -> None:
    """Add the group of obstacle options to a parser."""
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
    add(
        "--scanner", choices=MODELS, help=f"the built-in plant's lidar (default: {DEFAULT_SCANNER})"
    )


def read_scene(arguments: argparse.Namespace, track: Track, driver: Driver) -> Scene:
    """Return the scene that the parsed options ask for. An opponent follows the driver's line."""
    line = driver.view.line
    car = driver.view.car
    boxes = boxes_along(track, arguments.boxes, arguments.seed) if arguments.boxes else []
    for x, y, side in arguments.box:
        if not MIN_BOX_SIDE <= side <= MAX_BOX_SIDE:
            raise InputError(
                f"a --box's side must be from {MIN_BOX_SIDE} to {MAX_BOX_SIDE} m, not {side:g}"
            )
        yaw = line.heading[_nearest_row(line, (x, y))]
        boxes.append(Body(x, y, yaw, side, side))
    if arguments.opponent is None:
        return Scene(boxes)
    opponent_line = line_around_boxes(line, boxes, car.width)
    return Scene(boxes, Opponent(opponent_line, car, arguments.opponent, arguments.opponent_ahead))


def _nearest_row(line: Line, point: tuple[float, float]) -> int:
    return int(np.hypot(*(line.points - point).T).argmin())


def boxes_along(track: Track, count: int, seed: int) -> list[Body]:
    """Put one box at a random place in each of `count` equal stretches, where there is room."""
    if "left" not in track.line.extras:
        raise InputError("--boxes needs a track with borders. Give --borders, or place each --box")
    random = np.random.default_rng(seed)
    stretch = (track.length - CLEAR_START) / count
    if stretch < MIN_BOX_SPACING:
        raise InputError(f"{track.length:.0f} m of track are too few for {count} boxes")
    stretch_starts = CLEAR_START + stretch * np.arange(count)
    boxes = []
    for progress in stretch_starts + random.uniform(0, stretch - MIN_BOX_SPACING, count):
        boxes += random_boxes(track, progress, USUAL_GAP, exact=False, random=random)
    return boxes


def line_around_boxes(line: Line, boxes: Sequence[Body], car_width: float) -> Line:
    """Return the line, bent smoothly to the wider side of each box that is in a car's way."""
    offsets = np.zeros(len(line.points))  # to the left
    progress = np.arange(len(line.points)) * line.spacing
    for box in boxes:
        row = _nearest_row(line, box.centre)
        corner_offsets = (box.corners - line.points[row]) @ line.normals[row]
        pass_left = corner_offsets.max() + car_width / 2 + SWERVE_CLEARANCE
        pass_right = corner_offsets.min() - car_width / 2 - SWERVE_CLEARANCE
        in_the_way = pass_right < 0 < pass_left
        if not in_the_way:
            continue
        spare_left = line.extras["left"][row] - pass_left
        spare_right = line.extras["right"][row] + pass_right
        swerve = pass_left if spare_left > spare_right else pass_right
        distance = abs(progress - progress[row])
        if line.closed:
            distance = np.minimum(distance, line.length - distance)
        raised_cosine = (1 + np.cos(np.pi * (distance / SWERVE_DISTANCE).clip(max=1))) / 2
        offsets += swerve * raised_cosine
    points = line.points + offsets[:, None] * line.normals
    heading = line.heading + np.arctan(np.gradient(offsets, line.spacing))
    return replace(line, points=points, heading=heading)


def scan_source(
    arguments: argparse.Namespace, track: Track, scene: Scene, plant: Plant
) -> ScanSource | None:
    """Return the lidar that `--lidar` asks for: the gym's own if it is the plant, or else ours."""
    if arguments.scanner and (isinstance(plant, Gym) or not arguments.lidar):
        raise InputError("--scanner needs --lidar, and the built-in plant")
    if not arguments.lidar:
        return None
    if track.map is None:
        raise InputError("--lidar needs a map. Give a ROS map's YAML file as --borders")
    if isinstance(plant, Gym):
        return lambda state, now: TimedScan(plant.scan(), now)
    model = MODELS[arguments.scanner or DEFAULT_SCANNER]
    return MovingScanner(Scanner(track.map, arguments.seed, model), scene)


def overtakes(opponent: Opponent, track: Track, states: np.ndarray) -> np.ndarray:
    """Return the (count, 2) positions at which the car overtook the opponent.

    That is where it first got ahead, and then where it first got each whole lap further ahead.
    """
    positions = states[::OVERTAKE_STRIDE, :2]
    times = np.arange(len(positions)) * OVERTAKE_STRIDE * STEP
    tracker = LapProgress(track)
    progress = np.array([tracker.update(x, y) for x, y in positions.tolist()])
    lead = progress - opponent.progress(times)
    most_laps_ahead = np.maximum.accumulate((lead - OVERTAKE_LEAD) // track.length)
    return positions[1:][np.diff(most_laps_ahead) > 0]


def measure(scene: Scene, lap: Lap, track: Track, driver: Driver) -> dict[str, Any]:
    """Return a lap's figures about obstacles, under the keys that `--json` prints."""
    clearance = float(scene.clearances(driver.view.car, lap.states).min())
    blocked_statuses = (Status.BLOCKED, Status.BAD_INPUT)
    return {
        "boxes": len(scene.boxes),
        "overtakes": len(overtakes(scene.opponent, track, lap.states)) if scene.opponent else None,
        "obstacle_clearance_cm": 100 * clearance if np.isfinite(clearance) else None,
        "blocked_ticks": sum(command.status in blocked_statuses for command in lap.commands),
        "ticks_with_obstacles": sum(bool(view.discs) for view in lap.obstacle_views),
    }


def summary_rows(report: Mapping[str, Any], arguments: argparse.Namespace) -> dict[str, str]:
    """Return the figures of `measure` as text by label, leaving out those that do not apply."""
    rows = {}
    requested_boxes = arguments.boxes + len(arguments.box)
    if requested_boxes:
        rows["Boxes"] = str(report["boxes"])
        missing_boxes = requested_boxes - report["boxes"]
        if missing_boxes:
            rows["Boxes"] += f" (no room for {missing_boxes} more)"
    if report["overtakes"] is not None:
        rows["Overtakes"] = str(report["overtakes"])
    if report["obstacle_clearance_cm"] is not None:
        rows["Least room to an obstacle"] = f"{report['obstacle_clearance_cm']:.1f} cm"
    if rows or arguments.lidar:
        with_obstacles = report["ticks_with_obstacles"]
        rows["Ticks"] = f"{with_obstacles:,} with obstacles, {report['blocked_ticks']:,} blocked"
    return rows
