"""Random moments of a trot, and the footsteps that follow them."""

import math
from typing import Any

import torch
from torch import Tensor

from ..problem import Scenario, defaults
from . import variables as v
from .frames import turned

_GAIT: dict[str, Any] = v.GAIT
STANCE = _GAIT["stance"]
STANCE_TIME = _GAIT["duty"] / _GAIT["frequency"]
TOP_SPEED = 0.5  # m/s


def _leg_phases(phase: Tensor) -> Tensor:
    return (phase + phase.new_tensor(_GAIT["offsets"])) % 1


def _under_hips(yaw: Tensor) -> Tensor:
    """(count, 4, 2) from (count, 1)."""
    return turned(yaw.new_tensor([[x, y, 0] for x, y in STANCE]).expand(len(yaw), -1, -1), yaw)[
        ..., :2
    ]


def sample(count: int) -> Scenario:
    def uniform(*shape: int) -> Tensor:
        return 2 * torch.rand(count, *shape) - 1

    # Most starts are near a steady trot, where precision is won. Some have just been pushed.
    upset = torch.exp(math.log(0.06) * torch.rand(count, 1) ** 0.7)
    sizes = torch.tensor([0, 0, 0.03, 0.45, 0.45, 0.2, 0.12, 0.1, 0.15, 1.0, 0.7, 0.6])
    wanted = TOP_SPEED * uniform(2) * torch.rand(count, 1).sqrt()
    yaw = math.pi * uniform(1)
    height = v.HEIGHT + 0.02 * uniform(1)
    phase = torch.rand(count, 1)
    state = upset * sizes * torch.randn(count, 12)
    state[:, 2:3] += height
    state[:, 3:5] += wanted
    state[:, 8:9] += yaw

    # Diagonal feet land together, so they share most of their offset.
    since_landing = _leg_phases(phase)[..., None] / _GAIT["frequency"]
    scatter = torch.randn(count, 2, 2)[:, [0, 1, 1, 0]] + 0.3 * torch.randn(count, 4, 2)
    feet = _under_hips(yaw) + wanted[:, None] * (STANCE_TIME / 2 - since_landing)
    feet = feet + (0.008 + 0.07 * upset[..., None]) * scatter
    feet = torch.cat([feet, 0.008 * torch.randn(count, 4, 1)], dim=-1)
    contacts = (_leg_phases(phase) < _GAIT["duty"]).float()
    reference = torch.cat([wanted, height, yaw, feet.flatten(1), contacts, phase], dim=1)

    parameters = defaults(v.PARAMETERS).repeat(count, 1)
    low, high = torch.tensor([variable.trained for variable in v.PARAMETERS[:2]]).T
    varied = low + (high - low) * torch.rand(count, 2)
    parameters[:, :2] = torch.where(torch.rand(count, 1) < 0.5, varied, parameters[:, :2])
    return Scenario(state, reference, parameters)


def walk(scenario: Scenario, state: Tensor, step: int, dt: float) -> Tensor:
    """The reference at `step`. Steps come in order, and `scenario.world` keeps the feet."""
    start = scenario.reference
    assert start is not None
    phase = start[:, v.PHASE, None] + _GAIT["frequency"] * step * dt
    contacts = _leg_phases(phase) < _GAIT["duty"]
    planted = scenario.world if step else start[:, v.FEET].reshape(-1, 4, 3)
    assert planted is not None

    wanted = start[:, :2]
    most = _GAIT["max_correction"]
    correction = (math.sqrt(v.HEIGHT / v.GRAVITY) * (state[:, 3:5] - wanted)).clamp(-most, most)
    landing = state[:, :2] + wanted * STANCE_TIME / 2 + correction
    landing = torch.nn.functional.pad(
        landing[:, None] + _under_hips(state[:, 8:9].detach()), (0, 1)
    )
    scenario.world = planted = torch.where(contacts[..., None], planted, landing)
    feet = (planted - state[:, None, :3]).flatten(1)
    return torch.cat([start[:, :4], feet, contacts.to(state), phase % 1], dim=1)
