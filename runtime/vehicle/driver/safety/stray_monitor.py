"""Notice a car that slides, leaves its line, or goes further from it instead of coming back."""

import math

import numpy as np

from ...car import GRAVITY, Car
from ...track.line import Line
from ..records import Place, State, clip
from .thresholds import StrayThresholds


class StrayMonitor:
    """Allows a distance from the line, which shrinks to the limit as the car comes back."""

    def __init__(self, car: Car, line: Line, thresholds: StrayThresholds) -> None:
        self._thresholds = thresholds
        self._spacing = line.spacing
        self._allowed = math.inf  # m
        self._runs_wide = _rows_after_tight_corners(car, line, thresholds.run_wide)
        self._last_row = len(self._runs_wide) - 1
        self._max_slip = _max_slip(car, line, thresholds)

    def start_anywhere(self) -> None:
        """Accept the car's next place, since the driver did not take it there."""
        self._allowed = math.inf

    def start_on_line(self) -> None:
        """Allow no more than the limit from now on."""
        self._allowed = self._thresholds.limit

    def slides(self, state: State) -> bool:
        """Return whether the car slips far more than its model does anywhere on the plan."""
        return abs(state.slip) > self._max_slip and state.speed > self._thresholds.slide_speed

    def strays(self, place: Place, state: State) -> bool:
        """Take this tick's place, and return whether the car is, or soon will be, too far out."""
        thresholds = self._thresholds
        row = int(clip(place.progress / self._spacing, 0, self._last_row))
        if self._runs_wide[row]:
            self.start_anywhere()
            return False
        lateral_speed = state.speed * math.sin(place.heading + state.slip)
        if self._allowed > thresholds.limit:
            needed = place.distance + self._room_to_turn_back(place.heading, lateral_speed)
            self._allowed = clip(needed, thresholds.limit, self._allowed)
        soon = abs(place.lateral + thresholds.preview * lateral_speed)
        return place.distance > self._allowed or soon > self._allowed

    def _room_to_turn_back(self, heading_error: float, lateral_speed: float) -> float:
        thresholds = self._thresholds
        arc = thresholds.turn_radii * thresholds.turning_radius * (1 - math.cos(heading_error))
        return thresholds.slack + arc + thresholds.turn_time * abs(lateral_speed)


def _max_slip(car: Car, line: Line, thresholds: StrayThresholds) -> float:
    """Return the slip angle beyond which the car is sliding, in rad."""
    lock = max(car.max_steering, -car.min_steering)
    rolling_slip = math.atan(car.rear_length / car.wheelbase * math.tan(lock))
    speeds = line.extras.get("speed", 0.0)
    hardest_cornering = float(np.max(speeds**2 * np.abs(line.curvature)))
    tyre_slip = hardest_cornering / (car.friction * GRAVITY * car.rear_stiffness)
    return max(thresholds.slide_factor * tyre_slip, rolling_slip + thresholds.least_slide)


def _rows_after_tight_corners(car: Car, line: Line, distance: float) -> list[bool]:
    """Return for each row whether it is at most `distance` after a corner that is too tight."""
    reach = round(distance / line.spacing)
    too_tight = np.abs(line.curvature) * car.wheelbase > car.steering_lock(line.curvature)
    counts = np.cumsum(line.padded(too_tight, reach))
    rows: list[bool] = (counts[reach:-reach] > counts[: -2 * reach]).tolist()
    return rows
