"""Estimate the car's state and its servo from pose and speed, and carry it over the delay.

An extended Kalman filter on the bundle's own dynamics. Each prediction starts from the car's own
frame, so float32 loses nothing on a map far from the origin.
"""

import math
import operator
from typing import NamedTuple

import numpy as np

from ....model import Batch, Model
from ...car import Car
from ..records import Measured, State, clip
from .in_flight import MIN_LAG, Effect, InFlight

# Places in the covariance, which are those of `State`. Up to SLIP they are the model's too.
X, Y, YAW, SPEED, STEERING, YAW_RATE, SLIP, GRIP, GAIN, TRIM, LAG = range(len(State._fields))
MAX_STEP = 0.041  # s of model time in one prediction
# What may be learnt. A car that seems to lie beyond the gain's or trim's range is not obeying.
GRIP_RANGE = (0.5, 1.5)  # times the car file's friction
GAIN_RANGE = (0.55, 1.7)  # times the car file's steering gain
TRIM_RANGE = 0.12  # rad either way from the car file's trim
LAG_RANGE = 0.2  # s more than the car file's lag
# A measurement is a jump beyond this many deviations, plus a floor for what the model leaves out.
JUMP_DEVIATIONS = 4
JUMP_DISTANCE = 0.1
JUMP_YAW = 0.15
JUMP_SPEED = 0.5
STAMP_ERROR = 0.015  # s, which at speed is a distance
UNKNOWN_SPEED = 3.0  # m/s: the deviation of a speed that has to be guessed
_NUDGES = np.array([0.05, 0.005, 0.02, 0.005, 0.02])  # of SPEED to GRIP, for the Jacobian
_EXTRA_NOISE = [0.02, 0.15, 0.02]  # of a steering angle, yaw rate or slip angle that is given
_START = State(
    0.03, 0.03, 0.03, 0.2, 0.02, yaw_rate=1.0, slip=0.05, grip=0.1, gain=0.12, trim=0.02, lag=0.04
)
# Per second. More would forgive a worse car file, but pass more of the pose's noise to the wheels.
_DRIFT = State(
    0.01,
    0.01,
    0.005,
    0.5,
    0.0,
    yaw_rate=0.2,
    slip=0.03,
    grip=0.06,
    gain=0.01,
    trim=0.004,
    lag=0.002,
)
# The same for a car that somebody else moves: the measurements lead, and nothing is learnt.
_FREE_DRIFT = State(
    0.1, 0.1, 0.25, 2.0, 0.0, yaw_rate=0.2, slip=0.03, grip=0, gain=0, trim=0, lag=0
)


class Learnt(NamedTuple):
    values: tuple[float, ...]  # from GRIP on
    covariance: np.ndarray


def _steps(start: float, end: float) -> list[tuple[float, float]]:
    count = math.ceil((end - start - 1e-6) / MAX_STEP)
    size = (end - start) / max(count, 1)
    return [(start + index * size, start + (index + 1) * size) for index in range(count)]


def _given_or(value: float, guess: float) -> float:
    return guess if math.isnan(value) else value


class Observer:
    def __init__(self, model: Model, car: Car, in_flight: InFlight) -> None:
        self._model = model
        self._in_flight = in_flight
        self._car = car
        noise = [car.position_noise, car.position_noise, car.yaw_noise, car.speed_noise]
        self._noise = np.square(noise + _EXTRA_NOISE).tolist()
        gain = car.steering_gain
        trim = car.steering_trim
        lag = max(car.steering_lag, MIN_LAG)
        self.state = State(gain=gain, trim=trim, lag=lag)
        self._gains = sorted(gain * share for share in GAIN_RANGE)
        self._trims = (trim - TRIM_RANGE, trim + TRIM_RANGE)
        self._lags = (MIN_LAG, lag + LAG_RANGE)
        self._covariance = np.diag(np.square(_START))
        self._jacobian = np.eye(len(self.state))
        self._drifts = np.diag(np.square(_DRIFT)), np.diag(np.square(_FREE_DRIFT))
        self.free = False  # the car is not following the commands
        self.coasting = False  # nor is its motor, so its speed is best taken as steady
        self.exact = False  # the last measurement was the whole state
        self.strained = False  # the last one asked for a servo beyond what may be learnt

        # With a reference of zeros the path is straight, and the model's frame is the car's.
        one = model.batch(1)
        nudged = model.batch(1 + len(_NUDGES))
        self._one = one
        self._nudged = nudged
        friction = model.parameter_index("friction")
        # Views, made once: indexing costs as much as the model does.
        self._tuning = one.inputs.tuning[0]
        self._motion = one.inputs.state[0, SPEED:]
        self._parameters = one.inputs.parameters[0]
        self._control = one.control[0]
        self._friction = friction
        self._frictions = nudged.inputs.parameters[:, friction]
        nudges = model.batch(1 + len(_NUDGES))
        nudges.rows[:] = 0
        nudges.inputs.state[1:-1, SPEED:] = np.diag(_NUDGES[:-1])
        nudges.inputs.parameters[-1, friction] = _NUDGES[-1]
        self._nudges = nudges.rows
        # From changes of the state to those of the nudged values, each over its nudge.
        self._chain = np.zeros((len(_NUDGES), len(self.state) - SPEED))
        np.fill_diagonal(self._chain, 1 / _NUDGES)

    def _centred(self, x: float, y: float, yaw: float) -> tuple[float, float]:
        offset = self._car.sensor_offset
        return x - offset * math.cos(yaw), y - offset * math.sin(yaw)

    def _as_measured(self, measured: Measured) -> State:
        state = self.state
        return State(
            *self._centred(*measured.pose),
            measured.yaw,
            _given_or(measured.speed, state.speed),
            _given_or(measured.steering, state.steering),
            _given_or(measured.yaw_rate, state.yaw_rate),
            _given_or(measured.slip, state.slip),
            *state[GRIP:],
        )

    def restart(self, measured: Measured) -> None:
        """Take a measurement as it is. What was learnt of the car is kept."""
        learnt = self.learnt()
        self.state = self._as_measured(measured)
        self._covariance = np.diag(np.square(_START))
        self._covariance[GRIP:, GRIP:] = learnt.covariance
        if math.isnan(measured.speed):
            self._covariance[SPEED, SPEED] = UNKNOWN_SPEED**2
        self.exact = not math.isnan(sum(measured[SPEED:GRIP]))

    def forget_motion(self, steering: float) -> None:
        self.state = self.state._replace(speed=0.0, steering=steering, yaw_rate=0.0, slip=0.0)

    def doubt_speed(self) -> None:
        """The speeds that were taken in lately may have been wrong."""
        self._covariance[SPEED, SPEED] += (UNKNOWN_SPEED / 3) ** 2

    def learnt(self) -> Learnt:
        return Learnt(self.state[GRIP:], self._covariance[GRIP:, GRIP:].copy())

    def recall(self, learnt: Learnt, free: bool) -> None:
        """Go back to what was once known of the car, and keep to it if the car is `free`."""
        self.state = State._make([*self.state[:GRIP], *learnt.values])
        self.free = free
        self._covariance[GRIP:] = self._covariance[:, GRIP:] = 0
        if not free:
            self._covariance[GRIP:, GRIP:] = learnt.covariance

    def _move(self, state: State, effect: Effect, dt: float, batch: Batch) -> State:
        """One model step. In the nudged batch, each row after the first differs in one value."""
        one = self._one
        car = self._car
        steering = clip(effect.steering, car.min_steering, car.max_steering)
        # The model turns its wheels evenly, so it gets the ramp that has the servo's mean.
        turned = steering - state.steering
        first = clip(effect.mean_steering, car.min_steering, car.max_steering) - turned / 2
        self._tuning[...] = self._model.inputs.tuning
        self._motion[...] = state.speed, first, state.yaw_rate, state.slip
        self._control[0] = 0.0 if self.coasting else effect.acceleration
        self._control[1] = turned / dt
        one.dt[0] = dt
        if batch is one:
            self._parameters[self._friction] *= state.grip
        else:
            np.add(one.rows, self._nudges, out=batch.rows)
            self._frictions *= state.grip
        batch.predict()
        ahead, left, turn, speed, _, yaw_rate, slip = batch.next_state[0].tolist()
        cos = math.cos(state.yaw)
        sin = math.sin(state.yaw)
        x = state.x + cos * ahead - sin * left
        y = state.y + sin * ahead + cos * left
        return State._make((x, y, state.yaw + turn, speed, steering, yaw_rate, slip, *state[GRIP:]))

    def advance(self, start: float, end: float) -> None:
        if self.exact:  # the next measurement will most likely replace it all
            self.state = self.ahead(start, end)
            return
        jacobian = self._jacobian
        chain = self._chain
        moved = self._nudged.next_state
        wheel = STEERING - SPEED
        nudge = _NUDGES.item(STEERING - SPEED)
        for first, last in _steps(start, end):
            old = self.state
            effect = self._in_flight.effect(first, last, self.state)
            self.state = new = self._move(old, effect, last - first, self._nudged)
            chain[wheel, wheel], *servo = (slope / nudge for slope in effect.mean_slopes)
            chain[wheel, GAIN - SPEED :] = servo
            slopes = (moved[1:] - moved[0]).T.dot(chain)
            cos = math.cos(old.yaw)
            sin = math.sin(old.yaw)
            jacobian[:GRIP, SPEED:] = slopes
            jacobian[:YAW, SPEED:] = np.dot(((cos, -sin), (sin, cos)), slopes[:YAW])
            jacobian[X, YAW] = old.y - new.y
            jacobian[Y, YAW] = new.x - old.x
            kept, *servo = effect.end_slopes
            jacobian[STEERING, SPEED:] = 0, kept, 0, 0, 0, *servo
            drift = self._drifts[self.free] * (last - first)
            self._covariance = jacobian.dot(self._covariance).dot(jacobian.T) + drift

    def ahead(self, start: float, end: float) -> State:
        """The state once the commands in flight have acted."""
        state = self.state
        effect = self._in_flight.intended if self.exact else self._in_flight.effect
        for first, last in _steps(start, end):
            state = self._move(state, effect(first, last, state), last - first, self._one)
        return state

    def correct(self, measured: Measured) -> bool:
        """Take in a measurement. False if its pose is a jump, which is ignored."""
        state = self.state
        covariance = self._covariance
        noise = self._noise
        # The offset is taken off with the predicted yaw, which is the less noisy.
        x, y = self._centred(measured.x, measured.y, state.yaw)
        surprise = [
            x - state.x,
            y - state.y,
            math.remainder(measured.yaw - state.yaw, math.tau),
            measured.speed - state.speed,
            measured.steering - state.steering,
            measured.yaw_rate - state.yaw_rate,
            measured.slip - state.slip,
        ]
        variances = map(operator.add, covariance.diagonal().tolist(), noise[:STEERING])
        x_room, y_room, yaw_room, speed_room = [JUMP_DEVIATIONS * v**0.5 for v in variances]
        room = max(x_room, y_room) + JUMP_DISTANCE + STAMP_ERROR * abs(state.speed)
        if not (math.hypot(*surprise[:YAW]) < room and abs(surprise[YAW]) < yaw_room + JUMP_YAW):
            return False
        if abs(surprise[SPEED]) > speed_room + JUMP_SPEED:
            surprise[SPEED] = math.nan
        known = [index for index, value in enumerate(surprise) if value == value]
        if len(known) == len(surprise):  # the caller has an estimator of its own
            self.restart(measured)
            return True
        # One measurement at a time: this needs no solver, whose threads could stall the loop.
        change = np.zeros(len(state))
        self.exact = False
        for index in known:
            column = covariance[index]
            weights = column / (column.item(index) + noise[index])
            change += weights * (surprise[index] - change.item(index))
            covariance = covariance - column[:, None] * weights
        self._covariance = (covariance + covariance.T) / 2
        values = [*map(operator.add, change.tolist(), state)]
        if not self.free:
            servo = values[GAIN:LAG]
            values[GRIP] = clip(values[GRIP], *GRIP_RANGE)
            values[GAIN] = clip(values[GAIN], *self._gains)
            values[TRIM] = clip(values[TRIM], *self._trims)
            values[LAG] = clip(values[LAG], *self._lags)
            self.strained = servo != values[GAIN:LAG]
        self.state = State._make(values)
        return True
