"""Ratios within one run, with wide margins. docs/benchmarks.md has the figures themselves."""

import itertools
from functools import partial

import numpy as np
import pytest
from support import circle, drive, shipped, write_track
from toys import Rover

from runtime import BackendError, Controller
from runtime.backends import NAMES
from runtime.backends.recorded_vectors import vectors
from runtime.bundle import Bundle
from runtime.diagnostics import bench
from runtime.vehicle import Driver, Track
from sim.benchmarks.comparison.baselines import peers


def medians(seconds=0.4, **calls):
    return [np.median(times) for times in bench.interleaved(calls, seconds).values()]


def eager(system, bundle):
    return peers.in_torch(shipped(system), vectors(bundle)["inputs"][:1])


@pytest.mark.parametrize("backend", NAMES)
def test_a_step_against_eager_torch(system, backend, bundles):
    bundle = Bundle(bundles(system))
    try:
        controller = Controller.load(bundle.folder, backend)
    except BackendError as error:
        if error.broken or backend in ("native", "onnxruntime"):
            raise
        pytest.skip(f"needs a GPU and {backend}")
    ours, theirs = medians(ours=bench.stepper(controller, bundle), eager=eager(system, bundle))
    floor = {"vehicle": 40, "quadruped": 15, "traffic": 5}[system]
    assert theirs / ours > {"native": floor, "tensorrt": 1, "onnxruntime": 0.2}.get(backend, 0.03)


def test_the_cars_step_against_the_network_alone(controller):
    bundle = controller.model.bundle
    alone = peers.policy_alone(bundle, vectors(bundle)["inputs"][:1])
    ours, policy, layers = medians(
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
    short, long, torch = medians(**calls, torch=eager("vehicle", controller.model.bundle))
    assert long < 2 * short and short < torch / 2


def test_the_log_costs_little(controller, tmp_path):
    track = write_track(tmp_path, circle(), speed=5)
    plain, logged = (
        np.median(drive(controller, track, log=log)[0].latencies)
        for log in (None, tmp_path / "log")
    )
    assert logged < 3 * plain


def test_loading_a_track_is_linear(tmp_path):
    calls = {}
    for scale in (1, 10):
        np.savetxt(path := tmp_path / f"{scale}.csv", circle(50 * scale, 1500 * scale), "%.4f", ",")
        calls[f"x{scale}"] = lambda path=path: Track.load(path)
    small, large = (np.median(t) for t in bench.interleaved(calls, 0.1, rounds=2).values())
    assert large < 30 * small


def test_the_cars_lookahead_against_its_single_step(controller, car_bundle):
    bundle = controller.model.bundle
    ahead = Controller.load(car_bundle, lookahead=True)
    single, looking = medians(
        single=bench.stepper(controller, bundle), looking=bench.stepper(ahead, bundle)
    )
    assert looking < 40 * single


def test_lookahead_is_linear_in_samples_and_steps(car_bundle):
    calls = {}
    for steps, samples in ((10, 16), (100, 16), (10, 160)):
        controller = Controller.load(car_bundle, lookahead=steps, samples=samples)
        calls[f"{steps} x {samples}"] = bench.stepper(controller, controller.model.bundle)
    small, *large = medians(**calls)
    assert all(3 * small < one < 25 * small for one in large)


def test_setting_a_table_takes_no_longer_for_a_large_one(toy_bundles):
    controller = Controller.load(toy_bundles(Rover), lookahead=True)
    small, large = medians(
        0.1,
        small=partial(controller.set_table, "costmap", np.ones((2, 2), np.float32)),
        large=partial(controller.set_table, "costmap", np.ones((2000, 2000), np.float32)),
    )
    assert large < 3 * small
