"""The reference line: a smooth curve that is sampled evenly along its length."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np
from scipy.interpolate import CubicSpline

from .polyline import arc_lengths

SPACING = 0.05  # m between samples, roughly: a whole number of them fits the length
MIN_SAMPLES = 4  # a line has at least this many samples, however short it is


@dataclass
class Line:
    """A curve with evenly spaced samples. A closed line repeats its first sample as its last.

    Attributes:
        points: The samples' x and y in metres, with the shape (count, 2).
        heading: The direction of travel at each sample, in radians. It is unwrapped.
        curvature: The curvature at each sample in 1/m, positive in a left turn.
        length: The length in metres.
        closed: Whether the line is a lap.
        extras: Further values at each sample, where they are known: "speed" in m/s, and "left"
            and "right", the distances to the borders in metres.
    """

    points: np.ndarray
    heading: np.ndarray
    curvature: np.ndarray
    length: float
    closed: bool
    extras: dict[str, np.ndarray] = field(default_factory=dict)

    @property
    def spacing(self) -> float:
        """The distance between neighbouring samples, in metres."""
        return self.length / (len(self.points) - 1)

    @property
    def normals(self) -> np.ndarray:
        """The (count, 2) unit vectors that point to the left of the line."""
        return np.column_stack([-np.sin(self.heading), np.cos(self.heading)])

    def rows(self, numbers: np.ndarray) -> np.ndarray:
        """Turn sample numbers into valid rows: a lap wraps round, and an open line clips them."""
        last = len(self.points) - 1
        return numbers % last if self.closed else numbers.clip(0, last)

    def padded(self, values: np.ndarray, count: int) -> np.ndarray:
        """Extend per-sample values by `count` at each end: round the lap, or by repetition."""
        if self.closed:
            return np.pad(values[:-1], (count, count + 1), mode="wrap")
        return np.pad(values, count, mode="edge")


def resample_extras(
    extras: dict[str, np.ndarray], arc: np.ndarray, new_arc: np.ndarray
) -> dict[str, np.ndarray]:
    """Interpolate speeds and widths from the arc lengths `arc` to those in `new_arc`.

    Interpolation alone would lose a slow spot that falls between two new samples, so each local
    minimum of the speed also caps the samples on both sides of it.
    """
    resampled = {name: np.interp(new_arc, arc, values) for name, values in extras.items()}
    if "speed" in extras:
        speed = extras["speed"]
        is_minimum = (speed[1:-1] <= speed[:-2]) & (speed[1:-1] <= speed[2:])
        minima = np.flatnonzero(is_minimum) + 1
        next_rows = np.searchsorted(new_arc, arc[minima]).clip(1, len(new_arc) - 1)
        for rows in (next_rows - 1, next_rows):
            np.minimum.at(resampled["speed"], rows, speed[minima])
    return resampled


def spline_through(points: np.ndarray, closed: bool, extras: dict[str, np.ndarray]) -> Line:
    """Return the cubic spline through (count, 2) points that are already smooth, as a `Line`.

    The points of a closed line must end with the first one. `extras` has one value for each point.
    The curvature is (x' y'' - y' x'') / (x'^2 + y'^2)^(3/2).
    """
    arc = arc_lengths(points)
    origin = points[0]
    spline = CubicSpline(arc, points - origin, bc_type="periodic" if closed else "natural")
    count = max(MIN_SAMPLES, round(arc[-1] / SPACING) + 1)
    sample_arc = np.linspace(0, arc[-1], count)
    dx, dy = spline(sample_arc, 1).T
    ddx, ddy = spline(sample_arc, 2).T
    return Line(
        points=spline(sample_arc) + origin,
        heading=np.unwrap(np.arctan2(dy, dx)),
        curvature=(dx * ddy - dy * ddx) / np.maximum(np.hypot(dx, dy), 1e-6) ** 3,
        length=float(arc[-1]),
        closed=closed,
        extras=resample_extras(extras, arc, sample_arc),
    )
