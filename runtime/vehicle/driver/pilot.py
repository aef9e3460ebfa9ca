"""The driver's third job: choose the control."""

import numpy as np

from ...controller import Controller
from ...status import Status
from ..car import Car
from .follower import Follower
from .records import Demand, Place, State, clip

MAX_LATERAL = 1.0  # m: the policy is shown no more than training did
# From this far off the line the car comes back before it races on: it gives up all of its speed
# over the next metre, down to RETURN_SPEED.
RETURN_FROM, RETURN_SPEED = 0.4, 2.0  # m, m/s
# Standing still is the cheapest way to meet a corner that is too tight, but no way round. So the
# car is pushed up to CREEP, or to this share of a plan that is slower still.
CREEP, CREEP_SHARE, CREEP_GAIN = 0.5, 0.6, 10  # m/s, and 1/s
STRAIGHTEN_TIME = 0.3  # s: slow enough not to unsettle a braking car
FALLBACK_TIME = 0.1  # s to reach the line's own steering angle, when the controller fails


def straighten(steering: float, status: Status) -> Demand:
    """Brake where there is no line to follow."""
    return Demand(None, -steering / STRAIGHTEN_TIME, status)


class Pilot:
    def __init__(self, controller: Controller, car: Car, follower: Follower) -> None:
        self._controller, self._car, self._follower = controller, car, follower

    def follow(self, state: State, place: Place, steering: float, status: Status) -> Demand:
        """Along the line, braking unless `status` is OK. `steering` is the commanded angle."""
        car, follower, speed = self._car, self._follower, state.speed
        reference = follower.reference(place.progress, speed)
        wanted = reference[follower.speed_entries]
        if status is not Status.OK:
            wanted[:] = (speed - car.braking * follower.speed_times).clip(0)
        elif place.distance > RETURN_FROM:
            share = 1 + RETURN_FROM - place.distance
            np.minimum(wanted, np.maximum(wanted * share, RETURN_SPEED), out=wanted)
        lateral = clip(place.lateral, -MAX_LATERAL, MAX_LATERAL)
        seen = (0.0, lateral, place.heading, speed, state.steering, state.yaw_rate, state.slip)
        control, outcome = self._controller.step(seen, reference)
        if outcome is not Status.OK:
            steady = place.curvature * (car.wheelbase + car.understeer * speed**2)
            return Demand(None, (steady - steering) / FALLBACK_TIME, outcome)
        acceleration, rate = control.tolist()
        creep = min(CREEP_SHARE * wanted.item(0), CREEP)
        acceleration = max(acceleration, CREEP_GAIN * (creep - speed))
        return Demand(None if status else acceleration, rate, status)
