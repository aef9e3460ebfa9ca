"""The driver's second job: decide whether it is safe to drive.

A rule is a small class whose `check` takes the `Situation`, and gives `OK` or why to stop.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple, Protocol

from ...status import Status
from ..car import Car
from ..track.line import Line
from .records import Place

FAULT_MEMORY = 0.25  # s: a fresh start may not meet the same fault at once
END_REACH = 0.05  # m: this close to an open path's end, the car has arrived
MAX_HEADING_ERROR = math.radians(100)  # a little more than a car that stands across its line


class Situation(NamedTuple):
    place: Place | None = None  # when the next command acts. None without an estimate
    blind: bool = False  # there has been no good pose for too long
    finite: bool = True  # the last pose and speed were numbers
    since_fault: float = math.inf  # s since the driver itself failed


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
    for rule in rules:
        if status := rule.check(situation):
            return status
    return Status.OK


class Supervisor:
    def __init__(self, car: Car, line: Line) -> None:
        self._brake_on_line: list[Rule] = [RecentFault(), NoGoodPose()]
        self._brake_straight: list[Rule] = [EndOfPath(line), OffTrack(car), WrongWay()]

    def judge(self, situation: Situation) -> Verdict:
        off_line = _first_objection(self._brake_straight, situation)
        return Verdict(_first_objection(self._brake_on_line, situation) or off_line, off_line)
