"""What the car's lookahead asks of the policy to pass an obstacle, and how it judges the result.

All of it is off until the driver sets the table `passing_settings`.
"""

from types import SimpleNamespace

import torch
from torch import Tensor

from ..problem import Variable
from ..table import Table
from . import variables as v

GOALS = (
    Variable("offset", "m", -2, 2, default=0),
    Variable("speed_share", "", 0, 1, default=1),
    # The policy is stiff. Shown no more error than this, it crosses the track at an even pace.
    Variable("most_error", "m", 0.1, 0.6, default=0.1),
)
# The cells of the table `passing_settings`. `seconds` is a rollout's length, and past the
# progress `until` a rollout returns to the line.
SETTINGS = (
    "on",
    "half_length",
    "half_width",
    "braking",
    "wall_margin",
    "last_offset",
    "seconds",
    "until",
)
DISCS = 8  # in each row of the table `discs`, which has a row for each time: x, y and radius

WALL_ROOM = 0.04  # m that an offset keeps from the border, for the policy's own error
# At each preview, a border may be this many times `most_error` nearer: there is time to leave it.
CLOSING = (0.0, 0.5, 4.0)
PICK_UP = 0.3  # m/s, and then no faster than it brakes: tyres that steer have little to spare
CONTACT = 0.03  # m: any nearer to an obstacle is a breach
BERTH, BERTH_WEIGHT = 0.25, 100.0  # m, and 1/m^2: it leaves this much room where it can
# It slows down a long way rather than pass within this, plus what it covers in that time.
NEAR, NEAR_TIME, NEAR_WEIGHT = 0.06, 0.012, 5000.0  # m, s, 1/m^2
STAND_OFF, STAND_OFF_WEIGHT = 0.9, 3000.0  # m, and 1/m^2: room to steer round, if it has to wait
GRIP_USE, GRIP_WEIGHT = 0.8, 0.5  # of the friction, and s^4/m^2
# For each step of a rollout that changes the offset by this much or more: noise must not.
CHANGE, CHANGE_COST = 0.1, 0.01  # m
# Past this angle to the line it pays, or it would weave to keep its speed while it has to wait.
FREE_COURSE, COURSE_WEIGHT = 0.2, 20.0  # rad, and 1/rad^2
WAITING_WEIGHT = 10.0  # 1/m^2: it waits near its line, from where it can go either way
WALL_BERTH, WALL_WEIGHT = 0.03, 1000.0  # m, and 1/m^2
BRAKING_BERTH = 0.05  # m more for each m/s that it has to lose, up to 2: braking unsettles it
WALL_BREACH = 1e-3  # for each metre: the sum stays below 1, which tells the driver of contact


def settings(table: Table, like: Tensor) -> SimpleNamespace:
    cells = table.at(torch.arange(len(SETTINGS)).to(like), interpolate=False)
    return SimpleNamespace(**dict(zip(SETTINGS, cells.unbind(), strict=True)))


def ask(
    state: Tensor, reference: Tensor, goal: Tensor, given: SimpleNamespace
) -> tuple[Tensor, Tensor]:
    """Show the policy a parallel path, which keeps within the borders, and lower speeds."""
    offset, share, most = goal.split(1, dim=-1)
    sizes = [len(times) for times in (v.CURVATURE_TIMES, v.SPEED_TIMES, *[v.BORDER_TIMES] * 2)]
    curvature, speeds, left, right = reference.split(sizes, dim=-1)
    allowance = state.new_tensor(CLOSING) * most - WALL_ROOM
    rooms = [(side + allowance).amin(-1, keepdim=True).relu() for side in (left, right)]
    offset = offset.clamp(-rooms[1], rooms[0]) * (state[:, :1] < given.until)
    lateral = state[:, 1:2]
    speed = state[:, 3:4]
    # The path that it is shown lies a little way towards the offset, and further if a wall nears.
    place = offset.clamp(lateral - most, lateral + most).clamp(-rooms[1], rooms[0])
    error = (lateral - place).clamp(-GOALS[2].high, GOALS[2].high)
    change = given.braking * state.new_tensor(v.SPEED_TIMES)
    speeds = (share * speeds).maximum((speed - change).minimum(speeds))
    shown = [
        curvature / (1 - curvature * place).clamp(min=0.4),
        speeds.minimum(speed.relu() + PICK_UP + change),
        (left - place).relu(),
        (right + place).relu(),
    ]
    moved = torch.cat([state[:, :1], error, state[:, 2:]], dim=-1)
    on = given.on > 0
    return torch.where(on, moved, state), torch.where(on, torch.cat(shown, dim=-1), reference)


def _gap(ahead: Tensor, aside: Tensor) -> Tensor:
    """From a rectangle, given how far a point lies beyond its ends and its sides."""
    return (ahead.relu() ** 2 + aside.relu() ** 2 + 1e-12).sqrt()


def obstacles(
    pose: tuple[Tensor, Tensor, Tensor],
    speed: Tensor,
    table: Table,
    time: Tensor,
    given: SimpleNamespace,
) -> tuple[Tensor, Tensor]:
    """The cost and breach of the body at `pose`, among the discs as they will be at `time`."""
    columns = torch.arange(3 * DISCS).to(time).expand(len(time), -1)
    discs = table.at(time[:, None].expand_as(columns), columns, interpolate=False)
    x, y, radius = discs.view(-1, DISCS, 3).unbind(-1)
    x = x - pose[0][:, None]
    y = y - pose[1][:, None]
    cos = pose[2].cos()
    sin = pose[2].sin()
    ahead = x * cos[:, None] + y * sin[:, None]
    aside = y * cos[:, None] - x * sin[:, None]
    aside = aside.abs() - given.half_width
    room = (_gap(ahead.abs() - given.half_length, aside) - radius).amin(-1)
    longer = (ahead - STAND_OFF / 2).abs() - given.half_length - STAND_OFF / 2
    nose = (_gap(longer, aside) - radius).amin(-1)
    last = time > given.seconds - 0.01
    cost = BERTH_WEIGHT * (BERTH - room).relu() ** 2 + last * STAND_OFF_WEIGHT * (-nose).relu() ** 2
    cost = cost + NEAR_WEIGHT * (NEAR + NEAR_TIME * speed - room).relu() ** 2
    # Where contact cannot be avoided, the slowest is the least bad.
    return cost, (room < CONTACT) * (1 + speed.abs()) * (1 + CONTACT - room)


def manner(
    state: Tensor, reference: Tensor, friction: Tensor, goal: Tensor, given: SimpleNamespace
) -> tuple[Tensor, Tensor]:
    """The cost of sliding, weaving, nearing a wall and a change of mind, and a wall's breach."""
    _, lateral, heading, speed, _, yaw_rate, slip = state.unbind(-1)
    planned = reference[:, 0].abs() * reference[:, v.FIRST_SPEED] ** 2
    slide = ((speed * yaw_rate).abs() - planned.maximum(GRIP_USE * v.GRAVITY * friction)).relu()
    change = ((goal[:, 0] - given.last_offset).abs() / CHANGE).clamp(max=1)
    # The rooms are for a car that goes along the line. One that crosses it swings a corner out.
    course = (heading + slip).abs()
    beyond = (lateral - reference[:, v.FIRST_LEFT]).maximum(-lateral - reference[:, v.FIRST_RIGHT])
    beyond = beyond + given.half_length * course.clamp(max=1)
    braking = (speed - goal[:, 1] * reference[:, v.FIRST_SPEED]) * (goal[:, 1] < 1)
    berth = WALL_BERTH + BRAKING_BERTH * braking.clamp(0, 2)
    cost = (
        GRIP_WEIGHT * slide**2
        + CHANGE_COST * (change + goal[:, 0] ** 2)
        + WAITING_WEIGHT * (1 - goal[:, 1]) ** 2 * (lateral**2 + goal[:, 0] ** 2 / 4)
        + COURSE_WEIGHT * (course - FREE_COURSE).relu() ** 2
        + WALL_WEIGHT * (beyond + berth).relu() ** 2
    )
    return cost, WALL_BREACH * (beyond - given.wall_margin).relu()
