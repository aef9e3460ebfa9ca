"""The geometry of a scanner's beams, and one scan placed on the map."""

import cmath
import math
from typing import NamedTuple

import numpy as np

MAX_RANGE = 9.9  # m: just short of the usual scanner's, which may report its limit for no return
MAX_SEAM = math.radians(5)  # between the last beam and the first, in a scan of the full circle


class BeamLayout:
    """The beams of a scan. It is the same for every scan of one scanner.

    Attributes:
        count: The number of beams.
        first_angle: The first beam's angle from the scanner's heading, to the left.
        increment: The angle from each beam to the next. It is negative if the scanner turns
            clockwise.
        directions: The unit vector of each beam, in the scanner's frame.
        is_full_circle: Whether the last beam is a neighbour of the first.
    """

    def __init__(self, count: int, first_angle: float, increment: float) -> None:
        self.count = count
        self.first_angle = first_angle
        self.increment = increment
        self.directions = np.exp(1j * (first_angle + increment * np.arange(count)))
        self.is_full_circle = count * abs(increment) > math.tau - MAX_SEAM

    def matches(self, count: int, first_angle: float, increment: float) -> bool:
        return (count, first_angle, increment) == (self.count, self.first_angle, self.increment)

    def nearest_beams(self, bearings: np.ndarray) -> np.ndarray:
        """Return the beam at each bearing. It is `count` or more where the scanner is blind."""
        swept = (bearings - self.first_angle + self.increment / 2) / self.increment
        beams = (swept % (math.tau / abs(self.increment))).astype(np.intp)
        return np.minimum(beams, self.count - 1) if self.is_full_circle else beams


class ScannerState(NamedTuple):
    """The scanner's pose and motion in the map's frame, at the time of a scan's first beam."""

    position: complex
    yaw: float
    velocity: complex = 0j
    yaw_rate: float = 0.0

    def to_map(self, rays: np.ndarray, delays: np.ndarray | None) -> np.ndarray:
        """Return the vectors from `position` to the returns, in the map's frame.

        Args:
            rays: The vectors from the scanner to the returns, in its own frame.
            delays: How long after the first beam each was measured, or None for all at once.
                Meanwhile the scanner moves along an arc, at a constant speed and yaw rate.
        """
        heading = cmath.exp(1j * self.yaw)
        if delays is None:
            return rays * heading
        # An arc's chord points halfway between the headings at its ends.
        half_turn = (self.yaw_rate / 2 * delays).astype(np.float32)  # float32's sine is quicker
        half_rotation = np.cos(half_turn) + 1j * np.sin(half_turn)
        return (rays * heading * half_rotation + self.velocity * delays) * half_rotation


class PlacedScan(NamedTuple):
    """A scan, with the state of the scanner that makes it fit the map."""

    ranges: np.ndarray
    layout: BeamLayout
    scanner: ScannerState
    time: float  # of the first beam
    time_increment: float  # s from each beam to the next

    def overshoots(self, points: np.ndarray) -> np.ndarray:
        """Return how far past each point its beam went: negative if hidden, NaN if not in view."""
        scanner = self.scanner
        offsets = points - scanner.position
        beams = self.layout.nearest_beams(np.angle(offsets) - scanner.yaw)
        if self.time_increment:
            # Look again from where the scanner was when it swept over each point.
            delays = beams * self.time_increment
            offsets = offsets - scanner.velocity * delays
            bearings = np.angle(offsets) - scanner.yaw - scanner.yaw_rate * delays
            beams = self.layout.nearest_beams(bearings)
        distances = abs(offsets)
        in_view = (beams < self.layout.count) & (distances < MAX_RANGE)
        return np.where(in_view, self.ranges.take(beams, mode="clip") - distances, math.nan)
