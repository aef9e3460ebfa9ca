"""The car's place on its line, and the reference that is looked up there."""

import math

import numpy as np
import pytest
from support import circle, write_track

from runtime.vehicle import Car
from runtime.vehicle.driver.planning.plan import plan
from runtime.vehicle.driver.planning.progress import Follower

DETAILS = {
    "curvature_times": [0.0, 0.9],
    "speed_times": [0.05, 0.4, 0.9],
    "border_times": [0.25],
    "min_preview_speed": 2.0,
}


@pytest.mark.parametrize("closed", [True, False])
def test_the_reference_wraps_round_a_lap_and_holds_past_an_open_end(closed, tmp_path):
    line = plan(write_track(tmp_path, circle() if closed else circle()[:100]).line, Car())
    assert line.closed == closed
    distances = np.arange(len(line.points)) * line.spacing
    speeds = 4 + np.sin(math.tau * distances / line.length)
    follower = Follower(line, DETAILS, tightest=1.0)
    follower.set_speeds(speeds)
    for progress in np.linspace(-0.04, line.length + 0.04, 50):
        for speed in (0.0, 7.0, 150.0):
            ahead = progress + max(speed, 2.0) * follower.speed_times
            expected = np.interp(ahead % line.length if closed else ahead, distances, speeds)
            found = follower.reference(progress, speed)[follower.speed_entries]
            assert found == pytest.approx(expected)


def test_the_place_on_a_circle_is_its_polar_coordinates(tmp_path):
    line = plan(write_track(tmp_path, circle(8.0)).line, Car())
    follower = Follower(line, DETAILS, tightest=1.0)
    for angle in np.arange(0.01, 7, 0.02):
        yaw = angle + math.pi / 2 + 0.1
        place = follower.locate(7.5 * math.cos(angle), 7.5 * math.sin(angle), yaw)
        assert math.remainder(place.progress - 8 * angle, line.length) == pytest.approx(0, abs=0.02)
        assert (place.lateral, place.heading) == pytest.approx((0.5, 0.1), abs=0.01)
