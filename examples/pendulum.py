import math

import torch

from train import Problem, Scenario, Variable


class Pendulum(Problem):
    """Gymnasium's Pendulum-v1, with its cost and starts. The angle is 0 when it is upright."""

    dt = 0.05
    states = [Variable("angle", "rad"), Variable("spin", "rad/s")]
    controls = [Variable("torque", "N m", -2, 2)]

    def dynamics(self, state, control, reference, parameters, dt):
        angle, spin = state.unbind(-1)
        spin = (spin + dt * (15 * angle.sin() + 3 * control[:, 0])).clamp(-8, 8)
        return torch.stack([angle + dt * spin, spin], dim=-1)

    def cost(self, state, control, reference, parameters):
        angle = (state[:, 0] + math.pi) % math.tau - math.pi
        return angle**2 + 0.1 * state[:, 1] ** 2 + 0.001 * control[:, 0] ** 2

    def features(self, state, reference, parameters):
        return torch.stack([state[:, 0].cos(), state[:, 0].sin(), state[:, 1]], dim=-1)

    def sample(self, count, steps):
        return Scenario((2 * torch.rand(count, 2) - 1) * torch.tensor([math.pi, 1]))

    def success(self, state, reference, parameters):
        return (state[:, 0].cos() > math.cos(0.2)) & (state[:, 1].abs() < 1)
