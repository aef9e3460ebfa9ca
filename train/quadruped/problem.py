"""Choose the ground reaction forces of a trotting quadruped, modelled as a single rigid body.

Position, velocity and the feet (relative to the centre of mass) are along the world's axes. The
angles are ZYX Euler angles, and the rates are in the body's frame. The forces are in the heading
frame, which is the world's turned by the robot's yaw. The gait, and so which feet are on the ground
and where, comes in through the reference. variables.py names every entry.
"""

import math
from dataclasses import asdict

import torch
from torch import Tensor

from ..problem import Lookahead, Problem, Scenario
from ..settings import NO_TRAINING_AIDS
from . import scenarios
from .frames import rotate_about_vertical
from .variables import (
    CONTACTS,
    CONTROLS,
    COST_WEIGHTS,
    FEET,
    GAIT,
    GRAVITY,
    HEIGHT,
    INERTIA,
    MASS_AND_FRICTION,
    PARAMETERS,
    PHASE,
    RATES,
    REFERENCES,
    STATES,
    TILT,
    VELOCITY,
    VELOCITY_XY,
    VELOCITY_Z,
    WANTED_HEIGHT,
    WANTED_VELOCITY,
    WANTED_YAW,
    YAW,
)

# Only this share of the friction cone is used, so that rounding cannot leave the cone.
CONE_SHARE = 0.9999
SHEAR_EPSILON = 1e-6  # N^2: keeps the size of a horizontal force, which is divided by, above zero
MIN_COS_PITCH = 0.1  # the Euler angles' rates divide by it


def _contacts(reference: Tensor) -> Tensor:
    """(batch, 4): 1 for a foot on the ground, and 0 for one that swings."""
    return (reference[:, CONTACTS] > 0.5).to(reference.dtype)


def _weight_shares(reference: Tensor) -> Tensor:
    """(batch, 4): each foot's share of the weight, if those on the ground carry it evenly."""
    contacts = _contacts(reference)
    return contacts / contacts.sum(-1, keepdim=True).clamp(min=1)


def _yaw(state: Tensor) -> Tensor:
    """(batch,)."""
    return state[:, YAW.start]


def _feet(state: Tensor, reference: Tensor) -> Tensor:
    """(batch, 4, 3): the feet relative to the centre of mass, in the heading frame."""
    return rotate_about_vertical(reference[:, FEET].reshape(-1, 4, 3), -state[:, YAW])


class Quadruped(Problem):
    """A trunk that holds its height, stays level, and follows a velocity and a yaw."""

    dt = 0.02
    states = STATES
    controls = CONTROLS
    references = REFERENCES
    parameters = PARAMETERS
    settings = {
        **NO_TRAINING_AIDS,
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
    details = {"gait": asdict(GAIT)}
    # The margin is wide: the model has no legs, so a small predicted gain is mostly model error.
    lookahead = Lookahead(steps=20, samples=16, decay=0.5, margin=0.35, smoothing=0, patience=0)

    def dynamics(
        self, state: Tensor, control: Tensor, reference: Tensor, parameters: Tensor, dt: Tensor
    ) -> Tensor:
        """One explicit Euler step of the Newton-Euler equations, with body rates w:

        mass dv/dt    = sum(force) + mass gravity
        inertia dw/dt = sum(foot x force) - w x (inertia w)
        """
        velocity = state[:, VELOCITY]
        rates = state[:, RATES]
        forces = control.reshape(-1, 4, 3)
        mass = parameters[:, :1]
        inertia = parameters[:, INERTIA]
        sin_roll, sin_pitch = state[:, TILT].sin().unbind(-1)
        cos_roll, cos_pitch = state[:, TILT].cos().unbind(-1)

        gravity = state.new_tensor([0.0, 0.0, -GRAVITY])
        acceleration = rotate_about_vertical(forces.sum(1), _yaw(state)) / mass + gravity

        # The torque goes from the heading frame to the body's by undoing the pitch, then the roll.
        heading_torque = torch.linalg.cross(_feet(state, reference), forces).sum(1)
        heading_x, heading_y, heading_z = heading_torque.unbind(-1)
        body_x = cos_pitch * heading_x - sin_pitch * heading_z
        pitched_z = sin_pitch * heading_x + cos_pitch * heading_z
        body_y = cos_roll * heading_y + sin_roll * pitched_z
        body_z = cos_roll * pitched_z - sin_roll * heading_y
        torque = torch.stack([body_x, body_y, body_z], dim=-1)
        angular_acceleration = (torque - torch.linalg.cross(rates, inertia * rates)) / inertia

        rate_x, rate_y, rate_z = rates.unbind(-1)
        yaw_rate = (sin_roll * rate_y + cos_roll * rate_z) / cos_pitch.clamp(min=MIN_COS_PITCH)
        roll_rate = rate_x + sin_pitch * yaw_rate
        pitch_rate = cos_roll * rate_y - sin_roll * rate_z
        angle_rates = torch.stack([roll_rate, pitch_rate, yaw_rate], dim=-1)
        derivative = torch.cat([velocity, acceleration, angle_rates, angular_acceleration], dim=-1)
        return state + dt * derivative

    def constrain(
        self, state: Tensor, control: Tensor, reference: Tensor, parameters: Tensor
    ) -> Tensor:
        """Give a swinging foot no force, and shrink a horizontal force into the friction cone."""
        forces = control.reshape(-1, 4, 3)
        load = forces[..., 2:] * _contacts(reference)[..., None]
        shear = (forces[..., :2].square().sum(-1, keepdim=True) + SHEAR_EPSILON).sqrt()
        friction = parameters[:, 1, None, None]
        scale = (CONE_SHARE * friction * load / shear).clamp(max=1)
        return torch.cat([forces[..., :2] * scale, load], dim=-1).flatten(1)

    def cost(self, state: Tensor, control: Tensor, reference: Tensor, parameters: Tensor) -> Tensor:
        """A weighted sum of squared errors."""
        forces = control.reshape(-1, 4, 3)
        mass = parameters[:, :1]
        body_weight = mass * GRAVITY
        height_error = state[:, HEIGHT] - reference[:, WANTED_HEIGHT]
        horizontal_error = state[:, VELOCITY_XY] - reference[:, WANTED_VELOCITY]
        velocity_error = torch.cat([horizontal_error, state[:, VELOCITY_Z]], dim=-1)
        tilt = state[:, TILT]
        # The chord of the angle, which is the same after a whole turn.
        yaw_error = 2 * torch.sin((state[:, YAW] - reference[:, WANTED_YAW]) / 2)
        rates = state[:, RATES]
        shear = forces[..., :2].flatten(1)
        load_error = forces[..., 2] - body_weight * _weight_shares(reference)

        # In the order of their weights among the parameters.
        errors = [height_error, velocity_error, tilt, yaw_error, rates, shear, load_error]
        squares = torch.stack([error.square().sum(-1) for error in errors], dim=-1)
        return (parameters[:, COST_WEIGHTS] * squares).sum(-1)

    def features(self, state: Tensor, reference: Tensor, parameters: Tensor) -> Tensor:
        """Errors in the heading frame, so that the policy need not know its position or its yaw.

        The factors only bring each feature to about unit size. A trained policy depends on them.
        """
        wanted_velocity = torch.nn.functional.pad(reference[:, WANTED_VELOCITY], (0, 1))
        feet = _feet(state, reference)
        shares = _weight_shares(reference)
        feet_at_rest = feet.new_tensor([[x, y, -GAIT.height] for x, y in GAIT.stance])
        foot_offsets = feet - feet_at_rest
        phase = 2 * math.pi * reference[:, PHASE]  # rad
        parts = [
            20 * (state[:, HEIGHT] - reference[:, WANTED_HEIGHT]),
            4 * rotate_about_vertical(state[:, VELOCITY] - wanted_velocity, -_yaw(state)),
            2 * rotate_about_vertical(wanted_velocity, -_yaw(state))[:, :2],
            10 * state[:, TILT],
            8 * torch.sin(state[:, YAW] - reference[:, WANTED_YAW]),
            state[:, RATES],
            # Where each foot on the ground stands, and then where their centre is.
            (10 * foot_offsets[..., :2] * _contacts(reference)[..., None]).flatten(1),
            10 * (foot_offsets * shares[..., None]).sum(1),
            4 * shares,
            torch.cat([phase.sin(), phase.cos(), (2 * phase).sin(), (2 * phase).cos()], dim=-1),
            parameters[:, MASS_AND_FRICTION] * parameters.new_tensor([0.2, 5.0]),
        ]
        return torch.cat(parts, dim=-1)

    def sample(self, count: int, steps: int) -> Scenario:
        return scenarios.sample(count)

    def reference_at(self, scenario: Scenario, state: Tensor, step: int) -> Tensor:
        return scenarios.advance_gait(scenario, state, step, self.dt)
