"""Choose the acceleration and the steering rate that follow the line and pass the obstacles."""

import math
from dataclasses import dataclass

import numpy as np

from ....controller import Controller
from ....status import Status
from ....warn_once import WarnOnce
from ...braking import GRIP_SHARE, speed_after_braking
from ...car import GRAVITY, Car
from ..planning.learnt_grip import LearntGrip
from ..planning.passing_planner import Passer
from ..planning.path_tables import NO_LIMIT, Road
from ..planning.progress import Follower
from ..records import Demand, Obeyed, Place, State, clip
from .speed_limit import SpeedLimit

MAX_LATERAL_ERROR = 1.0  # m: the policy is shown no more than training did
STRAIGHTEN_TIME = 0.3  # s: slow enough not to unsettle a braking car
FALLBACK_TIME = 0.1  # s to reach the line's own steering angle, when the controller fails
SPEED_MARGIN = 1.1  # times the fastest planned speed nearby: the most that is commanded
SPEED_PREVIEW = 0.4  # s ahead that count as nearby
MIN_BRAKING_SHARE = 0.25  # of the planned braking, so that a car in a slide still slows down


@dataclass(frozen=True)
class _Return:
    """A car that is far off its line comes back before it races on."""

    distance: float = 0.4  # m from the line at which it begins to slow down
    fade: float = 1.0  # m further in which it gives up all of its planned speed
    speed: float = 2.0  # m/s below which it is not slowed
    preview: float = 0.3  # s of its speed across the line count too, so that it does not overshoot


@dataclass(frozen=True)
class _Creep:
    """Standing still is the policy's cheapest answer to a corner that is too tight, so push on."""

    speed: float = 0.5  # m/s up to which the car is pushed
    share: float = 0.6  # of the wanted speed, if that is slower still
    gain: float = 10.0  # 1/s: the acceleration for each m/s that is missing


@dataclass(frozen=True)
class _Handover:
    """A car that does not obey may be handed over at any moment, and must not leap when it is."""

    # It is offered little more than its own speed, but enough to show when it obeys.
    speed_share: float = 1.3  # times its speed
    extra_speed: float = 0.6  # m/s on top of that, at first
    extra_growth: float = 1.0  # m/s^2, since a motor with a dead band ignores a small offer
    max_extra_speed: float = 2.0  # m/s at which the extra stops growing
    # It is steered as if it were near its line.
    lateral_error: float = 0.06  # m: the most that the policy is shown meanwhile
    lateral_growth: float = 0.25  # m/s at which that grows once the car obeys
    # Further off it is shown a little more, as it may be obeying after all, with a weak motor.
    far_off: float = 0.2  # m from the line at which that begins
    far_off_extra: float = 0.12  # m: the most that is added
    # If its steering alone is in doubt it slows down, which also shows who has the motor.
    doubt_share: float = 0.75  # of its speed that it is asked for
    doubt_speed: float = 1.0  # m/s below which it is not slowed


_RETURN = _Return()
_CREEP = _Creep()
_HANDOVER = _Handover()
_OK = Status.OK  # looking up an enum's member is slow
_new_tuple = tuple.__new__  # builds a NamedTuple without a Python call


def straighten(steering: float, status: Status) -> Demand:
    """Brake with the wheels turning straight, for where there is no line to follow."""
    return Demand(None, -steering / STRAIGHTEN_TIME, status)


def _shown_lateral_error(lateral: float, speed: float, obeyed_for: float) -> float:
    """Return the lateral error to show the policy, so that it merges gently after a handover."""
    most = _HANDOVER.lateral_error + _HANDOVER.lateral_growth * obeyed_for
    if most < MAX_LATERAL_ERROR and speed > _HANDOVER.doubt_speed:
        most += clip(abs(lateral) - _HANDOVER.far_off, 0, _HANDOVER.far_off_extra)
    if most > MAX_LATERAL_ERROR:
        most = MAX_LATERAL_ERROR
    return clip(lateral, -most, most)


def _handover_speed(speed: float, obeyed: Obeyed) -> float:
    """Return the most speed to ask of a car whose motor or steering does not obey."""
    if obeyed.motor:
        return max(_HANDOVER.doubt_share * speed, _HANDOVER.doubt_speed)
    extra = _HANDOVER.extra_speed + _HANDOVER.extra_growth * obeyed.undriven_for
    return _HANDOVER.speed_share * max(speed, 0.0) + min(extra, _HANDOVER.max_extra_speed)


class Pilot:
    """Gives the controller its reference and its state, and turns its control into a demand.

    Attributes:
        speed_limit: The user's limit on the speed.
        braking: The deceleration to plan with on the learnt grip, in m/s^2.
    """

    def __init__(
        self,
        controller: Controller,
        car: Car,
        follower: Follower,
        passer: Passer,
        period: float,
        once: WarnOnce,
    ) -> None:
        self.speed_limit = SpeedLimit(controller, car, period)
        self.braking = car.braking
        self._controller = controller
        self._model = controller.model
        self._car = car
        self._follower = follower
        self._passer = passer
        self._grip = LearntGrip(follower.line, car, once)
        self._friction_index = controller.model.parameter_index("friction")
        self._max_speed_index = controller.model.parameter_index("max_speed")
        self._nearby_count = int((follower.speed_times <= SPEED_PREVIEW).sum())
        self._last_max_command = math.inf
        self._road = None
        if controller.model.lookahead:
            controller.model.lookahead.set_period(period)
            seconds = controller.lookahead * controller.dt
            self._road = Road(follower.line, follower.curvature, seconds)

    def adapt_to_grip(self, grip: float, deviation: float, period: float) -> None:
        """Take the filter's factor on the model's friction, and its standard deviation."""
        # The user may have tuned the model's friction away from the car file's.
        scale = self._model.inputs.parameters.item(self._friction_index) / self._car.friction
        if not self._grip.update(scale * grip, scale * deviation, period):
            return
        speeds = self._grip.speeds()
        self.braking = self._grip.car.braking
        self._follower.set_speeds(speeds)
        self._passer.replan(self._grip.car, speeds)
        if self._road:
            self._road.set_speeds(speeds)

    def follow(
        self, state: State, place: Place, status: Status, obeyed: Obeyed, obstacles: np.ndarray
    ) -> Demand:
        """Return the demand that follows the line past the obstacles, or brakes if not `OK`."""
        limit = self.speed_limit.current()
        if limit == math.inf and not self._grip.is_low:
            return self._follow(state, place, status, obeyed, obstacles, math.inf)
        ceiling = self.speed_limit.advance(limit, state.speed, self._spare_braking(state, place))

        # The model is changed for this step only. The filter, the log and the user's own `tune`
        # all go on from the values that the user set.
        parameters = self._model.inputs.parameters
        friction = parameters.item(self._friction_index)
        max_speed = parameters.item(self._max_speed_index)
        if self._grip.is_low:
            parameters[self._friction_index] = self._grip.car.friction
        # The ceiling enforces a lowered top speed. Lookahead would do so by braking flat out.
        parameters[self._max_speed_index] = max(max_speed, self._car.max_speed)
        try:
            return self._follow(state, place, status, obeyed, obstacles, ceiling)
        finally:
            parameters[self._friction_index] = friction
            parameters[self._max_speed_index] = max_speed

    def _follow(
        self,
        state: State,
        place: Place,
        status: Status,
        obeyed: Obeyed,
        obstacles: np.ndarray,
        user_ceiling: float,
    ) -> Demand:
        """Do the work of `follow`. Four speeds take part, all in m/s.

        `user_ceiling` is the user's speed limit, approached by smooth braking, or infinity.
        `wanted` holds the reference's speeds over the preview, which the policy tries to follow.
        `rollout_limit` is what `wanted` was lowered to, for the rollouts, or infinity.
        `max_command` caps the speed that is sent to the motor, whatever the policy asks for.
        """
        follower = self._follower
        speed = state.speed
        reference = follower.reference(place.progress, speed)
        wanted = reference[follower.speed_entries]  # a view, so it edits the reference
        max_command = SPEED_MARGIN * max(wanted.tolist()[: self._nearby_count])
        hardest_braking = math.inf
        if self._grip.is_low:
            # The plan has dropped at once, but the car can only brake down to it.
            hardest_braking = self._spare_braking(state, place) / GRIP_SHARE
            braked = speed - hardest_braking / self._car.speed_gain_down
            max_command = max(max_command, min(braked, self._last_max_command))
        self._last_max_command = max_command
        if not obeyed.motor:
            max_command = min(max_command, _handover_speed(speed, obeyed))

        # Rollouts read the plan from tables, so they get whatever lowers it as one limit.
        rollout_limit = self._hold_back(wanted, state, place, obeyed)
        if user_ceiling < math.inf:
            np.minimum(wanted, user_ceiling, out=wanted)
            rollout_limit = min(rollout_limit, user_ceiling)
            max_command = min(max_command, user_ceiling)
        way = self._passer.way(obstacles, state, place, rollout_limit if status is _OK else 0.0)
        if status is _OK:
            status = way.status
        if status is not _OK:
            wanted[:] = speed_after_braking(speed, self.braking, follower.speed_times).clip(0)
            rollout_limit = wanted.item(0)
        elif way.speed < math.inf:
            np.minimum(wanted, way.speed, out=wanted)
            rollout_limit = min(rollout_limit, way.speed)

        if way.control:
            acceleration, steering_rate = way.control
        else:
            lateral = _shown_lateral_error(place.lateral, speed, obeyed.seconds)
            progress = 0.0  # only rollouts need it
            if self._road and self._model.tables:
                self._road.show(self._model.tables, min(rollout_limit, NO_LIMIT))
                progress = place.progress
            heading = place.heading
            shown = (progress, lateral, heading, speed, state.steering, state.yaw_rate, state.slip)
            control, outcome = self._controller.step(shown, reference)
            if outcome is not _OK:
                return self._brake_along_line(state, place, outcome)
            acceleration, steering_rate = control.tolist()

        if status is not _OK:
            return Demand(None, steering_rate, status, max_command)
        creep_speed = min(_CREEP.share * wanted.item(0), _CREEP.speed)
        acceleration = max(acceleration, _CREEP.gain * (creep_speed - speed), -hardest_braking)
        return _new_tuple(Demand, (acceleration, steering_rate, status, max_command))

    def _spare_braking(self, state: State, place: Place) -> float:
        """Return the planned braking that the friction ellipse leaves in this turn, in m/s^2."""
        car = self._grip.car
        if not car.tyre_saturation:
            return self.braking
        yaw_rate = max(abs(state.yaw_rate), abs(state.speed * place.curvature))
        cornering_share = state.speed * yaw_rate / (car.friction * GRAVITY)
        return self.braking * math.sqrt(max(1 - cornering_share**2, MIN_BRAKING_SHARE**2))

    def _hold_back(self, wanted: np.ndarray, state: State, place: Place, obeyed: Obeyed) -> float:
        """Lower the `wanted` speeds of a car that does not obey, or is far off its line.

        Return the first of them if any was lowered, and otherwise infinity.
        """
        if self._passer.passing:
            distance = self._passer.within_corridor(place).distance
        else:
            crossing_speed = state.speed * math.sin(place.heading + state.slip)
            distance = place.distance + _RETURN.preview * abs(crossing_speed)
        obeys = obeyed.motor and obeyed.steering
        if obeys and distance <= _RETURN.distance:
            return math.inf

        planned = wanted.tolist()
        if not obeys:
            np.minimum(wanted, _handover_speed(state.speed, obeyed), out=wanted)
        if distance > _RETURN.distance:
            share = 1 - (distance - _RETURN.distance) / _RETURN.fade
            np.minimum(wanted, np.maximum(wanted * share, _RETURN.speed), out=wanted)
        return math.inf if wanted.tolist() == planned else wanted.item(0)

    def _brake_along_line(self, state: State, place: Place, status: Status) -> Demand:
        """Brake without the controller, at the steering angle that the line's curvature takes."""
        car = self._grip.car
        steady = place.curvature * (car.wheelbase + car.understeer * state.speed**2)
        return Demand(None, (steady - state.steering) / FALLBACK_TIME, status)
