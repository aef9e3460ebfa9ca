import os
from pathlib import Path

import torch

from train import Feedback, Lookahead, Problem, Robot, Scenario, Variable

FILE = os.environ.get("ROBOT_FILE", Path(__file__).with_name("seven_joints.urdf"))
ROBOT = Robot(FILE, payload=True)  # which it carries at its tip


class Reach(Problem):
    """An arm puts its tool on a target, by torques, whatever it carries."""

    dt = 0.02
    states = ROBOT.states
    controls = ROBOT.controls
    references = [Variable(f"target_{axis}", "m") for axis in "xyz"]
    parameters = ROBOT.parameters
    feedback = Feedback({joint.name: 0.001 for joint in states}, estimate=["payload"])
    lookahead = Lookahead(steps=16, samples=16)

    def dynamics(self, state, control, reference, parameters, dt):
        return ROBOT.step(state, control, dt, payload=parameters)

    def cost(self, state, control, reference, parameters):
        q, v = state.chunk(2, dim=-1)
        miss = (ROBOT.position(ROBOT.tip, q) - reference).square().sum(-1)
        return 20 * (miss + 0.01**2).sqrt() + 0.02 * v.square().sum(-1)

    def features(self, state, reference, parameters):
        q, v = state.chunk(2, dim=-1)
        error = reference - ROBOT.position(ROBOT.tip, q)
        slopes = ROBOT.jacobian(ROBOT.tip, q)
        # The joints' move that would remove the error, by damped least squares.
        pull = torch.linalg.solve(slopes @ slopes.mT + 0.005 * torch.eye(3), error)
        move = (pull[:, None] @ slopes)[:, 0]
        return torch.cat([q, v / 2, 5 * error, (3 * move).asinh(), parameters], dim=-1)

    def sample(self, count, steps):
        start = ROBOT.random_positions(count, spread=1.0)
        end = ROBOT.random_positions(count, spread=1.0)
        return Scenario(torch.cat([start, 0 * start], dim=-1), ROBOT.position(ROBOT.tip, end))

    def success(self, state, reference, parameters):
        q, _ = state.chunk(2, dim=-1)
        return (ROBOT.position(ROBOT.tip, q) - reference).norm(dim=-1) < 0.01
