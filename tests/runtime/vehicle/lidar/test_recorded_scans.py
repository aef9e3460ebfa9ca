"""A real scanner's recordings of an empty corridor, and the two benchmarks of the lidar."""

import math

import numpy as np
import pytest
from support import refusal, report

from runtime.vehicle import Car, Track
from sim.benchmarks import lidar_laps
from sim.benchmarks.recorded_scans import Replay, read_recording


@pytest.fixture(scope="module")
def corridor(data):
    return data / "scans" / "CornerHall_centerline.csv", data / "scans" / "CornerHall.yaml"


@pytest.mark.slow
@pytest.mark.parametrize("run", ["slow.csv", "fast.csv"])
def test_the_corridor_is_empty_and_a_box_in_it_is_found(corridor, data, run):
    (counts,) = report("sim.benchmarks", "scans", *corridor, data / "scans" / run).values()
    assert counts["false_alarms"] < 0.02 * counts["scans"]
    assert counts["box_reported"] >= 0.95 * counts["scans_with_a_box"] > 100


@pytest.mark.parametrize("run", ["slow.csv", "fast.csv"])
def test_a_calibrated_car_sees_the_same_and_nothing_is_warned_of(corridor, data, run, caplog):
    track = Track.load(*corridor)
    caplog.clear()
    scans = read_recording(data / "scans" / run)
    cars = Car(), Car(position_noise=0.002, yaw_noise=0.002)
    alarms = [Replay(track, car, scans, math.radians(270)).false_alarms() for car in cars]
    assert alarms[0] == alarms[1] and not caplog.text


def test_the_benchmark_counts_what_is_really_in_the_way(corridor, data):
    scans = read_recording(data / "scans" / "slow.csv")[60:80]
    for scan in scans:
        scan.ranges[520:560] = np.minimum(scan.ranges[520:560], 2.0)
    assert all(Replay(Track.load(*corridor), Car(), scans, math.radians(270)).false_alarms())


@pytest.mark.slow
def test_a_recording_without_ranges_is_refused(corridor, tmp_path):
    (tmp_path / "poses.csv").write_text("time,x,y,yaw\n0,0,0,0\n")
    assert "and then ranges" in refusal(
        "sim.benchmarks", "scans", *corridor, tmp_path / "poses.csv"
    )


@pytest.mark.slow
@pytest.mark.parametrize(("scanner", "pose"), [("fast", "late"), ("spinning", "off")])
def test_a_free_lap_with_every_fault_costs_next_to_no_time(car_bundle, scanner, pose):
    told = lidar_laps.run(lidar_laps.Job(car_bundle, (), None, "right", has_traffic=False))
    scanned = lidar_laps.run(lidar_laps.Job(car_bundle, (), scanner, pose, has_traffic=False))
    assert scanned.outcome == "finished" and scanned.seconds < 1.03 * told.seconds
