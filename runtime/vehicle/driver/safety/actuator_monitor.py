"""Notice from the measurements whether the car does as it is told."""

import math
from dataclasses import dataclass

from ...car import Car
from ..records import Command, clip


@dataclass(frozen=True)
class MotorLimits:
    """The motor obeys while the speed is near what its commands should have given."""

    speed_gap: float = 0.15  # m/s
    speed_share: float = 0.2  # of the speed, added to that gap
    # A motor that runs faster than it is told is commanded less. One that runs slower is never
    # commanded more: it looks too much like a car in a person's hands.
    excess_from: float = 1.0  # m/s above which the excess is learnt
    excess_time: float = 0.4  # s: the time constant of learning it
    max_excess: float = 2.0  # times the command
    ignored_excess: float = 0.06  # a share that may be only noise


@dataclass(frozen=True)
class SteeringLimits:
    """The steering obeys while the measured turn is near the predicted one."""

    window: float = 0.1  # s over which the two are summed
    deviations: float = 6.0  # of the yaw, by which they may differ
    share: float = 0.7  # of the predicted turn, added for a servo that has not been learnt yet
    doubt_time: float = 0.6  # s for which one disagreement counts
    min_yaw_noise: float = 0.017  # rad: a better sensor does not make the model any better
    # The evidence for reversed steering is minus the product of the two turns, in deviations
    # squared, summed over time. Turning the right way earns a credit, so a slide is forgiven.
    reversed_evidence: float = 1.2  # s
    max_credit: float = 3.0  # s
    noise_floor: float = 1.0  # deviations squared, which is taken off any evidence


MOTOR = MotorLimits()
STEERING = SteeringLimits()


class Motor:
    """Simulates the car's speed loop on the commands, and compares the real speed with that.

    Attributes:
        expected: The speed that the commands should have given a motor with no excess, in m/s.
        obeys: Whether the two agree.
        excess: How many times faster than its command the car goes. It is at least 1.
    """

    def __init__(self, car: Car) -> None:
        self.expected = 0.0
        self.obeys = True
        self.excess = 1.0
        self._car = car
        self._ratio = 1.0  # of the real speed to that

    def restart(self, speed: float) -> None:
        """Go on from the speed of an estimate that has started again."""
        if self.obeys:
            self.expected = speed / self.excess

    def advance(self, spans: list[tuple[float, Command]]) -> None:
        """Move the expected speed on through the commands, each with its seconds."""
        car = self._car
        for seconds, command in spans:
            gap = command.speed - self.expected
            gain = car.speed_gain_up if gap > 0 else car.speed_gain_down
            largest = car.max_acceleration * seconds
            self.expected += clip(gap * (1 - math.exp(-gain * seconds)), -largest, largest)

    def update(self, speed: float, dt: float, is_steered: bool) -> None:
        """Compare the estimated speed. `is_steered` says that the steering is ours."""
        expected = self.expected * self.excess
        allowed = MOTOR.speed_gap + MOTOR.speed_share * max(expected, abs(speed))
        # It takes a closer match to be trusted again, so that the answer does not flicker.
        self.obeys = abs(speed - expected) < (allowed if self.obeys else allowed / 2)
        if is_steered and self.expected > MOTOR.excess_from:
            ratio = clip(speed / self.expected, 1.0, MOTOR.max_excess)
            self._ratio += (ratio - self._ratio) * (1 - math.exp(-dt / MOTOR.excess_time))
            self.excess = max(1.0, self._ratio - MOTOR.ignored_excess)


class Steering:
    """Compares the turn that the filter predicted with the one that was measured.

    Attributes:
        obeys: Whether they have agreed lately.
        reversed: Whether the car has kept turning against its commands.
    """

    def __init__(self, car: Car) -> None:
        self.obeys = True
        self.reversed = False
        self._noise = max(car.yaw_noise, STEERING.min_yaw_noise)
        # Fading sums of the two turns, in deviations of the yaw.
        self._predicted = 0.0
        self._measured = 0.0
        self._evidence = 0.0  # for reversed steering
        self._doubted_for = 0.0  # s from now

    def doubt(self) -> None:
        """Take the steering not to obey, for a while."""
        self._doubted_for = STEERING.doubt_time
        self.obeys = False

    def acquit(self) -> None:
        """Drop the evidence for reversed steering, since somebody else may have been steering."""
        self._evidence = min(self._evidence, 0.0)
        self.reversed = False

    def update(self, predicted: float, measured: float, dt: float) -> None:
        """Take the two changes of the yaw over the last `dt`."""
        fade = math.exp(-dt / STEERING.window)
        predicted = fade * self._predicted + predicted / self._noise
        measured = fade * self._measured + measured / self._noise
        self._predicted = predicted
        self._measured = measured
        self._doubted_for -= dt
        self.obeys = self._doubted_for <= 0
        if abs(measured - predicted) > STEERING.deviations + STEERING.share * abs(predicted):
            self.doubt()

        floor = STEERING.noise_floor if self._evidence > 0 else 0.0
        evidence = self._evidence - (predicted * measured + floor) * dt
        self._evidence = max(evidence, -STEERING.max_credit)
        self.reversed = self._evidence > STEERING.reversed_evidence
