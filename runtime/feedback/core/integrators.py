"""Remove the steady offset from each set-point, by shifting the reference that the policy is shown.

A policy cannot be told of a disturbance, and has a small offset of its own. So an integrator moves
its reference until the true error is gone:

    shift += gain * (error - the part of it that is expected)

After a change of the set-point there is an error that the policy removes by itself. Integrating
that would overshoot, so it is expected, and fades as a transient does. The whole error is expected
while the output is still quickly on its way, and while the controls cannot do more. The second of
those is the anti-windup.
"""

import numpy as np

from .design import Design
from .system import common_part, wrap

BOUND_MARGIN = 0.02  # a control within this share of its range from a bound is at that bound
OVERRIDE_SHARE = 0.1  # of its range: a control that was changed by more was not ours at all
BLOCKED_SHARE = 0.7  # of the effort that a set-point needs: with so much at a bound, it waits
SPEED_SMOOTHING = 0.2  # the share of the error's average speed that each step replaces


class Integrators:
    """The set-point integrators of a batch of plants.

    Attributes:
        shift: (batch, setpoints), to be added to the references.
    """

    def __init__(self, design: Design, batch: int) -> None:
        self._design = design.setpoints
        self._effort = design.effort
        shape = (batch, len(design.effort))
        self.shift = np.zeros(shape)
        self._expected = np.zeros(shape)
        self._target = np.full(shape, np.nan)  # NaN until the first step
        self._target_speed = np.zeros(shape)  # in each step
        self._error = np.zeros(shape)
        self._error_speed = np.zeros(shape)

    def blocked(
        self, commanded: np.ndarray, applied: np.ndarray, low: np.ndarray, high: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return whether the controls could not raise each output any more, and could not lower it.

        A control is held back if it is at a bound, or if less of it was applied than was commanded.
        Both are true while a control that matters is overridden.
        """
        margin = BOUND_MARGIN * (high - low)
        is_overridden = np.abs(applied - commanded) > OVERRIDE_SHARE * (high - low)
        cannot_rise = (commanded > high - margin) | (applied < commanded - margin)
        cannot_fall = (commanded < low + margin) | (applied > commanded + margin)
        raising = np.maximum(self._effort, 0).T
        lowering = np.maximum(-self._effort, 0).T
        upwards = cannot_rise @ raising + cannot_fall @ lowering
        downwards = cannot_fall @ raising + cannot_rise @ lowering
        is_not_ours = is_overridden @ (raising + lowering) > 1 - BLOCKED_SHARE
        return (upwards > BLOCKED_SHARE) | is_not_ours, (downwards > BLOCKED_SHARE) | is_not_ours

    def update(
        self,
        target: np.ndarray,
        value: np.ndarray,
        blocked: tuple[np.ndarray, np.ndarray],
        is_trusted: np.ndarray,
    ) -> None:
        """Integrate one step. `target` and `value` are (batch, setpoints).

        The shift of a plant whose estimate `is_trusted` is False stays as it is.
        """
        design = self._design
        is_first = np.isnan(self._target)
        error = wrap(target - value, design.turn)
        # A target that moves steadily causes no transient. Only a sudden change of it does.
        change = np.where(is_first, 0.0, wrap(target - self._target, design.turn))
        sudden = change - common_part(change, self._target_speed)
        error_change = np.where(is_first, 0.0, wrap(error - self._error, design.turn) - sudden)
        self._error_speed += SPEED_SMOOTHING * (error_change - self._error_speed)
        self._target = target
        self._target_speed = change
        self._error = error

        cannot_rise, cannot_fall = blocked
        is_blocked = np.where(error > 0, cannot_rise, cannot_fall)
        is_on_its_way = -np.sign(error) * self._error_speed > design.fast
        waits = is_first | is_blocked | is_on_its_way | ~is_trusted[:, None]
        self._expected = np.where(waits, error, design.decay * self._expected + sudden)
        unexpected = error - common_part(error, self._expected)
        self.shift = (self.shift + design.gain * unexpected).clip(-design.limit, design.limit)
