"""The supervisor alone: from a situation to a mode and a status."""

import logging

import pytest
from support import circle, write_track

from runtime import Status
from runtime.vehicle import Car
from runtime.vehicle.driver.records import Place, State
from runtime.vehicle.driver.safety.modes import Mode
from runtime.vehicle.driver.safety.supervisor import Situation, Supervisor
from runtime.warn_once import WarnOnce

DRIVING = Mode.DRIVING, Status.OK
REVERSED = Status.STEERING_REVERSED


def at(now=0.0, progress=1.0, lateral=0.0, heading=0.0, x=0.0, speed=0.0, **rest):
    place = Place(progress, lateral, heading, abs(lateral), 0.0)
    return Situation(now, State(x=x, speed=speed), place, **rest)


def supervise(line):
    return Supervisor(Car(max_error=1), line, WarnOnce(logging.getLogger()))


def judge(supervisor, *situations):
    """The mode and the status after the last of the situations."""
    statuses = [supervisor.judge(situation) for situation in situations]
    return supervisor.mode, statuses[-1]


@pytest.fixture
def supervisor(tmp_path):
    return supervise(write_track(tmp_path, circle()).line)


@pytest.mark.parametrize(
    ("fine", "bad", "mode", "status"),
    [
        (at(finite=False), at(blind=True, finite=False), Mode.STOPPING, Status.BAD_INPUT),
        (at(), at(blind=True), Mode.STOPPING, Status.STALE_INPUT),
        (at(), Situation(0, State(), None, blind=True), Mode.WAITING, Status.STALE_INPUT),
        (at(lateral=-0.95), at(lateral=-1.05), Mode.OFF_LINE, Status.OFF_TRACK),
        (at(), at(erratic=True), Mode.STOPPING, Status.ERRATIC_POSE),
        (at(spinning_for=0.2), at(spinning_for=1), Mode.PAUSED, Status.SPEED_MISMATCH),
        (
            at(turns_wrong_way=True, driven_for=0.3),
            at(turns_wrong_way=True),
            Mode.ABORTING,
            REVERSED,
        ),
        (at(heading=-1.7), at(heading=-1.8), Mode.OFF_LINE, Status.WRONG_WAY),
        (at(), at(obeyed=False), Mode.NOT_IN_CONTROL, Status.OK),
    ],
)
def test_the_mode_changes_only_past_a_threshold(supervisor, fine, bad, mode, status):
    assert judge(supervisor, fine) == DRIVING
    assert judge(supervisor, bad) == (mode, status)


def test_a_failure_is_remembered_briefly(supervisor):
    supervisor.judge(at())
    supervisor.note_failure(1.0)
    assert supervisor.mode is Mode.WAITING
    assert judge(supervisor, at(1.2)) == (Mode.STOPPING, Status.BACKEND_ERROR)
    assert judge(supervisor, at(1.3)) == DRIVING


def test_only_an_open_path_ends(tmp_path):
    lap = write_track(tmp_path, circle()).line
    path = write_track(tmp_path, circle()[:100]).line
    assert judge(supervise(lap), at(progress=lap.length)) == DRIVING
    assert judge(supervise(path), at(progress=path.length - 0.1)) == DRIVING
    assert judge(supervise(path), at(progress=path.length)) == (Mode.FINISHED, Status.END_OF_PATH)


def test_a_blind_car_brakes_along_its_line_unless_it_has_left_it(supervisor):
    assert supervisor.judge(at(blind=True)) is Status.STALE_INPUT
    assert supervisor.line_status is Status.OK
    assert supervisor.judge(at(lateral=3, blind=True)) is Status.STALE_INPUT
    assert supervisor.line_status is Status.OFF_TRACK


def test_a_car_may_start_far_from_its_line_but_not_leave_it(supervisor):
    statuses = [supervisor.judge(at(lateral=side, speed=3)) for side in (0.8, 0.1, 0.45, 0.55)]
    assert statuses == [Status.OK, Status.OK, Status.OK, Status.STRAYED]


@pytest.mark.parametrize(("side", "after"), [(0.35, DRIVING), (0.45, (Mode.HELD, Status.STRAYED))])
def test_a_car_that_strayed_tries_again_only_near_its_line(supervisor, side, after):
    judge(supervisor, at(speed=3), at(lateral=0.55, speed=3))
    assert judge(supervisor, at(1, lateral=side), at(2, lateral=side)) == after


def test_reversed_steering_stops_the_car_until_somebody_moves_it(supervisor, caplog):
    supervisor.judge(at(turns_wrong_way=True, speed=2))
    assert supervisor.steering_reversed and not caplog.text
    assert judge(supervisor, at(1, x=1), at(100, x=1)) == (Mode.HELD, REVERSED)
    assert "turns the wrong way" in caplog.text
    assert judge(supervisor, at(101, x=1.5)) == DRIVING
    assert not supervisor.steering_reversed


def test_no_other_trouble_ends_a_hold(supervisor):
    judge(supervisor, at(turns_wrong_way=True, speed=2), at(1))
    assert judge(supervisor, at(2, blind=True)) == (Mode.HELD, Status.STALE_INPUT)
    supervisor.note_failure(3)
    assert judge(supervisor, at(4, spinning_for=1), at(20)) == (Mode.HELD, REVERSED)


def test_a_reversed_servo_that_shows_after_straying_gets_no_retry(supervisor):
    judge(supervisor, at(speed=3), at(lateral=0.55, speed=3), at(speed=2, turns_wrong_way=True))
    assert judge(supervisor, at(1), at(2)) == (Mode.HELD, REVERSED)


def test_a_car_that_ignores_the_brake_is_in_other_hands(supervisor):
    supervisor.judge(at(turns_wrong_way=True, speed=2))
    assert judge(supervisor, at(0.4, speed=2)) == (Mode.ABORTING, REVERSED)
    assert judge(supervisor, at(0.6, speed=2, obeyed=False)) == (Mode.NOT_IN_CONTROL, Status.OK)


def test_a_car_that_was_just_driven_by_hand_has_one_more_try(supervisor):
    supervisor.judge(at(1, turns_wrong_way=True, speed=2, by_hand_at=0))
    assert judge(supervisor, at(1.5), at(1.6)) == DRIVING
    supervisor.judge(at(2, turns_wrong_way=True, speed=2, by_hand_at=0))
    assert judge(supervisor, at(2.5), at(2.6)) == (Mode.HELD, REVERSED)


def test_the_pause_doubles_while_the_car_gets_nowhere(supervisor):
    now = 0
    for x, pause in [(0, 1), (0, 2), (0, 4), (0, 8), (0, 8), (1, 1)]:
        supervisor.judge(at(now, x=x, spinning_for=1))
        now += pause
        assert judge(supervisor, at(now - 0.1, x=x)) == (Mode.PAUSED, Status.SPEED_MISMATCH)
        assert judge(supervisor, at(now, x=x)) == DRIVING
