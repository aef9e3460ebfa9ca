"""Carry a moving reference on, past the last row that the caller has given.

A goal that is held while its own velocity says that it moves is one that the policy has never met,
and rollouts would chase it. So if training's references all follow one linear rule, r' = A r, the
rollouts follow that rule too. Any other reference is held.
"""

import torch
from torch import Tensor

from ..problem import draw_scenario, reference_trajectory
from ..step import Step

EPISODES = 256  # from which the rule is fitted
MAX_REFERENCES = 64  # with more, the reference is held
MAX_RESIDUAL = 0.01  # of each entry's change in a step, as an rms, that the rule may leave
NEGLIGIBLE_EFFECT = 1e-3  # of that change: a coefficient that explains less is rounding


class ReferenceMotion:
    """The rule by which a reference changes in one step."""

    @torch.no_grad()
    def __init__(self, step: Step) -> None:
        self._change: Tensor | None = None  # the transpose of A, less the identity
        scenario = draw_scenario(step.problem, EPISODES, step.settings.horizon, seed=0)
        trajectory = reference_trajectory(scenario)
        if trajectory is None or trajectory.shape[1] < 2 or not trajectory.isfinite().all():
            return
        if not 0 < trajectory.shape[2] <= MAX_REFERENCES:
            return
        before = trajectory[:, :-1].flatten(0, 1).double()
        changes = trajectory.double().diff(dim=1).flatten(0, 1)
        fitted = torch.linalg.lstsq(before, changes, driver="gelsd").solution
        change_sizes = changes.square().mean(0).sqrt()
        effects = fitted.abs() * before.square().mean(0).sqrt()[:, None]
        fitted = fitted.where(effects > NEGLIGIBLE_EFFECT * change_sizes, 0.0)
        residuals = (before @ fitted - changes).square().mean(0).sqrt()
        if fitted.any() and (residuals <= MAX_RESIDUAL * change_sizes).all():
            self._change = fitted.float()

    def __call__(self, reference: Tensor) -> Tensor:
        """Return the (batch, references) reference one step later."""
        return reference if self._change is None else reference + reference @ self._change
