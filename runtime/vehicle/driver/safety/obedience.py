"""Keep track of how long the car has followed its commands, and warn when it does not."""

import math

from ....warn_once import WarnOnce
from ..estimation.estimator import MOVING

NOT_OBEYED_AFTER = 1.5  # s before the user is told: longer than a start or a handover takes
NOTABLE_EXCESS = 1.1  # times the commanded speed: more than a speed loop overshoots
TOO_FAST_AFTER = 3.0  # s before the user is told, so that the factor has settled


class Obedience:
    """The times since the motor last followed the commands, and since it last did not."""

    def __init__(self, once: WarnOnce) -> None:
        self._once = once
        self._driven_at = 0.0
        self._undriven_at = -math.inf
        self._too_fast_for = 0.0  # s
        self.driven_for = math.inf  # s for which the motor has followed the commands
        self.undriven_for = 0.0  # s for which it has not
        self.by_hand_at = -math.inf  # s: when the car last moved without following them

    def update(self, now: float, driven: bool, speed: float) -> None:
        """Take this tick's finding on whether the motor follows the commands."""
        if driven:
            self._driven_at = now
        else:
            self._undriven_at = now
            if abs(speed) > MOVING:
                self.by_hand_at = now
        self.driven_for = now - self._undriven_at
        self.undriven_for = now - self._driven_at

    def warn(self, excess: float, period: float) -> None:
        """Warn of a motor that keeps ignoring its commands, or running `excess` times too fast."""
        if self.undriven_for > NOT_OBEYED_AFTER:
            self._once.warn(
                "obedience",
                "The car is not following its commands: is it held by the mux, driven by hand or "
                "blocked, or its motor slower than the car file says? It drives off when it can.",
            )
        self._too_fast_for = self._too_fast_for + period if excess > NOTABLE_EXCESS else 0.0
        if self._too_fast_for > TOO_FAST_AFTER:
            self._once.warn(
                "motor",
                "The car goes faster than it is told, so it is told %.2f times less.",
                excess,
            )
