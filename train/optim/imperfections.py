"""The ways in which a training episode's plant differs from the model, if `feedback` is declared.

A policy that is trained on the true state and an instant actuator is as sharp as the cost allows.
Behind an estimator it then chatters, or goes unstable. So each episode gets, unknown to the policy:

- a delay, which stands for the error in the declared one, for the estimator's lag, and for the
  difference between one model step and a continuous plant;
- an error in each control's gain, and in the parameters that are estimated;
- noise on the state that the policy sees.

A small cost on the control's change keeps that noise out of the actuators. The setting `robustness`
multiplies all of these. The delay and the errors grow from nothing early in the warm-up, so that
the policy first finds out how to do the task at all.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ..feedback_core.declaration import Declaration
from ..problem import defaults
from ..step import SETUP_EXAMPLES, Step

MAX_HIDDEN_DELAY = 2.0  # steps. An episode's is uniform from 0 to this
PENDING_CONTROLS = 2  # that are carried from step to step: enough for a delay of two steps
GAIN_ERROR = 0.1  # the standard deviation of a control's gain, about the safe control
ESTIMATE_ERROR = 0.03  # that of an estimated parameter, as a share of its range
UNMEASURED_NOISE = 0.05  # that of a state with no sensor, as a share of its spread at the start
# The cost of changing every control by half its range in one step, in units of the cost scale.
CHANGE_WEIGHT = 1.0


class EpisodeErrors(NamedTuple):
    """What is drawn once for an episode. Each is (batch, entries)."""

    delay: Tensor  # steps
    gains: Tensor  # factors on the controls
    parameters: Tensor  # added to the parameters that the policy is told


class Imperfections:
    """Draws the errors, and applies them to one step.

    The controls that are on their way to the plant are part of the carried state. Each is stored as
    its distance from the safe control in half ranges, so zeros are a plant that has been idle.

    Attributes:
        pending_size: The entries that those controls add to the carried state.
        episode_sizes: The widths of the fields of `EpisodeErrors`.
    """

    def __init__(self, step: Step, declaration: Declaration) -> None:
        problem = step.problem
        controls = len(problem.controls)
        self.pending_size = PENDING_CONTROLS * controls
        self.episode_sizes = [1, controls, len(problem.parameters)]
        self._policy = step.policy
        self._authority = step.authority
        self._strength = step.settings.robustness
        self._safe_control = defaults(problem.controls)

        starts = step.unpack(step.examples(SETUP_EXAMPLES)).state
        self._state_noise = UNMEASURED_NOISE * starts.std(0)
        for sensor in declaration.sensors:
            if sensor.output < step.rates.own_states:
                self._state_noise[sensor.output] = sensor.noise
        self._parameter_noise = torch.zeros(len(problem.parameters))
        for estimate in declaration.estimates:
            width = estimate.high - estimate.low
            self._parameter_noise[estimate.parameter] = ESTIMATE_ERROR * width

    def draw_episodes(self, count: int, growth: float, generator: torch.Generator) -> EpisodeErrors:
        """Draw errors of the share `growth` of their full size."""
        strength = growth * self._strength
        longest_delay = min(strength * MAX_HIDDEN_DELAY, PENDING_CONTROLS)
        delay = longest_delay * torch.rand(count, 1, generator=generator)
        gains = torch.randn(count, self._policy.controls, generator=generator)
        parameters = torch.randn(count, len(self._parameter_noise), generator=generator)
        return EpisodeErrors(
            delay=delay,
            gains=(strength * GAIN_ERROR * gains).exp(),
            parameters=strength * self._parameter_noise * parameters,
        )

    def draw_noise(self, count: int, steps: int, generator: torch.Generator) -> Tensor:
        """Return the (count, steps, states) errors of the state that the policy sees."""
        noise = torch.randn(count, steps, len(self._state_noise), generator=generator)
        return self._strength * self._state_noise * noise

    def actuate(
        self, control: Tensor, pending: Tensor, errors: EpisodeErrors
    ) -> tuple[Tensor, Tensor, Tensor]:
        """Return the control that acts, the next pending controls, and the (batch, 1) change cost.

        A delay of a part of a step is a blend of the two controls that act during that step.
        """
        safe_control = self._safe_control.to(control)
        half_range = self._policy.half_range
        newest = (control - safe_control) / half_range
        previous, oldest = pending.chunk(PENDING_CONTROLS, dim=-1)
        delayed = (
            newest
            + errors.delay.clamp(max=1) * (previous - newest)
            + (errors.delay - 1).clamp(min=0) * (oldest - previous)
        )
        acting = safe_control + half_range * errors.gains * delayed
        change = ((newest - previous) / self._authority.to(control)).square().mean(-1, keepdim=True)
        next_pending = torch.cat([newest, previous], dim=-1)
        return acting, next_pending, self._strength * CHANGE_WEIGHT * change
