"""The driver's first job: decide which measurements to believe, and keep the estimate."""

import math
import operator
from collections import deque

from ....model import Model
from ....warn_once import WarnOnce
from ...car import GRAVITY, Car
from ..records import Measured, State
from ..safety.actuator_monitor import Motor, Steering
from ..safety.speed_check import SpeedCheck
from .car_filter import MIN_USABLE_RATIO, CarFilter
from .clock import MAX_GAP, Clock
from .in_flight import InFlight
from .learning import Learning
from .pose_stream import MOVING as MOVING  # the driver's other parts read it from here
from .pose_stream import PATIENCE, PoseStream

# The estimate starts again at a pose that contradicts it, once so many in a row have. Slow poses
# would make that too late, so a second one is enough after so long.
JUMPS_TO_BELIEVE = 3
JUMP_TIME = 0.12  # s
# The poses are erratic if the filter has had to start again so often within so long.
ERRATIC_RESTARTS = 3
ERRATIC_WINDOW = 2.0  # s
RELOCATED = 0.15  # m more than a swerve explains: such a restart has put the car somewhere else
TIME_ROUNDING = 1e-9  # s
# Beyond these sizes, a value is as bad as NaN.
_LIMITS = Measured(
    x=1e8,
    y=1e8,
    yaw=1e9,
    speed=200,
    steering=1.6,
    yaw_rate=100,
    slip=3.2,
    time=math.inf,
    applied_speed=200,
    applied_steering=9,
)
_STATE_LIMITS = _LIMITS[: Measured._fields.index("time")]


def plausible(given: Measured) -> Measured:
    """Return the measurement with NaN in place of each value that is absurdly large."""
    if not any(map(operator.ge, map(abs, given), _LIMITS)):
        return given
    pairs = zip(given, _LIMITS, strict=True)
    return Measured._make([value if abs(value) < most else math.nan for value, most in pairs])


class Estimator:
    """Keeps the estimate of the car, and knows how far it can be trusted.

    Attributes:
        motor: Whether the speed follows the commands.
        steering: Whether the turning does.
        speed: Whether the wheels agree with the poses.
        started: Whether there is an estimate.
        finite: Whether the last pose and speed were numbers.
        restarted: Whether the last update took its pose as it was.
        relocated: Whether that pose was somewhere else than the estimate.
        overridden: Whether the caller says that the car got other commands.
    """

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
        self._once = once
        self._has_speed = has_speed
        self._filter = CarFilter(model, car)
        self._filter.follow_tuning()
        self._filter.predict(in_flight.spans(0.0, 0.01))  # a backend that cannot must say so now
        self._poses = PoseStream(car)
        self._learning = Learning(self._filter, car, once)
        self.motor = Motor(car)
        self.steering = Steering(car)
        self.speed = SpeedCheck(car, once)
        self.started = False
        self.finite = False
        self.restarted = False
        self.relocated = False
        self.overridden = False
        self._has_driven = False  # whether the car has ever moved as it was told to
        self._jumps_in_a_row = 0
        self._restart_times = deque([-math.inf] * ERRATIC_RESTARTS, maxlen=ERRATIC_RESTARTS)
        # The last measurement that was believed, its time, and the yaw as it was estimated then.
        self._believed = Measured(0, 0, 0, 0)
        self._believed_at = 0.0
        self._believed_yaw = 0.0

    @property
    def state(self) -> State:
        """The estimate at the clock's present time."""
        return self._filter.state

    @property
    def grip_deviation(self) -> float:
        """The standard deviation of `state.grip`. It is 0 while nothing is learnt."""
        return self._filter.grip_deviation

    @property
    def blind(self) -> bool:
        """Whether there has been no good pose for too long."""
        age = self._clock.now - self._believed_at
        return not (self.started and age < self._poses.patience - TIME_ROUNDING)

    @property
    def spinning_for(self) -> float:
        """The seconds for which the pose has stood, while the wheels turned or were told to."""
        return max(self.speed.spinning_for, self._poses.stuck_for)

    @property
    def erratic(self) -> bool:
        """Whether the filter has had to start again and again."""
        last = self._restart_times[-1]
        is_recent = self._clock.now - last < ERRATIC_WINDOW / 2
        return is_recent and last - self._restart_times[0] < ERRATIC_WINDOW

    @property
    def driven(self) -> bool:
        """Whether the motor is following our commands."""
        return self.motor.obeys and not self.overridden

    def ahead(self, seconds: float) -> State:
        """Return the state so long from now, under the commands that are in flight."""
        now = self._clock.now
        return self._filter.predict(self._in_flight.spans(now, now + seconds))

    def forget(self) -> None:
        """Drop the estimate, so that the next pose is taken as it is."""
        self.started = False

    def update(self, measured: Measured, delay: float, mirrored: bool) -> None:
        """Move the clock and the estimate on. With `mirrored`, the steering acts the wrong way."""
        car_filter = self._filter
        before = self._clock.now
        has_fresh_stamp = self._clock.tick(measured.time)
        now = self._clock.now
        x, y, yaw, speed, _, _, _, _, applied_speed, applied_steering = measured
        self.finite = not math.isnan(x + y + yaw + (speed if self._has_speed else 0.0))
        self.restarted = False
        self.relocated = False
        self.overridden = not (
            math.isnan(applied_speed + applied_steering)
            or self._in_flight.echoes(applied_speed, applied_steering, now + delay)
        )

        car_filter.follow_tuning()
        self.started = self.started and now - before <= MAX_GAP
        if self.started:
            spans = self._in_flight.spans(before, now)
            car_filter.advance(spans)
            self.motor.advance(spans)
            self.started = all(map(operator.lt, map(abs, car_filter.state), _STATE_LIMITS))
        if self.finite and has_fresh_stamp:
            wheel_speed = speed * self._car.speed_scale if self._has_speed else math.nan
            is_lost = not self.started or before - self._believed_at >= self._poses.patience
            if self._is_news(measured, wheel_speed, is_lost):
                self._take(measured, wheel_speed, is_lost)

        is_driven = self.motor.obeys and not self.overridden
        if mirrored or not is_driven:
            self.steering.acquit()
        # A blind car cannot show that it ignores the brakes, and most likely does not.
        car_filter.is_coasting = not is_driven and not self._poses.is_frozen
        self._learning.update(now, is_driven and self.steering.obeys, mirrored)

    def _is_news(self, measured: Measured, wheel_speed: float, is_lost: bool) -> bool:
        ratio = self._filter.speed_ratio
        # A pose that freezes makes the ratio seem large, so a ratio above 1 is not used here.
        is_usable = abs(ratio) > MIN_USABLE_RATIO
        true_speed = wheel_speed / min(abs(ratio), 1.0) if is_usable else math.nan
        estimated_speed = abs(self._filter.state.speed)
        now = self._clock.now
        is_news = self._poses.is_news(measured, true_speed, estimated_speed, is_lost, now)
        # With no wheels to go by, the commands say how the car should move. But every run starts
        # with the car held, and a caller may tell of a later hold.
        self._has_driven |= self.motor.obeys and estimated_speed > 2 * MOVING
        if math.isnan(true_speed):
            true_speed = self.motor.expected if self._has_driven and not self.overridden else 0.0
        elapsed = min(now - self._believed_at, MAX_GAP)
        self._poses.expect_motion(true_speed if is_news else 0.0, elapsed)
        if is_lost and self._poses.is_frozen:
            self._once.warn(
                "frozen",
                "The pose has stopped changing, although the car was moving. Has the localiser "
                "hung? The car stays stopped until the pose moves again.",
            )
        return is_news

    def _take(self, measured: Measured, wheel_speed: float, is_lost: bool) -> None:
        """Correct the estimate, or start it again, or ignore a pose that has jumped."""
        predicted = self._filter.state
        if self.speed.spinning_for:
            wheel_speed = math.nan
        if is_lost or not self._filter.correct(measured, wheel_speed):
            self._jumps_in_a_row += 1
            is_overdue = self._clock.now - self._believed_at > JUMP_TIME
            if not is_lost and self._jumps_in_a_row < (2 if is_overdue else JUMPS_TO_BELIEVE):
                return
            self._restart(measured, wheel_speed, is_lost)
        else:
            self._compare_with_last_pose(measured, predicted)
        self._jumps_in_a_row = 0
        self._believed = measured
        self._believed_at = self._clock.now
        self._believed_yaw = self._filter.state.yaw

    def _restart(self, measured: Measured, wheel_speed: float, is_lost: bool) -> None:
        old = self.state
        now = self._clock.now
        if is_lost:
            ((_, acting),) = self._in_flight.spans(now, now)
            self._filter.forget_motion(acting.steering_angle)
        elif now - self._restart_times[-1] < PATIENCE.shortest:
            # The last restart may have taken a wrong speed, so the poses must now give it.
            wheel_speed = math.nan
            self._filter.guess_speed_ratio(0.0)
        self._filter.restart(measured, wheel_speed)
        state = self.state
        self.motor.restart(state.speed)
        self._restart_times.append(now)
        self.started = True
        self.restarted = True
        # Turning one way where the model turned the other opens a gap of at most this.
        swerve = self._car.friction * GRAVITY * (now - self._believed_at) ** 2
        gap = math.hypot(state.x - old.x, state.y - old.y)
        self.relocated = is_lost or gap > RELOCATED + swerve

    def _compare_with_last_pose(self, measured: Measured, predicted: State) -> None:
        """Hold the motion since the last pose against the wheels' speed and the commands."""
        last = self._believed
        car_filter = self._filter
        dt = self._clock.now - self._believed_at
        turn = math.remainder(measured.yaw - last.yaw, math.tau)
        if self._has_speed:
            course = last.yaw + turn / 2 + predicted.slip
            by_poses = (measured.x - last.x) * math.cos(course)
            by_poses += (measured.y - last.y) * math.sin(course)
            by_wheels = (last.speed + measured.speed) / 2 * dt * self._car.speed_scale
            ratio = self.speed.update(by_poses, by_wheels, dt, car_filter.speed_ratio, self.driven)
            if ratio is not None:
                car_filter.guess_speed_ratio(ratio)
        self.motor.update(car_filter.state.speed, dt, self.steering.obeys and not self.overridden)
        predicted_turn = math.remainder(predicted.yaw - self._believed_yaw, math.tau)
        self.steering.update(predicted_turn, turn, dt)
        if car_filter.is_servo_at_a_limit:
            self.steering.doubt()
