"""Pass obstacles, by a lookahead of the driver's own whose samples ask the policy for an offset."""

import math
from dataclasses import dataclass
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
from ..estimation.clock import Clock
from ..records import Place, State, clip
from . import following
from .obstacle_memory import STILL, ObstacleMemory
from .obstacle_prediction import Predictor, Sighting
from .obstacles import MALFORMED_WARNING
from .path_tables import NO_LIMIT, Road
from .progress import Follower
from .pull_out import PullOut

BACK_ON_LINE = 0.05  # m from the line within which a pass is over
NEVER = 1e9  # m of progress that no rollout reaches
FAR_AWAY = 1e4  # m: where the table's unused discs lie
CONTACT_BREACH = 1.0  # the least breach of a rollout that touches an obstacle


@dataclass(frozen=True)
class _Rollouts:
    samples: int = 32
    reach: float = 1.5  # times the braking distance
    min_seconds: float = 1.5
    max_seconds: float = 4.0
    lateral_weight: float = 0.1  # 1/m^2: so small that going round is cheaper than slowing down


@dataclass(frozen=True)
class _Stopping:
    """How the car stops for obstacles, and when it counts as blocked."""

    distance: float = 0.8  # m before an obstacle that has no place in the rollouts
    braking_share: float = 0.7  # of the car's braking that such a stop plans with
    beside: float = 0.12  # m beside the body within which an obstacle is in the way
    blocked_speed: float = 0.35  # m/s: a car that may go no faster than this is blocked
    unblocked_speed: float = 0.6  # m/s: it stays blocked until it may go this fast
    contact_hold: float = 0.5  # s for which it stays blocked after a rollout could not keep clear
    held_back_share: float = 0.5  # of the plan's speed: with more than this it is only slow
    # A standing car pulls out slowly from this near an obstacle. From further back, it does so
    # when the lookahead has found no way for a while.
    pull_out_gap: float = 2.0  # times the car's length
    max_pull_out_gap: float = 5.0  # times the car's length
    retry_time: float = 0.5  # s: that while, and the time between two searches for a way out


ROLLOUTS = _Rollouts()
STOPPING = _Stopping()


class Way(NamedTuple):
    """What the obstacles leave of the plan."""

    status: Status = Status.OK
    speed: float = math.inf  # m/s: the most to ask for
    control: tuple[float, float] | None = None  # in place of the controller's


FREE = Way()


class Passer:
    """Takes over from the controller while an obstacle is near the car's way.

    Attributes:
        passing: Whether it is steering the car.
    """

    def __init__(
        self, controller: Controller, car: Car, follower: Follower, once: WarnOnce, clock: Clock
    ) -> None:
        self._driving_model = controller.model
        self._car = car
        self._follower = follower
        self._once = once
        self._clock = clock
        line = follower.line
        headway = stopping_headway(ROLLOUTS.reach * line.extras["speed"].max(), car.braking)
        seconds = clip(headway, ROLLOUTS.min_seconds, ROLLOUTS.max_seconds)
        steps = round(seconds / controller.dt)
        self._memory = ObstacleMemory()
        self._predictor = Predictor(line, car, car.delay + controller.dt * np.arange(1, steps + 1))
        self._pull_out = PullOut(line, car)
        self._pull_out_tried_at = -math.inf

        self.passing = False
        self._blocked_since = math.inf
        self._contact_foreseen_at = -math.inf
        self._offset = 0.0  # m to the left of the line, as last chosen
        # The corridor is the part of the track that the pass takes, in m to the left of the line.
        self._corridor_left = 0.0
        self._corridor_right = 0.0

        self._planner: Controller | None = None
        self._max_discs = 0
        self._why_no_planner = "this bundle is of an older format. Export it again"
        if controller.model.bundle.manifest["details"].get("discs"):
            try:  # now, since it may have to be compiled
                self._make_planner(controller, steps, seconds)
            except BackendError as error:
                self._why_no_planner = str(error)

    def _make_planner(self, controller: Controller, steps: int, seconds: float) -> None:
        car = self._car
        bundle = controller.model.bundle
        details = bundle.manifest["details"]
        lookahead = LookaheadSettings(
            steps=steps,
            samples=ROLLOUTS.samples,
            goal_samples=ROLLOUTS.samples - 2,  # all but the policy alone and the last choice
            decay=1.0,
            period=controller.dt,
            margin=0.0,
        )
        backend = Native(bundle, controller.seed, ROLLOUTS.samples, lookahead)
        planner = Controller(bundle, backend, controller.seed, ROLLOUTS.samples)
        self._planner = planner
        self._max_discs = details["discs"]
        self._road = Road(self._follower.line, self._follower.curvature, seconds)
        settings = {
            "on": 1,
            "half_length": car.length / 2,
            "half_width": car.width / 2,
            "braking": car.braking,
            "wall_margin": car.wall_margin,
            "last_offset": 0,
            "until": 0,
            "seconds": steps * controller.dt,
        }
        self._settings = np.array([settings[name] for name in details["passing"]], np.float32)
        self._last_offset_cell = details["passing"].index("last_offset")
        self._braking_cell = details["passing"].index("braking")
        self._until_cell = details["passing"].index("until")
        self._discs = np.zeros((steps, self._max_discs, 3), np.float32)
        planner.set_table("passing_settings", self._settings)
        planner.set_table("discs", self._discs.reshape(steps, -1), (planner.dt, 0), (planner.dt, 1))
        self._lateral_weight_index = planner.model.parameter_index("lateral_weight")

    def replan(self, car: Car, speeds: np.ndarray) -> None:
        """Go by the car's learnt grip, and by the speeds along the line that it allows."""
        self._car = car
        if self._planner:
            self._road.set_speeds(speeds)
            self._settings[self._braking_cell] = car.braking

    def within_corridor(self, place: Place) -> Place:
        """Return the place as measured from the pass's corridor, and not from the line."""
        if not (self._corridor_left or self._corridor_right):
            return place
        inside = clip(place.lateral, self._corridor_right, self._corridor_left)
        return place._replace(lateral=place.lateral - inside, distance=place.distance - abs(inside))

    def path(self) -> np.ndarray | None:
        """Return the (steps, 2) places where the car means to go, while it is passing."""
        manoeuvre = self._pull_out.manoeuvre
        if manoeuvre:
            return np.column_stack([manoeuvre.places.real, manoeuvre.places.imag])
        rollout = self._planner.rollout if self._planner and self.passing else None
        return None if rollout is None else self._follower.points(*rollout.states[:, :2].T)

    def forget(self) -> None:
        """End the pass, if there is one. The obstacles are still remembered."""
        if self._planner and self.passing:
            self._planner.reset()
        self._pull_out.manoeuvre = None
        self._blocked_since = math.inf
        self.passing = False
        self._offset = 0.0
        self._corridor_left = 0.0
        self._corridor_right = 0.0

    def way(self, discs: np.ndarray, state: State, place: Place, limit: float) -> Way:
        """Take in this step's (count, 5) discs. `limit` is the most speed that the driver wants."""
        returning = max(self._corridor_left, -self._corridor_right) > BACK_ON_LINE
        if not (len(discs) or self._memory.obstacles or returning):
            self.forget()
            return FREE
        status = Status.OK
        well_formed = np.isfinite(discs[:, 0])
        if not well_formed.all():
            status = Status.BAD_INPUT
            limit = 0.0
            self._once.warn("malformed", MALFORMED_WARNING)
        now = self._clock.now
        self._memory.update(discs[well_formed], now)
        sightings = self._predictor.sight(self._memory.obstacles, place, state.speed, now)
        if not (returning or any(sighting.threat for sighting in sightings)):
            self.forget()
            return Way(status)

        if self._planner:
            self.passing = True
            crawl = self._crawl(sightings, state, place, limit)
            if crawl:
                self._blocked_since = math.inf
                return crawl
            way = self._pass(self._planner, sightings, state, place, limit)
        else:
            message = "The car stops for obstacles, and cannot pass: %s."
            self._once.warn("lack", message, self._why_no_planner)
            way = Way(speed=self._speed_to_stop_for(sightings, abs(place.lateral)))

        was_blocked = self._blocked_since < math.inf
        least_speed = STOPPING.unblocked_speed if was_blocked else STOPPING.blocked_speed
        blocked = way.speed < min(least_speed, limit)
        self._blocked_since = min(self._blocked_since, now) if blocked else math.inf
        status = status or way.status or (Status.BLOCKED if blocked else Status.OK)
        return Way(status, way.speed, way.control)

    def _is_in_the_way(self, sighting: Sighting, lateral: float, width: float = 0.0) -> bool:
        """Return whether it obstructs a car that is within `width` of the offset `lateral`."""
        radius = sighting.obstacle.radius
        reach = radius + self._car.width / 2 + abs(sighting.velocity.imag)
        is_behind = sighting.gap <= -self._car.length - 2 * radius
        return abs(sighting.lateral - lateral) - reach < width + STOPPING.beside and not is_behind

    def _speed_to_stop_for(self, sightings: list[Sighting], width: float) -> float:
        """Return the speed from which the car can stop before any within `width` of the line."""
        braking = STOPPING.braking_share * self._car.braking
        speed = math.inf
        for sighting in sightings:
            if self._is_in_the_way(sighting, 0.0, width):
                approach = max(-sighting.velocity.real, 0.0) * ROLLOUTS.min_seconds
                room = sighting.gap - STOPPING.distance - approach
                speed = min(speed, speed_to_stop_within(room, braking))
        return speed

    def _crawl(
        self, sightings: list[Sighting], state: State, place: Place, limit: float
    ) -> Way | None:
        """Return the way while the car pulls out from behind an obstacle, and otherwise None."""
        now = self._clock.now
        may_search = now - self._pull_out_tried_at > STOPPING.retry_time
        if may_search and state.speed < STOPPING.blocked_speed and not self._pull_out.manoeuvre:
            has_waited = now - self._blocked_since > STOPPING.retry_time
            lengths = STOPPING.max_pull_out_gap if has_waited else STOPPING.pull_out_gap
            first = next(
                (one for one in sightings if self._is_in_the_way(one, place.lateral)), None
            )
            if first and first.gap < lengths * self._car.length and limit > 0:
                self._pull_out_tried_at = now
                self._pull_out.start(first, sightings, place)
        crawl = self._pull_out.step(sightings, state, place, limit)
        manoeuvre = self._pull_out.manoeuvre
        if not (crawl and manoeuvre):
            return None
        self._offset = manoeuvre.offset
        self._move_corridor(manoeuvre.offset, place)
        return Way(Status.OK, crawl.speed, (crawl.acceleration, crawl.steering_rate))

    def _move_corridor(self, offset: float, place: Place) -> None:
        """Make the corridor take in `offset`. It closes behind the car as that returns."""
        self._corridor_left = max(0.0, offset, min(self._corridor_left, place.lateral))
        self._corridor_right = min(0.0, offset, max(self._corridor_right, place.lateral))

    def _show_obstacles(self, sightings: list[Sighting], place: Place) -> None:
        """Write the planner's tables of discs and settings."""
        # A change of offset costs. With nothing left to pass, it is measured from the line.
        any_threat = any(sighting.threat for sighting in sightings)
        self._settings[self._last_offset_cell] = self._offset if any_threat else 0.0
        far_edges = [
            NEVER if abs(one.velocity) > STILL else one.progress + one.obstacle.radius
            for one in sightings
        ]
        until = max(far_edges, default=-NEVER) + self._car.length / 2
        self._settings[self._until_cell] = until if until > place.progress else NEVER
        self._discs[:] = FAR_AWAY, FAR_AWAY, 0
        for index, sighting in enumerate(sightings):
            prediction = self._predictor.predict(sighting)
            places = prediction.places - self._road.origin
            self._discs[:, index, 0] = places.real
            self._discs[:, index, 1] = places.imag
            self._discs[:, index, 2] = prediction.radii

    def _pass(
        self,
        planner: Controller,
        sightings: list[Sighting],
        state: State,
        place: Place,
        limit: float,
    ) -> Way:
        """Run the lookahead among the nearest obstacles, and keep able to stop for the rest."""
        now = self._clock.now
        approach = following.Approach(place, state.speed, limit, self._offset)
        verdict = following.judge(sightings, self._follower.line, self._car, approach, now)
        sightings = verdict.to_avoid
        rest = sightings[self._max_discs :]
        if rest:
            message = "There are over %d obstacles ahead. The car keeps ready to stop for the rest."
            self._once.warn("crowd", message, self._max_discs)
        limit = min(limit, verdict.speed, self._speed_to_stop_for(rest, math.inf))
        self._show_obstacles(sightings[: self._max_discs], place)
        model = planner.model
        model.inputs.tuning[:] = self._driving_model.inputs.tuning
        model.inputs.parameters[self._lateral_weight_index] = ROLLOUTS.lateral_weight
        assert model.tables
        self._road.show(model.tables, min(limit, NO_LIMIT))
        reference = self._follower.reference(place.progress, state.speed)
        speeds = reference[self._follower.speed_entries]
        np.minimum(speeds, limit, out=speeds)
        allowed_speed = speeds.item(0)
        start = *place[:3], state.speed, state.steering, state.yaw_rate, state.slip
        control, outcome = planner.step(start, reference)
        rollout = planner.rollout
        if rollout is None:
            return Way(outcome, 0.0)

        self._offset = rollout.goal["offset"]
        laterals = rollout.states[:, 1]
        reached = clip(self._offset, float(laterals.min()), float(laterals.max()))
        self._move_corridor(reached if self._offset else 0.0, place)
        share = rollout.goal["speed_share"]
        speed = share * allowed_speed if share < STOPPING.held_back_share else limit
        # Whatever it asked for, a rollout in which the car hardly moves has found no way.
        top_speed = float(rollout.states[:, 3].max())
        if top_speed < min(STOPPING.blocked_speed, allowed_speed / 2):
            speed = min(speed, top_speed)
        if rollout.breach >= CONTACT_BREACH:
            self._contact_foreseen_at = now
        is_in_danger = now - self._contact_foreseen_at < STOPPING.contact_hold
        status = Status.BLOCKED if is_in_danger else Status.OK
        acceleration, steering_rate = control.tolist()
        return Way(status, speed, (acceleration, steering_rate))
