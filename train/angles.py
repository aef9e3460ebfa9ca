"""Find the states and references that are angles, so that the network can see them as such."""

import math

import torch
from torch import Tensor

from .problem import Problem, bounds

ROWS = 16  # that are tried


@torch.no_grad()
def find(problem: Problem, state: Tensor, reference: Tensor, parameters: Tensor) -> list[int]:
    """Columns of the state and reference in which a radian matters, and a whole turn does not."""
    low, high = bounds(problem.controls).chunk(2)
    control = torch.lerp(low, high, torch.linspace(0.1, 0.9, ROWS)[:, None])
    given = torch.cat([state, reference], dim=-1)[torch.arange(ROWS) % len(state)]
    parameters = parameters[torch.arange(ROWS) % len(state)]
    size = state.shape[1]

    def outcome(rows: Tensor) -> Tensor:
        now = rows[:, :size]
        wanted = rows[:, size:]
        later = problem.dynamics(now, control, wanted, parameters, torch.tensor(float(problem.dt)))
        change = later - now  # as a point on a circle, since the dynamics may wrap it
        cost = problem.cost(later, control, wanted, parameters)
        return torch.cat([change.sin(), change.cos(), cost[:, None]], dim=-1)

    usual = outcome(given)
    tolerance = torch.cat([torch.full((2 * size,), 1e-4), 1e-4 * usual[:, -1:].abs().mean(0)])

    def matters(column: int, shift: float) -> bool:
        moved = given.clone()
        moved[:, column] += shift
        return not ((outcome(moved) - usual).abs() <= tolerance).all()

    return [i for i in range(given.shape[1]) if not matters(i, math.tau) and matters(i, 1.0)]


def on_circles(features: Tensor, columns: list[int]) -> Tensor:
    """With a cosine and a sine in place of each of those columns."""
    others = [index for index in range(features.shape[1]) if index not in columns]
    angles = features[:, columns]
    return torch.cat([features[:, others], angles.cos(), angles.sin()], dim=-1)
