"""Find the states and references that are angles, so that the network can see them as such.

A network that is given a raw angle does not know that 0 and 2 pi are the same. Given the angle's
cosine and sine, it does. The user declares nothing: angles are found by trying the problem.
"""

import math

import torch
from torch import Tensor

from .problem import Problem, bounds

PROBE_ROWS = 16  # inputs at which the problem is tried
PROBE_CONTROL_SHARES = (0.1, 0.9)  # the part of each control's range that those rows cover
STATE_TOLERANCE = 1e-4  # in the state's own unit: a smaller difference counts as none
COST_TOLERANCE = 1e-4  # the same for the cost, as a share of its mean size


@torch.no_grad()
def find_angles(
    problem: Problem, state: Tensor, reference: Tensor, parameters: Tensor
) -> list[int]:
    """Return the columns of `[state, reference]` that are angles.

    A column is an angle if adding 2 pi to it changes neither the motion nor the cost, while adding
    one radian does. The arguments are (batch, entries) examples of the problem's inputs.
    """
    low, high = bounds(problem.controls).chunk(2)
    shares = torch.linspace(*PROBE_CONTROL_SHARES, PROBE_ROWS)
    control = torch.lerp(low, high, shares[:, None])
    rows = torch.arange(PROBE_ROWS) % len(state)
    probes = torch.cat([state, reference], dim=-1)[rows]
    parameters = parameters[rows]
    num_states = state.shape[1]
    dt = torch.tensor(float(problem.dt))

    def motion_and_cost(inputs: Tensor) -> Tensor:
        start = inputs[:, :num_states]
        target = inputs[:, num_states:]
        next_state = problem.dynamics(start, control, target, parameters, dt)
        change = next_state - start
        cost = problem.cost(next_state, control, target, parameters)
        # The change is compared as a point on a circle, since the dynamics may wrap an angle.
        return torch.cat([change.sin(), change.cos(), cost[:, None]], dim=-1)

    unshifted = motion_and_cost(probes)
    state_tolerance = torch.full((2 * num_states,), STATE_TOLERANCE)
    cost_tolerance = COST_TOLERANCE * unshifted[:, -1:].abs().mean(0)
    tolerance = torch.cat([state_tolerance, cost_tolerance])

    def has_effect(column: int, shift: float) -> bool:
        shifted = probes.clone()
        shifted[:, column] += shift
        difference = (motion_and_cost(shifted) - unshifted).abs()
        return not (difference <= tolerance).all()

    def is_angle(column: int) -> bool:
        return not has_effect(column, math.tau) and has_effect(column, 1.0)

    return [column for column in range(probes.shape[1]) if is_angle(column)]


def encode_angles(features: Tensor, columns: list[int]) -> Tensor:
    """Return the features that are not in `columns`, then the angles' cosines, then their sines."""
    others = [index for index in range(features.shape[1]) if index not in columns]
    angles = features[:, columns]
    return torch.cat([features[:, others], angles.cos(), angles.sin()], dim=-1)
