"""The car's state, servo, grip and speed ratio, from the feedback loop's Kalman filter.

This class gives the filter the commands and the measurements, and holds its position relative to
the last estimate, so that float32 loses nothing on a map far from the origin.
"""

import logging
import math
from typing import Any, NamedTuple

import numpy as np

from ....errors import BackendError
from ....feedback.timed_filter import (
    FILTER_SOURCE,
    NativeTimedFilter,
    NumpyTimedFilter,
    TimedFilter,
)
from ....model import Model
from ...car import Car
from ..records import Measured, State, clip
from .car_model import CONTROLS, CarSystem
from .filter_design import (
    DRIFT,
    MAX_SPEED_RATIO,
    START,
    UNDRIVEN_DRIFT,
    Entries,
    filter_design,
    first_parameters,
)
from .in_flight import Span

# Places in the filter's mean and covariance.
X, Y, YAW, SPEED, STEERING, YAW_RATE, SLIP, GRIP, GAIN, TRIM, LAG, RATIO = range(
    len(Entries._fields)
)
SERVO_AND_GRIP = slice(GRIP, RATIO)

MAX_SPAN = 0.041  # s in one prediction, over which the model is accurate
MIN_SPAN = 1e-5  # s: a shorter one is only the rounding of two times
# A measurement is a jump beyond this many deviations, plus a floor for what the model leaves out.
JUMP_DEVIATIONS = 4
JUMP_DISTANCE = 0.1  # m
JUMP_YAW = 0.15  # rad
JUMP_SPEED = 0.5  # m/s
STAMP_ERROR = 0.015  # s, which at speed is a distance
UNKNOWN_SPEED = 3.0  # m/s: the deviation of a speed that has to be guessed
DOUBTED_SPEED = 1.0  # m/s: that of one which a wrong speed ratio has spoilt
DOUBTED_RATIO = 0.5  # the deviation of a speed ratio that is guessed again
MIN_USABLE_RATIO = 0.3  # below this, the reported speed says too little to start from
RANGE_END = 1e-5  # an estimate this near an end of its range has been clipped to it

log = logging.getLogger(__name__)
_new_tuple = tuple.__new__  # a NamedTuple's own constructor takes three times as long


class Learnt(NamedTuple):
    """What is known of the grip and the servo."""

    values: np.ndarray
    covariance: np.ndarray


def _make_filter(model: Model, car: Car) -> TimedFilter:
    system: Any = CarSystem(model)  # it has no policy, which the filter does not need
    design = filter_design(car, DRIFT)
    parameters = first_parameters(car)
    reason = "this bundle is of an older format. Export it again"
    if FILTER_SOURCE in model.bundle.manifest["files"]:
        try:
            source = model.bundle.read(FILTER_SOURCE)
            return NativeTimedFilter(source, system.description, design, parameters)
        except BackendError as error:
            reason = str(error)
    log.warning("The driver's filter runs in NumPy, which is much slower: %s", reason)
    return NumpyTimedFilter(system, design, parameters)


class CarFilter:
    """The estimate of one car.

    Attributes:
        state: The estimate at the latest time.
        speed_ratio: The reported speed, times the car file's scale, over the true speed.
        is_driven: Whether the car follows the commands. If not, nothing is learnt.
        is_coasting: Whether its motor ignores them, so that its speed is best taken as steady.
        is_exact: Whether the last measurement was the whole state, which is then taken as it is.
        is_servo_at_a_limit: Whether the last one asked for a servo beyond what may be learnt.
    """

    state: State
    speed_ratio: float

    def __init__(self, model: Model, car: Car) -> None:
        self._model = model
        self._car = car
        self._filter = _make_filter(model, car)
        self._designs = {True: filter_design(car, DRIFT), False: filter_design(car, UNDRIVEN_DRIFT)}
        ranges = self._designs[True].estimates
        servo = [GAIN - GRIP, TRIM - GRIP]  # their places among the learnt entries
        self._lowest_gain, self._lowest_trim = (ranges.low[servo] + RANGE_END).tolist()
        self._highest_gain, self._highest_trim = (ranges.high[servo] - RANGE_END).tolist()
        self._mean = self._filter.mean
        self._variances = np.einsum("ii->i", self._filter.covariance)  # a writable view
        self._variances[:] = np.square(START)
        self._origin_x = 0.0
        self._origin_y = 0.0
        self._servo_sign = 1.0  # -1 while the steering is taken to act the wrong way
        self.is_driven = True
        self.is_coasting = False
        self.is_exact = False
        self.is_servo_at_a_limit = False
        self._read_estimate()

    def _read_estimate(self) -> None:
        """Update `state` and `speed_ratio` from the filter's mean."""
        values = self._mean.tolist()
        self.speed_ratio = values.pop()
        values[X] += self._origin_x
        values[Y] += self._origin_y
        values[GAIN] *= self._servo_sign
        self.state = _new_tuple(State, values)

    def _write_spans(self, spans: list[Span]) -> int:
        """Give the filter the commands, each cut into short enough parts. Return their number."""
        motor_share = 0.0 if self.is_coasting else 1.0
        servo_sign = self._servo_sign
        follows_rate = float(self.is_exact)
        values: list[float] = []
        for seconds, (_, angle, acceleration, rate, _) in spans:
            if seconds > MIN_SPAN:
                parts = 1 if seconds <= MAX_SPAN else math.ceil(seconds / MAX_SPAN)
                acceleration *= motor_share
                values += (
                    acceleration,
                    servo_sign * angle,
                    rate,
                    follows_rate,
                    seconds / parts,
                ) * parts
        self._filter.spans[: len(values)] = values
        return len(values) // (len(CONTROLS) + 1)

    def follow_tuning(self) -> None:
        """Take over the controller's parameters, which its user may have changed."""
        self._filter.reference[...] = self._model.inputs.parameters

    def advance(self, spans: list[Span]) -> None:
        """Move the estimate on through the commands that have acted."""
        count = self._write_spans(spans)
        if self.is_exact:  # the next measurement will most likely replace it all
            self._filter.predict(count)
            self._mean[:GRIP] = self._filter.predicted
        else:
            self._filter.advance(count)
        self._read_estimate()

    def predict(self, spans: list[Span]) -> State:
        """Return the state once the commands in flight have acted."""
        self._filter.predict(self._write_spans(spans))
        values = self._filter.predicted.tolist()
        values[X] += self._origin_x
        values[Y] += self._origin_y
        values += self.state[GRIP:]
        return _new_tuple(State, values)

    def correct(self, measured: Measured, wheel_speed: float) -> bool:
        """Take in a measurement, or return False if its pose is a jump.

        `wheel_speed` is the reported speed times the car file's scale, or NaN.
        """
        car = self._car
        x, y, yaw, speed = self.state[:STEERING]
        variances = self._variances.tolist()
        x_variance, y_variance, yaw_variance, speed_variance = variances[:STEERING]
        yaw_error = math.remainder(measured.yaw - yaw, math.tau)
        distance = math.hypot(
            measured.x - x - car.sensor_offset * math.cos(yaw),
            measured.y - y - car.sensor_offset * math.sin(yaw),
        )
        position_variance = max(x_variance, y_variance, 0.0) + car.position_noise**2
        largest_distance = JUMP_DEVIATIONS * math.sqrt(position_variance) + JUMP_DISTANCE
        largest_yaw_error = JUMP_DEVIATIONS * math.sqrt(abs(yaw_variance) + car.yaw_noise**2)
        is_near = distance < largest_distance + STAMP_ERROR * abs(speed)
        if not (is_near and abs(yaw_error) < largest_yaw_error + JUMP_YAW):
            return False

        ratio = self.speed_ratio
        wheel_variance = abs(ratio * ratio * speed_variance + speed * speed * variances[RATIO])
        largest_speed_error = JUMP_DEVIATIONS * math.sqrt(wheel_variance + car.speed_noise**2)
        if abs(wheel_speed - ratio * speed) > largest_speed_error + JUMP_SPEED:
            wheel_speed = math.nan
        others = measured[STEERING:GRIP]
        if not math.isnan(wheel_speed + sum(others)):  # the caller has an estimator of its own
            self.restart(measured, wheel_speed)
            return True

        self.is_exact = False
        self._mean[X] = 0.0
        self._mean[Y] = 0.0
        self._origin_x = x
        self._origin_y = y
        pose = (measured.x - x, measured.y - y, yaw + yaw_error)
        self._filter.measurement[...] = (*pose, wheel_speed, *others)
        self._filter.correct()
        self._read_estimate()
        state = self.state
        has_free_gain = self._lowest_gain < self._servo_sign * state.gain < self._highest_gain
        has_free_trim = self._lowest_trim < state.trim < self._highest_trim
        self.is_servo_at_a_limit = self.is_driven and not (has_free_gain and has_free_trim)
        return True

    def restart(self, measured: Measured, wheel_speed: float) -> None:
        """Take a measurement as it is. What was learnt of the car is kept."""
        offset = self._car.sensor_offset
        yaw = math.remainder(measured.yaw, math.tau)
        self._origin_x = measured.x - offset * math.cos(yaw)
        self._origin_y = measured.y - offset * math.sin(yaw)
        is_usable = abs(self.speed_ratio) > MIN_USABLE_RATIO
        speed = wheel_speed / self.speed_ratio if is_usable else math.nan
        given = (speed, *measured[STEERING:GRIP])
        pairs = zip(given, self.state[SPEED:GRIP], strict=True)
        motion = [guess if math.isnan(value) else value for value, guess in pairs]
        self._mean[:GRIP] = (0.0, 0.0, yaw, *motion)

        covariance = self._filter.covariance
        covariance[:GRIP] = 0
        covariance[:, :GRIP] = 0
        self._variances[:GRIP] = np.square(START[:GRIP])
        if math.isnan(speed):
            self._variances[SPEED] = UNKNOWN_SPEED**2
        self.is_exact = not math.isnan(sum(given))
        self._read_estimate()

    def forget_motion(self, steering_command: float) -> None:
        """Take the car to stand, with its wheels where a command has left them."""
        car = self._car
        if (
            not np.isfinite(self._mean[GRIP:]).all()
            or not np.isfinite(self._variances[GRIP:]).all()
        ):
            self._mean[GRIP:] = first_parameters(car)[: RATIO + 1 - GRIP]
            self._filter.covariance[:] = np.diag(np.square(START))
            self._read_estimate()
        angle = self.state.gain * steering_command + self.state.trim
        self._mean[SPEED:GRIP] = (0.0, clip(angle, car.min_steering, car.max_steering), 0.0, 0.0)
        self._read_estimate()

    def guess_speed_ratio(self, ratio: float) -> None:
        """Start again from another speed ratio. The speeds that were taken in lately were wrong."""
        self._forget_covariance(RATIO)
        self._mean[RATIO] = clip(ratio, -MAX_SPEED_RATIO, MAX_SPEED_RATIO)
        self._variances[RATIO] = DOUBTED_RATIO**2
        self._variances[SPEED] += DOUBTED_SPEED**2
        self._read_estimate()

    def _forget_covariance(self, entries: int | slice) -> None:
        self._filter.covariance[entries] = 0
        self._filter.covariance[:, entries] = 0

    @property
    def grip_deviation(self) -> float:
        """The standard deviation of `state.grip`. It is 0 while nothing is learnt."""
        return 0.0 if self.is_exact else math.sqrt(abs(self._variances.item(GRIP)))

    def learnt(self) -> Learnt:
        covariance = self._filter.covariance[GRIP:, GRIP:]
        return Learnt(self._mean[GRIP:].copy(), covariance.copy())

    def recall(self, learnt: Learnt, is_driven: bool, is_mirrored: bool) -> None:
        """Go back to what was once known of the grip and the servo, and keep to it unless driven.

        With `is_mirrored`, the steering is taken to act the wrong way from now on.
        """
        ratio_variance = max(self._variances.item(RATIO), learnt.covariance.item(-1, -1))
        self._mean[SERVO_AND_GRIP] = learnt.values[:-1]
        self._forget_covariance(slice(GRIP, None))
        if is_driven:
            self._filter.covariance[SERVO_AND_GRIP, SERVO_AND_GRIP] = learnt.covariance[:-1, :-1]
            self._variances[RATIO] = ratio_variance
        self.is_driven = is_driven
        self._filter.use(self._designs[is_driven])
        self._servo_sign = -1.0 if is_mirrored else 1.0
        if is_mirrored:
            self._mean[STEERING:SLIP] *= -1
        self._read_estimate()
