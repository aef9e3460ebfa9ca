"""Scans of a generated circuit, from a car that glides along its line with a noisy pose."""

import math
from functools import cache

import numpy as np
import pytest

from runtime import InputError, Status
from runtime.vehicle import Car, Driver, Lidar
from sim.vehicle import circuit
from sim.vehicle.scanner import Scanner
from sim.vehicle.scene import Body, Opponent, Scene

NOISE = np.array([0.012, 0.012, 0.017])


@cache
def mapped(half_width=1.0):
    return circuit.generate_track_with_map(5.0, half_width)


def box(progress, aside, turn=0.0, length=0.5, width=0.5):
    line = mapped().line
    row = round(progress / line.spacing)
    return Body(
        *line.points[row] + aside * line.normals[row], line.heading[row] + turn, length, width
    )


def glide(scene, ticks, half_width=1.0, spoil=lambda scan, tick: scan):
    """Yields the time, the true pose and the discs."""
    lidar = Lidar(mapped(), Car())
    scanner = Scanner(mapped(half_width).map)
    own = Opponent(mapped().line, Car(), 1, 0)
    random = np.random.default_rng(0)
    for tick in ticks:
        pose = own.at(now := tick / 40)[:3]
        scan = spoil(scanner.scan(pose, scene.bodies(now)), tick)
        yield now, pose, lidar.obstacles(*scan, *pose + NOISE * random.normal(size=3), now)


def uncovered(body, discs):
    return max(min(math.dist(at, one[:2]) - one[2] for one in discs) for at in body.corners)


def holed(scan, tick):
    scan.ranges[tick % 7 :: 7] = [math.nan, 0, math.inf, -math.inf, -1][tick % 5]
    return scan


@pytest.mark.slow
@pytest.mark.parametrize("half_width", [0.95, 1.05])
def test_a_free_lap_has_no_obstacles_with_walls_5_cm_off_and_bad_beams(half_width):
    assert not any(discs for *_, discs in glide(Scene(), range(0, 1330, 5), half_width, holed))


@pytest.mark.slow
@pytest.mark.parametrize("turn", [0, 0.3, 0.8])
def test_a_box_is_covered_closely_and_stands_still_until_it_is_behind(turn):
    one = box(50, -0.55, turn)
    for _, _, discs in glide(Scene([one]), range(350, 412), spoil=holed):
        ((*_, radius, vx, vy),) = discs
        assert uncovered(one, discs) < 0.06
        assert radius < 0.43
        assert vx == vy == 0


def test_a_box_against_a_wall_is_found():
    one = box(50, -0.85, 0, 0.3, 0.3)
    for _, _, discs in glide(Scene([one]), range(360, 400)):
        assert math.dist(discs[0][:2], one[:2]) < discs[0][2]


def test_a_barrier_is_several_still_discs_with_no_gap():
    one = box(50, 0, 0, 0.1, 1.6)
    for _, _, discs in glide(Scene([one]), range(360, 390)):
        assert uncovered(one, discs) < 0.06
        assert all(disc[2] < 0.4 and disc[3:] == (0, 0) for disc in discs)
        for point in np.linspace(*one.corners[1:3], 20):
            assert any(math.dist(point, disc[:2]) < disc[2] for disc in discs)


def test_an_opponent_has_its_velocity_and_its_hidden_nose_is_covered():
    other = Opponent(mapped().line, Car(), 0.7, 19)
    for now, _, discs in list(glide(Scene(opponent=other), range(350, 420)))[15:]:
        assert len(discs) == 1
        assert math.dist(discs[0][3:], other.at(now).disc[3:]) < 0.5
        assert uncovered(other.at(now), discs) < 0.06


def test_what_is_hidden_is_remembered_briefly_and_what_is_taken_away_is_not():
    lidar = Lidar(mapped())
    scanner = Scanner(mapped().map)
    pose = box(46, 0)[:3]
    far = box(50, 0, 0, 0.3, 0.3)
    near = box(47, 0)
    views = [(0, [far]), (0.5, [far, near]), (1.2, [far, near]), (1.4, []), (0, [far])]
    found = [lidar.obstacles(*scanner.scan(pose, bodies), *pose, now) for now, bodies in views]
    assert [len(discs) for discs in found] == [1, 2, 1, 0, 1]


def test_a_scanner_that_turns_clockwise_sees_the_same():
    pose = box(46, 0)[:3]
    one = box(50, 0.3)
    ranges, first, step = Scanner(mapped().map).scan(pose, [one])
    assert uncovered(one, Lidar(mapped()).obstacles(ranges[::-1], -first, -step, *pose, 0)) < 0.06


def test_an_unusable_scan_or_pose_stops_the_driver(controller):
    lidar = Lidar(mapped())
    pose = box(0, 0)[:3]
    good = [*Scanner(mapped().map).scan(pose, []), *pose, 0.0]
    assert lidar.obstacles(*good) == []
    blind = [[value] * 1081 for value in (math.nan, math.inf, 0, 0.03, 10.0)]
    cases = [(0, one) for one in (*blind, [], None, "text", 1.0, [[1.0, 2.0]], [1.0] * 30_000)]
    cases += [(2, 0), *((at, one) for at in range(1, 7) for one in (math.nan, math.inf, None))]
    for at, value in cases:
        found = lidar.obstacles(*good[:at], value, *good[at + 1 :])
        assert np.isnan(found).tolist() == [[True] * 3]
    assert Driver(controller, mapped()).step(*pose, 0, obstacles=found).status is Status.BAD_INPUT


def test_a_track_without_a_map_is_refused():
    with pytest.raises(InputError, match="needs a map"):
        Lidar(circuit.generate_track())
