"""The blinking detector, and opponents that leave their line."""

from dataclasses import replace

import numpy as np
import pytest
from support import circle, write_track

from runtime.vehicle import Car
from sim.vehicle.scene import Blinking, Body, LineChange, Opponent, Scene, Weave


def test_a_blinking_detector_loses_its_shares_and_holds_each_list():
    boxes = [Body(1, 0, 0, 0.3, 0.3), Body(2, 0, 0, 0.3, 0.3)]
    scene = Scene(boxes, blinking=Blinking(empty_share=0.3, miss_share=0.2))
    counts = np.array([len(scene.visible_discs(0, 0, 0.02 * tick)) for tick in range(5000)])
    by_list = counts.reshape(-1, 5)
    assert (by_list == by_list[:, :1]).all()
    assert (counts == 2).mean() == pytest.approx(0.7 * 0.8**2, abs=0.04)
    assert (counts == 1).mean() == pytest.approx(0.7 * 2 * 0.8 * 0.2, abs=0.04)


@pytest.mark.parametrize(
    ("offset", "extremes"), [(Weave(0.5, 3.0), (-0.3, 0.5)), (LineChange(1.0, 0.4), (0, 0.4))]
)
def test_an_opponent_leaves_its_line_within_the_room(offset, extremes, tmp_path):
    line = write_track(tmp_path, circle(8.0), speed=4).line
    ones = np.ones(len(line.points))
    line = replace(line, extras={"speed": 4 * ones, "left": ones, "right": 0.3 * ones})
    opponent = Opponent(line, Car(), 0.5, 2.0, offset)
    discs = np.array([opponent.at(0.01 * step).disc for step in range(400)])
    leftward = 8.0 - np.hypot(*discs[:, :2].T)
    assert (leftward.min(), leftward.max()) == pytest.approx(extremes, abs=0.01)
    np.testing.assert_allclose(np.diff(discs[:, :2], axis=0) / 0.01, discs[:-1, 3:], atol=0.01)
