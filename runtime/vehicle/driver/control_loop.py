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
from .estimation.estimator import Estimator, plausible
from .estimation.in_flight import InFlight
from .planning.obstacles import NONE
from .planning.passing_planner import Passer
from .planning.progress import Follower
from .records import Command, Demand, Measured, Obeyed, Place, State
from .safety.modes import Mode
from .safety.obedience import Obedience
from .safety.supervisor import Situation, Supervisor

CURVATURE_REACH = 1.1  # times the car's tightest turn: the most that training showed the policy
# The policy's steering rate is meant for one model step. Held much longer, it overshoots.
SLOWEST_PERIOD = 0.07  # s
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
    mode: Mode = Mode.WAITING  # of the last step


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
        self._obedience = Obedience(self._once)
        if period > SLOWEST_PERIOD:
            self._warn_of_period()
        controller.reset()

    def _warn_of_period(self) -> None:
        self._once.warn(
            "period",
            "A period of %.0f ms is too long to steer well. Call step every 20 to 50 ms, and "
            "give it the last pose and its stamp again until the next arrives.",
            1000 * self._clock.period,
        )

    def decide(self, given: Measured, obstacles: np.ndarray = NONE) -> Command:
        """Return this tick's command. If anything fails, the command brakes: this never raises."""
        self._obstacles = obstacles
        try:
            demand = self._demand(plausible(given))
        except Exception as error:
            if self._once.is_new(type(error).__name__):
                log.exception("The driver failed, and is stopping the car.")
            self._estimator.forget()
            self._shaper.dead_reckon(self._clock.period)
            self._supervisor.note_failure(self._clock.now)
            demand = Demand(None, 0.0, Status.BACKEND_ERROR)
        return self._shaper.shape(demand, self._clock.period, self._estimator.motor.excess)

    def _demand(self, measured: Measured) -> Demand:
        """Follow the line if there is one to follow, braking unless the supervisor says `OK`."""
        place = self._estimate(measured)
        state = self._shaper.state
        status = self._supervisor.judge(self._situation(state, place))
        if place is None:
            return Demand(None, 0.0, status)
        line_status = self._supervisor.line_status
        if line_status:
            self._passer.forget()
            if line_status is not Status.END_OF_PATH:
                self._follower.forget()
            return straighten(state.steering, status)

        estimator = self._estimator
        obedience = self._obedience
        obedience.warn(estimator.motor.excess, self._clock.period)
        obeyed = Obeyed(
            estimator.driven, estimator.steering.obeys, obedience.driven_for, obedience.undriven_for
        )
        return self.pilot.follow(state, place, status, obeyed, self._obstacles)

    def _estimate(self, measured: Measured) -> Place | None:
        """Give the shaper the state when the next command acts, and return its place, if known."""
        estimator = self._estimator
        delay = self._car.delay
        estimator.update(measured, delay, self._supervisor.steering_reversed)
        if self._clock.period > SLOWEST_PERIOD:
            self._warn_of_period()
        if estimator.restarted:
            self._follower.forget()
        if estimator.started:
            state = estimator.ahead(delay)
            if math.isfinite(sum(state)):
                place = self._follower.locate(state.x, state.y, state.yaw)
                self._shaper.state = state
                self.pilot.adapt_to_grip(state.grip, estimator.grip_deviation, self._clock.period)
                self._shaper.braking = self.pilot.braking
                return place
        estimator.forget()
        self._shaper.dead_reckon(self._clock.period)
        return None

    def _situation(self, state: State, place: Place | None) -> Situation:
        """Gather what the supervisor judges."""
        estimator = self._estimator
        obedience = self._obedience
        now = self._clock.now
        driven = estimator.driven
        obedience.update(now, driven, estimator.state.speed)
        if place and self._passer.passing:  # a car that was asked to leave its line has not strayed
            place = self._passer.within_corridor(place)
        # Assigned one by one, since a call with this many keywords takes twice as long.
        situation = Situation(now, state, place)
        situation.blind = estimator.blind
        situation.finite = estimator.finite
        situation.erratic = estimator.erratic
        situation.relocated = estimator.relocated
        situation.spinning_for = estimator.spinning_for
        situation.turns_wrong_way = estimator.steering.reversed
        situation.obeyed = driven and estimator.steering.obeys
        situation.driven_for = obedience.driven_for
        situation.undriven_for = obedience.undriven_for
        situation.by_hand_at = obedience.by_hand_at
        return situation

    def sent(self, command: Command) -> None:
        """Record the command that went to the car."""
        self._shaper.sent(command)
        self._in_flight.add(self._clock.now + self._car.delay, command)

    def view(self) -> View:
        """Return a snapshot of the last tick."""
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
            mode=self._supervisor.mode,
        )
