"""The driver's second job: decide whether it is safe to drive.

A rule is a small class whose `check` takes the `Situation`, and gives `OK` or why to stop.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple, Protocol

import numpy as np

from ....status import Status
from ....warn_once import WarnOnce
from ...car import Car
from ...track.line import Line
from ..records import Place, State, clip

FAULT_MEMORY = 0.25  # s: a fresh start may not meet the same fault at once
END_REACH = 0.05  # m: this close to an open path's end, the car has arrived
MAX_HEADING_ERROR = math.radians(100)  # a little more than a car that stands across its line
STANDING = 0.1  # m/s
SPIN_TIME = 0.3  # s of turning wheels under a pose that stands
# Then the car tries again after a pause that doubles: it is blocked, or it is moving blind.
FIRST_PAUSE = 1.0  # s
LONGEST_PAUSE = 8.0  # s
# Somebody else has the car if it keeps this share of its speed for so long while told to brake,
# (half as long if its motor is in doubt), or if it moves so far once it has stopped.
UNBRAKED_SHARE = 0.85  # of its speed
UNBRAKED_TIME = 0.5  # s
CARRIED = 0.25  # m
# A car that starts beyond `stray_limit` may run on by this much, and by what it needs to turn
# back: so many of its tightest circles' radii, and so long at its speed.
SLACK = 0.15  # m
TURN_RADII = 2.0  # times the turning radius
TURN_TIME = 0.5  # s
STRAY_AHEAD = 0.15  # s: a car that is leaving its line is judged by where it will be
RESUME_SHARE = 0.8  # of `stray_limit`: a car that stopped within this tries again
HANDED_OVER = 0.5  # s of not obeying, after which a slow car counts as carried
ROLLING = 0.4  # m/s below which it is slow
# A person who steers against the commands looks like a reversed servo. So a car that stops for
# that so soon after it was in other hands, and so near its line, has one more try.
HAND_MEMORY = 2.5  # s
RETRY_WITHIN = 0.4  # m
RUN_WIDE = 4.0  # m that a car may need to come back, after a corner that it cannot take
ADVICE = {
    Status.SPEED_MISMATCH: "the wheels turn but the pose stands still. Is the car blocked or "
    "lifted, or has the localiser stuck?",
    Status.STEERING_REVERSED: "the car turns the wrong way. Reverse the servo, or the sign of "
    "steering_gain in the car file. A delay far above the file's, or a spin, looks the same.",
    Status.ERRATIC_POSE: "the poses keep jumping. Check the localiser, and that they are stamped.",
    Status.STRAYED: "the car cannot hold its line. Lower the speed, and check the car file's "
    "delay, steering and friction.",
}
_BY_HAND_TOO = Status.STEERING_REVERSED, Status.STRAYED


class Situation(NamedTuple):
    place: Place | None = None  # when the next command acts. None without an estimate
    blind: bool = False  # there has been no good pose for too long
    finite: bool = True  # the last pose and speed were numbers
    since_fault: float = math.inf  # s since the driver itself failed
    state: State = State()  # when the next command acts
    now: float = 0.0  # s
    erratic: bool = False  # the filter has had to start again and again
    relocated: bool = False  # this pose has put the car somewhere else
    spinning_for: float = 0.0  # s for which the wheels have turned, and the pose not moved
    turns_wrong_way: bool = False
    undriven_for: float = 0.0  # s for which the motor has not followed the commands
    since_by_hand: float = math.inf  # s since the car moved although its motor did not follow them


class Rule(Protocol):
    def check(self, situation: Situation) -> Status: ...


class RecentFault:
    def check(self, situation: Situation) -> Status:
        return Status.BACKEND_ERROR if situation.since_fault < FAULT_MEMORY else Status.OK


class NoGoodPose:
    def check(self, situation: Situation) -> Status:
        if not situation.blind:
            return Status.OK
        return Status.STALE_INPUT if situation.finite else Status.BAD_INPUT


class ErraticPose:
    def check(self, situation: Situation) -> Status:
        return Status.ERRATIC_POSE if situation.erratic else Status.OK


class SpinningWheels:
    def __init__(self) -> None:
        self._until = -math.inf
        self._pause = FIRST_PAUSE
        self._where = (math.inf, math.inf)

    def check(self, situation: Situation) -> Status:
        if situation.spinning_for > SPIN_TIME and situation.now >= self._until:
            here = situation.state.x, situation.state.y
            again = math.dist(here, self._where) < CARRIED
            self._pause = min(2 * self._pause, LONGEST_PAUSE) if again else FIRST_PAUSE
            self._until = situation.now + self._pause
            self._where = here
        return Status.SPEED_MISMATCH if situation.now < self._until else Status.OK


class _Hold:
    """A stop that lasts until somebody else brings the car back, or leaves it elsewhere."""

    def __init__(self, situation: Situation) -> None:
        self._since = situation.now
        self._speed = abs(situation.state.speed)
        self.stood_at: tuple[float, float] | None = None

    def is_over(self, situation: Situation) -> bool:
        state = situation.state
        if self.stood_at:
            back = situation.place is not None and situation.place.distance < RETRY_WITHIN
            moved = math.dist((state.x, state.y), self.stood_at) > CARRIED
            return moved and (back or abs(state.speed) < ROLLING)
        if abs(state.speed) < STANDING:
            self.stood_at = state.x, state.y
            return False
        unbraked = abs(state.speed) > UNBRAKED_SHARE * self._speed
        patience = UNBRAKED_TIME / 2 if situation.undriven_for else UNBRAKED_TIME
        return unbraked and situation.now - self._since > patience


class ReversedSteering:
    def __init__(self) -> None:
        self._hold: _Hold | None = None
        self._excused = False
        self._retried_at = -math.inf

    @property
    def holding(self) -> bool:
        return self._hold is not None

    def check(self, situation: Situation) -> Status:
        if self._hold is None and situation.turns_wrong_way:
            self._hold = _Hold(situation)
            since_retry = situation.now - self._retried_at
            self._excused = situation.since_by_hand < HAND_MEMORY < since_retry / 2
        elif self._hold and self._hold.is_over(situation):
            self._hold = None
        elif self._hold and self._hold.stood_at and self._excused:
            self._excused = False
            if situation.place and situation.place.distance < RETRY_WITHIN:
                self._hold = None
                self._retried_at = situation.now
        return Status.STEERING_REVERSED if self._hold else Status.OK


class Straying:
    """A car that leaves its line, or that goes further from it instead of coming back."""

    def __init__(self, car: Car, line: Line) -> None:
        self._limit = car.stray_limit
        self._spacing = line.spacing
        self._allowed = math.inf
        self._radius = car.wheelbase / min(car.max_steering, -car.min_steering)
        self._hold: _Hold | None = None
        lock = car.steering_lock(line.curvature)
        reach = round(RUN_WIDE / line.spacing)
        tight = line.padded(np.abs(line.curvature) * car.wheelbase > lock, reach)
        counts = np.cumsum(tight)
        self._excused = (counts[reach:-reach] > counts[: -2 * reach]).tolist()

    def check(self, situation: Situation) -> Status:
        place = situation.place
        state = situation.state
        if place is None:
            return Status.OK
        # A car that rolls may just have been handed over, and only braking shows whose it is.
        carried = situation.undriven_for > HANDED_OVER and state.speed < ROLLING
        row = int(clip(place.progress / self._spacing, 0, len(self._excused) - 1))
        if self._hold:
            near = self._hold.stood_at and place.distance < RESUME_SHARE * self._limit
            if near or self._hold.is_over(situation):
                self._hold = None
                self._allowed = self._limit if near else math.inf
        elif situation.relocated or carried or self._excused[row]:
            self._allowed = math.inf
        else:
            outwards = state.speed * math.sin(place.heading + state.slip)
            turn = TURN_RADII * self._radius * (1 - math.cos(place.heading))
            needed = place.distance + SLACK + turn + TURN_TIME * abs(outwards)
            self._allowed = max(self._limit, min(self._allowed, needed))
            if max(place.distance, abs(place.lateral + STRAY_AHEAD * outwards)) > self._allowed:
                self._hold = _Hold(situation)
        return Status.STRAYED if self._hold else Status.OK


class EndOfPath:
    def __init__(self, line: Line) -> None:
        self._end = math.inf if line.closed else line.length - END_REACH

    def check(self, situation: Situation) -> Status:
        place = situation.place
        return Status.END_OF_PATH if place and place.progress > self._end else Status.OK


class OffTrack:
    def __init__(self, car: Car) -> None:
        self._limit = car.max_error

    def check(self, situation: Situation) -> Status:
        place = situation.place
        return Status.OFF_TRACK if place and place.distance > self._limit else Status.OK


class WrongWay:
    def check(self, situation: Situation) -> Status:
        place = situation.place
        return Status.WRONG_WAY if place and abs(place.heading) > MAX_HEADING_ERROR else Status.OK


class Verdict(NamedTuple):
    status: Status  # of the first rule that objects
    off_line: Status  # OK while the line can still be followed, if only to brake along it


def _first_objection(rules: Sequence[Rule], situation: Situation) -> Status:
    """Every rule is asked, since some keep track of the car."""
    return next(filter(None, [rule.check(situation) for rule in rules]), Status.OK)


class Supervisor:
    def __init__(self, car: Car, line: Line, once: WarnOnce) -> None:
        self._once = once
        self.reversal = ReversedSteering()
        self._inputs: list[Rule] = [RecentFault(), NoGoodPose(), ErraticPose()]
        self._no_line: list[Rule] = [EndOfPath(line), OffTrack(car), WrongWay()]
        self._car: list[Rule] = [self.reversal, SpinningWheels(), Straying(car, line)]

    def judge(self, situation: Situation) -> Verdict:
        inputs = _first_objection(self._inputs, situation)
        off_line = _first_objection(self._no_line, situation)
        car = _first_objection(self._car, situation)
        status = inputs or off_line or car
        # Until it has stopped, a car that seems to steer badly may be in a person's hands.
        unsure = status in _BY_HAND_TOO and abs(situation.state.speed) > STANDING / 2
        if status in ADVICE and not unsure:
            self._once.warn(status, "Stopping with %s: %s", status.name, ADVICE[status])
        return Verdict(status, off_line)
