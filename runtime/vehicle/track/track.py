"""A track, from the files that a team has."""

from __future__ import annotations

import logging
import os
from collections.abc import Sequence
from numbers import Real
from pathlib import Path

import numpy as np

from ...errors import InputError
from ..car import Car
from . import borders as border_sources
from . import cleaning, ros_map, waypoint_speeds, waypoints
from .line import Line, fit

log = logging.getLogger(__name__)


def _line(path: Path, read: waypoints.Waypoints) -> Line:
    rows = cleaning.forward_rows(read.points)
    if len(rows) < 2 or cleaning.distances(read.points[rows])[-1] < 0.5:
        raise InputError(f"{path}: less than 0.5 m is left without the points that double back")
    lap, closed = cleaning.one_lap(read.points[rows])
    forward = rows
    rows = rows[lap]
    extras = {name: values[rows] for name, values in read.extras.items()}
    if "speed" in extras:
        given = read.extras["speed"]
        extras["speed"] = waypoint_speeds.along_path(
            read.points, given, forward, rows, closed, read.notes
        )
    line, moved = fit(read.points[rows], closed, extras)
    if dropped := len(read.points) - len(rows):
        read.notes.append(f"{dropped:,} left out as duplicates, jitter, steps back or overlap")
    if (overlap := cleaning.distances(read.points[forward])[-1] - line.length) > 1 and (
        len(rows) < len(forward) - 1
    ):
        read.notes.append(f"one lap is kept, and the other {overlap:.0f} m are not driven")
    steps = np.diff(cleaning.distances(read.points[np.append(rows, rows[0])]))
    if closed and steps[-1] > max(cleaning.SAME_LANE, 2 * np.median(steps)):
        read.notes.append(f"its ends are joined across {steps[-1]:.1f} m")
    read.notes.append(f"{'a closed lap' if closed else 'an open path'} of {line.length:.1f} m")
    read.notes.append(f"smoothing moved it by at most {100 * moved:.1f} cm")
    return line


class Track:
    """A line to follow, with any speeds and borders. Make one with `Track.load`."""

    def __init__(self, path: Path, line: Line, points: np.ndarray, notes: Sequence[str]) -> None:
        self.path = path
        self.line = line
        self._warned = set[str]()
        self.map: ros_map.Map | None = None
        self.length: float = line.length  # m
        self.closed: bool = line.closed
        self.points = points  # (count, 2), as the file has them
        self.description = f"{path.name}: {'; '.join(notes)}"  # how the files were read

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
        """Read a raceline, centreline or pose log. docs/tracks.md gives the rules.

        `borders` is a centreline with widths, or a ROS map's YAML file. `speed` (m/s) replaces the
        file's speeds. `columns` names the columns in order, as in "x,y,_,speed", or only the
        speeds' unit, as in "speed_kmh". `car` is the one to warn about corners for.
        """
        real = isinstance(speed, Real) and not isinstance(speed, bool)
        if speed is not None and not (real and 0 < speed <= waypoints.MAX_SPEED):
            raise InputError(
                f"speed must be above 0 and at most {waypoints.MAX_SPEED}, not {speed!r}"
            )
        path = Path(path).expanduser()
        grid = None
        read = waypoints.read(path, columns)
        if speed is None:
            for doubt in read.doubts:
                log.warning("%s: %s.", path.name, doubt)
            read.notes += read.doubts
        else:
            read.extras.pop("speed", None)
        line = _line(path, read)
        if speed is not None:
            line.extras["speed"] = np.full(len(line.points), float(speed))
            read.notes.append(f"{speed:g} m/s as asked")
        elif "speed" in line.extras:
            read.notes.append(f"speeds up to {line.extras['speed'].max():.1f} m/s from the file")
        else:
            read.notes.append("speeds from the car's grip and limits")

        if borders is not None:
            source = Path(borders).expanduser()
            if source.suffix.lower() in (".yaml", ".yml"):
                grid = ros_map.read(source)
                line.extras.update(border_sources.from_map(line, grid, source))
            elif source.suffix.lower() in (".png", ".pgm"):
                raise InputError(f"{source} is a map's image. Give its YAML file as the borders")
            else:
                centre = _line(source, waypoints.read(source))
                line.extras.update(border_sources.from_centreline(line, centre, source))
            read.notes.append(f"borders from {source.name}")
        else:
            read.notes.append("borders from its widths" if "left" in line.extras else "no borders")

        track = cls(path, line, read.points, read.notes)
        track.map = grid
        log.info("%s", track.description)
        track.warn_of_corners(car or Car())
        return track

    def warn_of_corners(self, car: Car) -> None:
        bend = self.line.curvature
        radius = car.wheelbase / np.tan(np.where(bend > 0, car.max_steering, -car.min_steering))
        worst = int(np.argmax(np.abs(bend) * radius))
        if abs(bend[worst]) * radius[worst] > 1:
            x, y = self.line.points[worst]
            message = (
                f"{self.path.name}: the corner at ({x:.1f}, {y:.1f}) has a radius of "
                f"{1 / abs(bend[worst]):.2f} m, tighter than the car can turn "
                f"({radius[worst]:.2f} m). The car will slow down and run wide there."
            )
            if message not in self._warned:
                self._warned.add(message)
                log.warning("%s", message)
