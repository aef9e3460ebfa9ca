"""Keep lookahead's rollouts a little away from obstacles, and from passing through thin ones.

An obstacle is a jump in the cost c, or a rise in a table that the cost reads. A rollout pays two
extra costs for them:

- The cheapest rollout grazes an obstacle, and the least error in the model then takes the robot in.
  So it pays the sum over the states i of |(c(x - d_i) + c(x + d_i)) / 2 - c(x)|. The probe d_i
  moves state i alone, by `Lookahead.caution` times the most that it moves in one step. This second
  difference is small where the cost is smooth, and half the jump within d_i of a jump.
- A wall that is thinner than a step's move could lie between two states, and cost nothing. It could
  also be crossed for the cost of one step in it. So c is evaluated along each step, and a whole
  move to either side of each state. A peak there is paid for as if the robot stuck in it.
"""

import torch
from torch import Tensor

from ..checks.warnings import flat_term_warnings
from ..lowering.graph import Node, required_nodes
from ..lowering.trace import trace
from ..problem import defaults
from ..step import Step, StepInputs
from ..table import Table
from .terminal_value import resting_cost

SWEPT_POINTS = 16  # along a step. A wall that is thinner than their spacing may be missed
MAX_PROBED_STATES = 32  # each state takes two more evaluations of the cost in every step
MOVE_EXAMPLES = 512  # scenarios from which each state's largest move is estimated
MOVE_QUANTILE = 0.95  # not the maximum, since an angle that wraps moves by a whole turn


def _largest_moves(step: Step) -> Tensor:
    """Estimate how far each state moves in one step, with every control at a random bound."""
    policy = step.policy
    inputs = step.rates.release(step.examples(MOVE_EXAMPLES))
    generator = torch.Generator().manual_seed(0)
    signs = torch.randn(MOVE_EXAMPLES, policy.controls, generator=generator).sign()
    control = step.actuate(inputs, policy.centre + policy.half_range * signs)
    next_state = step.advance(inputs, control)[:, :-1]
    moves = (next_state - step.unpack(inputs).state).abs()
    return moves.nanquantile(MOVE_QUANTILE, dim=0)


def _cost_nodes(step: Step) -> list[Node]:
    """Return the operations of the stage cost, in which every table is read at run time."""
    owners = (*type(step.own_problem).__mro__, step.own_problem)
    members = [member for owner in owners for member in vars(owner).values()]
    tables = [member for member in members if isinstance(member, Table)]
    outputs = trace(lambda inputs: resting_cost(step, inputs), {"inputs": step.examples(1)}, tables)
    return list(required_nodes(outputs))


class ObstacleMargins:
    """The two extra costs.

    Attributes:
        may_exist: Whether the cost can have obstacles. If not, both costs are zero.
    """

    @torch.no_grad()
    def __init__(self, step: Step, caution: float) -> None:
        self._problem = step.problem
        self._stuck_steps = step.settings.horizon
        has_jumps = any(flat_term_warnings(step.problem))
        nodes = _cost_nodes(step)
        self.may_exist = has_jumps or any(node.cells for node in nodes)
        self._caution = caution if has_jumps else 0.0
        self._moves: list[Tensor] = []  # the largest of each state that the cost depends on, alone
        if self.may_exist and len(step.own_problem.states) <= MAX_PROBED_STATES:
            read = {node.position for node in nodes if node.op == "input"}
            moves = enumerate(torch.diag(_largest_moves(step)))
            self._moves = [move for index, move in moves if index in read and move.any()]

    def cost(self, parts: StepInputs, previous: Tensor) -> Tensor:
        """Return the (batch,) extra cost of the step from `previous` to the state in `parts`."""
        state = parts.state
        control = defaults(self._problem.controls).expand(len(state), -1)

        def cost_at(point: Tensor) -> Tensor:
            return self._problem.cost(point, control, parts.reference, parts.parameters)

        total = torch.zeros_like(state[:, 0])
        if not self._moves:
            return total
        here = cost_at(state)
        for move in self._moves if self._caution else ():
            probe = self._caution * move
            # Both sides of a jump pay, so that just inside stays dearer than just outside.
            jump = (cost_at(state - probe) + cost_at(state + probe)) / 2 - here
            total = total + _positive_part(jump.abs())

        shares = torch.linspace(0, 1, SWEPT_POINTS + 1)[1:-1].tolist()
        along = [cost_at(previous + share * (state - previous)) for share in shares]
        peaks = [torch.stack(along, dim=-1).amax(-1) - here.maximum(cost_at(previous))]
        peaks += [
            here - cost_at(state - move).maximum(cost_at(state + move)) for move in self._moves
        ]
        return total + self._stuck_steps * _positive_part(torch.stack(peaks, dim=-1).amax(-1))


def _positive_part(values: Tensor) -> Tensor:
    """Return max(values, 0), and 0 for the NaN that infinite costs give."""
    return torch.where(values > 0, values, 0.0)
