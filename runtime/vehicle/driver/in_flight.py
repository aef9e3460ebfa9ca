"""The commands that have been sent, and what they do to the car over time."""

from collections import deque
from typing import NamedTuple

MOTOR_RUN_ON = 0.1  # s for which the motor goes on towards its speed; the servo stops at its angle
KEPT = 1024  # commands: the longest delay at the shortest period, twice over


class Change(NamedTuple):
    speed: float
    steering: float


class _Sent(NamedTuple):
    start: float  # when it takes effect
    period: float
    before: Change  # by all earlier commands
    acceleration: float
    steering_rate: float


class InFlight:
    def __init__(self) -> None:
        self._sent = deque([_Sent(-1e9, 0, Change(0, 0), 0, 0)], maxlen=KEPT)

    def add(self, start: float, period: float, acceleration: float, steering_rate: float) -> None:
        last = self._sent[-1]
        steering = last.before.steering + last.steering_rate * last.period
        before = Change(self._totals(start)[0], steering)
        self._sent.append(_Sent(start, period, before, acceleration, steering_rate))

    def _totals(self, time: float) -> tuple[float, float]:
        for start, period, (speed, steering), acceleration, rate in reversed(self._sent):
            if start <= time:
                age = time - start
                speed += acceleration * min(age, period + MOTOR_RUN_ON)
                return speed, steering + rate * min(age, period)
        return self._sent[0].before

    def control(self, start: float, end: float) -> tuple[float, float]:
        """The mean acceleration and steering rate between two times."""
        (speed, steering), (new_speed, new_steering) = self._totals(start), self._totals(end)
        return (new_speed - speed) / (end - start), (new_steering - steering) / (end - start)
