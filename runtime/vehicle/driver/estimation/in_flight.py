"""The commands that have been sent, and what the motor and the servo make of them."""

import math
from collections import deque
from typing import NamedTuple

from ..records import Command, State

MIN_LAG = 0.008  # s: no servo is instant
KEPT = 1024  # commands: the longest delay at the shortest period, twice over
ECHO_TIME = 0.3  # s within which a mux passes a command on
ECHO_SPEED = 0.05  # m/s by which a mux may round a command's speed
ECHO_STEERING = 0.02  # rad by which it may round the steering angle


class Effect(NamedTuple):
    """Of the commands over one span of time."""

    acceleration: float  # the mean
    steering: float  # of the wheels, at the end
    mean_steering: float
    # The slopes of those two by the wheels' first angle and the servo's gain, trim and lag.
    end_slopes: tuple[float, float, float, float]
    mean_slopes: tuple[float, float, float, float]


class InFlight:
    def __init__(self, idle: Command) -> None:
        self._sent = deque([(-math.inf, idle)], maxlen=KEPT)  # with the time that each acts from

    def add(self, start: float, command: Command) -> None:
        self._sent.append((start, command))

    def spans(self, start: float, end: float) -> list[tuple[float, Command]]:
        """Each command that acts between two times, with for how long, oldest first."""
        found = []
        for acts, command in reversed(self._sent):
            if acts <= start:
                break
            if acts < end:
                found.append((end - acts, command))
                end = acts
        found.append((end - start, command))
        return found[::-1]

    def effect(self, start: float, end: float, state: State) -> Effect:
        """The servo's response is exact, since the command is constant over each span."""
        wheel = state.steering
        gain = state.gain
        trim = state.trim
        lag = state.lag
        gained = commanded = by_gain = by_lag = 0.0
        kept = 1.0
        for seconds, command in self.spans(start, end):
            angle = command.steering_angle
            left = math.exp(-seconds / lag)
            target = gain * angle + trim
            gap = (wheel - target) * left
            wheel = target + gap
            kept = kept * left
            by_gain = angle + (by_gain - angle) * left
            by_lag = by_lag * left + gap * seconds / lag**2
            gained += command.acceleration * seconds
            commanded += angle * seconds
        # The wheels' mean is their target's, less the lag times their mean rate.
        dt = end - start
        share = lag / dt
        rate = (wheel - state.steering) / dt
        commanded = commanded / dt
        lost = share * (1 - kept)
        return Effect(
            gained / dt,
            wheel,
            gain * commanded + trim - lag * rate,
            (kept, by_gain, 1 - kept, by_lag),
            (lost, commanded - share * by_gain, 1 - lost, -rate - share * by_lag),
        )

    def intended(self, start: float, end: float, state: State) -> Effect:
        """As `effect`, if the wheels turn at the commanded rates from wherever they are."""
        gained = turned = 0.0
        for seconds, command in self.spans(start, end):
            gained += command.acceleration * seconds
            turned += command.steering_rate * seconds
        wheel = state.steering
        same = (1.0, 0.0, 0.0, 0.0)
        return Effect(gained / (end - start), wheel + turned, wheel + turned / 2, same, same)

    def echoes(self, speed: float, steering: float, newest: float) -> bool:
        """Whether these are a recent command of ours. `newest` is when the next one will act."""
        return any(
            abs(command.speed - speed) < ECHO_SPEED
            and abs(command.steering_angle - steering) < ECHO_STEERING
            for _, command in self.spans(newest - ECHO_TIME, newest)
        )
