"""Count the false obstacles in real scans of an empty track, and the misses of a box drawn in.

A recording is a CSV file with a header and a row for each scan: the time, the scanner's x, y and
yaw, the speed, and then the ranges. A disc is in the car's way if it is within half a car's length
of the scanner, or is not behind the scanner and is so near the line that the car would steer round
it. Each box is put on the line, and is drawn into the scans while it is 1 to 4 m from the scanner,
so it appears from nothing.
"""

import cmath
import math
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from runtime import InputError
from runtime.files.csv_columns import ColumnReader
from runtime.files.text import read_text
from runtime.vehicle import Car, Lidar, Track
from runtime.version import versioned_parser

from .. import command_line
from ..vehicle.ray_casting import ranges_to_body
from ..vehicle.scanner import RANGE_NOISE
from ..vehicle.scene import Body, Disc

MAX_MEGABYTES = 200
MAX_SCANS = 20_000
POSE_COLUMNS = ("t", "x", "y", "yaw")  # what the first four names must contain
LEADING_COLUMNS = 5  # before the ranges
PASSING_ROOM = 0.25  # m that the driver keeps from a disc
BOX_SIDE = 0.3  # m
BOX_SPACING = 1.0  # m along the line between the boxes that are tried, one at a time
BOX_DISTANCES = (1.0, 4.0)  # m
AHEAD = math.radians(60)  # either side of the heading, within which a box is ahead
# A box is drawn from the localiser's pose, and the lidar corrects that pose before it places it.
PLACE_TOLERANCE = 0.3  # m
PLACE_TOLERANCE_SLOPE = 0.2  # m for each m of distance: the recorded yaw may be 12° off


class RecordedScan(NamedTuple):
    time: float  # s
    position: complex  # m, x + iy
    yaw: float  # rad
    ranges: np.ndarray  # m


def read_recording(path: Path) -> list[RecordedScan]:
    """Read a recording. A range that is empty or not a number counts as no return."""
    reader = ColumnReader(path, read_text(path, MAX_MEGABYTES), MAX_SCANS)
    header = reader.find_header(len)
    if header is None or len(header.names) < LEADING_COLUMNS + 2:
        raise InputError(
            f"{path} needs a header, over a time, x, y, yaw and speed, and then ranges"
        )
    names = [name.lower() for name in header.names]
    if not all(word in name for word, name in zip(POSE_COLUMNS, names, strict=False)):
        found = ", ".join(header.names[: len(POSE_COLUMNS)])
        raise InputError(f"{path}: the first columns must be time, x, y and yaw, not {found[:80]}")
    rows, damaged_rows = reader.read(header, 0, range(1, len(names)))
    has_time = np.isfinite(rows[:, 0])  # which a row of units lacks
    left_out = damaged_rows + np.count_nonzero(~has_time)
    if left_out:
        command_line.print_progress(f"{path}: left out {left_out} rows that are not scans")
    rows = rows[has_time]
    if not len(rows):
        raise InputError(f"{path} has no row with a time")
    return [RecordedScan(row[0], complex(*row[1:3]), row[3], row[LEADING_COLUMNS:]) for row in rows]


class Replay:
    """Plays one recording to new `Lidar` objects. Its beams are centred on the heading."""

    def __init__(
        self, track: Track, car: Car, scans: Sequence[RecordedScan], field_of_view: float
    ) -> None:
        self._track = track
        self._car = car
        self._scans = scans
        self._line = track.line.points @ np.array([1, 1j])
        self._angles = np.linspace(-field_of_view / 2, field_of_view / 2, len(scans[0].ranges))

    def _obstacles(self, lidar: Lidar, scan: RecordedScan) -> list[Disc]:
        first, second = self._angles[:2]
        pose = (scan.position.real, scan.position.imag, scan.yaw)
        return lidar.obstacles(scan.ranges, first, second - first, *pose, scan.time)

    def false_alarms(self) -> list[bool]:
        """Return whether each scan puts something in the car's way, or is unusable."""
        lidar = Lidar(self._track, self._car)
        return [
            not all(self._is_clear(disc, scan) for disc in self._obstacles(lidar, scan))
            for scan in self._scans
        ]

    def _is_clear(self, disc: Disc, scan: RecordedScan) -> bool:
        centre = complex(*disc[:2])
        radius = disc[2]
        offset = (centre - scan.position) / cmath.exp(1j * scan.yaw)
        nearest_row = abs(self._line - scan.position).argmin()
        way = self._line if self._track.closed else self._line[nearest_row:]
        is_off_the_car = abs(offset) - radius > self._car.length / 2
        is_behind = offset.real + radius < 0
        is_off_the_way = abs(way - centre).min() - radius > self._car.width / 2 + PASSING_ROOM
        return is_off_the_car and (is_behind or is_off_the_way)

    def boxes_found(self) -> list[bool]:
        """Return whether the box is reported, for each scan into which one is drawn."""
        line = self._track.line
        rows = range(0, len(line.points), round(BOX_SPACING / line.spacing))
        boxes = [
            Body(line.points[row, 0], line.points[row, 1], line.heading[row], BOX_SIDE, BOX_SIDE)
            for row in rows
        ]
        return [found for box in boxes for found in self._approach(box)]

    def _approach(self, box: Body) -> Iterator[bool]:
        lidar = Lidar(self._track, self._car)
        random = np.random.default_rng(0)
        centre = complex(*box.centre)
        for scan in self._scans:
            distance, bearing = cmath.polar((centre - scan.position) / cmath.exp(1j * scan.yaw))
            to_box = ranges_to_body(box, scan.position, np.exp(1j * (self._angles + scan.yaw)))
            to_box += RANGE_NOISE * random.normal(size=len(to_box))
            is_hit = np.isfinite(to_box)
            is_in_sight = is_hit.any() and (to_box < scan.ranges)[is_hit].all()
            is_ahead = abs(bearing) < AHEAD and BOX_DISTANCES[0] <= distance <= BOX_DISTANCES[1]
            if not (is_in_sight and is_ahead):
                self._obstacles(lidar, scan)
                continue
            discs = self._obstacles(lidar, scan._replace(ranges=np.minimum(scan.ranges, to_box)))
            tolerance = PLACE_TOLERANCE + PLACE_TOLERANCE_SLOPE * distance
            yield any(abs(complex(x, y) - centre) < tolerance for x, y, *_ in discs)


def measure(replay: Replay) -> dict[str, int]:
    alarms = replay.false_alarms()
    found = replay.boxes_found()
    return {
        "scans": len(alarms),
        "false_alarms": sum(alarms),
        "scans_with_a_box": len(found),
        "box_reported": sum(found),
    }


def main() -> int:
    parser = versioned_parser(prog="python -m sim.benchmarks scans", description=__doc__)
    add = parser.add_argument
    add("line", type=Path, help="the track's waypoints")
    add("map", type=Path, help="the YAML file of its ROS map")
    add("recordings", nargs="+", type=Path)
    add("--field-of-view", type=float, default=270, metavar="DEGREES", help="default: 270")
    add("--car", type=Path, help="a car file")
    add("--json", action="store_true", help="print one JSON object")
    arguments = parser.parse_args()
    track = Track.load(arguments.line, arguments.map)
    car = Car.load(arguments.car) if arguments.car else Car()
    field_of_view = math.radians(arguments.field_of_view)
    report = {
        str(path): measure(Replay(track, car, read_recording(path), field_of_view))
        for path in arguments.recordings
    }
    summary = (
        "{name}: {false_alarms} of {scans} scans put something in the car's way, and the box is "
        "reported in {box_reported} of {scans_with_a_box}"
    )
    lines = [summary.format(name=name, **counts) for name, counts in report.items()]
    command_line.print_result(arguments, report, lines)
    return 0
