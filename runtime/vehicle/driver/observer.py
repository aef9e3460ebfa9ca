"""Estimate the car's whole state from pose and speed, and carry it over the delay.

An extended Kalman filter on the bundle's own dynamics. Each prediction starts from the car's own
frame, so float32 loses nothing on a map far from the origin.
"""

import math
import operator

import numpy as np

from ...model import Batch, Model
from ..car import Car
from .in_flight import InFlight
from .records import Measured, State, clip

# Places in the covariance, which are those of `State`. Up to SLIP they are the model's too.
X, Y, YAW, SPEED, STEERING, YAW_RATE, SLIP, GRIP = range(len(State._fields))
MAX_STEP = 0.041  # s of model time in one prediction
GRIP_RANGE = 0.5, 1.5
# A measurement is a jump beyond this many deviations, plus a floor for what the model leaves out.
JUMP_DEVIATIONS = 4
JUMP_DISTANCE, JUMP_YAW, JUMP_SPEED = 0.1, 0.15, 1.5
STAMP_ERROR = 0.015  # s, which at speed is a distance
_NUDGES = np.array([0.05, 0.005, 0.02, 0.005, 0.02])  # of SPEED to GRIP, for the Jacobian
# Per second. Grip and steering drift, which absorbs a wrong car file and a trim error. More would
# forgive a worse file, but pass more of the pose's noise to the wheels.
_DRIFT = State(0.01, 0.01, yaw=0.005, speed=0.5, steering=0.005, yaw_rate=0.2, slip=0.03, grip=0.06)
_START = State(0.03, 0.03, yaw=0.03, speed=0.2, steering=0.02, yaw_rate=1.0, slip=0.05, grip=0.1)
_EXTRA_NOISE = [0.02, 0.15, 0.02]  # of a steering angle, yaw rate or slip angle that is given


def _steps(start: float, end: float) -> list[tuple[float, float]]:
    count = math.ceil((end - start - 1e-6) / MAX_STEP)
    size = (end - start) / max(count, 1)
    return [(start + index * size, start + (index + 1) * size) for index in range(count)]


def _given_or(value: float, guess: float) -> float:
    return guess if math.isnan(value) else value


class Observer:
    def __init__(self, model: Model, car: Car, in_flight: InFlight) -> None:
        self._model, self._in_flight, self._offset = model, in_flight, car.sensor_offset
        noise = [car.position_noise, car.position_noise, car.yaw_noise, car.speed_noise]
        self._noise = np.square(noise + _EXTRA_NOISE).tolist()
        self.state = State()
        self._covariance, self._drift = np.diag(np.square(_START)), np.diag(np.square(_DRIFT))
        self._jacobian = np.eye(len(self.state))

        # With a reference of zeros the path is straight, and the model's frame is the car's.
        self._one, self._nudged = model.batch(1), model.batch(1 + len(_NUDGES))
        friction, one = model.parameter_index("friction"), self._one
        # Views, made once: indexing costs as much as the model does.
        self._tuning, self._motion = one.inputs.tuning[0], one.inputs.state[0, SPEED:]
        self._parameters, self._control = one.inputs.parameters[0], one.control[0]
        self._friction, self._frictions = friction, self._nudged.inputs.parameters[:, friction]
        nudges = model.batch(1 + len(_NUDGES))
        nudges.rows[:] = 0
        nudges.inputs.state[1:-1, SPEED:] = np.diag(_NUDGES[:-1])
        nudges.inputs.parameters[-1, friction] = _NUDGES[-1]
        self._nudges = nudges.rows

    def _centred(self, x: float, y: float, yaw: float) -> tuple[float, float]:
        return x - self._offset * math.cos(yaw), y - self._offset * math.sin(yaw)

    def restart(self, measured: Measured, steering: float) -> None:
        """Take a measurement as it is. `steering` stands in if it has none."""
        self.state = State(
            *self._centred(*measured.pose),
            measured.yaw,
            measured.speed,
            _given_or(measured.steering, steering),
            _given_or(measured.yaw_rate, self.state.yaw_rate),
            _given_or(measured.slip, self.state.slip),
        )
        self._covariance = np.diag(np.square(_START))

    def forget_motion(self) -> None:
        self.state = self.state._replace(yaw_rate=0.0, slip=0.0)

    def _move(self, state: State, start: float, end: float, batch: Batch) -> State:
        """One model step. In the nudged batch, each row after the first differs in one value."""
        one = self._one
        self._tuning[...] = self._model.inputs.tuning
        self._motion[...] = state[SPEED:GRIP]
        self._control[0], self._control[1] = self._in_flight.control(start, end)
        one.dt[0] = end - start
        if batch is one:
            self._parameters[self._friction] *= state.grip
        else:
            np.add(one.rows, self._nudges, out=batch.rows)
            self._frictions *= state.grip
        batch.predict()
        ahead, left, turn, speed, steering, yaw_rate, slip = batch.next_state[0].tolist()
        cos, sin = math.cos(state.yaw), math.sin(state.yaw)
        x, y = state.x + cos * ahead - sin * left, state.y + sin * ahead + cos * left
        return State(x, y, state.yaw + turn, speed, steering, yaw_rate, slip, state.grip)

    def advance(self, start: float, end: float) -> None:
        for first, last in _steps(start, end):
            old, jacobian, moved = self.state, self._jacobian, self._nudged.next_state
            self.state = new = self._move(old, first, last, self._nudged)
            slopes = (moved[1:] - moved[0]).T / _NUDGES
            cos, sin = math.cos(old.yaw), math.sin(old.yaw)
            jacobian[:GRIP, SPEED:] = slopes
            jacobian[:YAW, SPEED:] = np.dot(((cos, -sin), (sin, cos)), slopes[:YAW])
            jacobian[X, YAW], jacobian[Y, YAW] = old.y - new.y, new.x - old.x
            drift = self._drift * (last - first)
            self._covariance = jacobian.dot(self._covariance).dot(jacobian.T) + drift

    def ahead(self, start: float, end: float) -> State:
        """The state once the commands in flight have acted."""
        state = self.state
        for first, last in _steps(start, end):
            state = self._move(state, first, last, self._one)
        return state

    def _is_jump(self, surprise: list[float]) -> bool:
        variances, noise = self._covariance.diagonal().tolist(), self._noise
        distance, yaw, speed = [
            JUMP_DEVIATIONS * math.sqrt(variances[index] + noise[index])
            for index in (Y, YAW, SPEED)
        ]
        distance += JUMP_DISTANCE + STAMP_ERROR * abs(self.state.speed)
        return not (
            math.hypot(surprise[X], surprise[Y]) < distance
            and abs(surprise[YAW]) < yaw + JUMP_YAW
            and abs(surprise[SPEED]) < speed + JUMP_SPEED
        )

    def correct(self, measured: Measured) -> bool:
        """Take in a measurement. False if it is a jump, which is ignored."""
        state, covariance = self.state, self._covariance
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
        if self._is_jump(surprise):
            return False
        known = [index for index, value in enumerate(surprise) if not math.isnan(value)]
        if len(known) == len(surprise):  # the caller has an estimator of its own
            self.restart(measured, 0.0)
            return True
        # One measurement at a time: this needs no solver, whose threads could stall the loop.
        change = np.zeros(len(state))
        for index in known:
            column = covariance[index]
            variance = column.item(index) + self._noise[index]
            change += column * ((surprise[index] - change.item(index)) / variance)
            covariance = covariance - column[:, None] * (column / variance)
        values = [*map(operator.add, change.tolist(), state)]
        values[GRIP] = clip(values[GRIP], *GRIP_RANGE)
        self.state, self._covariance = State._make(values), (covariance + covariance.T) / 2
        return True
