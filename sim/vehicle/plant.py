"""F1TENTH Gym's single-track equations, written apart from the controller's model on purpose."""

import math
from collections.abc import Sequence
from typing import Protocol

from runtime.vehicle import Car, Command

STEP = 0.01  # s
GRAVITY = 9.81
KINEMATIC_BELOW = 0.5  # m/s


class Plant(Protocol):
    """The state is x, y, yaw, speed, yaw rate, steering angle and slip angle."""

    state: Sequence[float]
    crashed: bool

    def step(self, command: Command) -> None:
        """Advance by STEP."""


class SingleTrack:
    crashed = False

    def __init__(self, car: Car, pose: Sequence[float], raw: bool) -> None:
        """With `raw` it takes acceleration and steering rate, else speed and steering angle."""
        self.car = car
        self.raw = raw
        self.state: Sequence[float] = [*pose, 0.0, 0.0, 0.0, 0.0]

    def _slope(self, state: Sequence[float], acceleration: float, rate: float) -> list[float]:
        _, _, yaw, speed, yaw_rate, steering, slip = state
        car = self.car
        front = car.front_length
        rear = car.rear_length
        wheelbase = front + rear
        if speed < KINEMATIC_BELOW:
            tangent = math.tan(steering)
            slip = math.atan(tangent * rear / wheelbase)
            turning = rate * (1 + tangent**2)
            slipping = math.cos(slip) ** 2 * rear / wheelbase * turning
            bend = math.cos(slip) * tangent / wheelbase
            bending = (math.cos(slip) * turning - math.sin(slip) * tangent * slipping) / wheelbase
            yaw_rate = speed * bend
            yawing = acceleration * bend + speed * bending
        else:
            shift = acceleration * car.height
            ahead = self._tyre(car.front_stiffness, steering - slip - front * yaw_rate / speed)
            behind = self._tyre(car.rear_stiffness, rear * yaw_rate / speed - slip)
            ahead *= (GRAVITY * rear - shift) / wheelbase
            behind *= (GRAVITY * front + shift) / wheelbase
            yawing = car.mass / car.inertia * (front * ahead - rear * behind)
            slipping = (ahead + behind) / speed - yaw_rate
        velocity = speed * math.cos(yaw + slip), speed * math.sin(yaw + slip)
        return [*velocity, yaw_rate, acceleration, yawing, rate, slipping]

    def _tyre(self, stiffness: float, angle: float) -> float:
        """Side force per unit load."""
        use = stiffness * angle
        saturation = self.car.tyre_saturation
        return self.car.friction * (math.tanh(saturation * use) / saturation if saturation else use)

    def _inputs(self, command: Command) -> tuple[float, float]:
        car = self.car
        speed = self.state[3]
        steering = self.state[5]
        acceleration = command.acceleration
        rate = command.steering_rate
        if not self.raw:
            gap = command.speed - speed
            acceleration = gap * min(
                car.speed_gain_up if gap > 0 else car.speed_gain_down, 1 / STEP
            )
            rate = (command.steering_angle - steering) / STEP
        most = car.max_acceleration * car.switch_speed / max(speed, car.switch_speed)
        low = max(-car.max_steering_rate, (car.min_steering - steering) / STEP)
        high = min(car.max_steering_rate, (car.max_steering - steering) / STEP)
        return min(max(acceleration, -car.max_acceleration), most), min(max(rate, low), high)

    def step(self, command: Command) -> None:
        inputs = self._inputs(command)
        state = self.state
        car = self.car
        # One RK4 step for the gym's car. Stiffer tyres need more to stay stable when slow.
        pole = car.friction * GRAVITY * max(car.front_stiffness, car.rear_stiffness)
        pole *= max(1, car.mass / car.inertia * car.front_length * car.rear_length)
        count = math.ceil(STEP * pole / max(state[3], KINEMATIC_BELOW) / 2.5)
        h = STEP / count
        for _ in range(count):
            slopes = [self._slope(state, *inputs)]
            for reach in (h / 2, h / 2, h):
                moved = [
                    value + reach * slope for value, slope in zip(state, slopes[-1], strict=True)
                ]
                slopes.append(self._slope(moved, *inputs))
            columns = zip(state, *slopes, strict=True)
            state = [value + h / 6 * (a + 2 * b + 2 * c + d) for value, a, b, c, d in columns]
        self.state = state
