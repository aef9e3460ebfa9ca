"""Ratios of times, with wide margins. docs/benchmarks.md has the figures themselves.

Other work on the machine can only add time, so each figure is the least of several runs.
"""

import itertools
import time
from functools import partial

import numpy as np
import pytest
from support import circle, drive, shipped, write_track
from toys import Rover

from runtime import BackendError, Controller
from runtime.backends import NAMES
from runtime.backends.recorded_vectors import load_vectors
from runtime.bundle import Bundle
from runtime.diagnostics import bench
from runtime.vehicle import Driver, Track
from sim.benchmarks.comparison.baselines import peers

RUNS = 5


def least_medians(seconds=0.4, **calls):
    """Each function's median time, in whichever of several runs that is least."""
    medians = []
    for _ in range(RUNS):
        durations = bench.interleaved(calls, seconds / RUNS, rounds=2)
        medians.append([np.median(times) for times in durations.values()])
    return np.min(medians, axis=0)


def least_cpu_time(call):
    """For a call so long that a busy machine would interrupt every run of it."""
    durations = []
    for _ in range(RUNS):
        started = time.thread_time()
        call()
        durations.append(time.thread_time() - started)
    return min(durations)


def eager(system, bundle):
    return peers.in_torch(shipped(system), load_vectors(bundle)["inputs"][:1])


@pytest.mark.parametrize("backend", NAMES)
def test_a_step_against_eager_torch(system, backend, bundles):
    bundle = Bundle(bundles(system))
    try:
        controller = Controller.load(bundle.folder, backend)
    except BackendError as error:
        if error.broken or backend in ("native", "onnxruntime"):
            raise
        pytest.skip(f"needs a GPU and {backend}")
    ours, theirs = least_medians(
        ours=bench.stepper(controller, bundle), eager=eager(system, bundle)
    )
    floor = {"vehicle": 40, "quadruped": 15, "traffic": 5}[system]
    assert theirs / ours > {"native": floor, "tensorrt": 1, "onnxruntime": 0.2}.get(backend, 0.03)


def test_the_cars_step_against_the_network_alone(controller):
    bundle = controller.model.bundle
    alone = peers.policy_alone(bundle, load_vectors(bundle)["inputs"][:1])
    ours, policy, layers = least_medians(
        ours=bench.stepper(controller, bundle),
        policy=alone,
        layers=peers.layers_alone(shipped("vehicle")),
    )
    assert ours < policy and ours < 4 * layers


def test_the_driver_is_quick_on_any_length(controller, tmp_path):
    calls = {}
    for name, scale in (("short", 1), ("long", 10)):
        track = write_track(tmp_path, circle(20 * scale, 500 * scale), speed=5)
        driver = Driver(controller, track, 0.02, 0.08)
        ticks = itertools.count()

        def call(driver=driver, ticks=ticks, radius=20 * scale):
            angle = next(ticks) * 0.1 / radius
            command = driver.step(radius * np.cos(angle), radius * np.sin(angle), angle + 1.57, 5)
            assert not command.status

        calls[name] = call
    short, long, torch = least_medians(**calls, torch=eager("vehicle", controller.model.bundle))
    assert long < 2 * short and short < torch / 2


def test_the_log_costs_little(controller, tmp_path):
    track = write_track(tmp_path, circle(), speed=5)
    plain = []
    logged = []
    for run in range(3):
        plain.append(np.median(drive(controller, track)[0].latencies))
        logged.append(np.median(drive(controller, track, log=tmp_path / f"log{run}")[0].latencies))
    assert min(logged) < 3 * min(plain)


@pytest.mark.slow
def test_loading_a_track_is_linear(tmp_path):
    seconds = {}
    for scale in (1, 10):
        path = tmp_path / f"{scale}.csv"
        np.savetxt(path, circle(50 * scale, 1500 * scale), "%.4f", ",")
        seconds[scale] = least_cpu_time(partial(Track.load, path))
    assert seconds[10] < 30 * seconds[1]


def test_the_cars_lookahead_against_its_single_step(controller, car_bundle):
    bundle = controller.model.bundle
    ahead = Controller.load(car_bundle, lookahead=True)
    single, looking = least_medians(
        single=bench.stepper(controller, bundle), looking=bench.stepper(ahead, bundle)
    )
    assert looking < 40 * single


def test_lookahead_is_linear_in_samples_and_steps(car_bundle):
    calls = {}
    for steps, samples in ((10, 16), (100, 16), (10, 160)):
        controller = Controller.load(car_bundle, lookahead=steps, samples=samples)
        calls[f"{steps} x {samples}"] = bench.stepper(controller, controller.model.bundle)
    small, *large = least_medians(**calls)
    assert all(3 * small < one < 25 * small for one in large)


def test_setting_a_table_takes_no_longer_for_a_large_one(toy_bundles):
    controller = Controller.load(toy_bundles(Rover), lookahead=True)
    small, large = least_medians(
        0.1,
        small=partial(controller.set_table, "costmap", np.ones((2, 2), np.float32)),
        large=partial(controller.set_table, "costmap", np.ones((2000, 2000), np.float32)),
    )
    assert large < 3 * small
