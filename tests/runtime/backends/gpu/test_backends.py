"""The GPU backends' Python, against stand-ins for the libraries."""

import gc
import sys

import numpy as np
import onnxruntime
import pytest
from support import circle, drive, error_against_torch, shipped, write_track

from export import target
from runtime import BackendError, Controller, Status, backends
from runtime.backends.gpu import device as gpu
from runtime.bundle import Bundle
from runtime.diagnostics import bench


@pytest.mark.slow
@pytest.mark.parametrize("version", ["10.3", "10.16", "11.4"])
def test_from_load_to_a_finished_lap(version, install, car_bundle, tmp_path):
    install(version)
    controller = Controller.load(car_bundle, "tensorrt")
    track = write_track(tmp_path, circle(4), speed=5)
    found = drive(controller, track, delay=0.04, full_state=False)[1]
    assert found["finished"] and found["cross_track_cm"]["p95"] < 5


def test_the_stand_in_enforces_the_real_signatures(data, device):
    logger = device.trt.ILogger()
    with pytest.raises(TypeError):
        device.trt.Builder(logger).create_network("2")
    with pytest.raises(AssertionError):
        device.trt.Builder(logger).create_builder_config().max_workspace_size = 1


@pytest.mark.slow
@pytest.mark.parametrize(("capture", "launches"), [("works", 1), ("raises", 4), ("empty", 4)])
def test_a_step_is_one_of_each_operation(capture, launches, system, bundles, device, caplog):
    device.capture = capture
    controller = Controller.load(bundles(system), "tensorrt")
    assert ("Not using a CUDA graph" in caplog.text) == (capture != "works")
    device.counts.clear()
    assert error_against_torch(shipped(system), controller, 3) < 1e-4
    each = {"copies in": 3, "engines": 3, "kernels": 3, "copies out": 3, "launches": 3 * launches}
    assert device.counts == each | ({"graphs": 3} if capture == "works" else {})


def test_close_frees_everything(device, car_bundle):
    gc.disable()
    try:
        controller = Controller.load(car_bundle, "tensorrt")
        assert len(device.blocks) == 7 and len(device.streams) == 1
        controller.close()
        assert not device.blocks and not device.streams
    finally:
        gc.enable()


@pytest.mark.parametrize("fault", ["error", "engine does nothing", "graph does nothing"])
def test_a_fault_never_gives_a_stale_control(fault, device, car_bundle):
    controller = Controller.load(car_bundle, "tensorrt")
    step = bench.stepper(controller, Bundle(car_bundle))
    assert step().control.any()
    work = controller._backend._graph.work
    if fault == "error":
        device.fault = "an illegal memory access was encountered"
    elif fault == "engine does nothing":
        device.trt.fails.add("silently")
    else:
        controller._backend._graph.work = []
    control, status = step()
    assert status is not Status.OK and not control.any()
    device.fault = None
    device.trt.fails = set()
    controller._backend._graph.work = work
    assert step().status is Status.OK


@pytest.mark.parametrize("seed", [0, 1])
def test_a_gpu_that_computes_wrongly_is_refused_at_load(seed, device, car_bundle):
    def with_offset(source):
        assert "average[i] = " in source
        return source.replace("average[i] = ", "average[i] = 0.1f + ")

    device.change_source = with_offset
    with pytest.raises(BackendError, match="differ from torch's"):
        Controller.load(car_bundle, "tensorrt", seed)


def test_tuning_reaches_a_captured_graph(device, car_bundle):
    found = []
    for backend in ("tensorrt", "native"):
        controller = Controller.load(car_bundle, backend)
        controller.tune({"friction": 0.6, "lateral_weight": 900}, {"acceleration": (-1, 1)}, 0.01)
        step = bench.stepper(controller, Bundle(car_bundle))
        found.append([step().control for _ in range(8)])
    np.testing.assert_allclose(*found, atol=6e-4)


@pytest.mark.parametrize(("on_jetson", "cure"), [(True, "apt install"), (False, "pip install")])
def test_a_named_backend_never_falls_back(on_jetson, cure, car_bundle, monkeypatch, tmp_path):
    monkeypatch.setitem(sys.modules, "tensorrt", None)
    monkeypatch.setattr(gpu, "JETSON_RELEASE", tmp_path if on_jetson else tmp_path / "none")
    with pytest.raises(BackendError, match=f"tensorrt cannot be imported.*{cure}"):
        Controller.load(car_bundle, "tensorrt")


def test_auto_says_why_it_skips_each(device, car_bundle, caplog, monkeypatch):
    monkeypatch.setattr(onnxruntime, "get_available_providers", lambda: ["CPUExecutionProvider"])
    device.present = False
    bundle = Bundle(car_bundle)
    bundle.manifest["target"]["backends"] = target.load("jetson").backends
    assert backends.create(bundle, "auto", 0, 8).name == "native"
    assert "CUDA finds no GPU" in caplog.text
    with pytest.raises(BackendError, match="onnxruntime has no CUDA"):
        Controller.load(car_bundle, "onnxruntime-cuda")


def test_onnxruntime_cuda_equals_torch(system, bundles, request):
    bundle = bundles(system)
    request.getfixturevalue("cuda_provider")
    controller = Controller.load(bundle, "onnxruntime-cuda", deadline=10)
    assert error_against_torch(shipped(system), controller, 10) < 1e-4


def test_onnxruntime_cuda_refuses_to_run_on_the_cpu(car_bundle, cuda_provider):
    cuda_provider.starts = False
    with pytest.raises(BackendError, match="could not start CUDA"):
        Controller.load(car_bundle, "onnxruntime-cuda")
