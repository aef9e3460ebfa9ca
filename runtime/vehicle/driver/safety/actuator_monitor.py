"""Notice from the measurements whether the car does as it is told."""

import math

from ...car import Car
from ..records import Command, clip

# The motor obeys while the speed is this near to what its commands should have given.
SPEED_GAP = 0.15  # m/s
SPEED_SHARE = 0.2  # of the speed, added to that
# A motor that runs faster than it is told is commanded less. One that runs slower is never
# commanded more: it looks too much like a car in a person's hands.
EXCESS_FROM = 1.0  # m/s above which the excess is learnt
EXCESS_TIME = 0.4  # s: the time constant of learning it
MOST_EXCESS = 2.0  # times the command
EXCESS_NOISE = 0.06  # a share that is left alone
TURN_WINDOW = 0.1  # s over which the predicted and the measured turn are compared
# The steering obeys while the two differ by less than this many deviations of the yaw, plus a
# share for a servo that has not been learnt yet.
TURN_DEVIATIONS = 6
TURN_SHARE = 0.7
STEERING_DOUBT = 0.6  # s for which one disagreement counts
# The steering is reversed when the product of the two turns, in deviations squared, has summed to
# this much below zero. Turning the right way earns a credit, so that a slide is forgiven.
REVERSED = 1.2  # s
CREDIT = 3.0  # s: the most credit that can be earned
DRIFT = 1.0  # deviations squared: a floor that noise does not pass
MIN_YAW_NOISE = 0.017  # rad: a better sensor does not make the model any better


class Motor:
    def __init__(self, car: Car) -> None:
        self._car = car
        self._expected = 0.0
        self.obeys = True
        self._ratio = 1.0  # of the speed to what the commands should have given

    @property
    def excess(self) -> float:
        """How many times faster than its command the car goes. At least 1."""
        return max(1.0, self._ratio - EXCESS_NOISE)

    def restart(self, speed: float) -> None:
        if self.obeys:
            self._expected = speed / self.excess

    def advance(self, spans: list[tuple[float, Command]]) -> None:
        car = self._car
        for seconds, command in spans:
            gap = command.speed - self._expected
            most = car.max_acceleration * seconds
            gain = car.speed_gain_up if gap > 0 else car.speed_gain_down
            self._expected += clip(gap * (1 - math.exp(-gain * seconds)), -most, most)

    def update(self, speed: float, dt: float, steers: bool) -> None:
        expected = self._expected * self.excess
        allowed = SPEED_GAP + SPEED_SHARE * max(expected, abs(speed))
        self.obeys = abs(speed - expected) < (allowed if self.obeys else allowed / 2)
        if steers and self._expected > EXCESS_FROM:
            ratio = clip(speed / self._expected, 1.0, MOST_EXCESS)
            self._ratio += (ratio - self._ratio) * (1 - math.exp(-dt / EXCESS_TIME))


class Steering:
    def __init__(self, car: Car) -> None:
        self._noise = max(car.yaw_noise, MIN_YAW_NOISE)
        self._predicted = self._measured = 0.0  # fading sums, in deviations of the yaw
        self._against = self._doubt = 0.0

    @property
    def obeys(self) -> bool:
        return self._doubt <= 0

    @property
    def reversed(self) -> bool:
        return self._against > REVERSED

    def doubt(self) -> None:
        self._doubt = STEERING_DOUBT

    def acquit(self) -> None:
        """Somebody else may have been steering."""
        self._against = min(self._against, 0.0)

    def update(self, predicted: float, measured: float, dt: float) -> None:
        """With the changes of yaw over the last `dt`."""
        fade = math.exp(-dt / TURN_WINDOW)
        self._doubt = self._doubt - dt
        self._predicted = predicted = self._predicted * fade + predicted / self._noise
        self._measured = measured = self._measured * fade + measured / self._noise
        if abs(measured - predicted) > TURN_DEVIATIONS + TURN_SHARE * abs(predicted):
            self.doubt()
        change = -predicted * measured * dt - DRIFT * dt * (self._against > 0)
        self._against = max(self._against + change, -CREDIT)
