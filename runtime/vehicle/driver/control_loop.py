"""One tick of the driver: estimate, supervise, choose, shape."""

import logging
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ...controller import Controller
from ...status import Status
from ...warn_once import WarnOnce
from ..car import Car
from ..track.line import Line
from .control.command_shaping import Shaper
from .control.path_tracking import Pilot, straighten
from .estimation.clock import Clock
from .estimation.estimator import MOVING, Estimator, plausible
from .estimation.in_flight import InFlight
from .planning.obstacles import NONE
from .planning.passing_planner import Passer
from .planning.progress import Follower
from .records import Command, Demand, Measured, Obeyed, State
from .safety.supervisor import Situation, Supervisor

CURVATURE_REACH = 1.1  # times the car's tightest turn: the most that training showed the policy
# The policy's steering rate is meant for one model step. Held much longer, it overshoots.
SLOWEST_PERIOD = 0.07  # s
NOT_OBEYED_AFTER = 1.5  # s before the user is told
OURS_AFTER = 0.4  # s of obeying: for less, a person's speed may happen to match ours
NOTABLE_EXCESS = 1.1  # times the commanded speed
log = logging.getLogger(__name__)


class View(NamedTuple):
    """What a driver believes and plans at one moment, for displays and simulators."""

    car: Car
    line: Line  # as planned for the car
    state: State  # at the last pose
    progress: float  # m along the line
    period: float  # s, as the stamps show it
    command: Command  # the last
    obeyed: bool  # False while the car is held, blocked, carried or driven by hand
    reference: Callable[[float, float], np.ndarray]  # the controller's, at a progress and speed
    obstacles: np.ndarray  # (count, 5) as last given: x, y, radius, vx, vy. NaN if malformed
    path: Callable[[], np.ndarray | None]  # (steps, 2) of the chosen rollout, while it is passing


class Loop:
    """`decide` on a command, and then say which one was `sent`. In a replay, the two differ."""

    def __init__(
        self, controller: Controller, car: Car, line: Line, period: float, has_speed: bool
    ) -> None:
        self._car = car
        self._clock = Clock(period)
        self._once = WarnOnce(log)
        tightest = CURVATURE_REACH * max(car.max_steering, -car.min_steering) / car.wheelbase
        self._follower = Follower(line, controller.model.bundle.manifest["details"], tightest)
        self._shaper = Shaper(car)
        self._in_flight = InFlight(self._shaper.last)
        self._estimator = Estimator(
            controller.model, car, self._clock, self._in_flight, self._once, has_speed
        )
        self._supervisor = Supervisor(car, line, self._once)
        self._passer = Passer(controller, car, self._follower, self._once, self._clock)
        self._obstacles = NONE
        self.pilot = Pilot(controller, car, self._follower, self._passer, period, self._once)
        self._failed_at = self._undriven_at = self._by_hand_at = -math.inf
        self._driven_at = self._excess_for = 0.0
        self._check_period()
        controller.reset()

    def _check_period(self) -> None:
        if self._clock.period > SLOWEST_PERIOD:
            self._once.warn(
                "period",
                "A period of %.0f ms is too long to steer well. Call step every 20 to 50 ms, and "
                "give it the last pose and its stamp again until the next arrives.",
                1000 * self._clock.period,
            )

    def decide(self, given: Measured, obstacles: np.ndarray = NONE) -> Command:
        """Never raises."""
        self._obstacles = obstacles
        try:
            demand = self._demand(plausible(given))
        except Exception as error:
            if self._once.is_new(type(error).__name__):
                log.exception("The driver failed, and is stopping the car.")
            self._estimator.forget()
            self._shaper.dead_reckon(self._clock.period)
            self._failed_at = self._clock.now
            demand = Demand(None, 0.0, Status.BACKEND_ERROR)
        return self._shaper.shape(demand, self._clock.period, self._estimator.motor.excess)

    def _demand(self, measured: Measured) -> Demand:
        situation = self._estimate(measured)
        state = situation.state
        place = situation.place
        if place and self._passer.passing:  # a car that was asked to leave its line has not strayed
            situation = situation._replace(place=self._passer.within_corridor(place))
        status, off_line = self._supervisor.judge(situation)
        if place is None:
            return Demand(None, 0.0, status)
        if off_line is Status.OK:
            return self.pilot.follow(state, place, status, self._obeyed(), self._obstacles)
        self._passer.forget()
        if off_line is not Status.END_OF_PATH:
            self._follower.forget()
        return straighten(state.steering, status)

    def _estimate(self, measured: Measured) -> Situation:
        estimator = self._estimator
        shaper = self._shaper
        place = None
        estimator.update(measured, self._car.delay, self._supervisor.reversal.holding)
        now = self._clock.now
        self._check_period()
        if estimator.restarted:
            self._follower.forget()
        state = estimator.ahead(self._car.delay) if estimator.started else None
        if state and math.isfinite(sum(state)):
            place = self._follower.locate(state.x, state.y, state.yaw)
            shaper.state = state
            self.pilot.adapt_to_grip(state.grip, estimator.grip_deviation, self._clock.period)
            shaper.braking = self.pilot.braking
        else:
            estimator.forget()
            shaper.dead_reckon(self._clock.period)
        if estimator.driven:
            self._driven_at = now
        else:
            self._undriven_at = now
            if abs(estimator.state.speed) > MOVING:
                self._by_hand_at = now
        return Situation(
            place=place,
            blind=estimator.blind,
            finite=estimator.finite,
            since_fault=now - self._failed_at,
            state=shaper.state,
            now=now,
            erratic=estimator.erratic,
            relocated=estimator.relocated,
            spinning_for=estimator.speed.spinning_for,
            turns_wrong_way=estimator.steering.reversed and now - self._undriven_at > OURS_AFTER,
            undriven_for=now - self._driven_at,
            since_by_hand=now - self._by_hand_at,
        )

    def _obeyed(self) -> Obeyed:
        estimator = self._estimator
        now = self._clock.now
        if now - self._driven_at > NOT_OBEYED_AFTER:
            self._once.warn(
                "obedience",
                "The car is not following its commands: is it held by the mux, driven by hand or "
                "blocked, or its motor slower than the car file says? It drives off when it can.",
            )
        excess = estimator.motor.excess
        self._excess_for = self._excess_for + self._clock.period if excess > NOTABLE_EXCESS else 0
        if self._excess_for > 2 * NOT_OBEYED_AFTER:
            self._once.warn(
                "motor",
                "The car goes faster than it is told, so it is told %.2f times less.",
                excess,
            )
        ours = now - self._undriven_at
        undriven = now - self._driven_at
        return Obeyed(estimator.driven, estimator.steering.obeys, ours, undriven)

    def sent(self, command: Command) -> None:
        self._shaper.sent(command)
        self._in_flight.add(self._clock.now + self._car.delay, command)

    def view(self) -> View:
        follower = self._follower
        return View(
            car=self._car,
            line=follower.line,
            state=self._estimator.state,
            progress=follower.nearest,
            period=self._clock.period,
            command=self._shaper.last,
            obeyed=self._estimator.driven and self._estimator.steering.obeys,
            reference=follower.reference,
            obstacles=self._obstacles,
            path=self._passer.path,
        )
