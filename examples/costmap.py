import matplotlib.pyplot as plt
import numpy as np
import torch

import export
from runtime import Controller
from train import Problem, Scenario, Table, Variable, fit


class Costmap(Problem):
    """A differential drive that trains on an empty floor, and avoids whatever its map shows."""

    dt = 0.1
    states = [Variable("x", "m"), Variable("y", "m"), Variable("yaw", "rad")]
    controls = [Variable("speed", "m/s", -0.5, 1), Variable("turn", "rad/s", -2, 2)]
    references = [Variable("goal_x", "m"), Variable("goal_y", "m")]
    settings = {"horizon": 60}
    costmap = Table([[0.0]], changes=True)  # the robot calls set_table("costmap", ...)

    def dynamics(self, state, control, reference, parameters, dt):
        speed, turn = control.unbind(-1)
        yaw = state[:, 2]
        return state + dt * torch.stack([speed * yaw.cos(), speed * yaw.sin(), turn], dim=-1)

    def cost(self, state, control, reference, parameters):
        occupied = self.costmap.at(state[:, 0], state[:, 1])
        return (state[:, :2] - reference).norm(dim=1) + 0.01 * (control**2).sum(1) + 100 * occupied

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


if __name__ == "__main__":
    controller = Controller.load(export.write(fit(Costmap())), lookahead=True)
    x, y = np.mgrid[-5:5:0.02, -5:5:0.02]
    grid = np.zeros((500, 500), np.float32)
    goal = [2.8, 0]
    path = [np.array([-2.8, 0, 0])]
    controller.set_table("costmap", grid, origin=-5, spacing=0.02)  # not copied
    for step in range(100):
        if step in (0, 20, 40):  # an obstacle appears 1.2 m ahead
            at = path[-1][:2] + 1.2 * np.array([np.cos(path[-1][2]), np.sin(path[-1][2])])
            grid += (4 - 10 * np.hypot(x - at[0], y - at[1])).clip(0, 1)
        path.append(controller.predict(path[-1], controller.step(path[-1], goal).control, goal))
    plt.pcolormesh(x, y, grid, cmap="Greys")
    plt.scatter(*np.array(path).T[:2], c=range(len(path)), s=10)
    plt.gca().set(xlim=(-3.2, 3.2), ylim=(-2, 2), aspect=1, xlabel="x (m)", ylabel="y (m)")
    plt.savefig("costmap.png", bbox_inches="tight")
