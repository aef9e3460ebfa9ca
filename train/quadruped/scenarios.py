"""Training scenarios for the quadruped: random moments of a trot, and the footsteps that follow."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from ..problem import Scenario, defaults
from .frames import rotate_about_vertical
from .variables import (
    COMMAND,
    FEET,
    GAIT,
    GRAVITY,
    HEIGHT,
    MASS_AND_FRICTION,
    PARAMETERS,
    PHASE,
    POSITION,
    POSITION_XY,
    STATES,
    VELOCITY_XY,
    WANTED_VELOCITY,
    YAW,
)

STANCE_TIME = GAIT.duty / GAIT.frequency  # s for which a foot stays on the ground
DIAGONAL_PAIR = [0, 1, 1, 0]  # the pair that each leg is in; in a trot, a pair moves together
VARIED_ROBOT_SHARE = 0.5  # this share of the episodes has a random mass and friction


@dataclass(frozen=True)
class StartDistribution:
    """How starts are drawn: a steady trot, plus Gaussian errors that one disturbance scales.

    Most starts are near the steady trot, where precision is learnt. Some have just been pushed.
    """

    top_speed: float = 0.5  # m/s along each axis
    height_range: float = 0.02  # m by which the wanted height may differ from the gait's
    # The disturbance is min_disturbance ^ (u ^ disturbance_skew), for u uniform from 0 to 1.
    min_disturbance: float = 0.06
    disturbance_skew: float = 0.7
    # Standard deviations at a disturbance of 1, for each axis.
    position: tuple[float, ...] = (0, 0, 0.03)  # m
    velocity: tuple[float, ...] = (0.45, 0.45, 0.2)  # m/s
    angles: tuple[float, ...] = (0.12, 0.1, 0.15)  # rad
    rates: tuple[float, ...] = (1.0, 0.7, 0.6)  # rad/s
    # Standard deviations of where the feet stand.
    foot: float = 0.008  # m along each axis, with no disturbance
    disturbed_foot: float = 0.07  # m more, horizontally, at a disturbance of 1
    own_foot_share: float = 0.3  # a foot's own error, beside the one that its diagonal pair shares


STARTS = StartDistribution()


def _symmetric_uniform(count: int, columns: int) -> Tensor:
    """(count, columns) numbers from -1 to 1."""
    return 2 * torch.rand(count, columns) - 1


def _leg_phases(phase: Tensor) -> Tensor:
    """(count, 4): the cycles since each foot landed, given the gait's (count, 1) phase."""
    return (phase + phase.new_tensor(GAIT.offsets)) % 1


def _feet_at_rest(yaw: Tensor) -> Tensor:
    """(count, 4, 2): the feet of a standing robot, from its trunk and along the world's axes."""
    stance = yaw.new_tensor([[x, y, 0] for x, y in GAIT.stance])
    return rotate_about_vertical(stance.expand(len(yaw), -1, -1), yaw)[..., :2]


def _sample_feet(velocity: Tensor, yaw: Tensor, phase: Tensor, disturbance: Tensor) -> Tensor:
    """(count, 4, 3) feet of a trot at `velocity`: x and y from the trunk, and z from the ground."""
    count = len(yaw)
    since_landing = _leg_phases(phase)[..., None] / GAIT.frequency  # s
    # A foot lands ahead of its place at rest, and passes it halfway through its time on the ground.
    horizontal = _feet_at_rest(yaw) + velocity[:, None] * (STANCE_TIME / 2 - since_landing)

    pair_noise = torch.randn(count, 2, 2)[:, DIAGONAL_PAIR]
    noise = pair_noise + STARTS.own_foot_share * torch.randn(count, 4, 2)
    deviation = STARTS.foot + STARTS.disturbed_foot * disturbance[..., None]
    vertical = STARTS.foot * torch.randn(count, 4, 1)
    return torch.cat([horizontal + deviation * noise, vertical], dim=-1)


def _sample_parameters(count: int) -> Tensor:
    parameters = defaults(PARAMETERS).repeat(count, 1)
    ranges = [variable.trained for variable in PARAMETERS]
    low, high = torch.tensor(ranges[MASS_AND_FRICTION]).T
    varied = low + (high - low) * torch.rand(count, 2)
    is_varied = torch.rand(count, 1) < VARIED_ROBOT_SHARE
    usual = parameters[:, MASS_AND_FRICTION]
    parameters[:, MASS_AND_FRICTION] = torch.where(is_varied, varied, usual)
    return parameters


def sample(count: int) -> Scenario:
    """`count` robots above the origin, each trotting with its own velocity, yaw and phase.

    The scenario's reference has the feet in the world. `advance_gait` makes them relative.
    """
    exponent = torch.rand(count, 1) ** STARTS.disturbance_skew
    disturbance = torch.exp(math.log(STARTS.min_disturbance) * exponent)
    velocity = STARTS.top_speed * _symmetric_uniform(count, 2) * torch.rand(count, 1).sqrt()
    yaw = math.pi * _symmetric_uniform(count, 1)
    height = GAIT.height + STARTS.height_range * _symmetric_uniform(count, 1)
    phase = torch.rand(count, 1)

    deviations = torch.tensor([*STARTS.position, *STARTS.velocity, *STARTS.angles, *STARTS.rates])
    state = disturbance * deviations * torch.randn(count, len(STATES))
    state[:, HEIGHT] += height
    state[:, VELOCITY_XY] += velocity
    state[:, YAW] += yaw

    feet = _sample_feet(velocity, yaw, phase, disturbance)
    contacts = (_leg_phases(phase) < GAIT.duty).float()
    reference = torch.cat([velocity, height, yaw, feet.flatten(1), contacts, phase], dim=1)
    return Scenario(state, reference, _sample_parameters(count))


def _footholds(state: Tensor, wanted_velocity: Tensor) -> Tensor:
    """(count, 4, 3): where in the world each foot would land now, by Raibert's heuristic.

    That is its place at rest, plus half of the distance that the trunk should cover while the foot
    is down, plus the capture point's correction: sqrt(height / g) x the velocity's error.
    """
    correction = math.sqrt(GAIT.height / GRAVITY) * (state[:, VELOCITY_XY] - wanted_velocity)
    correction = correction.clamp(-GAIT.max_correction, GAIT.max_correction)
    centre = state[:, POSITION_XY] + wanted_velocity * STANCE_TIME / 2 + correction
    horizontal = centre[:, None] + _feet_at_rest(state[:, YAW].detach())
    return torch.nn.functional.pad(horizontal, (0, 1))  # on the ground


def advance_gait(scenario: Scenario, state: Tensor, step: int, dt: float) -> Tensor:
    """The reference at `step`. A foot on the ground stays put, and one in the air is re-aimed.

    Call it for each step in order, since it keeps the feet's positions in `scenario.world`.
    """
    start = scenario.reference
    assert start is not None
    phase = start[:, PHASE] + GAIT.frequency * step * dt
    contacts = _leg_phases(phase) < GAIT.duty
    previous_feet = scenario.world if step else start[:, FEET].reshape(-1, 4, 3)
    assert previous_feet is not None

    footholds = _footholds(state, start[:, WANTED_VELOCITY])
    feet = torch.where(contacts[..., None], previous_feet, footholds)
    scenario.world = feet
    relative_feet = (feet - state[:, None, POSITION]).flatten(1)
    return torch.cat([start[:, COMMAND], relative_feet, contacts.to(state), phase % 1], dim=1)
