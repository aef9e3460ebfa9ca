"""The `Track`: a line to follow, with its speeds and borders, loaded from a team's own files.

`extras` is a dict of the optional values at each waypoint or sample: "speed" in m/s, and "left" and
"right", the distances to the borders in metres.

Each `*_rows` is an array of indices. `forward_rows` picks the file's points that are left without
duplicates, spikes and steps back. `pass_rows` picks one pass along the track out of those, and
`path_rows` is that same pass as indices into the file's points.
"""

from __future__ import annotations

import logging
import os
from collections.abc import Sequence
from numbers import Real
from pathlib import Path

import numpy as np

from ...errors import InputError
from ..car import Car
from . import cleaning, ros_map
from .borders import from_centreline, from_map, unknown_cell_warnings
from .lap_detection import SAME_LANE, single_pass
from .line import Line
from .line_fitting import fit_line
from .polyline import arc_lengths
from .waypoint_checks import MAX_SPEED, MIN_EXTENT
from .waypoint_speeds import speeds_along_path
from .waypoints import Waypoints, read_waypoints

# The description mentions a path that goes on for more than this many metres beyond one lap.
MIN_NOTED_OVERLAP = 1
# It mentions a gap between the ends of a lap that is wider than this many median segments.
MIN_NOTED_GAP_STEPS = 2
log = logging.getLogger(__name__)


def _describe_cleaning(
    points: np.ndarray, forward_rows: np.ndarray, path_rows: np.ndarray, line: Line
) -> list[str]:
    """Say what was left out of the file's `points`, or added to them, to make `line`."""
    notes = []
    dropped = len(points) - len(path_rows)
    if dropped:
        notes.append(f"{dropped:,} left out as duplicates, jitter, steps back or overlap")

    overlap = arc_lengths(points[forward_rows])[-1] - line.length
    rows_beyond_lap = len(forward_rows) - len(path_rows)
    if overlap > MIN_NOTED_OVERLAP and rows_beyond_lap > 1:
        notes.append(f"one lap is kept, and the other {overlap:.0f} m are not driven")

    if line.closed:
        loop = points[np.append(path_rows, path_rows[0])]
        steps = np.diff(arc_lengths(loop))
        closing_gap = steps[-1]
        if closing_gap > max(SAME_LANE, MIN_NOTED_GAP_STEPS * np.median(steps)):
            notes.append(f"its ends are joined across {closing_gap:.1f} m")
    return notes


def _build_line(path: Path, waypoints: Waypoints) -> Line:
    """Clean the waypoints, keep one pass and smooth it. What was done is added to their notes."""
    points = waypoints.points
    notes = waypoints.notes
    forward_rows = cleaning.forward_rows(points)
    if len(forward_rows) < 2 or arc_lengths(points[forward_rows])[-1] < MIN_EXTENT:
        raise InputError(
            f"{path}: less than {MIN_EXTENT} m is left without the points that double back"
        )
    pass_rows, closed = single_pass(points[forward_rows])
    path_rows = forward_rows[pass_rows]

    extras = {name: values[path_rows] for name, values in waypoints.extras.items()}
    if "speed" in extras:
        file_speed = waypoints.extras["speed"]
        extras["speed"] = speeds_along_path(
            points, file_speed, forward_rows, path_rows, closed, notes
        )
    line, max_shift = fit_line(points[path_rows], closed, extras)

    notes.extend(_describe_cleaning(points, forward_rows, path_rows, line))
    shape = "a closed lap" if closed else "an open path"
    notes.append(f"{shape} of {line.length:.1f} m")
    notes.append(f"smoothing moved it by at most {100 * max_shift:.1f} cm")
    return line


def _add_borders(line: Line, source: Path) -> ros_map.OccupancyMap | None:
    """Set the line's widths from a map or a centreline, and return the map if it is one."""
    suffix = source.suffix.lower()
    if suffix in (".png", ".pgm"):
        raise InputError(f"{source} is a map's image. Give its YAML file as the borders")
    if suffix in (".yaml", ".yml"):
        grid = ros_map.read(source)
        line.extras.update(from_map(line, grid, source))
        return grid
    centreline = _build_line(source, read_waypoints(source))
    line.extras.update(from_centreline(line, centreline, source))
    return None


def _check_speed(speed: float) -> None:
    is_number = isinstance(speed, Real) and not isinstance(speed, bool)
    if not (is_number and 0 < speed <= MAX_SPEED):
        raise InputError(f"speed must be above 0 and at most {MAX_SPEED}, not {speed!r}")


class Track:
    """A line to follow, with any speeds and borders. Make one with `Track.load`.

    Attributes:
        path: The waypoint file.
        line: The smooth, evenly sampled line that was fitted to the waypoints.
        map: The occupancy grid, if the borders came from a ROS map, and otherwise None.
        length: The line's length in metres.
        closed: Whether the line is a lap.
        points: The waypoints as the file has them, in metres, with the shape (count, 2).
        description: How the files were read, in words.
    """

    def __init__(self, path: Path, line: Line, points: np.ndarray, notes: Sequence[str]) -> None:
        self.path = path
        self.line = line
        self.map: ros_map.OccupancyMap | None = None
        self.length: float = line.length
        self.closed: bool = line.closed
        self.points = points
        self.description = f"{path.name}: {'; '.join(notes)}"
        self._logged_warnings = set[str]()

    @classmethod
    def load(
        cls,
        path: str | os.PathLike[str],
        borders: str | os.PathLike[str] | None = None,
        speed: float | None = None,
        columns: str | Sequence[str | None] | None = None,
        *,
        car: Car | None = None,
    ) -> Track:
        """Read a raceline, a centreline or a log of poses. docs/tracks.md gives the rules.

        Warnings are logged if the car may go faster than the file means, or if a corner is tighter
        than the car can turn.

        Args:
            path: The waypoints, in driving order: delimited text, JSON, YAML or a `.npy` array.
            borders: A centreline with widths, or a ROS map's YAML file. Without it, the borders
                are the widths in `path`, if that has any.
            speed: One speed in m/s for the whole track, which replaces the file's speeds.
            columns: The columns' names in order, as in `"x,y,_,speed"`; or only the speeds' unit,
                as in `"speed_kmh"`; or the key of one list of points in JSON or YAML. Without it,
                the columns are found from the header, or else from their values.
            car: The car whose steering the corners are checked against. The default is `Car()`.

        Returns:
            The track. Its `description` says how the files were read.

        Raises:
            InputError: If a file is missing, malformed, ambiguous or too large, if the path needs
                reversing, if the borders belong to another track, or if `speed` is out of range.
        """
        if speed is not None:
            _check_speed(speed)
        path = Path(path).expanduser()
        waypoints = read_waypoints(path, columns)
        notes = waypoints.notes
        if speed is None:
            for warning in waypoints.speed_warnings:
                log.warning("%s: %s.", path.name, warning)
            notes.extend(waypoints.speed_warnings)
        else:
            waypoints.extras.pop("speed", None)

        line = _build_line(path, waypoints)
        if speed is not None:
            line.extras["speed"] = np.full(len(line.points), float(speed))
            notes.append(f"{speed:g} m/s as asked")
        elif "speed" in line.extras:
            notes.append(f"speeds up to {line.extras['speed'].max():.1f} m/s from the file")
        else:
            notes.append("speeds from the car's grip and limits")

        grid = None
        if borders is not None:
            source = Path(borders).expanduser()
            grid = _add_borders(line, source)
            notes.append(f"borders from {source.name}")
            if grid is not None:
                for warning in (*grid.notes, *unknown_cell_warnings(line, grid)):
                    log.warning("%s: %s", source.name, warning)
                    notes.append(warning[0].lower() + warning[1:].rstrip("."))
        elif "left" in line.extras:
            notes.append("borders from its widths")
        else:
            notes.append("no borders")

        track = cls(path, line, waypoints.points, notes)
        track.map = grid
        log.info("%s", track.description)
        track.warn_of_corners(car or Car())
        return track

    def warn_of_corners(self, car: Car) -> None:
        """Log a warning if the worst corner is tighter than a car can turn.

        The car's turning radius is wheelbase / tan(steering limit). The same warning is not logged
        twice.

        Args:
            car: The car whose wheelbase and steering limits are used.
        """
        curvature = self.line.curvature
        steering_limit = np.where(curvature > 0, car.max_steering, -car.min_steering)
        turning_radius = car.wheelbase / np.tan(steering_limit)
        tightness = np.abs(curvature) * turning_radius  # above 1, the car cannot follow
        worst = int(np.argmax(tightness))
        if tightness[worst] > 1:
            x, y = self.line.points[worst]
            message = (
                f"{self.path.name}: the corner at ({x:.1f}, {y:.1f}) has a radius of "
                f"{1 / abs(curvature[worst]):.2f} m, tighter than the car can turn "
                f"({turning_radius[worst]:.2f} m). The car will slow down and run wide there."
            )
            if message not in self._logged_warnings:
                self._logged_warnings.add(message)
                log.warning("%s", message)
