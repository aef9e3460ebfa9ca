import sys

import pytest
from support import ROOT
from toys import Rover

from runtime import Controller, Status
from runtime.backends.base import GuardedBackend
from runtime.bundle import Bundle
from runtime.range_monitor import POLL_PERIOD

WAYS = [{"backend": "native"}, {"backend": "onnxruntime"}, {"lookahead": True}]


@pytest.mark.parametrize("way", WAYS)
def test_a_far_goal_is_named_once_and_changes_nothing(way, toy_bundles, caplog):
    controller = Controller.load(toy_bundles(Rover), **way)
    first = controller.step([0, 0], [4, 0])
    assert first.status is Status.OK
    assert "target_x = 4 (training saw" in caplog.text and "target_y" not in caplog.text
    controller.reset()
    assert (controller.step([0, 0], [4, 0]).control == first.control).all()
    for _ in range(10):
        controller.step([0, 0], [0, -9])
    assert len(caplog.records) == 1


@pytest.mark.parametrize("way", WAYS)
def test_only_what_the_network_sees_counts(way, toy_bundles, caplog):
    controller = Controller.load(toy_bundles(Rover), **way)
    for _ in range(7):
        assert controller.step([500, 0], [501, 1]).status is Status.OK
        assert controller.step([float("inf"), 0], [0, 0]).status is Status.BAD_INPUT
    assert not caplog.records
    for _ in range(round(POLL_PERIOD / controller.dt)):
        assert controller.step([500, 0], [504, 1]).status is Status.OK
    assert "target_x = 504" in caplog.text


def test_a_backend_beside_no_onnxruntime_looks_through_the_c(toy_bundles, monkeypatch):
    backend = GuardedBackend(Bundle(toy_bundles(Rover)))
    backend.named_inputs.reference[:] = 4, 1
    by_onnx = backend.feature_reader()()
    monkeypatch.setitem(sys.modules, "onnxruntime", None)
    assert backend.feature_reader()() == pytest.approx(by_onnx) and by_onnx[0] > 3


def test_a_format_1_bundle_is_not_watched(caplog):
    controller = Controller.load(ROOT / "tests/fixtures/format-1/bundle")
    controller.step([50] * len(controller.state_names), [50] * len(controller.reference_names))
    assert not caplog.records
