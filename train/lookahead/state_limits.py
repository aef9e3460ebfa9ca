"""The states' bounds as lookahead sees them: hard limits, and a margin inside each.

The cheapest rollout grazes a limit, and the least error in the model then takes the system over
it. So a rollout pays dearly for entering a margin, which does not depend on where the state's zero
is. What must stay out of the margin is the state carried on for one more step at its present rate.
That makes it slow down as it nears the limit, where a coarse integrator would let it stop dead.
"""

import math

import torch
from torch import Tensor

from ..feedback_system import declaration_of
from ..optim import penalties
from ..problem import bounds
from ..step import Step
from .policy_visits import Visits

MARGIN_PER_CAUTION = 0.125  # of a bound's size: 5% by default
# Behind a feedback loop, the margin grows by this many deviations of the state's sensor noise.
NOISE_PER_CAUTION = 5.0  # two by default
PREVIEW_PER_DOUBT = 0.6  # further steps for which a state is carried on, for each step of doubt
MAX_MARGIN = 0.5  # of a bound's size, however large the caution is
COST_AT_LIMIT = 1000.0  # in cost scales, for one step at the bound: more than anything is worth
# The system rests on a bound if the policy never crosses it, but is often this near to it.
RESTING_DISTANCE = 0.002  # of the bound's size
RESTING_SHARE = 0.01  # of the visited states
BROKEN_SHARE = 0.25  # of the episodes, from which the policy counts as breaking the bounds


def _sensor_noise(step: Step) -> Tensor:
    """Return the (states,) deviation of each state's reading, or 0 if it has none."""
    declaration = declaration_of(step.problem, step.settings.horizon)
    noise = {sensor.name: sensor.noise for sensor in declaration.sensors} if declaration else {}
    return torch.tensor([float(noise.get(state.name, 0.0)) for state in step.problem.states])


def _is_rested_on(limits: Tensor, sizes: Tensor, states: Tensor) -> Tensor:
    """Return (2, states): whether each bound is one like an empty tank's, which needs no margin."""
    distances = torch.stack([states - limits[0], limits[1] - states], dim=1)
    is_never_crossed = (distances >= 0).all(0)
    near_share = (distances <= RESTING_DISTANCE * sizes).float().mean(0)
    return is_never_crossed & (near_share >= RESTING_SHARE)


class StateLimits:
    """The breach of the bounds, and the cost of entering their margins.

    `doubt` is the (batch,) number of steps over which the state was estimated and predicted.

    Attributes:
        kept: The indices of the states that have a bound on which the system does not rest.
        are_broken: Whether the policy alone often breaks the bounds, as it does new ones.
    """

    @torch.no_grad()
    def __init__(self, step: Step, caution: float, visits: Visits | None) -> None:
        self._states = step.problem.states
        limits = bounds(self._states).view(2, -1)
        sizes = penalties.bound_sizes(step)
        self._margins = min(caution * MARGIN_PER_CAUTION, MAX_MARGIN) * sizes
        noise_margins = caution * NOISE_PER_CAUTION * _sensor_noise(step)
        self._doubt_margins = (self._margins + noise_margins).minimum(MAX_MARGIN * sizes)
        self.are_broken = False
        if visits is not None:
            visited = step.unpack(visits.inputs.flatten(0, 1)).state
            breaks = self.breach(visited).view(len(visits.inputs), -1).any(0)
            self.are_broken = bool(breaks.float().mean() > BROKEN_SHARE)
            no_limits = torch.tensor([[-math.inf], [math.inf]])
            limits = torch.where(_is_rested_on(limits, sizes, visited), no_limits, limits)
        self._limits = limits
        self.kept = limits.isfinite().any(0).nonzero()[:, 0].tolist()
        self._cost_at_limit = COST_AT_LIMIT * penalties.cost_scale(step) if self.kept else 0.0

    @staticmethod
    def least_preview(doubt: Tensor) -> Tensor:
        """Return the steps for which a state is carried on at its present rate."""
        return 1 + PREVIEW_PER_DOUBT * doubt

    def excess(self, index: int, value: Tensor, doubt: Tensor) -> Tensor:
        """Return how far a value of one state is into a margin: negative for the lower bound's."""
        excess = torch.zeros_like(value)
        for side, outwards in enumerate((-1.0, 1.0)):
            if math.isfinite(self._limits[side, index]):
                margin = torch.where(
                    doubt > 0, self._doubt_margins[side, index], self._margins[side, index]
                )
                depth = outwards * (value - self._limits[side, index]) + margin
                excess = excess + outwards * depth.relu()
        return excess

    def cost(self, state: Tensor, previous: Tensor, doubt: Tensor) -> Tensor:
        """Return the (batch,) cost of the step from `previous` to `state`."""
        total = torch.zeros_like(doubt)
        carried_on = state + self.least_preview(doubt)[:, None] * (state - previous)
        for index in self.kept:
            margin = float(self._margins[:, index].max())
            if margin:
                excess = self.excess(index, carried_on[:, index], doubt)
                total = total + self._cost_at_limit * (excess / margin).square()
        return total

    def breach(self, state: Tensor) -> Tensor:
        """Return the (batch,) distance past the bounds, in each state's range if it has one."""
        total = torch.zeros_like(state[:, 0])
        for variable, value in zip(self._states, state.unbind(-1), strict=True):
            span = variable.high - variable.low
            scale = 1 / span if math.isfinite(span) else 1.0
            if math.isfinite(variable.low):
                total = total + scale * (variable.low - value).relu()
            if math.isfinite(variable.high):
                total = total + scale * (value - variable.high).relu()
        return total
