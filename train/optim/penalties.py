"""What training adds to the problem's cost, and the scale that it is measured on."""

import torch
from torch import Tensor

from ..problem import Problem, bounds, defaults, draw
from ..step import Step

SCALE_SHARE = 0.2  # of the cost of doing nothing: about that of an episode that goes well
SATURATED = 2.0  # of the raw mean: 96% of the way to a bound, where tanh still has a slope
INSET = 0.1  # of a limit: a penalty only acts once it is exceeded, so it starts this far inside


@torch.no_grad()
def cost_scale(step: Step) -> float:
    """The setting, or else from the usual cost early in an episode with the safe control."""
    settings = step.settings
    problem = step.problem
    costs = []
    if settings.cost_scale:
        return settings.cost_scale
    scenario = draw(problem, 256, settings.horizon, 0)
    state = scenario.state
    control = defaults(problem.controls).expand(256, -1)
    for index in range(max(1, settings.horizon // 4)):  # before an unstable system is far gone
        result = step.advance(step.pack(scenario, state, index), control)
        state = result[:, :-1]
        costs.append(result[:, -1].abs())
    usual = SCALE_SHARE * torch.stack(costs).mean(0).nanmedian().item()
    return float(f"{usual:.2g}") if 0 < usual < torch.inf else 1.0


def saturation(raws: Tensor) -> Tensor:
    """A mean that sticks at a bound has no gradient, and would stay there whatever it costs."""
    return (raws.abs() - SATURATED).relu().square().mean()


class Limits:
    """The states' bounds, each moved in by a share of its size. A system may have to rest on 0."""

    def __init__(self, problem: Problem, inset: float) -> None:
        low, high = bounds(problem.states).chunk(2)
        sizes = torch.stack([low, high]).abs().minimum((high - low) / 2)
        sizes = sizes.where(torch.stack([low, high]).isfinite(), 0.0)
        self.bounded = (low.isfinite() | high.isfinite()).nonzero()[:, 0].tolist()
        self.moved = sizes.any(0).nonzero()[:, 0].tolist()
        self._low = low + inset * sizes[0]
        self._high = high - inset * sizes[1]
        self._unit = torch.where(sizes.amax(0) > 0, sizes.amax(0), 1.0)

    def excess(self, states: Tensor) -> Tensor:
        """Of each entry, in units of its bounds' size."""
        inside = states.clamp(self._low.to(states), self._high.to(states))
        return (states - inside) / self._unit.to(states)
