"""Tell the floor from a barrier.

When the car pitches or rolls, the scanner's plane meets the floor along a straight line. A barrier
across the track looks the same in one scan. But the floor's line appears in space that the scans
before it looked through, and then travels with the car. So a straight line that has appeared from
nothing is held back, until the car has driven towards it and it has kept its place.
"""

from collections import deque
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .beams import PlacedScan
from .clustering import Group, Returns


@dataclass(frozen=True)
class LineLimits:
    """What could be the floor's line, in one scan."""

    min_distance: float = 1.0  # m to the line: a scanner 10 cm high would have to tilt by 6°
    min_width: float = 0.1  # m of returns, from which the line's direction can be told
    min_long_width: float = (
        0.7  # m of a long group that must lie on the line: more than a car's side
    )
    roughness: float = 0.05  # m that a return may be from the line
    roughness_share: float = 0.02  # of the line's distance, on top of that
    # A short line is a box's face, unless no beam at all gets past it.
    passed_beside: float = 0.3  # m further than its end, from which a beam beside it has got past
    direction_error: float = 0.03  # m across its width: how well its direction is known


@dataclass(frozen=True)
class HistoryLimits:
    """When a line has appeared from nothing, and when it has since kept its place."""

    memory: float = 1.5  # s of scans that are kept: longer than a car brakes from its top speed
    memory_interval: float = 0.09  # s between the kept scans, at the least
    min_overshoot: float = 0.1  # m by which a beam must have passed, on its way to a wall
    passed_share: float = 0.3  # of the line. The rest may have been round a corner
    drift: float = 0.08  # m by which a barrier may seem to move
    drift_share: float = 0.1  # of the car's approach, on top of that
    steady_sightings: int = 3  # in a row, as the floor's line may stand still while the car dips
    steady_time: float = 0.09  # s, likewise
    steady_approach: float = 0.3  # m
    steady_travel: float = 1.5  # m in any direction, for a line that is nearly along the way
    steady_time_at_rest: float = 0.3  # s, for a car that has moved less than that approach


LINE = LineLimits()
HISTORY = HistoryLimits()
BESIDE = 3  # beams from the end of a line, which is past any veiling
BEYOND_STRIDE = 4  # one in this many returns is checked for getting past a short line
CHECKED_RETURNS = 10  # about this many of a line are looked for in the kept scans


@dataclass
class _WatchedLine:
    """A line that has appeared from nothing, as it was first seen, in the map's frame."""

    point: complex
    normal: complex  # the unit vector across it
    scanner: complex
    time: float
    sightings: int = 1

    def _across(self, vector: complex) -> float:
        return abs((vector / self.normal).real)

    def contains(self, point: complex, scanner: complex) -> bool:
        approach = self._across(scanner - self.scanner)
        return self._across(point - self.point) < HISTORY.drift + HISTORY.drift_share * approach

    def has_kept_its_place(self, scanner: complex, time: float) -> bool:
        if self.sightings < HISTORY.steady_sightings:
            return False
        travel = scanner - self.scanner
        if abs(travel) < HISTORY.steady_approach:
            return time - self.time >= HISTORY.steady_time_at_rest
        has_approached = self._across(travel) >= HISTORY.steady_approach
        has_approached |= abs(travel) >= HISTORY.steady_travel
        return has_approached and time - self.time >= HISTORY.steady_time


class StraightLine(NamedTuple):
    """A straight line in the scanner's frame."""

    point: complex
    normal: complex  # the unit vector across it, away from the scanner
    tolerance: float  # m that a return on it may be from it

    @classmethod
    def through(cls, first: complex, last: complex) -> "StraightLine | None":
        """Return the line through two returns, if the floor could make it."""
        chord = last - first
        if abs(chord) < LINE.min_width:
            return None
        normal = 1j * chord / abs(chord)
        distance = (first / normal).real
        if abs(distance) < LINE.min_distance:
            return None
        tolerance = LINE.roughness + LINE.roughness_share * abs(distance)
        return cls(first, normal if distance > 0 else -normal, tolerance)

    def to_own_frame(self, rays: np.ndarray) -> np.ndarray:
        """Return the distances beyond the line as the real part, and along it as the imaginary."""
        return (rays - self.point) * self.normal.conjugate()

    def contains(self, rays: np.ndarray) -> np.ndarray:
        return abs(self.to_own_frame(rays).real) <= self.tolerance


def _is_passed_at_its_ends(group: Group, returns: Returns, scan: PlacedScan) -> bool:
    """Return whether the beams on both sides of a group go well past it."""
    for end, step in ((group.first, -BESIDE), (group.last, BESIDE)):
        beam = returns.beams.item(end)
        beside = scan.ranges.item((beam + step) % len(scan.ranges))
        if not beside > scan.ranges.item(beam) + LINE.passed_beside:
            return False
    return True


def _short_line(rays: np.ndarray, all_rays: np.ndarray) -> StraightLine | None:
    """Return the line of a small group, if it is straight and no beam of the scan gets past it."""
    line = StraightLine.through(rays.item(0), rays.item(-1))
    if line is None:
        return None
    local = line.to_own_frame(all_rays[::BEYOND_STRIDE])
    slope_error = LINE.direction_error / abs(rays.item(-1) - rays.item(0))
    if np.count_nonzero(local.real > line.tolerance + slope_error * abs(local.imag)):
        return None
    return line if line.contains(rays).all() else None


def _long_line(rays: np.ndarray) -> StraightLine | None:
    """Return the line along which a long group lies, but for any obstacle in front of that line."""
    first = rays.item(0)
    middle = rays.item(len(rays) // 2)
    last = rays.item(-1)
    for ends in ((first, last), (first, middle), (middle, last)):
        line = StraightLine.through(*ends)
        if line is None:
            continue
        local = line.to_own_frame(rays)
        on_line = local[abs(local.real) <= line.tolerance]
        is_long = np.ptp(on_line.imag) > LINE.min_long_width
        if is_long and local.real.max() <= line.tolerance and 2 * len(on_line) >= len(rays):
            return line
    return None


class FloorFilter:
    """Holds back the returns that are probably the floor."""

    def __init__(self) -> None:
        self._kept_scans: deque[PlacedScan] = deque()  # newest first
        self._watched: list[_WatchedLine] = []

    def floor_lines(
        self,
        groups: list[Group],
        returns: Returns,
        all_rays: np.ndarray,
        scan: PlacedScan,
        urgent_distance: float,
    ) -> list[StraightLine]:
        """Return the lines that are taken for the floor. Call it for every scan.

        Args:
            groups: The groups among `returns`.
            returns: The returns that end in free space.
            all_rays: Those of the walls too, in the scanner's frame.
            scan: The scan that they are from.
            urgent_distance: Any line that is further away has time to prove that it stays put.
        """
        while self._kept_scans and not 0 <= scan.time - self._kept_scans[-1].time < HISTORY.memory:
            self._kept_scans.pop()

        floor_lines = []
        still_watched: list[_WatchedLine] = []
        for group in groups:
            if group.is_compact and _is_passed_at_its_ends(group, returns, scan):
                continue  # the quick answer for most objects
            rays = returns.rays[group.span]
            line = _short_line(rays, all_rays) if group.is_compact else _long_line(rays)
            if line is None:
                continue
            offsets = returns.offsets[group.span][line.contains(rays)]
            points = offsets + scan.scanner.position
            if abs(offsets).min() > urgent_distance or self._was_seen_through(points):
                watched = self._watch(points, scan, still_watched)
                if not watched.has_kept_its_place(scan.scanner.position, scan.time):
                    floor_lines.append(line)
        self._watched = still_watched

        if not self._kept_scans or scan.time - self._kept_scans[0].time >= HISTORY.memory_interval:
            # A beam that hit a barrier may seem to have passed it, when the pose jitters.
            ranges = scan.ranges.copy()
            ranges[returns.beams] = 0.0
            self._kept_scans.appendleft(scan._replace(ranges=ranges))
        return floor_lines

    def _was_seen_through(self, points: np.ndarray) -> bool:
        points = points[:: max(len(points) // CHECKED_RETURNS, 1)]
        enough = HISTORY.passed_share * len(points)
        return any(
            np.count_nonzero(scan.overshoots(points) > HISTORY.min_overshoot) >= enough
            for scan in self._kept_scans
        )

    def _watch(
        self, points: np.ndarray, scan: PlacedScan, still_watched: list[_WatchedLine]
    ) -> _WatchedLine:
        """Return the watched line that has these points, or a new one. Add it to the list."""
        scanner = scan.scanner.position
        ends = (points.item(0), points.item(-1))
        for line in self._watched:
            if all(line.contains(end, scanner) for end in ends):
                if line not in still_watched:
                    line.sightings += 1
                    still_watched.append(line)
                return line
        chord = ends[1] - ends[0]
        normal = 1j * chord / abs(chord) if chord else 1
        still_watched.append(_WatchedLine(ends[0], normal, scanner, scan.time))
        return still_watched[-1]
