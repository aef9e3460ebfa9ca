"""Find where the car is along its line, and what lies ahead of it."""

import math
import struct
from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy.spatial import cKDTree

from ...track.line import Line
from ..records import Place, clip

TURN_PENALTY = 0.25  # m per unit of 1 - cos(heading error), when choosing between two stretches
END_PENALTY = 0.2  # m over an open path's length: beside both its ends, the car is setting out
ROUNDING = 1.000001  # times a search's radius, so that it surely takes in the nearest sample
MAX_HOPS = 12  # from sample to sample in one search; two are usual
MIN_ARC_SCALE = 0.2  # of 1 - curvature * lateral, which reaches 0 at a corner's centre

_SAMPLE = struct.Struct("4d")  # x, y, heading and curvature; quicker to unpack than to index
_new_tuple = tuple.__new__  # builds a NamedTuple without a Python call


class Follower:
    """Tracks the car's progress along a line, and looks up the policy's reference there.

    Attributes:
        line: The line, as planned for the car.
        curvature: (samples,): the line's curvature as the policy is shown it, in 1/m.
        speed_entries: Where the speeds are in a reference.
        speed_times: How far ahead each of those speeds lies, in s.
    """

    def __init__(self, line: Line, details: Mapping[str, Any], tightest: float) -> None:
        """`details` are the bundle's, and `tightest` is the most curvature to show the policy."""
        self.line = line
        self.curvature = line.curvature.clip(-tightest, tightest)
        self.speed_times = np.array(details["speed_times"])
        first_speed = len(details["curvature_times"])
        self.speed_entries = slice(first_speed, first_speed + len(self.speed_times))

        count = len(line.points)
        self._spacing = line.spacing
        self._last = count - 1
        self._samples = np.column_stack([line.points, line.heading, line.curvature]).copy("C")
        self._sample_bytes = self._samples.data
        self._tree = cKDTree(line.points)
        self._index: int | None = None

        # The four profiles lie end to end, so that one interpolation gives the whole reference.
        profiles = [self.curvature, *(line.extras[name] for name in ("speed", "left", "right"))]
        times = [details[f"{name}_times"] for name in ("curvature", "speed", "border", "border")]
        self._profiles = np.concatenate(profiles)
        self._speeds = self._profiles[count : 2 * count]
        self._rows = np.arange(len(self._profiles), dtype=float)
        self._first_rows = np.repeat(self._rows[::count], [len(part) for part in times])
        self._times = np.concatenate(times)
        self._longest_time = float(self._times.max())
        self._min_preview_speed = details["min_preview_speed"]
        # This times (samples per second, the car's sample, 1) gives each entry's row.
        self._row_matrix = np.column_stack(
            [self._times, np.ones(len(self._times)), self._first_rows]
        )

    @property
    def nearest(self) -> float:
        """The progress of the sample that the car was last found beside, in m."""
        return (self._index or 0) * self._spacing

    def forget(self) -> None:
        """Search the whole line next time. Otherwise progress is continuous, even at a crossing."""
        self._index = None

    def set_speeds(self, speeds: np.ndarray) -> None:
        """Put these speeds, one for each sample, in the references from now on."""
        self._speeds[:] = speeds

    def _search(self, x: float, y: float, yaw: float) -> int:
        """Return the sample of the whole line that best fits the pose."""
        least_distance, _ = self._tree.query((x, y))
        radius = least_distance * ROUNDING + 2 * TURN_PENALTY
        rows = np.array(self._tree.query_ball_point((x, y), radius))
        line_x, line_y, heading, _ = self._samples[rows].T
        score = np.hypot(line_x - x, line_y - y) + TURN_PENALTY * (1 - np.cos(yaw - heading))
        if not self.line.closed:
            score += END_PENALTY * rows / self._last
        return int(rows[score.argmin()])

    def locate(self, x: float, y: float, yaw: float) -> Place:
        """Return the pose's place on the line, searching from where the car last was."""
        spacing = self._spacing
        index = self._search(x, y, yaw) if self._index is None else self._index
        hops = 1
        while True:
            sample = _SAMPLE.unpack_from(self._sample_bytes, index * _SAMPLE.size)
            line_x, line_y, heading, curvature = sample
            cos = math.cos(heading)
            sin = math.sin(heading)
            ahead = (x - line_x) * cos + (y - line_y) * sin
            lateral = (y - line_y) * cos - (x - line_x) * sin
            # Beside a curve, the car covers this distance for each metre of the line.
            scale = 1 - curvature * lateral
            # A hop inside a corner is not lengthened, since it could overshoot.
            hop = round(ahead / spacing / (scale if scale > 1 else 1))
            if not hop or hops == MAX_HOPS:
                break
            if self.line.closed:
                target = (index + hop) % self._last
            else:
                target = min(max(index + hop, 0), self._last)
            if target == index:
                break
            index = target
            hops += 1
        self._index = index

        # Between samples the line is an arc.
        arc = clip(ahead / (scale if scale > MIN_ARC_SCALE else MIN_ARC_SCALE), -spacing, spacing)
        lateral -= curvature * arc * arc / 2
        heading_error = math.remainder(yaw - heading - curvature * arc, math.tau)
        past_end = abs(ahead) - spacing
        distance = math.hypot(lateral, past_end) if past_end > 0 else abs(lateral)
        progress = index * spacing + arc
        return _new_tuple(Place, (progress, lateral, heading_error, distance, curvature))

    def points(self, progress: np.ndarray, lateral: np.ndarray) -> np.ndarray:
        """Return those places in the map's frame, as (count, 2), to the nearest sample."""
        rows = self.line.rows((progress / self._spacing).round().astype(int))
        x, y, heading, _ = self._samples[rows].T
        return np.column_stack([x - lateral * np.sin(heading), y + lateral * np.cos(heading)])

    def reference(self, progress: float, speed: float) -> np.ndarray:
        """Return the curvature, speed and room ahead, as the bundle takes them."""
        if speed < self._min_preview_speed:
            speed = self._min_preview_speed
        sample = progress / self._spacing
        samples_per_second = speed / self._spacing
        if 0 <= sample < self._last - samples_per_second * self._longest_time:
            rows = self._row_matrix.dot((samples_per_second, sample, 1.0))
        else:  # the preview reaches past an end of the line
            samples = self._times * samples_per_second + sample
            samples = samples % self._last if self.line.closed else samples.clip(0, self._last)
            rows = samples + self._first_rows
        return np.interp(rows, self._rows, self._profiles)
