"""Find obstacles in a laser scan: whatever the scan shows and the map does not.

Inside this module, points in the plane are complex numbers, x + iy, in metres.
"""

import cmath
import math
from typing import Any

import numpy as np

from ...errors import InputError
from ..car import Car
from ..track import Track
from .clustering import shapes
from .distance_field import Field
from .tracker import Tracker

RANGE = 9.9  # m: just short of the usual scanner's, which may report its limit for no return
MOST_BEAMS = 20_000  # a scan with more is unusable
USABLE = 0.05  # of the beams must return from within range
LARGEST = 1e8  # m, of a coordinate
# A return belongs to a wall if it is no further from one than these two and half a cell.
TOLERANCE = 0.08  # m
TOLERANCE_ANGLE = 0.005  # m for each m of range
UNUSABLE = (math.nan, math.nan, math.nan)  # a malformed obstacle, for which the driver stops


class Lidar:
    """Finds the obstacles in laser scans, and follows them from one scan to the next.

    An obstacle is anything that a scan shows in the free space of the track's map. docs/racing.md
    says what it cannot see.

    Args:
        track: A track whose borders came from a ROS map.
        car: Our own car. Its pose noise limits how far a scan is shifted to fit the map, and a
            moving obstacle is taken to be at least as large as it. The default is `Car()`.

    Raises:
        InputError: If the track has no map.
    """

    def __init__(self, track: Track, car: Car | None = None) -> None:
        if track.map is None:
            raise InputError(
                f"a lidar needs a map to tell obstacles from walls, and {track.path.name} has "
                "none. Give a ROS map's YAML file as the borders"
            )
        car = car or Car()
        self._field = Field(track.map, track.line, car)
        self._tracker = Tracker(car)
        self._nearest = car.width / 2  # any nearer is the car's own body
        self._layout = (0, 0.0, 0.0)
        self._beams = np.zeros(0, complex)

    def obstacles(
        self,
        ranges: Any,
        angle_min: float,
        angle_increment: float,
        x: float,
        y: float,
        yaw: float,
        time: float,
    ) -> list[tuple[float, ...]]:
        """Return the obstacles that one scan shows, and those that were hidden only lately.

        Call it once for each scan, in order. It never raises.

        Args:
            ranges: The distance that each beam measured, in metres. A value that is not finite, is
                within the car's own body or is 9.9 m or more counts as no return.
            angle_min: The first beam's angle from the scanner's heading, in radians to the left.
            angle_increment: The angle from each beam to the next, in radians. It is negative for
                a scanner that turns clockwise.
            x: The scanner's x in the map's frame at `time`, in metres.
            y: The scanner's y, likewise.
            yaw: The scanner's heading in the map's frame at `time`, in radians.
            time: When the scan was taken, in seconds.

        Returns:
            A disc `(x, y, radius, vx, vy)` for each obstacle, in the map's frame, in m and m/s.
            An unusable scan or pose gives `[(nan, nan, nan)]`, on which the driver stops.
        """
        try:
            ranges = np.asarray(ranges, float)
            numbers = [float(one) for one in (angle_min, angle_increment, x, y, yaw, time)]
        except (TypeError, ValueError, OverflowError):
            return [UNUSABLE]
        first, step, x, y, yaw, time = numbers
        sane = all(abs(one) < LARGEST for one in numbers[:5]) and math.isfinite(time)
        if not (sane and 1e-6 < abs(step) < 1 and ranges.ndim == 1 and len(ranges) <= MOST_BEAMS):
            return [UNUSABLE]
        good = (ranges > self._nearest) & (ranges < RANGE)
        lengths = ranges[good]
        if len(lengths) <= USABLE * len(ranges):
            return [UNUSABLE]
        if self._layout != (len(ranges), first, step):
            self._layout = len(ranges), first, step
            self._beams = np.exp(1j * (first + step * np.arange(len(ranges))))

        field = self._field
        rays = self._beams[good] * lengths
        scanner, yaw = field.align(rays, complex(x, y), yaw)
        rays *= cmath.exp(1j * yaw)
        room = field.distance.take(field.cells(rays + scanner))
        excess = room - (TOLERANCE_ANGLE * lengths + (TOLERANCE + field.resolution / 2))
        foreign = excess > 0

        def empty(place: complex, radius: float) -> bool:
            distance, bearing = cmath.polar(place - scanner)
            middle = (bearing - yaw - first) * math.copysign(1, step) % math.tau / abs(step)
            half = math.atan2(radius, distance) / abs(step) / 2
            low = math.floor(middle - half)
            high = math.ceil(middle + half) + 1
            within = low >= 0 and high <= len(ranges) and distance + radius < RANGE
            return within and bool((ranges[low:high] > distance + radius).all())

        found: list[tuple[float, ...]] = []
        seen = shapes(rays[foreign], excess[foreign], scanner, step)
        for one in self._tracker.update(seen, time, empty):
            place = one.expected(time)
            velocity = one.velocity
            found.append((place.real, place.imag, one.radius, velocity.real, velocity.imag))
        return found
