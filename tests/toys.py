"""Small problems for lookahead and tables, with a policy whose behaviour is known."""

from functools import cache

import torch
from support import untrained

from train import Lookahead, Problem, Scenario, Table, Variable

GAIN = 0.5  # of the policy: the raw mean for each metre from the target


class Rover(Problem):
    """A point that is told its velocity, on a costmap, between fences at y = -3 and 3."""

    dt = 0.1
    states = [Variable("x", "m"), Variable("y", "m", -3, 3)]
    controls = [Variable("vx", "m/s", -2, 2), Variable("vy", "m/s", -2, 2)]
    references = [Variable("target_x", "m", default=0), Variable("target_y", "m", default=0)]
    parameters = [
        Variable("effort", default=0.01),
        Variable("growth", default=0),
        Variable("toll", default=0),
    ]
    settings = {"hidden": [8], "horizon": 10, "compile": False}
    lookahead = Lookahead(steps=12, samples=32, caution=0)
    costmap = Table([[0.0]], changes=True)

    def dynamics(self, state, control, reference, parameters, dt):
        return state + dt * (control + parameters[:, 1:2] * state)

    def cost(self, state, control, reference, parameters):
        effort, _, toll = parameters.unbind(-1)
        cost = ((state - reference) ** 2).sum(-1) + effort * (control**2).sum(-1)
        cost = cost + torch.where(control[:, 0] > 0.5, toll, 0.0)  # which has no gradient
        return cost + self.costmap.at(state[:, 0], state[:, 1], interpolate=False)

    def features(self, state, reference, parameters):
        return reference - state

    def sample(self, count, steps):
        return Scenario(2 * torch.rand(count, 2) - 1, 2 * torch.rand(count, 2) - 1)


class Swerver(Rover):
    """A sample may ask the policy to keep to one side. The target's y is a table's, by x."""

    # Its changes to the control fade too soon to take it past an obstacle.
    lookahead = Lookahead(steps=25, decay=0.5, goals=[Variable("side", "m", -2, 2, default=0)])
    lane = Table([0.0], changes=True)

    def ask(self, state, reference, parameters, goal):
        return state, torch.cat([reference[:, :1], reference[:, 1:] + goal], dim=-1)

    def reference_ahead(self, state, reference, parameters):
        return torch.stack([reference[:, 0], reference[:, 1] + self.lane.at(state[:, 0])], dim=-1)


class Hills(Rover):
    """Constant tables of each kind, in the dynamics, the cost and the features."""

    curve = Table([0.0, 1.0, 0.5, -1.0, 2.0], origin=-0.8, spacing=0.4)
    ground = Table(torch.arange(12.0).view(3, 4).sin(), origin=(-0.5, -0.9), spacing=(0.5, 0.6))
    costmap = Table(torch.arange(20.0).view(5, 4).cos(), origin=-0.7, spacing=0.4)

    def dynamics(self, state, control, reference, parameters, dt):
        x, y = state.unbind(-1)
        wind = self.curve.at(x) + self.curve.at(y, interpolate=False)
        slope = self.ground.at(x, y) + self.ground.at(y, x, interpolate=False)
        return state + dt * (control + torch.stack([wind, slope], dim=-1))

    def cost(self, state, control, reference, parameters):
        return ((state - reference) ** 2).sum(-1) + self.costmap.at(*state.unbind(-1))

    def features(self, state, reference, parameters):
        return reference - state + 0.1 * self.curve.at(state)


@cache
def toy(kind):
    """With a network that is fitted to head straight for the target."""
    step = untrained(kind())
    policy = step.policy
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(0)
        errors = 2 * torch.randn(256, 2)
    fitted = [*policy.hidden.parameters(), *policy.mean_head.parameters()]
    optimiser = torch.optim.LBFGS(
        [one.requires_grad_() for one in fitted], max_iter=60, line_search_fn="strong_wolfe"
    )

    def loss():
        optimiser.zero_grad()
        wanted = 2 * torch.tanh(GAIN * errors)
        value = (policy(policy.normalise(errors))[:, :2] - wanted).square().mean()
        value.backward()
        return value

    optimiser.step(loss)
    return step.requires_grad_(False)
