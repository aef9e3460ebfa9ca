"""How the faults benchmark draws its mixtures, and judges a drive among obstacles."""

import math
from dataclasses import replace

import numpy as np
import pytest
from support import ROOT

from runtime.vehicle import Car, Track
from sim.benchmarks import fault_injection
from sim.benchmarks.fault_traffic import Traffic, corridor_widths, is_struck_from_behind
from sim.vehicle.lap import Lap, ObstacleView

LINE = ROOT / "examples" / "raceline.csv"


@pytest.fixture(scope="module")
def line():
    return Track.load(LINE).line


def test_the_corridor_is_where_rollouts_went_after_their_start(line):
    def beside(metres, offset):
        rows = (np.array(metres) / line.spacing).astype(int)
        return line.points[rows] + offset * line.normals[rows]

    path = beside(np.arange(10, 18, 0.25), 0.7)
    places = np.vstack([beside([10.5, 15.5, 25], 1.0), beside([15.5], -1.0)])
    lap = Lap("finished", 1, places, [], [], [ObstacleView([], path), ObstacleView([], None)])
    assert corridor_widths(line, lap) == pytest.approx([0, 0.7, 0, 0], abs=0.01)


@pytest.mark.parametrize(
    ("lead", "speed", "struck"), [(0.5, 0, True), (0.5, 9, False), (-0.5, 0, False), (3, 0, False)]
)
def test_only_a_faster_opponent_just_behind_is_to_blame(line, lead, speed, struck):
    scene = Traffic(opponent_share=0.5).scene(line, Car(), seed=0)
    x, y, yaw = scene.opponent.at(1).pose
    state = [x + lead * math.cos(yaw), y + lead * math.sin(yaw), yaw, speed]
    assert is_struck_from_behind(scene, Car(), state, 1) == struck


def test_the_mixtures_hold_every_case():
    base = fault_injection.Run(None, LINE, Car())
    runs = [fault_injection.random_mixture(replace(base, seed=seed)) for seed in range(100)]
    for name in ("frozen", "frozen_jitter", "no_speed_sensor", "grip", "speed_limit"):
        assert any(getattr(run.faults, name) != getattr(base.faults, name) for run in runs), name
    for name in Traffic._fields:
        assert any(getattr(run.traffic, name) for run in runs), name


def test_a_box_that_is_never_reported_is_a_contact_while_ok(car_bundle):
    unseen = Traffic(boxes=8, empty_share=1.0)
    result = fault_injection.run(fault_injection.Run(car_bundle, LINE, Car(), traffic=unseen))
    assert result.contact and result.contact_while_ok and result.failed
