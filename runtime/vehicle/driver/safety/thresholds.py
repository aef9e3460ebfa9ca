"""The thresholds of the driver's supervision, grouped by the question that they answer."""

import math
from dataclasses import dataclass

from ...car import Car


@dataclass(frozen=True, slots=True)
class LineThresholds:
    """Can the line still be followed?"""

    max_distance: float  # m
    max_heading_error: float = math.radians(100)  # a little more than standing across the line
    end_reach: float = 0.05  # m from an open path's end, at which the car has arrived


@dataclass(frozen=True, slots=True)
class StrayThresholds:
    """Is the car leaving its line?"""

    limit: float  # m from the line
    turning_radius: float  # m, at the smaller of the two steering locks
    preview: float = 0.15  # s: a car that is leaving is judged by where it will be
    # A car that starts beyond the limit may run on by what it needs to turn back.
    slack: float = 0.15  # m, for the estimate's error
    turn_radii: float = 2.0  # times the turning radius, since the car does not turn at full lock
    turn_time: float = 0.5  # s of its speed across the line, while the turn builds up
    run_wide: float = 4.0  # m of line to come back in, after a corner that is too tight for it
    # A car slides when its slip angle is beyond both of these.
    slide_factor: float = 1.5  # times the tyres' slip in the plan's hardest corner
    least_slide: float = 0.3  # rad more than rolling at full lock gives: past a real tyre's peak
    slide_speed: float = 1.0  # m/s below which the direction of travel is too unsure to judge


@dataclass(frozen=True, slots=True)
class HandThresholds:
    """Does a person have the car?"""

    near_line: float  # m within which a car that has stopped may drive on
    standing_speed: float = 0.1  # m/s: about the noise of a speed at rest
    rolling_speed: float = 0.4  # m/s below which a car counts as put down, and not as driven
    moved_distance: float = 0.25  # m: well beyond the wander of a pose at rest
    unbraked_share: float = 0.85  # of its speed, which a car that obeys the brake does not keep
    unbraked_time: float = 0.5  # s for the brake to show, or half that if the motor is in doubt
    carried_after: float = 0.5  # s of not obeying, after which a slow car counts as carried
    ours_after: float = 0.4  # s of obeying: for less, a person's speed may happen to match ours
    memory: float = 2.5  # s after a person drove, in which they may still be the one who steers
    retry_interval: float = 5.0  # s: a servo that seems reversed twice within this really is


@dataclass(frozen=True, slots=True)
class PauseThresholds:
    """How long does the driver wait before it tries again?"""

    after_failure: float = 0.25  # s, since a fresh start may not meet the same fault at once
    spin_time: float = 0.3  # s of turning wheels under a standing pose: more than a start's slip
    first_pause: float = 1.0  # s after the wheels spun. It doubles while the car gets nowhere
    longest_pause: float = 8.0  # s, so that a car that is freed soon drives on


@dataclass(frozen=True, slots=True)
class Thresholds:
    """All the groups, for one car."""

    line: LineThresholds
    stray: StrayThresholds
    hand: HandThresholds
    pause: PauseThresholds


NEAR_SHARE = 0.8  # of `stray_limit`: a car that starts again must have room before the limit


def thresholds_for(car: Car) -> Thresholds:
    """Derive the thresholds that depend on the car."""
    smaller_lock = min(car.max_steering, -car.min_steering)
    return Thresholds(
        line=LineThresholds(max_distance=car.max_error),
        stray=StrayThresholds(limit=car.stray_limit, turning_radius=car.wheelbase / smaller_lock),
        hand=HandThresholds(near_line=NEAR_SHARE * car.stray_limit),
        pause=PauseThresholds(),
    )
