"""Latency of a whole `Driver.step`: estimate, safety rules, controller and command."""

import math
import time
from collections import deque

import numpy as np

from ..controller import Controller
from ..vehicle import Car, Driver, Track
from .bench import summary

DELAY = 0.08  # s: a usual car's. The prediction across it is a good part of a tick
MAX_PERIOD = 0.05  # s of the car's time in a tick, however slowly the calls are paced


class _Drive:
    """A driver whose car is the bundle's own model, so that its ticks are those of a real lap."""

    def __init__(self, controller: Controller, track: Track, period: float) -> None:
        self._controller = controller
        self._track = track
        self._period = period
        self._start()

    def _start(self) -> None:
        car = Car.from_model(self._controller.parameters)
        self._driver = Driver(self._controller, self._track, self._period, DELAY, car=car)
        line = self._driver.view.line
        self._pose = (*line.points[0].tolist(), float(line.heading[0]))
        self._motion = [0.0] * 4  # speed, steering angle, yaw rate and slip angle
        self._in_flight = deque([(0.0, 0.0)] * round(DELAY / self._period))

    def tick(self) -> float:
        """The seconds that the driver took. Moving the car is not timed."""
        (x, y, yaw) = self._pose
        speed = self._motion[0]
        started = time.perf_counter()
        command = self._driver.step(x, y, yaw, speed)
        seconds = time.perf_counter() - started

        self._in_flight.append((command.acceleration, command.steering_rate))
        straight = np.zeros(len(self._controller.reference_names))
        ahead, left, turn, *self._motion = self._controller.predict(
            [0, 0, 0, *self._motion], self._in_flight.popleft(), straight, self._period
        ).tolist()
        cos = math.cos(yaw)
        sin = math.sin(yaw)
        self._pose = x + cos * ahead - sin * left, y + sin * ahead + cos * left, yaw + turn
        if command.status:  # as at the end of an open path; a stopped driver does less work
            self._start()
        return seconds


def measure(
    controller: Controller, track: Track, rate: float, seconds: float
) -> dict[str, dict[str, float]]:
    drive = _Drive(controller, track, min(max(1 / rate, 0.001), MAX_PERIOD))
    together = [drive.tick()]
    end = time.perf_counter() + seconds
    while time.perf_counter() < end:
        together.append(drive.tick())
    paced = []
    for _ in range(max(3, round(seconds * rate))):
        time.sleep(1 / rate)
        paced.append(drive.tick())
    return {"back_to_back": summary(together), "paced": summary(paced)}
