"""Ground reaction forces for a trotting single rigid body.

Position, velocity and the feet (relative to the centre of mass) are along the world's axes. The
angles are ZYX, and the rates are in the body's frame.
"""

import math

import torch
from torch import Tensor

from ..problem import Lookahead, Problem, Scenario
from ..settings import UNAIDED
from . import scenarios
from . import variables as v
from .frames import turned

CONE_USE = 0.9999  # so that rounding cannot put a force outside the cone


def _contacts(reference: Tensor) -> Tensor:
    return (reference[:, v.CONTACTS] > 0.5).to(reference.dtype)


def _shares(reference: Tensor) -> Tensor:
    """(batch, 4): each foot's even part of the weight."""
    contacts = _contacts(reference)
    return contacts / contacts.sum(-1, keepdim=True).clamp(min=1)


def _feet(state: Tensor, reference: Tensor) -> Tensor:
    """(batch, 4, 3), in the frame of the forces."""
    return turned(reference[:, v.FEET].reshape(-1, 4, 3), -state[:, 8:9])


class Quadruped(Problem):
    dt = 0.02
    states = v.STATES
    controls = v.CONTROLS
    references = v.REFERENCES
    parameters = v.PARAMETERS
    settings = {
        **UNAIDED,
        "hidden": [96, 96],
        "horizon": 20,
        "start_horizon": 8,
        "warmup_updates": 7000,
        "layer_updates": 800,
        "batch": 128,
        "learning_rate": 3e-3,
        "layer_learning_rate": 2e-4,
        "cost_scale": 5.0,
        "samples": 512,
        "temperature": 1.0,
        # Wider samples chase the one-step cost, and walk a few percent worse in MuJoCo.
        "start_spread": 0.008,
        "entropy_weight": 1e-4,
        "validation_scenarios": 512,
    }
    details = {"gait": v.GAIT}
    # The model has no legs, so a small gain that it foresees is mostly its own error.
    lookahead = Lookahead(steps=20, samples=16, decay=0.5, margin=0.35)

    def dynamics(
        self, state: Tensor, control: Tensor, reference: Tensor, parameters: Tensor, dt: Tensor
    ) -> Tensor:
        velocity = state[:, 3:6]
        rates = state[:, 9:]
        forces = control.reshape(-1, 4, 3)
        mass = parameters[:, :1]
        inertia = parameters[:, 2:5]
        sin_roll, sin_pitch = state[:, 6:8].sin().unbind(-1)
        cos_roll, cos_pitch = state[:, 6:8].cos().unbind(-1)

        down = state.new_tensor([0.0, 0.0, -v.GRAVITY])
        acceleration = turned(forces.sum(1), state[:, 8]) / mass + down
        x, y, z = torch.linalg.cross(_feet(state, reference), forces).sum(1).unbind(-1)
        x, z = cos_pitch * x - sin_pitch * z, sin_pitch * x + cos_pitch * z
        torque = torch.stack([x, cos_roll * y + sin_roll * z, cos_roll * z - sin_roll * y], dim=-1)
        spin = (torque - torch.linalg.cross(rates, inertia * rates)) / inertia

        p, q, r = rates.unbind(-1)
        yawing = (sin_roll * q + cos_roll * r) / cos_pitch.clamp(min=0.1)
        turning = torch.stack([p + sin_pitch * yawing, cos_roll * q - sin_roll * r, yawing], dim=-1)
        return state + dt * torch.cat([velocity, acceleration, turning, spin], dim=-1)

    def constrain(
        self, state: Tensor, control: Tensor, reference: Tensor, parameters: Tensor
    ) -> Tensor:
        """No force in swing, and none outside the friction cone."""
        forces = control.reshape(-1, 4, 3)
        load = forces[..., 2:] * _contacts(reference)[..., None]
        shear = (forces[..., :2].square().sum(-1, keepdim=True) + 1e-6).sqrt()
        scale = (CONE_USE * parameters[:, 1, None, None] * load / shear).clamp(max=1)
        return torch.cat([forces[..., :2] * scale, load], dim=-1).flatten(1)

    def cost(self, state: Tensor, control: Tensor, reference: Tensor, parameters: Tensor) -> Tensor:
        forces = control.reshape(-1, 4, 3)
        weight = parameters[:, :1] * v.GRAVITY
        errors = [
            state[:, 2:3] - reference[:, 2:3],
            torch.cat([state[:, 3:5] - reference[:, :2], state[:, 5:6]], dim=-1),
            state[:, 6:8],
            2 * torch.sin((state[:, 8:9] - reference[:, 3:4]) / 2),
            state[:, 9:],
            forces[..., :2].flatten(1),
            forces[..., 2] - weight * _shares(reference),
        ]
        squares = torch.stack([error.square().sum(-1) for error in errors], dim=-1)
        return (parameters[:, 5:] * squares).sum(-1)

    def features(self, state: Tensor, reference: Tensor, parameters: Tensor) -> Tensor:
        wanted = torch.nn.functional.pad(reference[:, :2], (0, 1))
        feet = _feet(state, reference)
        shares = _shares(reference)
        from_stance = feet - feet.new_tensor([[x, y, -v.HEIGHT] for x, y in scenarios.STANCE])
        angle = 2 * math.pi * reference[:, v.PHASE, None]
        parts = [
            20 * (state[:, 2:3] - reference[:, 2:3]),
            4 * turned(state[:, 3:6] - wanted, -state[:, 8]),
            2 * turned(wanted, -state[:, 8])[:, :2],
            10 * state[:, 6:8],
            8 * torch.sin(state[:, 8:9] - reference[:, 3:4]),
            state[:, 9:],
            (10 * from_stance[..., :2] * _contacts(reference)[..., None]).flatten(1),
            10 * (from_stance * shares[..., None]).sum(1),
            4 * shares,
            torch.cat([angle.sin(), angle.cos(), (2 * angle).sin(), (2 * angle).cos()], dim=-1),
            parameters[:, :2] * parameters.new_tensor([0.2, 5.0]),
        ]
        return torch.cat(parts, dim=-1)

    def sample(self, count: int, steps: int) -> Scenario:
        return scenarios.sample(count)

    def reference_at(self, scenario: Scenario, state: Tensor, step: int) -> Tensor:
        return scenarios.walk(scenario, state, step, self.dt)
