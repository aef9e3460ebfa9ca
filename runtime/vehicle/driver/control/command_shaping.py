"""Turn a demand into both forms of one command, within the car's limits."""

import math

from ....status import Status
from ...braking import speed_after_braking
from ...car import Car
from ..estimation.in_flight import MIN_LAG
from ..records import Command, Demand, State, clip

_new_tuple = tuple.__new__  # builds a NamedTuple without a Python call


class Shaper:
    """Inverts the car's servo and speed loop, so that they produce the rates that are demanded.

    Attributes:
        last: The last command that was sent.
        state: The state that is expected when the next command acts.
        braking: The deceleration of a stop, in m/s^2.
    """

    def __init__(self, car: Car) -> None:
        self.last = Command(0.0, 0.0, 0.0, 0.0, Status.OK)
        self.state = State(gain=car.steering_gain, trim=car.steering_trim, lag=MIN_LAG)
        self.braking = car.braking
        self._car = car

    def shape(self, demand: Demand, period: float, excess: float) -> Command:
        """Return the command. `excess` is how many times faster than its command the car goes."""
        car = self._car
        acceleration, steering_rate, status, top_speed = demand
        angle, steering_rate = self._steer(steering_rate, period)

        # The car's speed loop accelerates by the gap that the command leaves it, over these times.
        rise_time = 1 / car.speed_gain_up + period / 2
        fall_time = 1 / car.speed_gain_down + period / 2
        speed = self.state.speed
        if acceleration is None:
            acceleration = clip(-speed / fall_time, -self.braking, self.braking)
            # The command falls even if the estimate of the speed does not.
            slower = speed_after_braking(self.last.speed * excess, self.braking, period)
            target = max(0.0, min(speed + acceleration * fall_time, slower))
        else:
            target = speed + acceleration * (rise_time if acceleration > 0 else fall_time)
            if not (0.0 <= target <= top_speed and target <= car.max_speed):
                target = clip(target, 0.0, min(top_speed, car.max_speed))
                acceleration = (target - speed) / (rise_time if target > speed else fall_time)
            acceleration = clip(acceleration, -car.max_acceleration, car.max_acceleration)
        return _new_tuple(Command, (target / excess, angle, acceleration, steering_rate, status))

    def _steer(self, rate: float, period: float) -> tuple[float, float]:
        """Return the angle that makes the wheels turn at `rate`, and the rate that is possible."""
        state = self.state
        right_lock = self._car.min_steering
        left_lock = self._car.max_steering
        max_rate = self._car.max_steering_rate
        # Each limit is tested before `clip` is called, since few steps reach one.
        if not -max_rate <= rate <= max_rate:
            rate = 0.0 if math.isnan(rate) else clip(rate, -max_rate, max_rate)
        start = state.steering
        end = start + rate * period
        if not (right_lock <= start <= left_lock and right_lock <= end <= left_lock):
            start = clip(start, right_lock, left_lock)
            end = clip(start + rate * period, right_lock, left_lock)
        turn = end - start
        # A lagging servo covers only part of the gap in one period, so the command leads.
        aim = start + turn / (1 - math.exp(-period / state.lag))
        angle = clip((aim - state.trim) / state.gain, right_lock, left_lock)
        return angle, turn / period

    def sent(self, command: Command) -> None:
        """Note the command that the car was really sent."""
        self.last = command

    def dead_reckon(self, period: float) -> None:
        """Carry the expected state on by the last command alone, when there is no estimate."""
        speed = self.state.speed + self.last.acceleration * period
        steering = self.state.steering + self.last.steering_rate * period
        self.state = self.state._replace(speed=speed, steering=steering)
