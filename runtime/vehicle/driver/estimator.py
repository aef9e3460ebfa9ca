"""The driver's first job: decide which measurements to believe, and keep the estimate."""

import math
import operator

from ...model import Model
from ..car import Car
from .clock import MAX_GAP, Clock
from .in_flight import InFlight
from .observer import Observer
from .records import Measured, State

PATIENCE = 0.25  # s without a good pose before the car stops
RELOCALISE = 3  # jumped poses in a row before they are believed
MOVING = 0.4  # m/s: above this, a pose that repeats exactly is stale
# Beyond these, a value is as bad as NaN.
_LIMITS = Measured(1e8, 1e8, 1e9, speed=200, steering=1.6, yaw_rate=100, slip=3.2, time=math.inf)


def plausible(given: Measured) -> Measured:
    pairs = zip(given, _LIMITS, strict=True)
    return Measured._make([value if abs(value) < most else math.nan for value, most in pairs])


class Estimator:
    def __init__(self, model: Model, car: Car, clock: Clock, in_flight: InFlight) -> None:
        self._clock, self._observer = clock, Observer(model, car, in_flight)
        self._observer.ahead(0.0, 0.01)  # a backend that cannot predict must say so now
        self.started = False  # whether there is an estimate
        self.finite = False  # whether the last pose and speed were numbers
        self.restarted = False  # whether the last update took its pose as it was
        self._jumps, self._good_at = 0, 0.0
        self._pose: tuple[float, ...] = ()

    @property
    def state(self) -> State:
        return self._observer.state

    @property
    def blind(self) -> bool:
        """There has been no good pose for too long."""
        return not (self.started and self._clock.now - self._good_at < PATIENCE - 1e-9)

    def ahead(self, seconds: float) -> State:
        return self._observer.ahead(self._clock.now, self._clock.now + seconds)

    def forget(self) -> None:
        self.started = False

    def update(self, measured: Measured, steering: float) -> None:
        """Move the clock and the estimate on. `steering` is the last commanded angle."""
        clock, before, pose = self._clock, self._clock.now, measured.pose
        fresh = clock.tick(measured.time)
        fresh = fresh and not (pose == self._pose and abs(measured.speed) > MOVING)
        self.finite, self.restarted = not math.isnan(sum(pose) + measured.speed), False
        self._pose = pose if self.finite else self._pose

        self.started = self.started and clock.now - before <= MAX_GAP
        if self.started:
            self._observer.advance(before, clock.now)
            self.started = all(map(operator.lt, map(abs, self.state), _LIMITS))
        if self.finite and fresh:
            lost = not self.started or before - self._good_at >= PATIENCE
            yaw = math.remainder(measured.yaw, math.tau)
            self._take(
                measured if yaw == measured.yaw else measured._replace(yaw=yaw), steering, lost
            )

    def _take(self, measured: Measured, steering: float, lost: bool) -> None:
        if lost:
            self._observer.forget_motion()
        if lost or not self._observer.correct(measured):
            self._jumps += 1
            if not lost and self._jumps < RELOCALISE:
                return
            self._observer.restart(measured, steering)
            self.started = self.restarted = True
        self._jumps, self._good_at = 0, self._clock.now
