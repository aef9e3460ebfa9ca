"""What a bundle refuses: mistakes in C, and coordinates that float32 cannot hold."""

import subprocess

import numpy as np
import pytest
import torch
from feedback_toys import Boat
from support import ROOT, need, untrained
from toys import Rover

from export.input_limits import resolved_magnitudes
from runtime import Controller, FeedbackLoop, InputError, Status
from train import Table, Variable
from train.errors import TrainError

UTM = np.array([451_200.25, 5_411_900.25])


class Ferry(Boat):
    """It needs a reference, its safe control is not zero, and a parameter has bounds."""

    controls = [Variable("vx", "m/s", -2, 2, default=0.5), Variable("vy", "m/s", -2, 2)]
    references = [Variable("target_x", "m"), Variable("target_y", "m")]
    parameters = [Variable("effort", low=0, high=1, default=0.01), *Boat.parameters[1:]]

    def sample(self, count, steps):
        scenario = super().sample(count, steps)
        scenario.parameters = torch.tensor([[-0.01, 1, 0]]).repeat(count, 1)  # it still exports
        return scenario


@pytest.mark.slow
@pytest.mark.parametrize("lanes", [[], ["-DSMP_ONE_LANE"]])
def test_c_refuses_what_python_refuses(lanes, toy_bundles, tmp_path):
    need("gcc")
    folder = toy_bundles(Ferry)
    sources = [ROOT / "tests/export/refusals.c", folder / "controller.c", folder / "feedback.c"]
    flags = ["-Wall", "-Wextra", "-Werror", *lanes, "-I", folder, "-lm", "-o", tmp_path / "run"]
    subprocess.run(["gcc", *sources, *flags], check=True)
    assert subprocess.check_output([tmp_path / "run"], text=True) == ""


def test_cmake_builds_portable_code_unless_asked(toy_bundles):
    lines = (toy_bundles(Rover) / "CMakeLists.txt").read_text().splitlines()
    (option,) = [line for line in lines if line.startswith("option(SMP_NATIVE")]
    assert option.endswith(" OFF)")


@pytest.mark.parametrize("way", [{}, {"backend": "onnxruntime"}, {"lookahead": True}])
def test_a_pose_in_utm_is_refused_with_the_cure(way, toy_bundles, caplog):
    controller = Controller.load(toy_bundles(Rover), **way)
    assert controller.step([np.nan, 0]).status is Status.BAD_INPUT
    assert controller.step([2e4, 0], [2e4 + 1, 0]).status is Status.OK
    assert not caplog.records
    for _ in range(2):
        control, status = controller.step([UTM[0], 0], [UTM[0] + 1, 0])
        assert status is Status.BAD_INPUT and not control.any()
    (record,) = caplog.records
    assert "x = 451200.25" in record.message and "double precision" in record.message


def test_a_later_row_in_utm_is_refused(toy_bundles, caplog):
    controller = Controller.load(toy_bundles(Rover), lookahead=True)
    assert controller.step([0, 0], [[0, 0], UTM]).status is Status.BAD_INPUT
    assert controller.rollout is None and "target_x = 451200.25" in caplog.text


def test_readings_in_utm_are_never_ok(toy_bundles):
    loop = FeedbackLoop(Controller.load(toy_bundles(Boat)))
    assert all(loop.step([*UTM, 4.8, 0.5], UTM).status for _ in range(20))


@pytest.mark.parametrize("spacing", [0.05, 1, 30])
def test_a_table_in_utm_is_refused_with_the_cure(spacing, toy_bundles):
    cure = r"double precision.*\(451200.25, 5411900.25\)"
    with pytest.raises(TrainError, match=cure):
        Table([[0.0]], tuple(UTM), spacing)
    with pytest.raises(InputError, match=cure):
        Controller.load(toy_bundles(Rover)).set_table("costmap", [[0]], UTM, spacing)


def test_a_table_over_pascals_is_accepted():
    assert Table([0.0, 1.0], origin=2e7, spacing=1e4).shape == (2,)


def test_limits_follow_the_training_and_spare_what_has_no_effect():
    class Vessel(Rover):
        states = [Variable("pressure", "Pa"), Variable("odometer", "m")]

        def cost(self, state, control, reference, parameters):
            return (state[:, 0] - reference[:, 0]) ** 2 + reference[:, 1].clamp(max=5)

        def features(self, state, reference, parameters):
            return state[:, :1] - reference[:, :1]

    trained = [(2e7, 2.1e7), (0, 20), (2e7, 2.1e7), (0, 1)]
    pressure, odometer, _, room = resolved_magnitudes(untrained(Vessel()), trained)
    assert pressure > 1e9 and odometer is None and room is None
