"""The penalties that training adds to the problem's cost, and the scale of that cost."""

import torch
from torch import Tensor

from ..problem import bounds, defaults, draw_scenario
from ..step import Step

SCALE_EPISODES = 256  # from which the cost of doing nothing is estimated
# Only this first part of the horizon is used for that, before an unstable system is far gone.
SCALE_HORIZON_SHARE = 0.25
# An episode that goes well costs about this share of the cost of doing nothing.
SCALE_COST_SHARE = 0.2
# A raw mean of this size is 96% of the way to a control's bound, where tanh still has a slope.
SATURATION_THRESHOLD = 2.0
# A penalty only acts once its limit is exceeded, so it starts this share of a bound inside it.
TRAINING_INSET = 0.1


@torch.no_grad()
def cost_scale(step: Step) -> float:
    """Return the mean stage cost of a good episode, which makes the loss independent of units.

    It is the setting `cost_scale` if that is given. Otherwise it is estimated, to two digits, from
    the median cost of applying the safe control early in an episode.
    """
    settings = step.settings
    if settings.cost_scale:
        return settings.cost_scale
    scenario = draw_scenario(step.problem, SCALE_EPISODES, settings.horizon, seed=0)
    state = scenario.state
    safe_control = defaults(step.problem.controls).expand(SCALE_EPISODES, -1)
    steps = max(1, int(SCALE_HORIZON_SHARE * settings.horizon))
    costs = []
    for index in range(steps):
        state_and_cost = step.advance(step.pack(scenario, state, index), safe_control)
        state = state_and_cost[:, :-1]
        costs.append(state_and_cost[:, -1].abs())
    idle_cost = torch.stack(costs).mean(0).nanmedian().item()
    scale = SCALE_COST_SHARE * idle_cost
    return float(f"{scale:.2g}") if 0 < scale < torch.inf else 1.0


def saturation(raw_means: Tensor) -> Tensor:
    """Return the (batch,) mean of `max(|z| - SATURATION_THRESHOLD, 0)^2` over the raw means z.

    The control is tanh(z), scaled to its bounds. Deep in saturation it has no gradient, so without
    this penalty it would stay at the bound whatever that costs.
    """
    return (raw_means.abs() - SATURATION_THRESHOLD).relu().square().mean(-1)


def bound_sizes(step: Step) -> Tensor:
    """Return (2, states): the scale of each lower and upper bound, or 0 where there is none.

    It is the bound's distance from the state at which episodes typically start, or those starts'
    spread if that is more, up to half the state's range. So it does not depend on where zero is.
    """
    both = bounds(step.problem.states).view(2, -1)
    if not both.isfinite().any():
        return torch.zeros_like(both)
    starts = draw_scenario(step.problem, SCALE_EPISODES, step.settings.horizon, seed=0).state
    sizes = (both - starts.median(0).values).abs().maximum(starts.std(0))
    return sizes.minimum((both[1] - both[0]) / 2).where(both.isfinite(), 0.0)


class Limits:
    """The states' bounds as training sees them: each moved inwards by a share of its size.

    A bound at zero stays where it is, since a system may have to learn to rest on it.

    Attributes:
        bounded: The indices of the states that have a finite bound.
    """

    def __init__(self, step: Step) -> None:
        both = bounds(step.problem.states).view(2, -1)
        sizes = bound_sizes(step)
        insets = TRAINING_INSET * sizes.where(both != 0, 0.0)
        self.bounded = both.isfinite().any(0).nonzero()[:, 0].tolist()
        self._low = both[0] + insets[0]
        self._high = both[1] - insets[1]
        larger_size = sizes.amax(0)
        self._unit = torch.where(larger_size > 0, larger_size, 1.0)

    def excess(self, states: Tensor) -> Tensor:
        """Return how far each entry of (..., states) is past its limit, in its bounds' size.

        It is negative below the lower limit, and zero between the two.
        """
        inside = states.clamp(self._low.to(states), self._high.to(states))
        return (states - inside) / self._unit.to(states)
