"""The commands that have been sent, each with the time from which it acts on the car."""

import math
from collections import deque

from ..records import Command

MIN_LAG = 0.008  # s: no servo is instant
KEPT = 1024  # commands: the longest delay at the shortest period, twice over
ECHO_TIME = 0.3  # s within which a mux passes a command on
ECHO_SPEED = 0.05  # m/s by which a mux may round a command's speed
ECHO_STEERING = 0.02  # rad by which it may round the steering angle

Span = tuple[float, Command]  # for how many seconds a command acts. A named record would be slow


class InFlight:
    def __init__(self, idle: Command) -> None:
        self._sent = deque([(-math.inf, idle)], maxlen=KEPT)

    def add(self, start: float, command: Command) -> None:
        """Note a command that acts from the time `start`."""
        self._sent.append((start, command))

    def spans(self, start: float, end: float) -> list[Span]:
        """Return each command that acts between two times, with for how long, the oldest first."""
        found = []
        for acts_from, command in reversed(self._sent):
            if acts_from <= start:
                break
            if acts_from < end:
                found.append((end - acts_from, command))
                end = acts_from
        found.append((end - start, command))
        found.reverse()
        return found

    def echoes(self, speed: float, steering: float, newest: float) -> bool:
        """Whether these are a recent command of ours. `newest` is when the next one will act."""
        return any(
            abs(command.speed - speed) < ECHO_SPEED
            and abs(command.steering_angle - steering) < ECHO_STEERING
            for _, command in self.spans(newest - ECHO_TIME, newest)
        )
