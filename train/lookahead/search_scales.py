"""Scale the search to the system: how long a change should last, and in which directions it lies.

Both come from the policy's own episodes, so nothing needs tuning.
"""

import torch
from torch import Tensor

from ..step import Step
from .policy_visits import Visits

CURVATURE_STATES = 16  # from which the cost's curvature is measured
CURVATURE_STEPS = 12  # for which a change acts then
NUDGE = 0.03  # halves of a control's range
MAX_SHAPED_CONTROLS = 8  # with more, every direction is searched alike
MIN_DIRECTION_SCALE = 0.1  # of the largest, so that no direction is left out
TINY = 1e-30  # avoids a division by zero


def settling_steps(visits: Visits) -> float:
    """Return the mean step at which the policy pays what it pays above its final cost."""
    costs = visits.costs.nanmedian(1).values
    transient = (costs - costs[-1]).nan_to_num(0.0, 0.0, 0.0).relu()
    numbers = torch.arange(1, len(costs) + 1)
    return float((numbers * transient).sum() / transient.sum()) if transient.any() else len(costs)


def _costs_with_changes(step: Step, inputs: Tensor, changes: Tensor) -> Tensor:
    """Return the (changes, inputs) costs of the policy with each change added to its control."""
    policy = step.policy
    rows = inputs.repeat(len(changes), 1)
    added = changes.repeat_interleave(len(inputs), 0) * policy.half_range * step.authority
    total = torch.zeros(len(rows))
    for _ in range(CURVATURE_STEPS):
        result = step.advance(rows, step.mean_control(rows) + added)
        total += result[:, -1]
        rows[:, : step.num_states] = result[:, :-1].nan_to_num(0.0, 0.0, 0.0)
    return total.view(len(changes), -1)


@torch.no_grad()
def direction_scales(step: Step, visits: Visits) -> Tensor | None:
    """Return the (controls, controls) matrix that shapes random changes, or None for no shaping.

    It is the inverse root of the cost's Hessian by a held change. A direction in which the cost is
    steep, such as a quadrotor's torque, is then searched more finely than its common thrust.
    """
    count = step.policy.controls
    if not 1 < count <= MAX_SHAPED_CONTROLS:
        return None
    units = NUDGE * torch.eye(count)
    sums = (units[:, None] + units).flatten(0, 1)
    differences = (units[:, None] - units).flatten(0, 1)
    changes = torch.cat([sums, -sums, differences, -differences])
    costs = _costs_with_changes(step, visits.inputs[-1, :CURVATURE_STATES], changes)
    plus, minus, across, back = costs.double().view(4, count, count, -1)
    hessian = (plus + minus - across - back).nanmedian(-1).values.nan_to_num(0.0, 0.0, 0.0)
    curvatures, axes = torch.linalg.eigh(hessian)
    if curvatures[0] <= TINY:
        return None
    scales = (curvatures[0] / curvatures).sqrt().clamp(min=MIN_DIRECTION_SCALE)
    return (axes * scales @ axes.T).float()
