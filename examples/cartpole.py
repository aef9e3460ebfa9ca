import torch
from torch import Tensor

from train import Feedback, Problem, Scenario, Variable, violation


class CartPole(Problem):
    """Swing a pole up, and balance it. The angle is 0 when it is upright."""

    dt = 0.05
    states = [Variable("x", "m"), Variable("angle", "rad"), Variable("speed"), Variable("spin")]
    controls = [Variable("force", "N", -15, 15)]
    parameters = [Variable("pole_mass", "kg", low=0.01, default=0.1)]
    settings = {"horizon": 60, "start_horizon": 30, "warmup_updates": 2000, "layer_updates": 100}
    # Two encoders with their noise, and the seconds from reading them until the force acts.
    feedback = Feedback(sensors={"x": 0.001, "angle": 0.002}, delay=0.1)

    def dynamics(
        self, state: Tensor, control: Tensor, reference: Tensor, parameters: Tensor, dt: Tensor
    ) -> Tensor:
        x, angle, speed, spin = state.unbind(-1)
        mass = parameters[:, 0]
        length = 0.5
        sin = angle.sin()
        cos = angle.cos()
        push = (control[:, 0] + mass * sin * (length * spin**2 - 9.81 * cos)) / (1 + mass * sin**2)
        speed = speed + dt * push
        spin = spin + dt * (9.81 * sin - push * cos) / length
        return torch.stack([x + dt * speed, angle + dt * spin, speed, spin], dim=-1)

    def cost(self, state: Tensor, control: Tensor, reference: Tensor, parameters: Tensor) -> Tensor:
        x, angle, speed, spin = state.unbind(-1)
        effort = 0.01 * (speed**2 + spin**2) + 0.001 * control[:, 0] ** 2
        return 2 * (1 - angle.cos()) + 0.2 * x**2 + effort + 10 * violation(x, -2, 2)

    def features(self, state: Tensor, reference: Tensor, parameters: Tensor) -> Tensor:
        x, angle, speed, spin = state.unbind(-1)
        return torch.stack([x, angle.sin(), angle.cos(), speed / 2, spin / 4], dim=-1)

    def sample(self, count: int, steps: int) -> Scenario:
        return Scenario((2 * torch.rand(count, 4) - 1) * torch.tensor([1, torch.pi, 1, 1]))
