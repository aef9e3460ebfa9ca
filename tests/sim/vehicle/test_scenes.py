"""Boxes, an opponent and the lidar, from the command line."""

from importlib.util import find_spec

import pytest
from PIL import Image
from support import refusal, report

from runtime.bundle import Bundle
from sim.benchmarks import tick_time

RACE = "--lidar --boxes 2 --opponent 0.6 --noise --delay 0.06".split()


def raced(found):
    assert (found["outcome"], found["boxes"], found["overtakes"]) == ("finished", 2, 1)
    assert found["obstacle_clearance_cm"] > 0


@pytest.mark.slow
def test_a_race_by_lidar_is_filmed_and_replayed(car_bundle, tmp_path):
    log = tmp_path / "drive.log"
    out = ("--out", tmp_path)
    found = report("sim.vehicle", car_bundle, *RACE, "--animate", "3", "4", "--log", log, *out)
    raced(found)
    with Image.open(found["animation"]) as film:
        assert film.n_frames == 26
    again = report("sim.replay", log, car_bundle, *out)
    assert again["reproduced"]
    assert again["steps_with_obstacles"] == found["ticks_with_obstacles"] > 0


@pytest.mark.slow
@pytest.mark.skipif(not find_spec("gymkhana"), reason="gymkhana is not installed")
def test_a_race_by_the_gyms_own_lidar(car_bundle, tmp_path):
    raced(report("sim.vehicle", car_bundle, *RACE, "--sim", "gym", "--out", tmp_path))


@pytest.mark.slow
def test_a_lidar_needs_a_map(car_bundle, tmp_path):
    (line := tmp_path / "line.csv").write_text("".join(f"{x},0\n" for x in range(20)))
    words = "--lidar", "--track", line, "--out", tmp_path
    assert "--lidar needs a map" in refusal("sim.vehicle", car_bundle, *words)


@pytest.mark.slow
def test_a_whole_tick_is_a_small_share_of_a_step_of_mppi(car_bundle):
    found = tick_time.measure(Bundle(car_bundle))
    assert found["ticks"] > 30
    assert found["share"] < 0.8  # both limits are about twice what is measured
    assert found["lidar_us"] < 0.3 * found["mppi_us"]
