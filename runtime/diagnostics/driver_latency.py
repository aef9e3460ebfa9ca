"""Measure the latency of the car's whole `Driver.step`: estimator, safety rules and controller."""

import math
import time
from collections import deque

import numpy as np

from ..controller import Controller
from ..vehicle import Car, Driver, Track
from .bench import MIN_PACED_CALLS, Latencies, summary

DELAY = 0.08  # s: a usual car's. The prediction across it is a good part of a tick
# The simulated time of one tick is the period of the paced calls, clipped to this range.
MIN_PERIOD = 0.001  # s
MAX_PERIOD = 0.05  # s


def measure(controller: Controller, track: Track, rate: float, seconds: float) -> Latencies:
    """Time the driver for about `seconds` back to back, and as long paced at `rate`, in Hz."""
    period = min(max(1 / rate, MIN_PERIOD), MAX_PERIOD)
    drive = _SimulatedDrive(controller, track, period)

    back_to_back = [drive.tick()]
    end = time.perf_counter() + seconds
    while time.perf_counter() < end:
        back_to_back.append(drive.tick())

    paced = []
    for _ in range(max(MIN_PACED_CALLS, round(seconds * rate))):
        time.sleep(1 / rate)
        paced.append(drive.tick())
    return {"back_to_back": summary(back_to_back), "paced": summary(paced)}


class _SimulatedDrive:
    """A driver in closed loop with the bundle's own model, so that it works as on a real lap."""

    def __init__(self, controller: Controller, track: Track, period: float) -> None:
        self._controller = controller
        self._track = track
        self._period = period
        self._restart()

    def tick(self) -> float:
        """Step the driver and then the car. Return the seconds that the driver alone took."""
        speed = self._motion[0]
        started = time.perf_counter()
        command = self._driver.step(self._x, self._y, self._yaw, speed)
        seconds = time.perf_counter() - started

        self._delayed_controls.append((command.acceleration, command.steering_rate))
        self._move_car(self._delayed_controls.popleft())
        # A driver that has stopped, as at the end of an open path, would do less work.
        if command.status:
            self._restart()
        return seconds

    def _restart(self) -> None:
        """Put the car at rest at the start of the line, with a new driver."""
        car = Car.from_model(self._controller.parameters)
        self._driver = Driver(self._controller, self._track, self._period, DELAY, car=car)
        line = self._driver.view.line
        self._x, self._y = line.points[0].tolist()
        self._yaw = float(line.heading[0])
        self._motion = [0.0] * 4  # speed, steering angle, yaw rate and slip angle
        self._delayed_controls = deque([(0.0, 0.0)] * round(DELAY / self._period))

    def _move_car(self, control: tuple[float, float]) -> None:
        """Advance the car by one period under an acceleration and a steering rate.

        The model's pose is relative to a path. On a straight path that starts at the car, the
        next pose is the car's displacement in its own frame.
        """
        straight_path = np.zeros(len(self._controller.reference_names))
        state = [0, 0, 0, *self._motion]
        next_state = self._controller.predict(state, control, straight_path, self._period).tolist()
        forward, left, turn = next_state[:3]
        self._motion = next_state[3:]

        cos = math.cos(self._yaw)
        sin = math.sin(self._yaw)
        self._x = self._x + cos * forward - sin * left
        self._y = self._y + sin * forward + cos * left
        self._yaw += turn
