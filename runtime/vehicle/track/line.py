"""A smooth curve, sampled evenly along its length, and how to fit one to rough points."""

from __future__ import annotations

import math
from dataclasses import dataclass, field

import numpy as np
from scipy.interpolate import CubicSpline

from .cleaning import distances

SPACING = 0.05  # m, roughly: a whole number of samples fits the length
MAX_SEGMENT = 2.5  # m: a longer gap between two points is meant to be straight
CURVATURE_NOISE = 0.015  # 1/m: what smoothing may leave
SMOOTHING = (0.08, 0.35)  # m: the least and the most


@dataclass
class Line:
    """A closed line repeats its first sample as its last."""

    points: np.ndarray  # (count, 2)
    heading: np.ndarray  # rad, unwrapped
    curvature: np.ndarray
    length: float
    closed: bool
    extras: dict[str, np.ndarray] = field(default_factory=dict)  # speed, right, left

    @property
    def spacing(self) -> float:
        return self.length / (len(self.points) - 1)

    @property
    def normals(self) -> np.ndarray:
        """To the left."""
        return np.column_stack([-np.sin(self.heading), np.cos(self.heading)])

    def rows(self, numbers: np.ndarray) -> np.ndarray:
        """The samples with those numbers: around the lap, or the end's own."""
        last = len(self.points) - 1
        return numbers % last if self.closed else numbers.clip(0, last)

    def padded(self, values: np.ndarray, count: int) -> np.ndarray:
        """With `count` more samples at each end: around the lap, or the end's own value."""
        if self.closed:
            return np.pad(values[:-1], (count, count + 1), mode="wrap")
        return np.pad(values, count, mode="edge")


def _carry(
    extras: dict[str, np.ndarray], along: np.ndarray, even: np.ndarray
) -> dict[str, np.ndarray]:
    """Resample. A slow spot that falls between two new samples slows them both."""
    carried = {name: np.interp(even, along, values) for name, values in extras.items()}
    if "speed" in extras:
        speed = extras["speed"]
        dips = np.flatnonzero((speed[1:-1] <= speed[:-2]) & (speed[1:-1] <= speed[2:])) + 1
        after = np.searchsorted(even, along[dips]).clip(1, len(even) - 1)
        for rows in (after - 1, after):
            np.minimum.at(carried["speed"], rows, speed[dips])
    return carried


def through(points: np.ndarray, closed: bool, extras: dict[str, np.ndarray]) -> Line:
    """The line through points that are already smooth. Closed ones end with their first."""
    along = distances(points)
    origin = points[0]
    spline = CubicSpline(along, points - origin, bc_type="periodic" if closed else "natural")
    even = np.linspace(0, along[-1], max(4, round(along[-1] / SPACING) + 1))
    (dx, dy) = spline(even, 1).T
    (ddx, ddy) = spline(even, 2).T
    curvature = (dx * ddy - dy * ddx) / np.maximum(np.hypot(dx, dy), 1e-6) ** 3
    carried = _carry(extras, along, even)
    heading = np.unwrap(np.arctan2(dy, dx))
    return Line(spline(even) + origin, heading, curvature, float(along[-1]), closed, carried)


def _smoothing(points: np.ndarray) -> float:
    """The length over which to smooth, from how rough the points are."""
    moves = np.diff(points, axis=0)
    if len(moves) < 6:
        return SMOOTHING[1]
    steps = np.hypot(*moves.T)
    spans = (steps[1:] + steps[:-1]) / 2
    bends = np.diff(np.unwrap(np.arctan2(moves[:, 1], moves[:, 0]))) / spans
    # A fourth difference hardly sees a real corner, and multiplies noise by sqrt(70).
    noise = np.percentile(np.abs(np.diff(bends, 2)) * spans[1:-1] ** 2, 90) / (1.64 * 70**0.5)
    # The filter below leaves a curvature variance of 0.055 noise^2 step / length^5.
    length = (0.055 * noise**2 * np.median(steps) / CURVATURE_NOISE**2) ** 0.2
    return float(np.clip(length, *SMOOTHING))


def _low_pass(points: np.ndarray, spacing: float, length: float, closed: bool) -> np.ndarray:
    """The response is flat to sixth order, so unlike an average it does not cut corners."""
    count = len(points)
    chord = np.linspace(points[0], points[-1], len(points))
    rest = points - chord  # an open path is continued by its mirror image through each end
    cycle = rest[:-1] if closed else np.concatenate([rest, -rest[-2:0:-1]])
    response = 1 / (1 + (2 * np.pi * np.fft.rfftfreq(len(cycle), spacing) * length) ** 6)
    smooth = np.fft.irfft(np.fft.rfft(cycle, axis=0) * response[:, None], len(cycle), axis=0)
    return chord + np.concatenate([smooth, smooth[:1]])[:count]


def fit(points: np.ndarray, closed: bool, extras: dict[str, np.ndarray]) -> tuple[Line, float]:
    """A smooth line along distinct points, and the furthest that smoothing moved it."""
    length = _smoothing(points)
    if closed:
        points = np.vstack([points, points[0]])
        extras = {name: np.append(values, values[0]) for name, values in extras.items()}
    along = distances(points)
    origin = points[0]
    steps = np.diff(along)
    # Beside much shorter segments, a spline would swing wide of a long one.
    nearby = np.minimum(np.roll(steps, 1), np.roll(steps, -1))
    longest = np.clip(3 * nearby, 0.2, MAX_SEGMENT)
    pieces = np.where(steps > longest, np.ceil(2 * steps / longest), 1).astype(int)
    rows = np.concatenate([[0], np.cumsum(pieces)])
    knots = np.interp(np.arange(rows[-1] + 1), rows, along)
    filled = np.column_stack([np.interp(knots, along, axis) for axis in (points - origin).T])
    spline = CubicSpline(knots, filled, bc_type="periodic" if closed else "natural")

    even = np.linspace(0, along[-1], max(8, math.ceil(2 * along[-1] / SPACING)))
    smooth = spline(even)
    leftward = np.zeros(len(even))
    carried = _carry(extras, along, even)
    for _ in range(6):
        rough = smooth
        smooth = _low_pass(smooth, even[1], length, closed)
        (dx, dy) = np.gradient(smooth, axis=0).T
        (mx, my) = (smooth - rough).T
        steps = np.maximum(np.hypot(dx, dy), 1e-12)
        leftward += (dx * my - dy * mx) / steps
        # Where a jump was smoothed away the samples bunch up, and still hide a kink.
        if steps.min() > 0.85 * np.median(steps):
            break
        along = distances(smooth)
        even = np.linspace(0, along[-1], len(even))
        smooth = np.column_stack([np.interp(even, along, axis) for axis in smooth.T])
        carried = _carry(carried, along, even)
        leftward = np.interp(even, along, leftward)
    if "left" in carried:  # the borders stay where they were
        carried["left"], carried["right"] = carried["left"] - leftward, carried["right"] + leftward
    return through(smooth + origin, closed, carried), float(np.abs(leftward).max())
