"""The shipped kernel.cu: compiled by the real NVRTC, and run on the CPU with fibres."""

import re

import numpy as np
import pytest
import torch
from support import Slider, error_against_torch, shipped, untrained
from toys import Hills, Rover, toy

from export import target, writer
from runtime import BackendError, Controller, Status
from runtime.backends import noise

from . import nvrtc


@pytest.mark.slow
@pytest.mark.parametrize("architecture", [87, 89, 110])
def test_it_compiles_and_the_launch_matches_its_parameters(system, architecture, bundles, device):
    source = (bundles(system) / "kernel.cu").read_text()
    ptx, log = nvrtc.compile_kernel(
        source, architecture, "c++11" if architecture == 87 else "c++17"
    )
    Controller.load(bundles(system), "tensorrt")
    assert device.signature == nvrtc.parameter_types(ptx)
    assert "#include" not in source and "warning" not in log
    spills = re.findall(r"(\d+) bytes spill", log)
    assert spills and (system != "vehicle" or set(spills) == {"0"})


@pytest.mark.slow
@pytest.mark.parametrize("samples", [1, 33, 1024, 16_384])
def test_it_equals_torch(system, samples, bundles, device):
    device.backwards = samples == 33
    controller = Controller.load(bundles(system), "tensorrt", seed=5, samples=samples)
    assert (
        error_against_torch(shipped(system), controller, 2 if samples > 1024 else 20, seed=5) < 1e-4
    )


@pytest.mark.slow
@pytest.mark.parametrize("kind", [Hills, Rover])
def test_tables_compile_and_equal_torch(kind, toy_bundles, device):
    """Those that could change on the robot are as they were exported."""
    ptx, log = nvrtc.compile_kernel((toy_bundles(kind) / "kernel.cu").read_text(), 87)
    controller = Controller.load(toy_bundles(kind), "tensorrt")
    assert device.signature == nvrtc.parameter_types(ptx) and "warning" not in log
    assert error_against_torch(toy(kind), controller, 10) < 1e-4


class Cliff(Slider):
    """The cost is flat up to a force of `target`, and infinite beyond."""

    def cost(self, state, control, reference, parameters):
        return torch.where(control[:, 0] > reference[:, 0], torch.inf, 1.0)


@pytest.mark.slow
@pytest.mark.parametrize("backend", ["tensorrt", "native", "onnxruntime"])
def test_ties_and_infinite_costs(backend, device, tmp_path):
    step = untrained(Cliff(), start_spread=0.2, samples=301)
    step.examples = lambda count, seed=0: torch.tensor([[0.1, 0.2, 5, 1, -2, 2, 0.1]] * count)
    writer.export(step, target.load("cpu"), tmp_path / "bundle")
    controller = Controller.load(tmp_path / "bundle", backend)
    row = step.examples(1)
    mean, spread = step.policy(step.features(row))[0].tolist()
    drawn = noise.Noise(0, 301, 1)
    for edge in (5, mean + spread / 2, mean - 1.5 * spread):
        samples = mean + spread * drawn.draw()[:, 0]
        control, status = controller.step([0.1, 0.2], [edge])
        # The network sees the edge too, so the proposal is taken again for each.
        row[0, 2] = edge
        centre, size = step.policy(step.features(row))[0].tolist()
        samples = centre + size * (samples - mean) / spread
        assert status is Status.OK
        assert control[0] == pytest.approx(samples[samples.clip(-2, 2) <= edge].mean(), abs=4e-4)
    assert controller.step([0.1, 0.2], [-5]) == (0, Status.NO_FINITE_COST)
    assert controller.step([0.1, 0.2], [5]).status is Status.OK


def _agrees(bundle):
    try:
        return (
            error_against_torch(shipped("quadruped"), Controller.load(bundle, "tensorrt"), 4) < 1e-4
        )
    except (BackendError, AssertionError):
        return False


@pytest.mark.slow
@pytest.mark.parametrize("removed", range(4))
def test_a_removed_barrier_is_noticed(removed, bundles, device):
    def without(source):
        parts = source.split("__syncthreads();")
        assert len(parts) == 5
        return "__syncthreads();".join(
            [*parts[:removed], parts[removed] + parts[removed + 1], *parts[removed + 2 :]]
        )

    def both_orders():
        found = []
        for device.backwards in (False, True):
            found.append(_agrees(bundles("quadruped")))
        return all(found)

    assert both_orders()
    device.change_source = without
    assert not both_orders()


def test_swapped_arguments_are_noticed(bundles, device):
    assert _agrees(bundles("quadruped"))
    device.change_arguments = lambda given: (*given[:4], given[5], given[4])
    assert not _agrees(bundles("quadruped"))


def test_doubles_in_place_of_floats_are_noticed(bundles, device, monkeypatch):
    source = (bundles("vehicle") / "kernel.cu").read_text()
    source = source.replace("int table_length)", "int table_length, float scale)")
    declared = nvrtc.parameter_types(nvrtc.compile_kernel(source, 87)[0])
    for value, matches in ((np.float32(1), True), (1.0, False)):
        device.change_arguments = lambda given, value=value: (*given, value)
        Controller.load(bundles("vehicle"), "tensorrt")
        assert (device.signature == declared) is matches

    device.change_arguments = lambda same: same
    table = noise.table
    monkeypatch.setattr(noise, "table", lambda *given: table(*given).astype(np.float64))
    with pytest.raises(BackendError, match="past the end of an allocation"):
        Controller.load(bundles("vehicle"), "tensorrt")
