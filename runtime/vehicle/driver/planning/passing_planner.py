"""Pass obstacles, by a lookahead of the driver's own whose samples ask the policy for an offset."""

import math
from typing import NamedTuple

import numpy as np

from ....backends.native.lookahead import LookaheadSettings
from ....backends.native.single_step import Native
from ....controller import Controller
from ....errors import BackendError
from ....status import Status
from ....warn_once import WarnOnce
from ...braking import speed_to_stop_within, stopping_headway
from ...car import Car
from ..records import Place, State, clip
from .obstacles import MALFORMED_WARNING, STILL, Lookout, Sighted
from .path_tables import NO_LIMIT, Road
from .progress import Follower

SAMPLES = 32
SPARE = 1.5  # times the braking distance that a rollout must reach
SHORTEST = 1.5  # s: the shortest rollout
LONGEST = 4.0  # s: the longest rollout
LATERAL_WEIGHT = 0.1  # 1/m^2: so small that going round is cheaper than slowing down
BACK_ON_LINE = 0.05  # m
WAITING = 0.35  # m/s: a car that may go no faster than this is blocked
GOING = 0.6  # m/s: it stays blocked until it may go this fast
HELD_BACK = 0.5  # of the plan's speed: with more than this it is only slow
STOP_SHORT = 0.8  # m before an obstacle at which the car stops
STOP_SHARE = 0.7  # of the car's braking that such a stop plans with
STOP_BESIDE = 0.12  # m beside the body within which an obstacle is in the way
FOR_EVER = 1e9  # m of progress
FAR_AWAY = 1e4  # m: where the table's unused discs lie
CONTACT = 1.0  # the least breach of a rollout that touches an obstacle


class Way(NamedTuple):
    """What the obstacles leave of the plan."""

    status: Status = Status.OK
    speed: float = math.inf  # the most to ask for
    control: tuple[float, float] | None = None  # in place of the controller's


class Passer:
    def __init__(
        self, controller: Controller, car: Car, follower: Follower, once: WarnOnce
    ) -> None:
        self._own = controller.model
        self._car = car
        self._follower = follower
        self._once = once
        line = follower.line
        bundle = controller.model.bundle
        headway = stopping_headway(SPARE * line.extras["speed"].max(), car.braking)
        seconds = clip(headway, SHORTEST, LONGEST)
        steps = round(seconds / controller.dt)
        details = bundle.manifest["details"]
        self._lookout = Lookout(line, car, car.delay + controller.dt * np.arange(1, steps + 1))
        self.passing = self._blocked = False
        self._offset = self._left = self._right = 0.0  # asked for, and the corridor that it takes
        self._planner: Controller | None = None
        self._lack = "this bundle is of an older format. Export it again"
        self._most = details.get("discs", 0)
        if not self._most:
            return
        try:  # now, since it may have to be compiled
            plan = LookaheadSettings(steps, SAMPLES, SAMPLES - 2, 1.0, controller.dt, 0.0)
            backend = Native(bundle, controller.seed, SAMPLES, plan)
        except BackendError as error:
            self._lack = str(error)
            self._most = 0
            return
        self._planner = planner = Controller(bundle, backend, controller.seed, SAMPLES)
        self._road = Road(line, follower.curvature, seconds)
        given = {
            "on": 1,
            "half_length": car.length / 2,
            "half_width": car.width / 2,
            "braking": car.braking,
            "wall_margin": car.wall_margin,
            "last_offset": 0,
            "until": 0,
            "seconds": steps * controller.dt,
        }
        self._settings = np.array([given[name] for name in details["passing"]], np.float32)
        self._last_offset = details["passing"].index("last_offset")
        self._until = details["passing"].index("until")
        self._discs = np.zeros((steps, self._most, 3), np.float32)
        planner.set_table("passing_settings", self._settings)
        planner.set_table("discs", self._discs.reshape(steps, -1), (planner.dt, 0), (planner.dt, 1))
        self._weight = planner.model.parameter_index("lateral_weight")

    def within_corridor(self, place: Place) -> Place:
        """Measured from the part of the track that passing has asked for, and not from the line."""
        if not (self._left or self._right):
            return place
        lateral = place.lateral - clip(place.lateral, self._right, self._left)
        return place._replace(
            lateral=lateral, distance=place.distance - abs(place.lateral - lateral)
        )

    def path(self) -> np.ndarray | None:
        """(steps, 2): where the car means to go, while it is passing."""
        rollout = self._planner.rollout if self._planner and self.passing else None
        return None if rollout is None else self._follower.points(*rollout.states[:, :2].T)

    def forget(self) -> None:
        if self._planner and self.passing:
            self._planner.reset()
        self._blocked = False
        self.passing = False
        self._offset = 0.0
        self._left = 0.0
        self._right = 0.0

    def _short_of(self, discs: list[Sighted], aside: float) -> float:
        """The speed from which the car can stop before any that is within `aside` of the line."""
        car = self._car
        speed = math.inf
        for disc in discs:
            beside = abs(disc.lateral) - disc.radius - car.width / 2 - abs(disc.along.imag)
            if beside < aside + STOP_BESIDE and disc.gap > -car.length - 2 * disc.radius:
                room = disc.gap - STOP_SHORT + min(disc.along.real, 0.0) * SHORTEST
                speed = min(speed, speed_to_stop_within(room, STOP_SHARE * car.braking))
        return speed

    def way(self, discs: np.ndarray, state: State, place: Place, limit: float) -> Way:
        """`limit` is the most speed that the driver wants, whatever lies ahead."""
        returning = max(self._left, -self._right) > BACK_ON_LINE
        if not (len(discs) or returning):
            self.forget()
            return Way()
        status = Status.OK
        good = np.isfinite(discs[:, 0])
        if not good.all():
            status = Status.BAD_INPUT
            limit = 0.0
            self._once.warn("malformed", MALFORMED_WARNING)
        sighted = self._lookout.sight(discs[good], place, state.speed) if good.any() else []
        if not (returning or any(one.threat for one in sighted)):
            self.forget()
            return Way(status)
        rest = sighted[self._most :]
        if rest and self._planner:
            message = "There are over %d obstacles ahead. The car keeps ready to stop for the rest."
            self._once.warn("crowd", message, self._most)
        elif rest:
            self._once.warn("lack", "The car stops for obstacles, and cannot pass: %s.", self._lack)
        short = self._short_of(rest, math.inf if self._planner else abs(place.lateral))
        way = Way(speed=short)
        if self._planner:
            way = self._plan(self._planner, sighted[: self._most], state, place, min(limit, short))
        self._blocked = blocked = min(way.speed, short) < min(
            GOING if self._blocked else WAITING, limit
        )
        return way._replace(
            status=status or way.status or (Status.BLOCKED if blocked else Status.OK)
        )

    def _plan(
        self, planner: Controller, discs: list[Sighted], state: State, place: Place, limit: float
    ) -> Way:
        model = planner.model
        self.passing = True
        model.inputs.tuning[:] = self._own.inputs.tuning
        model.inputs.parameters[self._weight] = LATERAL_WEIGHT
        # A change of mind costs. With nothing left to pass, its mind is to be on the line.
        self._settings[self._last_offset] = self._offset * any(one.threat for one in discs)
        self._discs[:] = FAR_AWAY, FAR_AWAY, 0
        ends = [FOR_EVER if abs(one.along) > STILL else one.progress + one.radius for one in discs]
        until = max(ends, default=-FOR_EVER) + self._car.length / 2
        self._settings[self._until] = until if until > place.progress else FOR_EVER
        for column, disc in zip(self._discs.transpose(1, 2, 0), discs, strict=False):
            places, column[2] = self._lookout.foresee(disc)
            places = places - self._road.origin
            column[0] = places.real
            column[1] = places.imag
        assert model.tables
        self._road.show(model.tables, min(limit, NO_LIMIT))
        reference = self._follower.reference(place.progress, state.speed)
        wanted = reference[self._follower.speed_entries]
        planned = wanted.item(0)
        np.minimum(wanted, limit, out=wanted)
        seen = *place[:3], state.speed, state.steering, state.yaw_rate, state.slip
        control, outcome = planner.step(seen, reference)
        rollout = planner.rollout
        if rollout is None:
            return Way(outcome, 0.0)
        self._offset = rollout.goal["offset"]
        share = rollout.goal["speed_share"]
        # The corridor takes in where the rollout goes, and closes behind the car as it returns.
        lateral = rollout.states[:, 1]
        asked = (
            clip(self._offset, float(lateral.min()), float(lateral.max())) if self._offset else 0.0
        )
        self._left = max(0.0, asked, min(self._left, place.lateral))
        self._right = min(0.0, asked, max(self._right, place.lateral))
        speed = share * min(planned, limit) if share < HELD_BACK else limit
        acceleration, rate = control.tolist()
        return Way(
            Status.BLOCKED if rollout.breach >= CONTACT else Status.OK, speed, (acceleration, rate)
        )
