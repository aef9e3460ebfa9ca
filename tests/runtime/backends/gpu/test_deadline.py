"""A GPU that stalls, played by stand-ins."""

import ctypes
import gc
import math
import os
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest
from support import circle, write_track

from export import target
from runtime import BackendError, Controller, InputError, Status
from runtime.backends.gpu import deadline, engine, tensor_rt
from runtime.bundle import Bundle
from runtime.diagnostics import bench
from runtime.vehicle import Car, Driver
from runtime.vehicle.ros import node_parameters
from sim.vehicle import lap
from sim.vehicle.plant import SingleTrack

WAIT = 0.3  # s: long, so that a busy computer is not taken for a stall


@pytest.fixture(params=["tensorrt", "onnxruntime-cuda"])
def gpu(request, car_bundle):
    found = request.getfixturevalue("device" if request.param == "tensorrt" else "cuda_provider")
    found.load = lambda: Controller.load(car_bundle, request.param, deadline=WAIT)
    yield found
    recover(found)


def recover(gpu):
    gpu.stalled = False
    until = time.monotonic() + 5
    while deadline._any_stalled() and time.monotonic() < until:
        time.sleep(0.001)


def readable(gpu):
    """All the memory that the GPU may read."""
    if hasattr(gpu, "feeds"):
        return len(gpu.feeds), [array.tobytes() for array in gpu.feeds[-1].values()]
    return gpu.counts["launches"], [ctypes.string_at(at, n) for at, (n, _) in gpu.blocks.items()]


def timed(call):
    started = time.monotonic()
    return call(), time.monotonic() - started


def test_a_stall_gives_the_safe_control_and_no_late_result(gpu, car_bundle, caplog):
    controller = gpu.load()
    native = Controller.load(car_bundle, "native")
    step, expected = (bench.stepper(one, Bundle(car_bundle)) for one in (controller, native))
    gpu.stalled = True
    (control, status), took = timed(step)
    assert status is Status.BACKEND_ERROR and not control.any() and WAIT <= took < WAIT + 1
    late = expected().control
    before = readable(gpu)
    durations = []
    for _ in range(3):  # the least counts, since a busy machine can hold up any one run
        results, took = timed(lambda: [(step(), expected())[0] for _ in range(5)])
        assert all(one.status is Status.BACKEND_ERROR and not one.control.any() for one in results)
        durations.append(took)
    assert min(durations) < WAIT and readable(gpu) == before
    assert caplog.text.count("backend failed") == 1 and "deadline of 0.3 s" in caplog.text
    recover(gpu)
    for _ in range(3):
        control, status = step()
        wanted = expected().control
        assert status is Status.OK and np.abs(wanted - late).max() > 0.01
        np.testing.assert_allclose(control, wanted, atol=2e-3)


def test_reset_predict_and_close_do_not_wait(gpu, car_bundle):
    controller = gpu.load()
    gpu.stalled = True
    bench.stepper(controller, Bundle(car_bundle))()
    assert np.isfinite(controller.predict([0, 0, 0, 2, 0, 0, 0], [1, 0])).all()
    assert timed(controller.reset)[1] + timed(controller.close)[1] < WAIT


def test_the_driver_brakes_and_then_drives_on(gpu, tmp_path):
    driver = Driver(gpu.load(), write_track(tmp_path, circle(), speed=3))
    plant = SingleTrack(Car(), lap.start_pose(driver), takes_rates=False)

    def run(ticks):
        commands = []
        for _ in range(ticks):
            commands.append(driver.step(*plant.state[:4]))
            plant.step(commands[-1])
            plant.step(commands[-1])
        return commands

    assert run(50)[-1].speed > 2
    gpu.stalled = True
    commands, took = timed(lambda: run(60))
    assert {command.status for command in commands} == {Status.BACKEND_ERROR}
    assert commands[-1].speed == 0 and took < 10 * WAIT
    recover(gpu)
    last = run(80)[-1]
    assert last.status is Status.OK and last.speed > 2


def test_a_stall_at_load_is_an_error(gpu, monkeypatch):
    monkeypatch.setattr(deadline, "STARTUP_DEADLINE", 0.05)
    gpu.stalled = True
    with pytest.raises(BackendError, match="did not answer"):
        gpu.load()


def test_a_fault_is_not_called_a_stall(gpu, car_bundle, caplog):
    step = bench.stepper(gpu.load(), Bundle(car_bundle))
    gpu.fault = "an illegal memory access"
    assert step().status is Status.BACKEND_ERROR and gpu.fault in caplog.text
    gpu.fault = None
    assert step().status is Status.OK


def test_memory_is_freed_only_after_the_stall(device, car_bundle):
    closed, dropped, idle, last = (Controller.load(car_bundle, "tensorrt") for _ in range(4))
    device.stalled = True
    bench.stepper(closed, Bundle(car_bundle))()
    bench.stepper(dropped, Bundle(car_bundle))()
    closed.close()
    idle.close()
    del dropped
    gc.collect()
    assert not device.counts["frees that would hang"] and len(device.blocks) == 4 * 7
    device.stalled = False
    last.close()
    assert len(device.blocks) == 7


def test_a_healthy_step_polls_without_sleeping(device, car_bundle, monkeypatch):
    step = bench.stepper(Controller.load(car_bundle, "tensorrt", deadline=9), Bundle(car_bundle))
    monkeypatch.setattr(tensor_rt, "SPIN_TIME", 9)
    monkeypatch.setattr(time, "sleep", lambda _: 1 / 0)
    device.slow_polls = 50
    assert step().status is Status.OK and not device.slow_polls


ENDING = """
import sys, time, onnxruntime
from gpu import fake_cupy, fake_provider, fake_tensorrt
from runtime import Controller
from runtime.bundle import Bundle
from runtime.diagnostics import bench
device = fake_cupy.Device()
provider = fake_provider.install(setattr)
sys.modules.update(cupy=fake_cupy.module(device))
sys.modules.update(tensorrt=fake_tensorrt.module(device, "10.3.0", None))
names = "tensorrt", "onnxruntime-cuda", "tensorrt"
controllers = [Controller.load(sys.argv[1], name) for name in names]
sys.modules["cupy"].cuda.Memory.__del__ = lambda _, wait=time.sleep: wait(99)  # as cudaFree would
device.stalled = provider.stalled = True
print(*(bench.stepper(one, Bundle(sys.argv[1]))().status.name for one in controllers[:2]))
"""


def test_the_process_ends_during_a_stall(device, car_bundle):
    paths = os.pathsep.join([str(Path(__file__).parents[1]), *sys.path])
    command = [sys.executable, "-c", ENDING, car_bundle]
    environment = {"PYTHONPATH": paths}
    ended = subprocess.run(
        command, env=os.environ | environment, capture_output=True, text=True, timeout=60
    )
    assert (ended.returncode, ended.stdout) == (0, "BACKEND_ERROR BACKEND_ERROR\n"), ended.stderr


@pytest.mark.parametrize("value", [0, -1, math.nan, math.inf, None, "1", True])
def test_a_bad_deadline_is_refused(value, car_bundle):
    with pytest.raises(InputError, match="deadline must be"):
        Controller.load(car_bundle, deadline=value)


def test_the_node_reads_the_deadline_from_a_launch_files_text():
    assert (
        node_parameters.read({"bundle": "b", "track": "t", "deadline": "0.02"}.get).deadline == 0.02
    )


@pytest.mark.parametrize(
    ("name", "fits"), [("jetson-orin-jp7", True), ("jetson", False), ("jetson-thor", False)]
)
def test_orin_on_jetpack_7_has_its_target(name, fits, install, car_bundle, monkeypatch):
    install("10.16")
    monkeypatch.setattr("platform.machine", lambda: "aarch64")
    bundle = Bundle(car_bundle)
    wanted = target.load(name)
    for key in ("architecture", "compute_capability", "tensorrt"):
        bundle.manifest["target"][key] = getattr(wanted, key)
    assert (not engine.mismatches(bundle)) == fits
