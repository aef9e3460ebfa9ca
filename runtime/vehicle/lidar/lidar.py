"""Find obstacles in a laser scan: whatever the scan shows and the map does not."""

import cmath
import math
from typing import Any

import numpy as np

from ...errors import InputError
from ..braking import planned_deceleration, stopping_headway
from ..car import GRAVITY, Car
from ..track import Track
from . import clustering
from .beams import MAX_RANGE, BeamLayout, PlacedScan, ScannerState
from .clustering import Returns, Shape
from .disagreement import DisagreementMonitor
from .distance_field import DistanceField
from .floor import FloorFilter
from .return_filters import BodyFilter, is_veiling
from .scan_matching import ScanMatcher
from .seam import SeamJoiner
from .tracker import Sighting, Tracker

# What makes a scan unusable.
MAX_BEAMS = 20_000
MIN_RETURN_SHARE = 0.05  # of the beams must return from within range, and not from the car
MIN_INCREMENT = 1e-6  # rad between beams
MAX_INCREMENT = 1.0  # rad
MAX_SWEEP_TIME = 0.5  # s from the first beam to the last
MAX_NUMBER = 1e8  # the size of a coordinate or an angle
UNUSABLE = (math.nan, math.nan, math.nan)  # a malformed obstacle, for which the driver stops

# A return belongs to a wall if it is no further from one than these two and half a cell.
WALL_TOLERANCE = 0.08  # m
WALL_TOLERANCE_SLOPE = 0.005  # m for each m of range

REACTION_TIME = 0.3  # s for the next scan to come, and for the brakes to act on it
STANDING_ROOM = 1.0  # m from the scanner, within which even a standing car does not wait


class Lidar:
    """Finds the obstacles in laser scans, and follows them from one scan to the next.

    An obstacle is anything that a scan shows in the free space of the track's map. docs/lidar.md
    says what it cannot see.

    Args:
        track: A track whose borders came from a ROS map.
        car: Our own car. Its size says which returns are its own body, and a moving obstacle is
            taken to be at least as large as it. The default is `Car()`.

    Raises:
        InputError: If the track has no map.
    """

    def __init__(self, track: Track, car: Car | None = None) -> None:
        if track.map is None:
            raise InputError(
                f"a lidar needs a map to tell obstacles from walls, and {track.path.name} has "
                "none. Give a ROS map's YAML file as the borders"
            )
        self._car = car or Car()
        grip = self._car.grip_use * self._car.friction * GRAVITY
        self._deceleration = planned_deceleration(self._car.max_acceleration, grip)
        self._field = DistanceField(track.map, track.line)
        self._matcher = ScanMatcher(self._field, track.line, self._car)
        self._disagreement = DisagreementMonitor(self._field)
        self._floor = FloorFilter()
        self._tracker = Tracker(self._car)
        self._use_layout(BeamLayout(0, 0.0, 1.0))

    def obstacles(
        self,
        ranges: Any,
        angle_min: float,
        angle_increment: float,
        x: float,
        y: float,
        yaw: float,
        time: float,
        time_increment: float = 0.0,
    ) -> list[tuple[float, ...]]:
        """Return the obstacles that one scan shows, and those that were hidden only lately.

        Call it once for each scan, in order. It never raises.

        Args:
            ranges: The distance that each beam measured, in metres. A value that is not finite, is
                not positive or is 9.9 m or more counts as no return.
            angle_min: The first beam's angle from the scanner's heading, in radians to the left.
            angle_increment: The angle from each beam to the next, in radians. It is negative for
                a scanner that turns clockwise.
            x: The scanner's x in the map's frame at `time`, in metres.
            y: The scanner's y, likewise.
            yaw: The scanner's heading in the map's frame at `time`, in radians.
            time: When the first beam was measured, in seconds.
            time_increment: The time from each beam to the next, in seconds, with which the car's
                motion during the sweep is corrected for. 0 takes the scan as one instant.

        Returns:
            A disc `(x, y, radius, vx, vy)` for each obstacle, in the map's frame at `time`, in m
            and m/s. An unusable scan or pose gives `[(nan, nan, nan)]`, on which the driver stops.
        """
        try:
            ranges = np.asarray(ranges, float)
            numbers = list(map(float, (angle_min, angle_increment, x, y, yaw)))
            time = float(time)
            time_increment = float(time_increment)
        except (TypeError, ValueError, OverflowError):
            return [UNUSABLE]
        angle_min, angle_increment, x, y, yaw = numbers
        is_usable = (
            all(abs(number) < MAX_NUMBER for number in numbers)
            and math.isfinite(time)
            and MIN_INCREMENT < abs(angle_increment) < MAX_INCREMENT
            and ranges.ndim == 1
            and len(ranges) <= MAX_BEAMS
            and abs(time_increment) * len(ranges) <= MAX_SWEEP_TIME
        )
        if not is_usable:
            return [UNUSABLE]
        if not self._layout.matches(len(ranges), angle_min, angle_increment):
            self._use_layout(BeamLayout(len(ranges), angle_min, angle_increment))
        return self._detect(ranges, ScannerState(complex(x, y), yaw), time, time_increment)

    def _use_layout(self, layout: BeamLayout) -> None:
        self._layout = layout
        self._seam = SeamJoiner()
        self._body = BodyFilter(self._car, layout)

    def _detect(
        self, ranges: np.ndarray, given: ScannerState, time: float, time_increment: float
    ) -> list[tuple[float, ...]]:
        layout = self._layout
        beams = ((ranges > self._body.inner_radius) & (ranges < MAX_RANGE)).nonzero()[0]
        if len(beams) <= MIN_RETURN_SHARE * len(ranges):
            return [UNUSABLE]

        lengths = ranges.take(beams)
        rays = layout.directions.take(beams) * lengths
        delays = beams * time_increment if time_increment else None
        scanner = self._matcher.match(rays, delays, given.position, given.yaw, time)
        scan = PlacedScan(ranges, layout, scanner, time, time_increment)
        offsets = scanner.to_map(rays, delays)
        wall_distances = self._field.distances(offsets + scanner.position)
        self._disagreement.check(rays, wall_distances, given, time)

        tolerances = WALL_TOLERANCE_SLOPE * lengths + (WALL_TOLERANCE + self._field.resolution / 2)
        shapes = self._find_shapes(Returns(beams, rays, offsets, wall_distances - tolerances), scan)
        sightings = [
            Sighting(
                shape, shape.as_box(), self._is_convincing(shape), self._matcher.position_error
            )
            for shape in shapes
        ]
        # The driver goes by the localiser, which is often wrong along a corridor. Undoing the
        # fit's lead keeps each obstacle's true distance ahead of the car. The correction across the
        # track stays, and so does the true gap between an obstacle and the wall.
        heading = cmath.exp(1j * scanner.yaw)
        lead = (self._matcher.position_error / heading).real
        discs: list[tuple[float, ...]] = []
        for tracked in self._tracker.update(sightings, scan):
            centre = tracked.expected_centre(time) - lead * heading
            velocity = tracked.velocity
            discs.append(
                (centre.real, centre.imag, tracked.disc.radius, velocity.real, velocity.imag)
            )
        return discs

    def _find_shapes(self, everything: Returns, scan: PlacedScan) -> list[Shape]:
        """Return the shapes among a scan's returns that are no wall, body, veiling or floor."""
        kept = (everything.excess > 0).nonzero()[0]
        beams = everything.beams.take(kept)
        hits_body = self._body.beams_on_body(scan.ranges, beams)
        if len(kept):
            is_veil = is_veiling(scan.ranges, beams, scan.layout.increment)
            kept = kept[~(hits_body.take(beams) | is_veil)]
        returns = everything.take(kept)
        if scan.layout.is_full_circle:
            returns = self._seam.join(returns, scan)
        groups = clustering.find_groups(returns, scan.layout.increment)
        urgent = self._urgent_distance()
        # An obstacle's shadow cuts the floor's line into parts, some too short to be judged alone.
        for line in self._floor.floor_lines(groups, returns, everything.rays, scan, urgent):
            returns = returns.take((~line.contains(returns.rays)).nonzero()[0])
            groups = clustering.find_groups(returns, scan.layout.increment)
        return clustering.fit_shapes(groups, returns, scan, hits_body)

    def _urgent_distance(self) -> float:
        """Return the distance within which the car could not stop after waiting for a scan."""
        speed = self._matcher.speed
        if speed is None:
            return math.inf
        headway = REACTION_TIME + stopping_headway(speed, self._deceleration)
        return STANDING_ROOM + speed * headway

    def _is_convincing(self, shape: Shape) -> bool:
        """Return whether one scan is enough to report a shape: it is distinct, or too near."""
        if shape.group.is_distinct or self._matcher.speed is None:
            return True
        # An uneven floor makes something long that is not straight, but only for a moment.
        limit = self._urgent_distance() if shape.group.is_compact else STANDING_ROOM
        return bool(abs(shape.offsets).min() < limit)
