"""One tick of the driver: estimate, supervise, choose, shape."""

import logging
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ...controller import Controller
from ...status import Status
from ..car import Car
from ..track.line import Line
from .clock import Clock
from .estimator import Estimator, plausible
from .follower import Follower
from .in_flight import InFlight
from .pilot import Pilot, straighten
from .records import Command, Demand, Measured, State
from .safety import Situation, Supervisor
from .shaper import Shaper

CURVATURE_REACH = 1.1  # times the car's tightest turn: the most that training showed the policy
log = logging.getLogger(__name__)


class View(NamedTuple):
    """What a driver believes and plans at one moment, for displays and simulators."""

    car: Car
    line: Line  # as planned for the car
    state: State  # at the last pose
    progress: float  # m along the line
    period: float  # s, as the stamps show it
    command: Command  # the last
    reference: Callable[[float, float], np.ndarray]  # the controller's, at a progress and speed


class Loop:
    """`decide` on a command, and then say which one was `sent`. In a replay, the two differ."""

    def __init__(
        self, controller: Controller, car: Car, line: Line, period: float, delay: float
    ) -> None:
        self._car, self._delay = car, delay
        self._clock, self._in_flight = Clock(period), InFlight()
        tightest = CURVATURE_REACH * max(car.max_steering, -car.min_steering) / car.wheelbase
        self._follower = Follower(line, controller.model.bundle.manifest["details"], tightest)
        self._estimator = Estimator(controller.model, car, self._clock, self._in_flight)
        self._supervisor = Supervisor(car, line)
        self._pilot = Pilot(controller, car, self._follower)
        self._shaper = Shaper(car)
        self._failed_at = -math.inf
        controller.reset()

    def decide(self, given: Measured) -> Command:
        """Never raises."""
        try:
            demand = self._demand(plausible(given))
        except Exception:
            if self._shaper.last.status is not Status.BACKEND_ERROR:
                log.exception("The driver failed, and is stopping the car.")
            self._estimator.forget()
            self._failed_at, demand = self._clock.now, Demand(None, 0.0, Status.BACKEND_ERROR)
        return self._shaper.shape(demand, self._clock.period)

    def _demand(self, measured: Measured) -> Demand:
        estimator, follower, shaper = self._estimator, self._follower, self._shaper
        estimator.update(measured, shaper.steering)
        if estimator.restarted:
            follower.forget()
        place = None
        if estimator.started:
            state = estimator.ahead(self._delay)
            place, shaper.speed = follower.locate(state.x, state.y, state.yaw), state.speed
            if not math.isnan(measured.steering):  # go on from where the wheels really are
                shaper.steering = state.steering

        since_fault = self._clock.now - self._failed_at
        situation = Situation(place, estimator.blind, estimator.finite, since_fault)
        status, off_line = self._supervisor.judge(situation)
        if place is None:
            return Demand(None, 0.0, status)
        if off_line is Status.OK:
            return self._pilot.follow(state, place, shaper.steering, status)
        if off_line is not Status.END_OF_PATH:
            follower.forget()
        return straighten(shaper.steering, status)

    def sent(self, command: Command) -> None:
        start, period = self._clock.now + self._delay, self._clock.period
        self._shaper.sent(command, period)
        self._in_flight.add(start, period, command.acceleration, command.steering_rate)

    def view(self) -> View:
        follower = self._follower
        return View(
            car=self._car,
            line=follower.line,
            state=self._estimator.state,
            progress=follower.nearest,
            period=self._clock.period,
            command=self._shaper.last,
            reference=follower.reference,
        )
