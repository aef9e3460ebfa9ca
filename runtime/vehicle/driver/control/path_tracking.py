"""The driver's third job: choose the control."""

import math

import numpy as np

from ....controller import Controller
from ....status import Status
from ...braking import speed_after_braking
from ...car import Car
from ..planning.passing_planner import Passer
from ..planning.path_tables import NO_LIMIT, Road
from ..planning.progress import Follower
from ..records import Demand, Obeyed, Place, State, clip
from .speed_limit import SpeedLimit

MAX_LATERAL = 1.0  # m: the policy is shown no more than training did
# From this far off the line the car comes back before it races on: it gives up all of its speed
# over the next metre, down to RETURN_SPEED.
RETURN_FROM = 0.4  # m
RETURN_SPEED = 2.0  # m/s
RETURN_TIME = 0.3  # s of its speed across the line count too, so that it does not shoot over
# Standing still is the cheapest way to meet a corner that is too tight, but no way round. So the
# car is pushed up to CREEP, or to this share of a plan that is slower still.
CREEP = 0.5  # m/s
CREEP_SHARE = 0.6  # of the planned speed
CREEP_GAIN = 10  # 1/s: the acceleration for each m/s that is missing
STRAIGHTEN_TIME = 0.3  # s: slow enough not to unsettle a braking car
FALLBACK_TIME = 0.1  # s to reach the line's own steering angle, when the controller fails
# No command is more than this times the fastest that the plan asks for within so many seconds.
SPEED_MARGIN = 1.1
SPEED_PREVIEW = 0.4
# A car that does not obey may be handed over at any moment. It is offered little more than its
# speed, but enough to show when it obeys, and steered as if it were near its line.
OFFER_SHARE = 1.3  # times its speed
OFFER_EXTRA = 0.6  # m/s on top of that, at first
# The offer grows, since a motor with friction or a dead band ignores a small one.
OFFER_GROWTH = 1.0  # m/s^2
MOST_EXTRA = 2.0  # m/s at which the extra stops growing
MERGE_LATERAL = 0.06  # m: the most lateral error that the policy is shown meanwhile
MERGE_RATE = 0.25  # m/s at which that grows once the car obeys
# Further off it is shown a little more, as it may be ours after all, with a weak motor.
MERGE_WITHIN = 0.2  # m from the line at which that begins
MERGE_MORE = 0.12  # m: the most that is added
# A car whose steering alone is in doubt slows down, which also shows who has the motor.
DOUBT_SHARE = 0.75  # of its speed that it is asked for
DOUBT_SPEED = 1.0  # m/s below which it is not slowed


def straighten(steering: float, status: Status) -> Demand:
    """Brake where there is no line to follow."""
    return Demand(None, -steering / STRAIGHTEN_TIME, status)


class Pilot:
    def __init__(
        self, controller: Controller, car: Car, follower: Follower, passer: Passer, period: float
    ) -> None:
        self.speed_limit = SpeedLimit(controller, car, period)
        self._passer = passer
        self._controller = controller
        self._car = car
        self._follower = follower
        self._near = int((follower.speed_times <= SPEED_PREVIEW).sum())
        self._road = None
        if controller.model.lookahead:
            controller.model.lookahead.set_period(period)
            seconds = controller.lookahead * controller.dt
            self._road = Road(follower.line, follower.curvature, seconds)

    def follow(
        self, state: State, place: Place, status: Status, obeyed: Obeyed, obstacles: np.ndarray
    ) -> Demand:
        """Along the line and past the obstacles, braking unless `status` is OK."""
        car = self._car
        follower = self._follower
        speed = state.speed
        reference = follower.reference(place.progress, speed)
        wanted = reference[follower.speed_entries]
        planned = wanted.tolist()
        top = SPEED_MARGIN * max(planned[: self._near])
        crossing = speed * math.sin(place.heading + state.slip)
        if not obeyed.motor:
            extra = min(OFFER_EXTRA + OFFER_GROWTH * obeyed.undriven_for, MOST_EXTRA)
            top = min(top, OFFER_SHARE * max(speed, 0.0) + extra)
            np.minimum(wanted, top, out=wanted)
        elif not obeyed.steering:
            np.minimum(wanted, max(DOUBT_SHARE * speed, DOUBT_SPEED), out=wanted)
        astray = self._passer.within_corridor(place).distance
        astray += 0.0 if self._passer.passing else RETURN_TIME * abs(crossing)
        if astray > RETURN_FROM:
            share = 1 + RETURN_FROM - astray
            np.minimum(wanted, np.maximum(wanted * share, RETURN_SPEED), out=wanted)
        limit = 0.0 if status else math.inf if wanted.tolist() == planned else wanted.item(0)
        ceiling = self.speed_limit.advance(speed, car.braking)
        if ceiling < math.inf:
            np.minimum(wanted, ceiling, out=wanted)
            limit = min(limit, ceiling)
            top = min(top, ceiling)
        way = self._passer.way(obstacles, state, place, limit)
        status = status or way.status
        if status is not Status.OK:
            wanted[:] = speed_after_braking(speed, car.braking, follower.speed_times).clip(0)
        elif way.speed < math.inf:
            np.minimum(wanted, way.speed, out=wanted)
        if way.control:
            return self._demand(*way.control, speed, wanted.item(0), status, top)
        shown = min(MERGE_LATERAL + MERGE_RATE * obeyed.seconds, MAX_LATERAL)
        if speed > DOUBT_SPEED:
            shown = min(shown + clip(abs(place.lateral) - MERGE_WITHIN, 0, MERGE_MORE), MAX_LATERAL)
        lateral = clip(place.lateral, -shown, shown)
        progress = 0.0
        tables = self._controller.model.tables
        if self._road and tables:
            self._road.show(tables, NO_LIMIT if wanted.tolist() == planned else wanted.item(0))
            progress = place.progress
        seen = (progress, lateral, place.heading, speed, state.steering, state.yaw_rate, state.slip)
        control, outcome = self._controller.step(seen, reference)
        if outcome is not Status.OK:
            steady = place.curvature * (car.wheelbase + car.understeer * speed**2)
            return Demand(None, (steady - state.steering) / FALLBACK_TIME, outcome)
        acceleration, rate = control.tolist()
        return self._demand(acceleration, rate, speed, wanted.item(0), status, top)

    @staticmethod
    def _demand(
        acceleration: float, rate: float, speed: float, wanted: float, status: Status, top: float
    ) -> Demand:
        creep = min(CREEP_SHARE * wanted, CREEP)
        acceleration = max(acceleration, CREEP_GAIN * (creep - speed))
        return Demand(None if status else acceleration, rate, status, top)
