"""The driver's fourth job: turn a demand into both forms of one command, within the limits."""

import math

from ....status import Status
from ...braking import speed_after_braking
from ...car import Car
from ..estimation.in_flight import MIN_LAG
from ..records import Command, Demand, State, clip


class Shaper:
    def __init__(self, car: Car) -> None:
        self._car = car
        self.last = Command(0.0, 0.0, 0.0, 0.0, Status.OK)
        # Expected when the next command acts. Without an estimate, the commands carry it on.
        self.state = State(gain=car.steering_gain, trim=car.steering_trim, lag=MIN_LAG)

    def _steer(self, rate: float, period: float) -> tuple[float, float]:
        """The angle to command so that the wheels turn at `rate`, and the rate that is possible."""
        car = self._car
        state = self.state
        rate = clip(rate, -car.max_steering_rate, car.max_steering_rate) if rate == rate else 0.0
        start = clip(state.steering, car.min_steering, car.max_steering)
        turn = clip(start + rate * period, car.min_steering, car.max_steering) - start
        # A lagging servo covers only part of the gap in one period, so the command leads.
        aim = start + turn / (1 - math.exp(-period / state.lag))
        angle = clip((aim - state.trim) / state.gain, car.min_steering, car.max_steering)
        return angle, turn / period

    def shape(self, demand: Demand, period: float, excess: float) -> Command:
        """`excess` is how many times faster than its command the car goes."""
        car = self._car
        acceleration, rate, status, top = demand
        speed = self.state.speed
        angle, rate = self._steer(rate, period)

        # The car's speed loop accelerates in proportion to the gap that the command leaves it.
        up = 1 / car.speed_gain_up + period / 2
        down = 1 / car.speed_gain_down + period / 2
        if acceleration is None:
            acceleration = clip(-speed / down, -car.braking, car.braking)
            slower = speed_after_braking(self.last.speed * excess, car.braking, period)
            target = max(0.0, min(speed + acceleration * down, slower))
        else:
            lag = up if acceleration > 0 else down
            target = clip(speed + acceleration * lag, 0.0, min(top, car.max_speed))
            acceleration = (target - speed) / (up if target > speed else down)
            acceleration = clip(acceleration, -car.max_acceleration, car.max_acceleration)
        return Command(target / excess, angle, acceleration, rate, status)

    def sent(self, command: Command) -> None:
        self.last = command

    def dead_reckon(self, period: float) -> None:
        """Carry the expected state on by the last command alone."""
        last = self.last
        state = self.state
        speed = last.acceleration * period
        steering = last.steering_rate * period
        self.state = state._replace(speed=state.speed + speed, steering=state.steering + steering)
