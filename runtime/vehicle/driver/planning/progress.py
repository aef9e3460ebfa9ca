"""Where the car is along its line, and what lies ahead. A step costs the same on any length."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy.spatial import cKDTree

from ...track.line import Line
from ..records import Place

TURN_PENALTY = 0.25  # m per unit of 1 - cos(heading error), when choosing between two stretches
END_PENALTY = 0.2  # m over an open path's length: beside both its ends, the car is setting out
MAX_HOPS = 12  # from sample to sample in one search; two are usual


class Follower:
    def __init__(self, line: Line, details: Mapping[str, Any], tightest: float) -> None:
        self.line = line
        self._spacing = line.spacing
        self._last = len(line.points) - 1
        self._samples = np.column_stack([line.points, line.heading, line.curvature])
        self._tree = cKDTree(line.points)
        self._index: int | None = None

        self.curvature = line.curvature.clip(-tightest, tightest)  # as the policy is shown it
        rows = [self.curvature, *(line.extras[name] for name in ("speed", "left", "right"))]
        times = [details[f"{name}_times"] for name in ("curvature", "speed", "border", "border")]
        self._values = np.concatenate(rows)
        self._slopes = np.append(np.diff(self._values), 0)
        self._times = np.concatenate(times) / self._spacing
        self._starts = np.repeat(np.arange(4) * len(line.points), [len(part) for part in times])
        self._slowest = details["min_preview_speed"]
        self.speed_entries = slice(len(times[0]), len(times[0]) + len(times[1]))
        self.speed_times = np.array(times[1])

    @property
    def nearest(self) -> float:
        """The progress of the sample that the car was last found beside, in m."""
        return (self._index or 0) * self._spacing

    def forget(self) -> None:
        """Search the whole line next time. Otherwise progress is continuous, even at a crossing."""
        self._index = None

    def _search(self, x: float, y: float, yaw: float) -> int:
        nearest = self._tree.query((x, y))[0]
        rows = np.array(self._tree.query_ball_point((x, y), nearest * 1.000001 + 2 * TURN_PENALTY))
        px, py, heading, _ = self._samples[rows].T
        score = np.hypot(px - x, py - y) + TURN_PENALTY * (1 - np.cos(yaw - heading))
        if not self.line.closed:
            score += END_PENALTY * rows / self._last
        return int(rows[score.argmin()])

    def locate(self, x: float, y: float, yaw: float) -> Place:
        index = self._search(x, y, yaw) if self._index is None else self._index
        for attempt in range(MAX_HOPS):
            px, py, heading, bend = self._samples[index].tolist()
            cos = math.cos(heading)
            sin = math.sin(heading)
            ahead = (x - px) * cos + (y - py) * sin
            lateral = (y - py) * cos - (x - px) * sin
            moved = index + round(ahead / self._spacing / max(1.0, 1 - bend * lateral))
            moved = moved % self._last if self.line.closed else min(max(moved, 0), self._last)
            if moved == index or attempt == MAX_HOPS - 1:
                break
            index = moved
        self._index = index
        # Between samples the line is an arc.
        arc = min(max(ahead / max(0.2, 1 - bend * lateral), -self._spacing), self._spacing)
        lateral -= bend * arc**2 / 2
        error = math.remainder(yaw - heading - bend * arc, math.tau)
        distance = math.hypot(lateral, max(0.0, abs(ahead) - self._spacing))
        return Place(index * self._spacing + arc, lateral, error, distance, bend)

    def points(self, progress: np.ndarray, lateral: np.ndarray) -> np.ndarray:
        """(count, 2): those places in the map's frame, to the nearest sample."""
        rows = self.line.rows((progress / self._spacing).round().astype(int))
        x, y, heading, _ = self._samples[rows].T
        return np.column_stack([x - lateral * np.sin(heading), y + lateral * np.cos(heading)])

    def reference(self, progress: float, speed: float) -> np.ndarray:
        """Curvature, speed and room ahead, as the bundle takes them."""
        places = self._times * max(speed, self._slowest) + progress / self._spacing
        if self.line.closed:
            places %= self._last
        else:
            places = np.minimum(np.maximum(places, 0), self._last)
        whole = places.astype(int)
        rows = whole + self._starts
        return self._values[rows] + self._slopes[rows] * (places - whole)
