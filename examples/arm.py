import torch

from train import Problem, Scenario, Variable


def tip(angles):
    return 0.5 * torch.stack([angles.cumsum(-1).cos().sum(-1), angles.cumsum(-1).sin().sum(-1)], -1)


class Arm(Problem):
    """Two links of 0.5 m in a vertical plane, with 1 kg at the end of each, reach for a point."""

    dt = 0.02
    states = [
        *(Variable(name, "rad") for name in ("shoulder", "elbow")),
        *(Variable(name, "rad/s", -3, 3) for name in ("shoulder_speed", "elbow_speed")),
    ]
    controls = [
        Variable("shoulder_torque", "N m", -25, 25),
        Variable("elbow_torque", "N m", -10, 10),
    ]
    references = [Variable("target_x", "m"), Variable("target_y", "m")]
    settings = {"horizon": 60}

    def dynamics(self, state, control, reference, parameters, dt):
        shoulder, elbow, a, b = state.unbind(-1)
        cos = elbow.cos()
        sin = elbow.sin()
        outer = 4.905 * (shoulder + elbow).cos()
        inertia = 0.25 * torch.stack([3 + 2 * cos, 1 + cos, 1 + cos, torch.ones_like(cos)], dim=-1)
        inner = 9.81 * shoulder.cos() + outer - 0.25 * sin * b * (2 * a + b)
        load = torch.stack([inner, outer + 0.25 * sin * a**2], dim=-1) + 0.1 * state[:, 2:]
        speeds = state[:, 2:] + dt * torch.linalg.solve(inertia.view(-1, 2, 2), control - load)
        return torch.cat([state[:, :2] + dt * speeds, speeds], dim=-1)

    def cost(self, state, control, reference, parameters):
        effort = 0.01 * (state[:, 2:] ** 2).sum(-1) + 1e-4 * (control**2).sum(-1)
        return 10 * ((tip(state[:, :2]) - reference) ** 2).sum(-1) + effort

    def features(self, state, reference, parameters):
        angles = state[:, :2]
        error = reference - tip(state[:, :2])
        return torch.cat([angles.sin(), angles.cos(), state[:, 2:], error, reference], dim=-1)

    def sample(self, count, steps):
        start, end = (2 * torch.rand(2, count, 2) - 1) * torch.tensor([torch.pi, 2.5])
        return Scenario(torch.cat([start, torch.zeros(count, 2)], dim=-1), tip(end))

    def success(self, state, reference, parameters):
        return (tip(state[:, :2]) - reference).norm(dim=-1) < 0.1
