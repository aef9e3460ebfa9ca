"""Fit a smooth `Line` to rough waypoints.

The waypoints are joined by a spline, sampled densely and low-pass filtered. The filter's length is
chosen from the noise in the points, so that a clean raceline is hardly changed.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.interpolate import CubicSpline

from .line import SPACING, Line, resample_extras, spline_through
from .polyline import arc_lengths, interpolate_points, norms

# Choosing the filter's length.
MIN_FILTER_LENGTH = 0.08  # m
MAX_FILTER_LENGTH = 0.35  # m: also used when there are too few points to estimate their noise
MIN_SEGMENTS_FOR_NOISE = 6  # that the estimate needs
CURVATURE_NOISE = 0.015  # 1/m: the standard deviation that filtering may leave
# The noise is estimated from this percentile of the fourth differences' sizes.
NOISE_PERCENTILE = 90
PERCENTILE_IN_SIGMAS = 1.64  # where that percentile lies for Gaussian noise
# A fourth difference scales white noise by the norm of (1, -4, 6, -4, 1).
FOURTH_DIFFERENCE_GAIN = 70**0.5
FILTER_VARIANCE_GAIN = 0.055  # see `_filter_length`

# A long segment is meant to be straight, and gets extra knots to keep the spline on it.
MAX_CURVED_SEGMENT = 2.5  # m: a longer segment is always long
MIN_STRAIGHT_SEGMENT = 0.2  # m: a shorter one never is
LONG_SEGMENT_RATIO = 3  # between those, it is long if it is this many times its shorter neighbour

OVERSAMPLING = 2  # samples in the filter for each sample of the finished line
MIN_FILTER_SAMPLES = 8  # however short the path is
MAX_FILTER_PASSES = 6
# Samples closer than this share of the median spacing call for another pass.
EVEN_SPACING_SHARE = 0.85


class FittedLine(NamedTuple):
    """A smooth line, and how far it is from the points that it was fitted to."""

    line: Line
    max_shift: float  # m: the furthest that smoothing moved the path sideways


def _filter_length(points: np.ndarray) -> float:
    """Return the length in metres over which to smooth, from how rough the points are.

    For points that are `step` apart with a sideways noise of standard deviation `noise`, the
    filter leaves a curvature variance of

        FILTER_VARIANCE_GAIN * noise^2 * step / length^5.

    This sets that to CURVATURE_NOISE^2 and solves for the length.
    """
    moves = np.diff(points, axis=0)
    if len(moves) < MIN_SEGMENTS_FOR_NOISE:
        return MAX_FILTER_LENGTH
    steps = norms(moves)
    spans = (steps[1:] + steps[:-1]) / 2
    headings = np.unwrap(np.arctan2(moves[:, 1], moves[:, 0]))
    curvature = np.diff(headings) / spans
    # A fourth difference of the sideways position is nearly all noise, even in a real corner.
    fourth_differences = np.abs(np.diff(curvature, 2)) * spans[1:-1] ** 2
    roughness = np.percentile(fourth_differences, NOISE_PERCENTILE)
    noise = roughness / (PERCENTILE_IN_SIGMAS * FOURTH_DIFFERENCE_GAIN)
    length = (FILTER_VARIANCE_GAIN * noise**2 * np.median(steps) / CURVATURE_NOISE**2) ** 0.2
    return float(np.clip(length, MIN_FILTER_LENGTH, MAX_FILTER_LENGTH))


def _low_pass(points: np.ndarray, spacing: float, length: float, closed: bool) -> np.ndarray:
    """Filter evenly spaced points, with the gain 1 / (1 + (k * length)^6) at the wavenumber k.

    That is flat to sixth order, so unlike a moving average it does not cut corners.
    """
    count = len(points)
    chord = np.linspace(points[0], points[-1], count)
    deviation = points - chord
    # The FFT needs a periodic signal, so an open path is continued by its mirror image.
    period = deviation[:-1] if closed else np.concatenate([deviation, -deviation[-2:0:-1]])
    wavenumbers = 2 * np.pi * np.fft.rfftfreq(len(period), spacing)
    gain = 1 / (1 + (wavenumbers * length) ** 6)
    spectrum = np.fft.rfft(period, axis=0) * gain[:, None]
    filtered = np.fft.irfft(spectrum, len(period), axis=0)
    return chord + np.concatenate([filtered, filtered[:1]])[:count]


def _waypoint_spline(points: np.ndarray, arc: np.ndarray, closed: bool) -> CubicSpline:
    """Return a spline through the points, as a function of their arc lengths `arc`.

    Beside much shorter segments a spline would swing wide of a long one, so those are subdivided.
    """
    steps = np.diff(arc)
    shorter_neighbour = np.minimum(np.roll(steps, 1), np.roll(steps, -1))
    limit = np.clip(
        LONG_SEGMENT_RATIO * shorter_neighbour, MIN_STRAIGHT_SEGMENT, MAX_CURVED_SEGMENT
    )
    pieces = np.where(steps > limit, np.ceil(2 * steps / limit), 1).astype(int)
    knot_of_point = np.concatenate([[0], np.cumsum(pieces)])
    knot_arc = np.interp(np.arange(knot_of_point[-1] + 1), knot_of_point, arc)
    knots = interpolate_points(knot_arc, arc, points)
    return CubicSpline(knot_arc, knots, bc_type="periodic" if closed else "natural")


def fit_line(points: np.ndarray, closed: bool, extras: dict[str, np.ndarray]) -> FittedLine:
    """Fit a smooth line to distinct (count, 2) points, in metres.

    A closed path must not repeat its first point. `extras` has any speeds and widths at the points.
    """
    filter_length = _filter_length(points)
    if closed:
        points = np.vstack([points, points[0]])
        extras = {name: np.append(values, values[0]) for name, values in extras.items()}
    arc = arc_lengths(points)
    origin = points[0]
    spline = _waypoint_spline(points - origin, arc, closed)

    count = max(MIN_FILTER_SAMPLES, math.ceil(OVERSAMPLING * arc[-1] / SPACING))
    sample_arc = np.linspace(0, arc[-1], count)
    samples = spline(sample_arc)
    extras = resample_extras(extras, arc, sample_arc)
    left_shift = np.zeros(count)  # m by which the passes have moved each sample
    for _ in range(MAX_FILTER_PASSES):
        unfiltered = samples
        samples = _low_pass(unfiltered, sample_arc[1], filter_length, closed)
        dx, dy = np.gradient(samples, axis=0).T
        shift_x, shift_y = (samples - unfiltered).T
        steps = np.maximum(np.hypot(dx, dy), 1e-12)
        left_shift += (dx * shift_y - dy * shift_x) / steps
        if steps.min() > EVEN_SPACING_SHARE * np.median(steps):
            break
        # Where a jump was smoothed away the samples bunch up, and still hide a kink. Spacing them
        # evenly again lets the next pass see it.
        arc = arc_lengths(samples)
        sample_arc = np.linspace(0, arc[-1], count)
        samples = interpolate_points(sample_arc, arc, samples)
        extras = resample_extras(extras, arc, sample_arc)
        left_shift = np.interp(sample_arc, arc, left_shift)

    if "left" in extras:  # the line has moved, and the borders have not
        extras["left"] = extras["left"] - left_shift
        extras["right"] = extras["right"] + left_shift
    line = spline_through(samples + origin, closed, extras)
    return FittedLine(line, max_shift=float(np.abs(left_shift).max()))
