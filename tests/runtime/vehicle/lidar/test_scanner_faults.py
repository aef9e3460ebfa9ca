"""The faults of real scanners and localisers, one kind at a time, on a generated circuit."""

import cmath
import math
from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from support import write_track

from runtime.vehicle import Car, Lidar
from runtime.vehicle.track.ros_map import OccupancyMap
from sim.vehicle import circuit
from sim.vehicle.scanner import MODELS, BodyPart, MovingScanner, Scanner, ScannerModel
from sim.vehicle.scene import Body, Opponent, Scene

FULL_CIRCLE = ScannerModel(720, 0.0, math.radians(0.5))
SPINNING = replace(FULL_CIRCLE, period=0.1, sweep_time=0.1)
STRAIGHT = 46  # m along the line, from where it can be seen far ahead


@cache
def mapped(speed=5.0):
    return circuit.generate_track_with_map(speed)


@cache
def scanner_of(model):
    return Scanner(mapped().map, 0, model)


@pytest.fixture(autouse=True)
def same_noise_in_any_order():
    scanner_of.cache_clear()


def place(progress, aside=0.0, length=0.3, width=0.3):
    line = mapped().line
    row = round(progress / line.spacing)
    return Body(*line.points[row] + aside * line.normals[row], line.heading[row], length, width)


def ahead_of(pose, ahead, aside=0.0, length=0.3, width=0.3):
    centre = complex(*pose[:2]) + complex(ahead, aside) * cmath.exp(1j * pose[2])
    return Body(centre.real, centre.imag, pose[2], length, width)


def covers(discs, body):
    return any(math.dist(disc[:2], body.centre) < disc[2] for disc in discs)


def approach(views, model=MODELS["ideal"], step=0.1):
    """Scan at 40 Hz, `step` metres apart. A view is the bodies and the tilt. Return the discs."""
    lidar = Lidar(mapped())
    found = []
    for index, (bodies, tilt) in enumerate(views):
        pose = place(STRAIGHT + step * index).pose
        found.append(
            lidar.obstacles(*scanner_of(model).scan(pose, bodies, tilt), *pose, index / 40)
        )
    return found


def glide(model, scene, seconds, speed=5.0, lateness=0.0, error=(0, 0), car=None, corrected=True):
    """Yield the time and the discs of each scan, of a car that glides along the line."""
    own = Opponent(mapped(speed).line, Car(), 1, 0)
    source = MovingScanner(scanner_of(model), scene)
    lidar = Lidar(mapped(), car)
    for now in np.arange(0, seconds, 0.01):
        timed = source([*own.at(now).pose, speed], now)
        if timed:
            x, y, yaw = own.at(timed.started_at - lateness).pose
            position = complex(x, y) + error[0] * cmath.exp(1j * yaw)
            pose = position.real, position.imag, yaw + error[1]
            timing = timed.started_at, corrected * timed.time_increment
            yield timed.started_at, lidar.obstacles(*timed.scan, *pose, *timing)


@pytest.mark.parametrize(
    "part", [(110, 135, 0.3), (-135, -100, 0.4), (70, 85, 0.2), (-60, -55, 0.35), (20, 24, 0.22)]
)
def test_the_cars_own_body_is_no_obstacle_and_hides_none_ahead(part):
    model = ScannerModel(body_parts=(BodyPart(*np.radians(part[:2]), part[2]),))
    assert not any(approach([([], 0j)] * 5, model, step=0))
    box = place(STRAIGHT + 2, -0.2)
    assert all(covers(discs, box) for discs in approach([([box], 0j)] * 5, model))


def test_the_body_is_told_from_a_wall_that_is_as_near():
    pose = place(STRAIGHT, 0.72).pose
    assert Lidar(mapped()).obstacles(*scanner_of(MODELS["fast"]).scan(pose, []), *pose, 0) == []


@pytest.mark.parametrize(("ahead", "aside"), [(0.35, 0), (0.5, 0), (0.1, 0.4), (1, 0), (4, 0)])
def test_a_box_that_appears_is_reported_at_once(ahead, aside):
    box = ahead_of(place(STRAIGHT + 0.3).pose, ahead, aside)
    found = approach([([], 0j)] * 3 + [([box], 0j)], MODELS["fast"])
    assert not any(found[:-1]) and covers(found[-1], box)


@pytest.mark.parametrize(("step", "first_reported"), [(0.0, 4), (0.2, 3)])
def test_something_faint_waits_for_a_second_scan_only_if_there_is_time(step, first_reported):
    pole = ahead_of(place(STRAIGHT + 3 * step).pose, 3, 0, 0.07, 0.07)
    found = approach([([], 0j)] * 3 + [([pole], 0j)] * 2, step=step)
    assert [bool(discs) for discs in found].index(True) == first_reported


@pytest.mark.parametrize("tilt", [0.02, 0.05, 0.08, 0.04 + 0.04j, 0.03 - 0.06j])
@pytest.mark.parametrize("scans", [1, 20])
def test_the_floor_is_no_obstacle(tilt, scans):
    pose = place(STRAIGHT).pose
    level, tilted = (scanner_of(MODELS["ideal"]).scan(pose, [], one).ranges for one in (0j, tilt))
    assert np.count_nonzero(tilted < level - 0.2) > 3
    assert not any(approach([([], 0j)] * 5 + [([], tilt)] * scans + [([], 0j)] * 2))


def test_a_box_just_before_the_floors_line_is_reported_alone():
    box = ahead_of(place(STRAIGHT + 0.5).pose, 2.3)
    (disc,) = approach([([], 0j)] * 5 + [([box], 0.05)])[-1]
    assert covers([disc], box)


@pytest.mark.parametrize(("step", "within"), [(0.1, 6), (0.0, 14)])
def test_a_barrier_that_is_dropped_across_the_track_is_not_taken_for_the_floor(step, within):
    barrier = place(STRAIGHT + 4, 0, 0.1, 2.2)
    found = approach([([], 0j)] * 3 + [([barrier], 0j)] * 20, step=step)
    assert all(covers(discs, barrier) for discs in found[3 + within :])


def test_a_barrier_stays_reported_while_the_pose_jitters_along_the_track():
    lidar = Lidar(mapped())
    barrier = place(STRAIGHT + 5, 0, 0.1, 2.2)
    jitter = np.random.default_rng(0).uniform(-0.25, 0.25, 10)
    for index, error in enumerate(jitter):
        scan = scanner_of(MODELS["ideal"]).scan(place(STRAIGHT + 0.4 * index).pose, [barrier])
        assert lidar.obstacles(*scan, *place(STRAIGHT + 0.4 * index + error).pose, index / 10)


def test_veiling_beams_add_nothing_to_a_box():
    box = place(STRAIGHT + 4, 0.3)
    for discs in approach([([box], 0j)] * 30, ScannerModel(veiling=True)):
        (disc,) = discs
        assert covers(discs, box) and disc[2] < 0.36


@pytest.mark.slow
@pytest.mark.parametrize("car", [Car(), Car(position_noise=1e-3, yaw_noise=1e-3)])
@pytest.mark.parametrize(
    "fault", [{"error": (0.15j, 0.053)}, {"error": (-0.15, -0.053)}, {"lateness": 0.04}]
)
def test_a_pose_that_is_off_or_late_makes_no_obstacle_however_good_the_car_file(car, fault, caplog):
    model = replace(MODELS["fast"], period=0.1, tilt=0.0)
    assert not any(discs for _, discs in glide(model, Scene(), 12, 7.0, car=car, **fault))
    assert not caplog.text


def test_an_obstacle_keeps_its_distance_ahead_of_a_pose_that_is_behind():
    pose = place(7).pose  # in a bend, where the walls show how far along the car is
    box = ahead_of(pose, 2)
    believed = ahead_of(pose, -0.3).pose
    scan = scanner_of(MODELS["ideal"]).scan(pose, [box])
    (disc,) = Lidar(mapped()).obstacles(*scan, *believed, 0)
    assert math.dist(disc[:2], believed[:2]) == pytest.approx(2, abs=0.06)


@pytest.mark.slow
@pytest.mark.parametrize("increment", [0.5, -0.5])
def test_the_motion_during_a_sweep_is_corrected_for(increment):
    model = replace(SPINNING, increment=math.radians(increment))
    shares = [
        np.mean([bool(discs) for _, discs in glide(model, Scene(), 10, 7.0, corrected=corrected)])
        for corrected in (False, True)
    ]
    assert shares[0] > 0.1 and shares[1] < 0.02


@pytest.mark.parametrize("aside", [0, 0.02, -0.1])
@pytest.mark.parametrize(("ahead", "side"), [(1, 0.3), (4, 0.3), (4, 0.14)])
def test_a_box_on_the_seam_of_a_full_circle_is_one_obstacle(ahead, aside, side):
    pose = place(STRAIGHT).pose
    box = ahead_of(pose, ahead, aside, side, side)
    discs = Lidar(mapped()).obstacles(*scanner_of(FULL_CIRCLE).scan(pose, [box]), *pose, 0)
    assert len(discs) == 1 and covers(discs, box)


@pytest.mark.slow
@pytest.mark.parametrize("model", [ScannerModel(period=0.1), SPINNING])
def test_an_opponent_at_7_m_s_is_seen_to_move_at_10_hz(model):
    other = Opponent(mapped(7.0).line, Car(), 1, 2.5)
    errors = []
    for time, discs in list(glide(model, Scene(opponent=other), 10, 7.0))[3:]:
        true = other.at(time)
        nearest = min(discs, key=lambda disc: math.dist(disc[:2], true.centre))
        assert covers([nearest], true) and math.hypot(*nearest[3:]) > 4
        errors.append(math.dist(nearest[3:], true.disc[3:]))
    assert np.median(errors) < 0.7


def test_a_box_that_takes_over_an_opponents_track_is_soon_still():
    lidar = Lidar(mapped())
    pose = place(STRAIGHT).pose
    speeds = []
    for index in range(7):
        scan = scanner_of(MODELS["ideal"]).scan(pose, [ahead_of(pose, 1 + 0.4 * min(index, 3))])
        (disc,) = lidar.obstacles(*scan, *pose, index / 10)
        speeds.append(math.hypot(*disc[3:]))
    assert speeds[2:4] == pytest.approx([4, 4], abs=1) and speeds[-2:] == [0, 0]


@pytest.mark.parametrize(
    ("spoil", "cause"),
    [
        (lambda scan, pose: (scan._replace(ranges=scan.ranges[::-1]), pose), "upside down"),
        (lambda scan, pose: (scan, (*pose[:2], pose[2] + math.pi / 2)), "turned by -90°"),
        (lambda scan, pose: (scan._replace(ranges=scan.ranges / 2), pose), "scaled by"),
        (lambda scan, pose: (scan, ahead_of(pose, 0, 1.2).pose), "m further left"),
        (lambda scan, pose: (scan._replace(ranges=np.full(1081, 3.0)), pose), "lost"),
    ],
)
def test_scans_that_cannot_fit_the_map_are_told_of_once_with_the_cause(spoil, cause, caplog):
    lidar = Lidar(mapped())
    true_pose = place(7, 0.5).pose
    scan, pose = spoil(scanner_of(MODELS["ideal"]).scan(true_pose, []), true_pose)
    for index in range(30):
        lidar.obstacles(*scan, *pose, index / 10)
    (warning,) = caplog.messages
    assert "do not fit the map" in warning and cause in warning


@pytest.mark.parametrize("time_increment", [math.nan, math.inf, 1.0, None, "soon"])
def test_a_time_increment_that_cannot_be_right_makes_the_scan_unusable(time_increment):
    pose = place(0).pose
    scan = scanner_of(MODELS["ideal"]).scan(pose, [])
    assert np.isnan(Lidar(mapped()).obstacles(*scan, *pose, 0, time_increment)).all()


@pytest.mark.slow
def test_no_scan_makes_it_raise():
    random = np.random.default_rng(0)
    lidar = Lidar(mapped())
    time = 0.0
    for _ in range(150):
        count = random.choice([2, 5, 40, 360, 1081])
        increment = random.choice([-1, 1]) * random.choice([0.001, 0.9, math.tau / max(count, 7)])
        time_increment = random.choice([0, 0.1, -0.1]) / count
        pose = np.add(place(random.uniform(0, 100)).pose, random.choice([0, 0, 1e6]))
        for _ in range(4):
            ranges = random.uniform(0.1, 4) + random.choice([0, 0.01, 2]) * random.normal(
                size=count
            )
            ranges[random.random(count) < random.choice([0, 0.3])] = random.choice([np.nan, np.inf])
            time += random.choice([0.1, 0.1, 0, 1e-12, -3, 50])
            discs = lidar.obstacles(ranges, 0.3, increment, *pose, time, time_increment)
            assert np.isfinite(discs).all() or np.shape(discs) == (1, 3)


@pytest.mark.parametrize("gap", [0.4, 0.6, 0.8])
def test_a_board_on_the_line_is_not_taken_for_the_wall_behind_it(gap, tmp_path):
    """The line ends 0.45 m from the end of a bare corridor."""
    track = write_track(tmp_path, [(x, 0) for x in np.arange(0, 11.6, 0.05)], speed=2)
    x, y = np.meshgrid(np.arange(-19.975, 13, 0.05), np.arange(-1.975, 2, 0.05))
    walls = (x > 12) | (abs(y) > 1.2)
    track.map = OccupancyMap(walls, 0.05, (-20, -2, 0), np.zeros_like(walls))
    scanner = Scanner(track.map)
    lidar = Lidar(track)
    board = Body(12 - gap + 0.02, 0, 0, 0.04, 2.4)
    for index in range(20):
        pose = (7 + 0.2 * index, 0, 0)
        assert covers(lidar.obstacles(*scanner.scan(pose, [board]), *pose, index / 10), board)
