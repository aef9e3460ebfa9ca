"""Keep lookahead's rollouts a little away from the states' limits, and from jumps in the cost.

The cheapest rollout grazes an obstacle, and the least error in the model then takes the robot in.
So rollouts pay two extra costs, whose reach is set by the problem's `Lookahead.caution`:

- Near a state's bound, a quadratic penalty that starts a little inside the bound.
- Near a jump in the cost c, the sum over the states i of |(c(x - d_i) + c(x + d_i)) / 2 - c(x)|.
  The probe d_i moves state i alone, by `caution` times the most that it moves in one step. This
  second difference is small where the cost is smooth, and half the jump within d_i of a jump.
"""

import torch
from torch import Tensor

from ..checks.warnings import flat_term_warnings
from ..optim import penalties
from ..problem import defaults
from ..step import Step

INSET_PER_CAUTION = 0.125  # the share of a bound at which its penalty starts: 5% by default
MAX_INSET = 0.5  # however large the caution is
COST_AT_LIMIT = 1000.0  # in cost scales, for one step at the bound: more than anything is worth

MAX_PROBED_STATES = 32  # each state takes two more evaluations of the cost in every step
MOVE_EXAMPLES = 512  # scenarios from which each state's largest move is estimated
MOVE_QUANTILE = 0.95  # not the maximum, since an angle that wraps moves by a whole turn


def _largest_moves(step: Step) -> Tensor:
    """Estimate how far each state moves in one step, with every control at a random bound."""
    policy = step.policy
    inputs = step.examples(MOVE_EXAMPLES)
    generator = torch.Generator().manual_seed(0)
    signs = torch.randn(MOVE_EXAMPLES, policy.controls, generator=generator).sign()
    next_state = step.advance(inputs, policy.centre + policy.half_range * signs)[:, :-1]
    moves = (next_state - step.unpack(inputs).state).abs()
    return moves.nanquantile(MOVE_QUANTILE, dim=0)


class ConstraintTightening:
    """The two extra costs. Jumps are only looked for if a term of the cost has no gradient."""

    @torch.no_grad()
    def __init__(self, step: Step, caution: float) -> None:
        self._problem = step.problem

        inset = min(INSET_PER_CAUTION * caution, MAX_INSET)
        self._limits = penalties.Limits(step.problem, inset)
        self._limit_weight = 0.0
        if inset and self._limits.tightened:
            self._limit_weight = COST_AT_LIMIT * penalties.cost_scale(step) / inset**2

        self._probes: list[Tensor] = []
        can_probe = caution and step.num_states <= MAX_PROBED_STATES
        if can_probe and any(flat_term_warnings(step.problem)):
            probes = torch.diag(caution * _largest_moves(step))
            self._probes = [probe for probe in probes if probe.any()]

    def cost(self, state: Tensor, reference: Tensor, parameters: Tensor) -> Tensor:
        """Return the (batch,) extra cost of being in `state`."""
        problem = self._problem
        total = torch.zeros_like(state[:, 0])
        if self._limit_weight:
            excess = self._limits.excess(state)[:, self._limits.tightened]
            total = self._limit_weight * excess.square().sum(-1)
        control = defaults(problem.controls).expand(len(state), -1)
        for probe in self._probes:
            state_below = state - probe
            state_above = state + probe
            cost_below = problem.cost(state_below, control, reference, parameters)
            cost_here = problem.cost(state, control, reference, parameters)
            cost_above = problem.cost(state_above, control, reference, parameters)
            # Both sides of a jump pay, so that just inside stays dearer than just outside.
            jump = ((cost_below + cost_above) / 2 - cost_here).abs()
            # The comparison drops the NaN that infinite costs give.
            total = total + torch.where(jump > 0, jump, 0.0)
        return total
