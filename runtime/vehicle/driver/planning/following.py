"""Decide when an opponent is to be followed and not passed, and how fast.

A pass is safe if one side has room beyond all that the opponent can reach sideways in the time
that it takes to get past. Otherwise the car closes in no faster than it can brake away.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ...braking import speed_to_stop_within
from ...car import Car
from ...track.line import Line
from ..records import Place
from .obstacle_memory import STILL
from .obstacle_prediction import Sighting


@dataclass(frozen=True)
class _Rules:
    distance: float = 0.7  # m from the car's nose to the disc of an opponent that it follows
    braking_share: float = 0.6  # of the car's braking to close in with: the rest is a reserve
    response_time: float = 0.15  # s that the car takes to follow a falling speed limit
    preview: float = 0.7  # s ahead in which the opponent is expected to brake for a corner
    hold_time: float = 0.3  # s for which a pass must look safe before the car stops following
    clearance: float = 0.05  # m beside the opponent's reach that a pass needs
    moving_over_time: float = 0.4  # s before it draws level, from which it needs that side's room
    sideways_acceleration: float = 0.5  # m/s^2: that of a gentle change of line
    crossing_speed: float = 1.0  # m/s at which the car can move across to the free side
    acceleration_share: float = 0.6  # of the car's braking, at which it speeds up to pass
    min_closing_speed: float = 0.5  # m/s: keeps the time of a pass finite


FOLLOWING = _Rules()


class Approach(NamedTuple):
    """How our car is coming up."""

    place: Place  # after its delay
    speed: float  # m/s
    limit: float  # m/s: the most that it may go
    offset: float  # m to the left of the line, for which it is making


class Verdict(NamedTuple):
    """What the opponents that are followed leave to the lookahead."""

    speed: float  # m/s: the most that lets the car stay behind them
    to_avoid: list[Sighting]  # the obstacles for which braking alone is not the answer


def _time_to_gain(distance: float, speed: float, top_speed: float, acceleration: float) -> float:
    """Return the time in which the car gains `distance`. The speeds are relative ones."""
    top_speed = max(top_speed, FOLLOWING.min_closing_speed)
    speed = min(speed, top_speed)
    end_speed = min(math.sqrt(speed**2 + 2 * acceleration * distance), top_speed)
    speeding_up = (end_speed - speed) / acceleration
    return speeding_up + (distance - speeding_up * (speed + end_speed) / 2) / top_speed


def _sideways_reach(opponent: Sighting, seconds: float) -> tuple[float, float]:
    """Return the rightmost and leftmost that it may be within `seconds`, in m left of the line."""
    sway = opponent.sway
    seconds += opponent.age
    # One that is moving across may go on doing so for all of that time, and ever faster.
    drifted = opponent.lateral
    drift_speed = opponent.velocity.imag
    if abs(drift_speed) > STILL:
        gain = math.copysign(FOLLOWING.sideways_acceleration * seconds, drift_speed)
        drifted += (drift_speed + gain / 2) * seconds
    # It may also swing as fast as it has, and as far to either side as it has to one.
    amplitude = max(sway.leftmost, -sway.rightmost)
    rightmost = max(opponent.lateral - sway.speed * seconds, -amplitude)
    leftmost = min(opponent.lateral + sway.speed * seconds, amplitude)
    return (
        min(rightmost, drifted, opponent.lateral - opponent.leeway),
        max(leftmost, drifted, opponent.lateral + opponent.leeway),
    )


def _rows_between(line: Line, start: float, end: float) -> np.ndarray:
    first = math.floor(start / line.spacing)
    return line.rows(np.arange(first, max(math.ceil(end / line.spacing), first) + 1))


def _is_safe_to_pass(
    opponent: Sighting, gap: float, line: Line, car: Car, approach: Approach
) -> bool:
    place = approach.place
    its_speed = opponent.velocity.real
    radius = opponent.obstacle.radius
    planned_speed = line.extras["speed"][_rows_between(line, place.progress, opponent.progress)]
    closing = approach.speed - its_speed
    top_closing = min(float(planned_speed.mean()), approach.limit) - its_speed
    acceleration = FOLLOWING.acceleration_share * car.braking
    until_level = _time_to_gain(gap, closing, top_closing, acceleration)
    until_past = _time_to_gain(gap + 2 * radius + car.length, closing, top_closing, acceleration)

    rightmost, leftmost = _sideways_reach(opponent, until_past)
    # The car needs the room before it draws level, to move across in.
    level_at = opponent.progress + its_speed * until_level
    alongside = _rows_between(
        line,
        level_at - FOLLOWING.moving_over_time * approach.speed,
        opponent.progress + its_speed * until_past,
    )
    needed = radius + car.width / 2 + FOLLOWING.clearance
    crossing = FOLLOWING.crossing_speed * until_level
    fits_left = leftmost + needed < line.extras["left"][alongside].min()
    fits_right = rightmost - needed > -line.extras["right"][alongside].min()
    gets_left = leftmost < place.lateral + crossing
    gets_right = rightmost > place.lateral - crossing
    if abs(approach.offset) > car.width:  # the lookahead has chosen its side
        gets_left = gets_left and approach.offset > opponent.lateral
        gets_right = gets_right and approach.offset < opponent.lateral
    return bool((fits_left and gets_left) or (fits_right and gets_right))


def _lowest_speed(opponent: Sighting, line: Line) -> float:
    """Return the speed to which it may soon slow down, if it brakes where we would."""
    speed = opponent.velocity.real
    rows = _rows_between(line, opponent.progress, opponent.progress + speed * FOLLOWING.preview)
    planned = line.extras["speed"][rows]
    return speed * float(planned.min() / max(planned[0], STILL))


def judge(
    sightings: list[Sighting], line: Line, car: Car, approach: Approach, now: float
) -> Verdict:
    """Choose the opponents to follow.

    The lookahead is not shown one that the car can brake for, since it would swerve while braking.
    """
    most_speed = math.inf
    to_avoid = []
    for sighting in sightings:
        velocity = sighting.velocity
        gap = sighting.gap + velocity.real * car.delay  # it moves on during our delay
        goes_our_way = velocity.real > max(abs(velocity.imag), STILL)
        if not (sighting.threat and goes_our_way and gap > 0):
            to_avoid.append(sighting)
            continue
        obstacle = sighting.obstacle
        closing = max(approach.speed - velocity.real, 0.0)
        can_brake = closing < speed_to_stop_within(gap, car.braking)
        if can_brake and not _is_safe_to_pass(sighting, gap, line, car, approach):
            obstacle.follow_until = now + FOLLOWING.hold_time
        is_followed = now < obstacle.follow_until
        if is_followed:
            room = gap - FOLLOWING.distance - FOLLOWING.response_time * closing
            # With less than no room, the car drops back.
            margin = speed_to_stop_within(abs(room), FOLLOWING.braking_share * car.braking)
            margin = math.copysign(min(margin, abs(room) / (2 * FOLLOWING.response_time)), room)
            most_speed = min(most_speed, max(_lowest_speed(sighting, line) + margin, 0.0))
        if not (is_followed and can_brake):
            to_avoid.append(sighting)
    return Verdict(most_speed, to_avoid)
