"""How the car's lookahead passes obstacles: what it asks of the policy, and what that costs.

The policy only knows how to follow a path. So each of lookahead's samples picks `GOALS`, and
`apply_goal` shows the policy a shifted and slower path. Every state of the resulting rollout is
then scored by `obstacle_penalty` and `handling_penalty`. All of this is off until the driver sets
the problem's table `passing_settings`.

States and references are (batch, entries), in the order of variables.py. Left is positive.
"""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from ..problem import Variable
from ..table import Table
from .variables import (
    BORDER_TIMES,
    CURVATURE_TIMES,
    FIRST_LEFT,
    FIRST_RIGHT,
    FIRST_SPEED,
    GRAVITY,
    SPEED_TIMES,
)

MAX_SHOWN_ERROR = 0.6  # m: the policy is never shown a larger lateral error
GOALS = (
    Variable("offset", "m", -2, 2, default=0),  # sideways from the line
    Variable("speed_share", "", 0, 1, default=1),  # of the planned speed
    # The policy corrects errors hard. Shown no more than this, it moves across at an even pace.
    Variable("most_error", "m", 0.1, MAX_SHOWN_ERROR, default=0.1),
)
DISCS = 8  # obstacles in the table `discs`, whose row for each time has their x, y and radius

BORDER_MARGIN = 0.04  # m that an offset keeps from the border, for the policy's own error
# At each of BORDER_TIMES, the border may be this many times `most_error` nearer than the offset,
# since there is time to move away from it.
BORDER_ALLOWANCES = (0.0, 0.5, 4.0)
MIN_RADIUS_SHARE = 0.4  # the shifted path's radius is at least this share of the line's
# The speed shown is at most this much above the car's, and rises no faster than the car brakes,
# since tyres that steer have little grip to spare.
MAX_SPEED_STEP = 0.3  # m/s
LAST_STEP_TOLERANCE = 0.01  # s: a state this near to a rollout's end is its last
SQRT_EPSILON = 1e-12  # m^2: keeps a distance's gradient finite at zero


@dataclass(frozen=True)
class ObstacleCost:
    """Each term is its weight times the square of how far the car comes within its distance."""

    contact_distance: float = 0.03  # m: any nearer is a breach
    # The car leaves this much room where it can.
    comfort_distance: float = 0.25  # m
    comfort_weight: float = 100.0  # 1/m^2
    # It slows down a long way rather than pass within this, plus what it covers in `close_time`.
    close_distance: float = 0.06  # m
    close_time: float = 0.012  # s
    close_weight: float = 5000.0  # 1/m^2
    # A rollout ends with this much clear ahead, so that a car that waits has room to steer round.
    stand_off_distance: float = 0.9  # m
    stand_off_weight: float = 3000.0  # 1/m^2


@dataclass(frozen=True)
class HandlingCost:
    """The terms that keep a pass steady, whatever the obstacles."""

    # Sideways acceleration is free up to this share of the friction, or up to the plan's.
    free_grip_share: float = 0.8
    grip_weight: float = 0.5  # s^4/m^2
    # Changing the offset has a price, so that noise does not change it.
    offset_change_cost: float = 0.01  # for each step of the rollout
    full_offset_change: float = 0.1  # m: a smaller change pays in proportion
    # A larger angle to the line has a price, or a car that must wait would weave to keep its speed.
    free_course: float = 0.2  # rad
    course_weight: float = 20.0  # 1/rad^2
    waiting_weight: float = 10.0  # 1/m^2: it waits near its line, from where it can go either way
    wall_distance: float = 0.03  # m of room that it leaves to a wall
    wall_weight: float = 1000.0  # 1/m^2
    # Braking unsettles the car, so it leaves more room to a wall when it has speed to lose.
    wall_distance_per_speed: float = 0.05  # m for each m/s
    max_speed_to_lose: float = 2.0  # m/s: any more adds no room
    # Small, so that a rollout's sum stays below 1. To the driver, 1 or more means contact.
    wall_breach_per_metre: float = 1e-3


OBSTACLE = ObstacleCost()
HANDLING = HandlingCost()


class PassingSettings(NamedTuple):
    """The cells of the table `passing_settings`, in order. The driver finds them by these names."""

    on: Tensor  # above zero while the car is passing
    half_length: Tensor  # m, of the car's body
    half_width: Tensor  # m
    braking: Tensor  # m/s^2 at which the car can slow down
    wall_margin: Tensor  # m past a border at which a breach begins
    last_offset: Tensor  # m: the offset that was chosen last
    seconds: Tensor  # the length of a rollout
    until: Tensor  # m of progress, past which a rollout returns to the line


class Pose(NamedTuple):
    """The car's place in the frame of the discs, as (batch,) tensors."""

    x: Tensor  # m
    y: Tensor  # m
    yaw: Tensor  # rad


class Penalty(NamedTuple):
    """Two (batch,) tensors. Lookahead prefers the least breach, and only then the least cost."""

    cost: Tensor
    breach: Tensor  # above zero where a hard limit is broken


def read_settings(table: Table, like: Tensor) -> PassingSettings:
    """The table's cells, with the type and device of `like`."""
    indices = torch.arange(len(PassingSettings._fields)).to(like)
    return PassingSettings(*table.at(indices, interpolate=False).unbind())


def apply_goal(
    state: Tensor, reference: Tensor, goal: Tensor, settings: PassingSettings
) -> tuple[Tensor, Tensor]:
    """The state and reference to show the policy, so that it makes for the (batch, 3) `goal`.

    They describe a path that is parallel to the line and keeps within the borders, at lower speeds.
    """
    offset, speed_share, most_error = goal.split(1, dim=-1)
    sizes = [len(CURVATURE_TIMES), len(SPEED_TIMES), len(BORDER_TIMES), len(BORDER_TIMES)]
    curvature, speeds, left, right = reference.split(sizes, dim=-1)

    allowance = state.new_tensor(BORDER_ALLOWANCES) * most_error - BORDER_MARGIN
    left_room = (left + allowance).amin(-1, keepdim=True).relu()
    right_room = (right + allowance).amin(-1, keepdim=True).relu()
    offset = offset.clamp(-right_room, left_room)
    progress = state[:, :1]
    offset = offset * (progress < settings.until)

    # The path that is shown lies a little way towards the offset, and further if a wall is near.
    lateral = state[:, 1:2]
    speed = state[:, 3:4]
    shift = offset.clamp(lateral - most_error, lateral + most_error).clamp(-right_room, left_room)
    shown_error = (lateral - shift).clamp(-MAX_SHOWN_ERROR, MAX_SHOWN_ERROR)

    # The speeds fall to their share no faster than the car can brake.
    speed_change = settings.braking * state.new_tensor(SPEED_TIMES)
    speeds = (speed_share * speeds).maximum((speed - speed_change).minimum(speeds))
    shown_parts = [
        curvature / (1 - curvature * shift).clamp(min=MIN_RADIUS_SHARE),
        speeds.minimum(speed.relu() + MAX_SPEED_STEP + speed_change),
        (left - shift).relu(),
        (right + shift).relu(),
    ]
    shown_state = torch.cat([progress, shown_error, state[:, 2:]], dim=-1)
    is_passing = settings.on > 0
    return (
        torch.where(is_passing, shown_state, state),
        torch.where(is_passing, torch.cat(shown_parts, dim=-1), reference),
    )


def _distance_to_rectangle(beyond_ends: Tensor, beyond_sides: Tensor) -> Tensor:
    """A point's distance from a rectangle, given how far it lies beyond the ends and the sides."""
    return (beyond_ends.relu() ** 2 + beyond_sides.relu() ** 2 + SQRT_EPSILON).sqrt()


def obstacle_penalty(
    pose: Pose, speed: Tensor, discs: Table, time: Tensor, settings: PassingSettings
) -> Penalty:
    """The penalty for the car's rectangle at `pose`, among the discs as they will be at `time`."""
    columns = torch.arange(3 * DISCS).to(time).expand(len(time), -1)
    row = discs.at(time[:, None].expand_as(columns), columns, interpolate=False)
    disc_x, disc_y, radius = row.view(-1, DISCS, 3).unbind(-1)

    # The discs' centres in the car's frame, as (batch, DISCS).
    dx = disc_x - pose.x[:, None]
    dy = disc_y - pose.y[:, None]
    cos = pose.yaw.cos()
    sin = pose.yaw.sin()
    ahead = dx * cos[:, None] + dy * sin[:, None]
    aside = dy * cos[:, None] - dx * sin[:, None]

    beyond_sides = aside.abs() - settings.half_width
    beyond_ends = ahead.abs() - settings.half_length
    clearance = (_distance_to_rectangle(beyond_ends, beyond_sides) - radius).amin(-1)
    # The same for a rectangle that is longer at the front by the stand-off distance.
    half_stand_off = OBSTACLE.stand_off_distance / 2
    beyond_long_ends = (ahead - half_stand_off).abs() - settings.half_length - half_stand_off
    long_clearance = (_distance_to_rectangle(beyond_long_ends, beyond_sides) - radius).amin(-1)

    is_last_step = time > settings.seconds - LAST_STEP_TOLERANCE
    cost = OBSTACLE.comfort_weight * (OBSTACLE.comfort_distance - clearance).relu() ** 2
    cost = cost + is_last_step * OBSTACLE.stand_off_weight * (-long_clearance).relu() ** 2
    close_distance = OBSTACLE.close_distance + OBSTACLE.close_time * speed
    cost = cost + OBSTACLE.close_weight * (close_distance - clearance).relu() ** 2
    # Where contact cannot be avoided, the slowest and shallowest is the least bad.
    in_contact = clearance < OBSTACLE.contact_distance
    breach = in_contact * (1 + speed.abs()) * (1 + OBSTACLE.contact_distance - clearance)
    return Penalty(cost, breach)


def handling_penalty(
    state: Tensor, reference: Tensor, friction: Tensor, goal: Tensor, settings: PassingSettings
) -> Penalty:
    """The cost of sliding, changing the offset, waiting off the line, weaving and nearing a wall.

    The breach is that of a wall.
    """
    _, lateral, heading, speed, _, yaw_rate, slip = state.unbind(-1)
    offset = goal[:, 0]
    speed_share = goal[:, 1]
    curvature = reference[:, 0]
    planned_speed = reference[:, FIRST_SPEED]

    planned_sideways = curvature.abs() * planned_speed**2  # m/s^2, like the next two
    sideways = (speed * yaw_rate).abs()
    free_sideways = planned_sideways.maximum(HANDLING.free_grip_share * GRAVITY * friction)
    excess_sideways = (sideways - free_sideways).relu()
    offset_change = (offset - settings.last_offset).abs() / HANDLING.full_offset_change
    offset_change = offset_change.clamp(max=1)

    # The borders are for a car that goes along the line. One that crosses it swings a corner out.
    course = (heading + slip).abs()
    past_left = lateral - reference[:, FIRST_LEFT]
    past_right = -lateral - reference[:, FIRST_RIGHT]
    past_border = past_left.maximum(past_right) + settings.half_length * course.clamp(max=1)
    speed_to_lose = (speed - speed_share * planned_speed) * (speed_share < 1)
    speed_to_lose = speed_to_lose.clamp(0, HANDLING.max_speed_to_lose)
    wall_distance = HANDLING.wall_distance + HANDLING.wall_distance_per_speed * speed_to_lose

    cost = (
        HANDLING.grip_weight * excess_sideways**2
        + HANDLING.offset_change_cost * (offset_change + offset**2)
        + HANDLING.waiting_weight * (1 - speed_share) ** 2 * (lateral**2 + offset**2 / 4)
        + HANDLING.course_weight * (course - HANDLING.free_course).relu() ** 2
        + HANDLING.wall_weight * (past_border + wall_distance).relu() ** 2
    )
    breach = HANDLING.wall_breach_per_metre * (past_border - settings.wall_margin).relu()
    return Penalty(cost, breach)
