"""Keep lookahead's rollouts a little away from limits, and from where the cost jumps.

The cheapest rollout grazes an obstacle, and the least error in the model then takes the robot in.
"""

import torch
from torch import Tensor

from ..checks.warnings import no_gradient
from ..optim import penalties
from ..problem import defaults
from ..step import Step

MOST_STATES = 32  # each is probed with two more evaluations of the cost
ROWS = 512
BAND = 0.125  # of a state's limit for each unit of caution: 5% by default
BAND_COST = 1000.0  # cost scales for a step at the limit itself: more than anything is worth


class Caution:
    """A jump is looked for only in a cost with a term that has no gradient."""

    @torch.no_grad()
    def __init__(self, step: Step, caution: float) -> None:
        self._problem = step.problem
        self._probes = list[Tensor]()
        inset = min(BAND * caution, 0.5)
        self._limits = penalties.Limits(step.problem, inset)
        self._weight = 0.0
        if inset and self._limits.moved:
            self._weight = BAND_COST * penalties.cost_scale(step) / inset**2
        if not caution or step.sizes[0] > MOST_STATES or not any(no_gradient(step.problem)):
            return
        inputs = step.examples(ROWS)
        policy = step.policy
        sides = torch.randn(
            ROWS, policy.controls, generator=torch.Generator().manual_seed(0)
        ).sign()
        moved = step.advance(inputs, policy.centre + policy.half_range * sides)[:, :-1]
        # A quantile, since an angle that wraps moves by a whole turn.
        most = (moved - inputs[:, : step.sizes[0]]).abs().nanquantile(0.95, dim=0)
        self._probes = [row for row in torch.diag(caution * most) if row.any()]

    def cost(self, state: Tensor, reference: Tensor, parameters: Tensor) -> Tensor:
        """For nearing a limit, and what an error to either side changes on average."""
        total = torch.zeros_like(state[:, 0])
        problem = self._problem
        if self._weight:
            excess = self._limits.excess(state)[:, self._limits.moved]
            total = self._weight * excess.square().sum(-1)
        control = defaults(problem.controls).expand(len(state), -1)
        for probe in self._probes:
            low, here, high = (
                problem.cost(at, control, reference, parameters)
                for at in (state - probe, state, state + probe)
            )
            # On both sides of a jump, so that just inside stays dearer than just outside.
            added = ((low + high) / 2 - here).abs()
            total = total + torch.where(added > 0, added, 0.0)  # infinity less infinity is NaN
        return total
