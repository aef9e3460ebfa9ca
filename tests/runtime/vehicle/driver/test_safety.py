"""Each safety rule alone."""

import logging

import pytest
from support import circle, write_track

from runtime import Status
from runtime.vehicle import Car
from runtime.vehicle.driver.records import Place, State
from runtime.vehicle.driver.safety import supervisor as safety
from runtime.vehicle.driver.safety.supervisor import Situation
from runtime.warn_once import WarnOnce


def at(progress=1.0, lateral=0.0, heading=0.0, **rest):
    return Situation(Place(progress, lateral, heading, abs(lateral), 0.0), **rest)


@pytest.mark.parametrize(
    ("rule", "fine", "bad", "status"),
    [
        (safety.RecentFault(), at(since_fault=0.3), at(since_fault=0.2), Status.BACKEND_ERROR),
        (safety.NoGoodPose(), at(finite=False), at(blind=True, finite=False), Status.BAD_INPUT),
        (safety.NoGoodPose(), at(), at(blind=True), Status.STALE_INPUT),
        (safety.OffTrack(Car(max_error=1)), at(lateral=-0.9), at(lateral=-1.1), Status.OFF_TRACK),
        (safety.ErraticPose(), at(), at(erratic=True), Status.ERRATIC_POSE),
        (safety.SpinningWheels(), at(spinning_for=0.2), at(spinning_for=1), Status.SPEED_MISMATCH),
        (safety.ReversedSteering(), at(), at(turns_wrong_way=True), Status.STEERING_REVERSED),
        (safety.WrongWay(), at(heading=-1.7), at(heading=-1.8), Status.WRONG_WAY),
    ],
)
def test_a_rule_objects_only_past_its_limit(rule, fine, bad, status):
    assert (rule.check(fine), rule.check(bad)) == (Status.OK, status)


def test_only_an_open_path_ends(tmp_path):
    lap = write_track(tmp_path, circle()).line
    path = write_track(tmp_path, circle()[:100]).line
    assert safety.EndOfPath(lap).check(at(lap.length)) is Status.OK
    assert safety.EndOfPath(path).check(at(path.length - 0.1)) is Status.OK
    assert safety.EndOfPath(path).check(at(path.length)) is Status.END_OF_PATH


def test_a_blind_car_brakes_along_its_line_unless_it_has_left_it(tmp_path):
    line = write_track(tmp_path, circle()).line
    supervisor = safety.Supervisor(Car(), line, WarnOnce(logging.getLogger()))
    assert supervisor.judge(at(blind=True)) == (Status.STALE_INPUT, Status.OK)
    assert supervisor.judge(at(lateral=3, blind=True)) == (Status.STALE_INPUT, Status.OFF_TRACK)


def test_a_car_may_start_far_from_its_line_but_not_leave_it(tmp_path):
    rule = safety.Straying(Car(), write_track(tmp_path, circle()).line)
    moving = {"state": State(speed=3)}
    statuses = [rule.check(at(lateral=lateral, **moving)) for lateral in (0.8, 0.1, 0.45, 0.55)]
    assert statuses == [Status.OK, Status.OK, Status.OK, Status.STRAYED]


def test_reversed_steering_stops_the_car_until_somebody_moves_it():
    rule = safety.ReversedSteering()
    rule.check(at(turns_wrong_way=True, state=State(speed=2)))
    assert [rule.check(at(now=now)) for now in (1, 100)] == [Status.STEERING_REVERSED] * 2
    assert rule.check(at(now=101, state=State(x=0.5))) is Status.OK
