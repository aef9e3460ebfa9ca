import torch

from train import Problem, Scenario, Variable

CENTRES = torch.tensor([[0.0, 0.0], [-1.3, 1.1], [1.2, 1.3], [-1.1, -1.3], [1.4, -1.0]])
RADII = torch.tensor([0.5, 0.45, 0.4, 0.4, 0.5])


class Discs(Problem):
    """A differential drive among five discs, whose cost has no gradient. It needs lookahead."""

    dt = 0.1
    states = [Variable("x", "m"), Variable("y", "m"), Variable("yaw", "rad")]
    controls = [Variable("speed", "m/s", -0.5, 1), Variable("turn", "rad/s", -2, 2)]
    references = [Variable("goal_x", "m"), Variable("goal_y", "m")]
    settings = {"horizon": 60}

    def dynamics(self, state, control, reference, parameters, dt):
        speed, turn = control.unbind(-1)
        yaw = state[:, 2]
        return state + dt * torch.stack([speed * yaw.cos(), speed * yaw.sin(), turn], dim=-1)

    def cost(self, state, control, reference, parameters):
        distance = (state[:, None, :2] - CENTRES).norm(dim=-1)
        hits = (100 * (distance < RADII)).sum(-1)
        return (state[:, :2] - reference).norm(dim=-1) + 0.01 * (control**2).sum(-1) + hits

    def features(self, state, reference, parameters):
        x, y = (reference - state[:, :2]).unbind(-1)
        yaw = state[:, 2]
        return torch.stack([x * yaw.cos() + y * yaw.sin(), y * yaw.cos() - x * yaw.sin()], dim=-1)

    def sample(self, count, steps):
        bearing, yaw, off = (torch.pi * (2 * torch.rand(3, count) - 1)).unbind()
        start = torch.stack([2.8 * bearing.cos(), 2.8 * bearing.sin(), yaw], dim=-1)
        across = bearing + torch.pi + 0.2 * off
        return Scenario(start, 2.8 * torch.stack([across.cos(), across.sin()], dim=-1))

    def success(self, state, reference, parameters):
        return (state[:, :2] - reference).norm(dim=-1) < 0.2
