"""Decide whether it is safe to drive: find the conditions, the mode and the status."""

import math
from dataclasses import dataclass

from ....status import Status
from ....warn_once import WarnOnce
from ...car import Car
from ...track.line import Line
from ..records import Place, State
from .modes import Conditions, Mode, next_mode
from .stray_monitor import StrayMonitor
from .thresholds import thresholds_for

ADVICE = {
    Status.SPEED_MISMATCH: "the wheels turn but the pose stands still. Is the car blocked or "
    "lifted, or has the localiser stuck?",
    Status.STEERING_REVERSED: "the car turns the wrong way. Reverse the servo, or the sign of "
    "steering_gain in the car file. A delay far above the file's, or a spin, looks the same.",
    Status.ERRATIC_POSE: "the poses keep jumping. Check the localiser, and that they are stamped.",
    Status.STRAYED: "the car cannot hold its line, or slides. Lower the speed, and check the car "
    "file's delay, steering and friction.",
}


@dataclass(slots=True)
class Situation:
    """What the estimator found at one tick."""

    now: float  # s
    state: State  # when the next command acts
    place: Place | None  # of that state. None without an estimate
    blind: bool = False  # there has been no good pose for too long
    finite: bool = True  # the last pose and speed were numbers
    erratic: bool = False  # the filter has had to start again and again
    relocated: bool = False  # this pose has put the car somewhere else
    spinning_for: float = 0.0  # s for which the wheels have turned, and the pose not moved
    turns_wrong_way: bool = False
    obeyed: bool = True  # by the motor and the steering
    driven_for: float = math.inf  # s for which the motor has followed the commands
    undriven_for: float = 0.0  # s for which it has not
    by_hand_at: float = -math.inf  # s: when the car last moved without following them


@dataclass(slots=True)
class _Abort:
    """What the modes ABORTING and HELD remember."""

    cause: Status  # STEERING_REVERSED or STRAYED
    began_at: float  # s
    initial_speed: float  # m/s
    deserves_retry: bool  # if the car stops near its line
    position: tuple[float, float]  # m: where the car has braked to


class Supervisor:
    """Keeps the driver's mode, and the little history that its conditions need.

    Attributes:
        mode: The mode of the last tick.
        line_status: Why the line could not be followed at the last tick, not even to brake along
            it, or `OK`.
        steering_reversed: Whether the car is being stopped for turning against its commands.
    """

    def __init__(self, car: Car, line: Line, once: WarnOnce) -> None:
        self._once = once
        self._thresholds = thresholds = thresholds_for(car)
        self._end = math.inf if line.closed else line.length - thresholds.line.end_reach
        self._stray_monitor = StrayMonitor(car, line, thresholds.stray)
        self._abort: _Abort | None = None
        self._reversal_retried_at = -math.inf
        self._failed_until = -math.inf
        self._paused_until = -math.inf
        self._pause = thresholds.pause.first_pause
        self._spun_at = (math.inf, math.inf)  # m
        self.mode = Mode.WAITING
        self.line_status = Status.OK
        self.steering_reversed = False

    def note_failure(self, now: float) -> None:
        """Record that the driver itself failed at this tick, and has dropped its estimate."""
        self._failed_until = now + self._thresholds.pause.after_failure
        self.mode = next_mode(self.mode, Conditions(no_estimate=True))

    def judge(self, situation: Situation) -> Status:
        """Move to this tick's mode, and return `OK` or the most basic of the reasons to brake."""
        input_status = self._check_inputs(situation)
        self.line_status = line_status = self._check_line(situation.place)
        steering_status = self._check_steering(situation)
        if situation.spinning_for > self._thresholds.pause.spin_time:
            self._begin_pause(situation)

        conditions = Conditions()
        conditions.steering_fails = bool(steering_status)
        conditions.no_estimate = situation.place is None
        conditions.unreliable = bool(input_status)
        if line_status:
            conditions.at_end = line_status is Status.END_OF_PATH
            conditions.line_lost = not conditions.at_end
        conditions.wheels_spun = situation.now < self._paused_until
        conditions.not_obeyed = not situation.obeyed
        if steering_status:
            self._begin_abort(steering_status, situation)
        if self._abort:
            self._describe_abort(self._abort, situation, conditions)

        previous = self.mode
        self.mode = next_mode(previous, conditions)

        if self._abort and self.mode not in (Mode.ABORTING, Mode.HELD):
            self._end_abort(previous is Mode.HELD and conditions.may_retry, situation.now)
        status = input_status or line_status
        if not status and self._abort:
            status = self._abort.cause
            # Until the car is seen to stay stopped, it may be in a person's hands.
            if previous is not Mode.HELD:
                return status
        if not status and conditions.wheels_spun:
            status = Status.SPEED_MISMATCH
        if status in ADVICE:
            self._once.warn(status, "Stopping with %s: %s", status.name, ADVICE[status])
        return status

    def _check_inputs(self, situation: Situation) -> Status:
        if situation.now < self._failed_until:
            return Status.BACKEND_ERROR
        if situation.blind:
            return Status.STALE_INPUT if situation.finite else Status.BAD_INPUT
        return Status.ERRATIC_POSE if situation.erratic else Status.OK

    def _check_line(self, place: Place | None) -> Status:
        if place is None:
            return Status.OK
        thresholds = self._thresholds.line
        if place.progress > self._end:
            return Status.END_OF_PATH
        if place.distance > thresholds.max_distance:
            return Status.OFF_TRACK
        return Status.WRONG_WAY if abs(place.heading) > thresholds.max_heading_error else Status.OK

    def _check_steering(self, situation: Situation) -> Status:
        """Return a new cause to abort, or `OK`. A reversed servo replaces straying as the cause."""
        hand = self._thresholds.hand
        if situation.turns_wrong_way and situation.driven_for > hand.ours_after:
            return Status.OK if self.steering_reversed else Status.STEERING_REVERSED
        if self._abort or situation.place is None:
            return Status.OK
        # A car that rolls may just have been handed over, and only braking shows whose it is.
        state = situation.state
        carried = situation.undriven_for > hand.carried_after and state.speed < hand.rolling_speed
        if carried or situation.relocated:
            self._stray_monitor.start_anywhere()
            return Status.OK
        if self._stray_monitor.slides(state) or self._stray_monitor.strays(situation.place, state):
            return Status.STRAYED
        return Status.OK

    def _begin_pause(self, situation: Situation) -> None:
        """Pause, unless a pause is running. The car is blocked, or is moving without knowing it."""
        if situation.now < self._paused_until:
            return
        thresholds = self._thresholds
        position = situation.state.x, situation.state.y
        if math.dist(position, self._spun_at) < thresholds.hand.moved_distance:
            self._pause = min(2 * self._pause, thresholds.pause.longest_pause)
        else:
            self._pause = thresholds.pause.first_pause
        self._paused_until = situation.now + self._pause
        self._spun_at = position

    def _begin_abort(self, cause: Status, situation: Situation) -> None:
        hand = self._thresholds.hand
        now = situation.now
        state = situation.state
        self.steering_reversed = cause is Status.STEERING_REVERSED
        # A person who steers against the commands looks like a reversed servo. So a car that was
        # in other hands a moment ago has one more try.
        lately_by_hand = now - situation.by_hand_at < hand.memory
        lately_retried = now - self._reversal_retried_at <= hand.retry_interval
        self._abort = _Abort(
            cause=cause,
            began_at=now,
            initial_speed=abs(state.speed),
            deserves_retry=cause is Status.STRAYED or (lately_by_hand and not lately_retried),
            position=(state.x, state.y),
        )

    def _describe_abort(self, abort: _Abort, situation: Situation, conditions: Conditions) -> None:
        """Fill in the conditions that can end an abort."""
        hand = self._thresholds.hand
        speed = abs(situation.state.speed)
        position = situation.state.x, situation.state.y
        if self.mode is not Mode.HELD:
            abort.position = position
        near_line = situation.place is not None and situation.place.distance < hand.near_line
        patience = hand.unbraked_time / 2 if situation.undriven_for else hand.unbraked_time
        keeps_speed = speed > hand.unbraked_share * abort.initial_speed
        displaced = math.dist(position, abort.position) > hand.moved_distance
        conditions.stands = speed < hand.standing_speed
        is_unbraked = keeps_speed and situation.now - abort.began_at > patience
        # A car that could not be steered is taken over again only near its line.
        # One that slides keeps its speed because it cannot brake, and not because it is driven.
        slides = self._stray_monitor.slides(situation.state)
        conditions.ignores_brake = is_unbraked and near_line and not slides
        conditions.moved = displaced and near_line
        conditions.may_retry = abort.deserves_retry and near_line

    def _end_abort(self, retry: bool, now: float) -> None:
        """Drive on: as a `retry` of the driver's own, or because somebody else has had the car."""
        self._stray_monitor.start_on_line()
        if retry and self.steering_reversed:
            self._reversal_retried_at = now
        self._abort = None
        self.steering_reversed = False
