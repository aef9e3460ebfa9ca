"""Correct each control of a rollout by the least that keeps the states within their limits.

Random changes to the control seldom ride a limit as the optimum does. So the rollouts run the
policy through a safety filter, a discrete control barrier function. For a bounded state x, let

    h(u) = x' + preview * (x' - x)

where x' is that state after one step with the control u, or after two if the control does not
reach it in one. The filter finds the slope of h by differences, and projects u onto h(u) <= limit,
for one limit after another. The search chooses `preview`, which is longer for a system that needs
longer to stop. The filter promises nothing: each rollout is still judged by what the model does.
"""

import math

import torch
from torch import Tensor

from ..step import Step, StepInputs
from .state_limits import StateLimits

MAX_EARLINESS = 30.0  # times the least preview, which is as far as `StateLimits` carries a state on
NUDGE = 0.05  # of half a control's range, over which a slope is taken
SWEEPS = 2  # over the limits, since the controls' bounds undo a part of each projection
MAX_SLOPES = 128  # bounded states times controls. A larger problem has no guard
MAX_DELAY = 2  # steps after which the control must have reached a state, for it to be guarded
EXAMPLES = 64  # scenarios in which that is tried
MIN_SQUARED_SLOPE = 1e-20  # avoids a division by zero


class LimitGuard:
    """The safety filter of one problem."""

    @torch.no_grad()
    def __init__(self, step: Step, limits: StateLimits) -> None:
        self._step = step
        self._half_range = step.policy.half_range * step.authority
        self._limits = limits
        self._delays: dict[int, int] = {}  # steps, by the index of each guarded state
        bounded = limits.kept
        if not bounded or len(bounded) * step.policy.controls > MAX_SLOPES:
            return
        parts = step.unpack(step.examples(EXAMPLES))
        centre = step.policy.centre.expand(EXAMPLES, -1)
        path, *nudged_paths = (self._path(parts, one, MAX_DELAY) for one in self._nudged(centre))
        for index in bounded:
            for delay in range(1, MAX_DELAY + 1):
                moved = [(one[delay] != path[delay])[:, index].any() for one in nudged_paths]
                if any(moved):
                    self._delays[index] = delay
                    break

    @property
    def is_active(self) -> bool:
        return bool(self._delays)

    def _nudged(self, control: Tensor) -> list[Tensor]:
        """Return the control, and then a copy with each of its entries nudged."""
        nudges = torch.diag(NUDGE * self._half_range)
        return [control, *(control + nudge for nudge in nudges)]

    def _path(self, parts: StepInputs, control: Tensor, steps: int) -> list[Tensor]:
        """Return the state now, and after each of some steps with the control held."""
        step = self._step
        states = [parts.state]
        for _ in range(steps):
            arguments = (states[-1], control, parts.reference, parts.parameters, step.dt)
            states.append(step.problem.dynamics(*arguments))
        return states

    def apply(self, inputs: Tensor, control: Tensor, earliness: Tensor, doubt: Tensor) -> Tensor:
        """Return the corrected control. `earliness`, from 0 to 1, sets each row's preview."""
        parts = self._step.unpack(inputs)
        half_range = self._half_range
        preview = self._limits.least_preview(doubt) * torch.exp(math.log(MAX_EARLINESS) * earliness)
        start = self._step.constrain(inputs, control)
        # All the controls are one batch. Export shares most of their work, as they share a state.
        controls = self._nudged(start)
        repeated = StepInputs(*(part.repeat(len(controls), 1) for part in parts))
        path = self._path(repeated, torch.cat(controls), max(self._delays.values()))
        states = [torch.stack(one.chunk(len(controls)), dim=-1) for one in path]

        barriers = {}  # h at the start, and its slopes by halves of the controls' ranges
        for index, delay in self._delays.items():
            reached = states[delay][:, index]
            values = reached + preview[:, None] * (reached - states[delay - 1][:, index])
            barriers[index] = values[:, 0], (values[:, 1:] - values[:, :1]) / NUDGE

        lowest = (parts.low - start) / half_range
        highest = (parts.high - start) / half_range
        correction = torch.zeros_like(start)
        for _ in range(SWEEPS):
            for index, (value, slopes) in barriers.items():
                value = value + (slopes * correction).sum(-1)
                excess = self._limits.excess(index, value, doubt)
                multiplier = excess / slopes.square().sum(-1).clamp(min=MIN_SQUARED_SLOPE)
                correction = (correction - multiplier[:, None] * slopes).clamp(lowest, highest)
        return start + correction * half_range
