"""The driver's first job: decide which measurements to believe, and keep the estimate."""

import math
import operator
from collections import deque
from typing import NamedTuple

from ....model import Model
from ....warn_once import WarnOnce
from ...car import Car
from ..records import Measured, State, clip
from ..safety.actuator_monitor import Motor, Steering
from ..safety.speed_check import SpeedCheck
from .clock import MAX_GAP, Clock
from .in_flight import InFlight
from .learning import Learning
from .observer import Observer

# The car stops after this long without a good pose: the least, the most, and in usual intervals.
PATIENCE = 0.25
MAX_PATIENCE = 0.6
MISSED_POSES = 2.5
RELOCALISE = 3  # jumped poses in a row before they are believed
RESTARTS = 3  # of the filter within RESTART_WINDOW, and the poses are no good
RESTART_WINDOW = 2.0  # s
MOVING = 0.4  # m/s: above this, a pose that repeats exactly is stale
MOVED = 0.15  # m: a restart further than this from the estimate has put the car somewhere else
# Beyond these, a value is as bad as NaN.
_LIMITS = Measured(
    1e8, 1e8, 1e9, 200, 1.6, 100, 3.2, math.inf, applied_speed=200, applied_steering=9
)
_STATE_LIMITS = _LIMITS[: Measured._fields.index("time")]


def plausible(given: Measured) -> Measured:
    pairs = zip(given, _LIMITS, strict=True)
    return Measured._make([value if abs(value) < most else math.nan for value, most in pairs])


class _Fix(NamedTuple):
    """The last pose that was believed."""

    time: float
    measured: Measured
    yaw: float  # as estimated then


class Estimator:
    def __init__(
        self,
        model: Model,
        car: Car,
        clock: Clock,
        in_flight: InFlight,
        once: WarnOnce,
        has_speed: bool,
    ) -> None:
        self._car = car
        self._clock = clock
        self._in_flight = in_flight
        self._has_speed = has_speed
        self._observer = Observer(model, car, in_flight)
        self._observer.ahead(0.0, 0.01)  # a backend that cannot predict must say so now
        self.motor = Motor(car)
        self.steering = Steering(car)
        self.speed = SpeedCheck(car, once)
        self._learning = Learning(self._observer, car, once)
        self.started = False  # whether there is an estimate
        self.finite = False  # whether the last pose and speed were numbers
        self.restarted = False  # whether the last update took its pose as it was
        self.relocated = False  # and that was somewhere else
        self.overridden = False  # the caller says that the car got other commands
        self._jumps = 0
        self._fix = _Fix(0.0, Measured(0, 0, 0, 0), 0.0)
        self._pose: tuple[float, ...] = ()
        self._pose_at = -math.inf
        self._patience = PATIENCE
        self._interval = 0.0
        self._restarts = deque([-math.inf] * RESTARTS, maxlen=RESTARTS)

    @property
    def state(self) -> State:
        return self._observer.state

    @property
    def blind(self) -> bool:
        """There has been no good pose for too long."""
        return not (self.started and self._clock.now - self._fix.time < self._patience - 1e-9)

    @property
    def erratic(self) -> bool:
        """The filter has had to start again and again."""
        first = self._restarts[0]
        last = self._restarts[-1]
        return last - first < RESTART_WINDOW and self._clock.now - last < RESTART_WINDOW / 2

    @property
    def driven(self) -> bool:
        """The motor is following our commands."""
        return self.motor.obeys and not self.overridden

    def ahead(self, seconds: float) -> State:
        return self._observer.ahead(self._clock.now, self._clock.now + seconds)

    def forget(self) -> None:
        self.started = False

    def update(self, measured: Measured, delay: float, mirrored: bool) -> None:
        """Move the clock and the estimate on. With `mirrored`, the steering acts the wrong way."""
        clock = self._clock
        observer = self._observer
        before = self._clock.now
        fresh = clock.tick(measured.time)
        now = clock.now
        speed = measured.speed if self._has_speed else 0.0
        self.finite = not math.isnan(sum(measured.pose) + speed)
        self.restarted = self.relocated = False
        applied = measured.applied_speed, measured.applied_steering
        self.overridden = not (
            math.isnan(sum(applied)) or self._in_flight.echoes(*applied, now + delay)
        )

        self.started = self.started and now - before <= MAX_GAP
        if self.started:
            observer.advance(before, now)
            self.motor.advance(self._in_flight.spans(before, now))
            self.started = all(map(operator.lt, map(abs, self.state), _STATE_LIMITS))
        if self.finite and fresh and self._is_news(measured, speed):
            lost = not self.started or before - self._fix.time >= self._patience
            self._take(measured, lost)
        if not self.driven or mirrored:
            self.steering.acquit()
        observer.coasting = not self.driven
        self._learning.update(now, self.driven and self.steering.obeys, mirrored)

    def _is_news(self, measured: Measured, speed: float) -> bool:
        """A localiser may send its last pose again, and only a car that stands gives the same."""
        now = self._clock.now
        if measured.pose == self._pose:
            if self._has_speed and self.speed.trusted:
                return abs(speed) <= MOVING
            stopped = abs(self.state.speed) <= MOVING or self.blind
            return abs(speed) <= MOVING and stopped and now - self._pose_at > PATIENCE / 2
        # The shorter of two intervals, so that one outage does not make the driver patient.
        interval = self._interval
        self._interval = now - self._pose_at
        usual = min(interval, self._interval)
        self._patience = clip(MISSED_POSES * usual, PATIENCE, MAX_PATIENCE)
        self._pose = measured.pose
        self._pose_at = now
        return True

    def _usable(self, measured: Measured) -> Measured:
        x, y, yaw, speed, *rest = measured
        speed = self.speed.speed(speed) if self._has_speed else math.nan
        return Measured._make([x, y, math.remainder(yaw, math.tau), speed, *rest])

    def _take(self, measured: Measured, lost: bool) -> None:
        observer = self._observer
        predicted = self.state
        if lost or not observer.correct(self._usable(measured)):
            self._jumps += 1
            if not lost and self._jumps < RELOCALISE:
                return
            self._restart(measured, lost)
        else:
            self._compare(measured, predicted)
        self._jumps = 0
        self._fix = _Fix(self._clock.now, measured, self.state.yaw)

    def _restart(self, measured: Measured, lost: bool) -> None:
        observer = self._observer
        car = self._car
        old = self.state
        now = self._clock.now
        if lost:
            ((_, acting),) = self._in_flight.spans(now, now)
            wheel = old.gain * acting.steering_angle + old.trim
            observer.forget_motion(clip(wheel, car.min_steering, car.max_steering))
        elif now - self._restarts[-1] < PATIENCE:  # perhaps the last restart took a wrong speed
            self.speed.distrust()
        observer.restart(self._usable(measured))
        self.motor.restart(self.state.speed)
        self._restarts.append(now)
        self.started = self.restarted = True
        self.relocated = lost or math.hypot(self.state.x - old.x, self.state.y - old.y) > MOVED

    def _compare(self, measured: Measured, predicted: State) -> None:
        """Hold the motion since the last pose against the speed and the commands."""
        last = self._fix.measured
        dt = self._clock.now - self._fix.time
        turn = math.remainder(measured.yaw - last.yaw, math.tau)
        if self._has_speed:
            course = last.yaw + turn / 2 + predicted.slip
            dx = measured.x - last.x
            dy = measured.y - last.y
            posed = dx * math.cos(course) + dy * math.sin(course)
            trusted = self.speed.trusted
            self.speed.update(posed, (last.speed + measured.speed) / 2 * dt, dt, self.driven)
            if trusted and not self.speed.trusted:
                self._observer.doubt_speed()
        self.motor.update(self.state.speed, dt, self.steering.obeys and not self.overridden)
        self.steering.update(predicted.yaw - self._fix.yaw, turn, dt)
        if self._observer.strained:
            self.steering.doubt()
            self._observer.strained = False
