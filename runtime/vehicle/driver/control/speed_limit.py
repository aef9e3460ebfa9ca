"""Turn the user's speed limit into a ceiling that the car can follow by smooth braking."""

import math

import numpy as np

from ....controller import Controller
from ...car import Car

BRAKING_SHARE = 0.7  # of the car's planned braking, since a limit is no emergency


class SpeedLimit:
    """The lower of `Driver.speed_limit` and a `max_speed` that was tuned below the car's own.

    Attributes:
        requested: The value of `Driver.speed_limit` in m/s, or infinity if there is none.
    """

    def __init__(self, controller: Controller, car: Car, period: float) -> None:
        self.requested = math.inf
        self._model = controller.model
        self._max_speed_index = controller.model.parameter_index("max_speed")
        self._planned_max_speed = float(np.float32(car.max_speed))  # as the model holds it
        self._period = period
        self._ceiling = math.inf
        controller.tuner.enforced_parameters.add("max_speed")

    def current(self) -> float:
        """Return the limit for this step in m/s, which is infinite if there is none."""
        limit = self.requested
        max_speed = self._model.inputs.parameters.item(self._max_speed_index)
        if max_speed < self._planned_max_speed and max_speed < limit:
            limit = max_speed
        if limit > self._ceiling:
            self._ceiling = limit
        return limit

    def advance(self, limit: float, speed: float, braking: float) -> float:
        """Return the highest speed to command in this step, given the `current` limit.

        Above the limit, that falls from the car's `speed` at a share of `braking`, in m/s^2.
        """
        if self._ceiling > limit:
            slower = min(self._ceiling, speed) - BRAKING_SHARE * braking * self._period
            self._ceiling = max(slower, limit)
        return self._ceiling
