"""The loop in C and the loop in NumPy give the same results from the same readings."""

import platform
from typing import NamedTuple

import numpy as np
import pytest
from feedback_toys import Boat, BoatPlant, Leak, spoil_readings
from support import need, untrained

from export import target, writer
from runtime import BackendError, Controller, FeedbackLoop, Status
from runtime.feedback import feedback_loop
from runtime.feedback.engine import NumpyEngine
from runtime.feedback.native import NativeEngine

pytestmark = pytest.mark.slow
# In m, rad, s or a parameter's unit, all of which are about 1 here. The slopes are exact in C and
# finite differences in NumPy, and the C computes in float32.
TOLERANCE = 2e-3


class Call(NamedTuple):
    readings: np.ndarray
    reference: object = None
    applied: object = None


class Outcome(NamedTuple):
    status: Status
    control: np.ndarray
    state: np.ndarray
    shifted_reference: np.ndarray
    parameters: list
    delay: float


def both_loops(folder, monkeypatch, prepare=lambda controller: None, **arguments):
    def make():
        controller = Controller.load(folder, "native", samples=1)
        loop = FeedbackLoop(controller, **arguments)
        prepare(controller)
        return loop

    def refuse(*_):
        raise BackendError("no C")

    in_c = make()
    with monkeypatch.context() as patch:
        patch.setattr(feedback_loop, "NativeEngine", refuse)
        in_numpy = make()
    assert (type(in_c._engine), type(in_numpy._engine)) == (NativeEngine, NumpyEngine)
    return in_c, in_numpy


def take(loop, call):
    control, status = loop.step(call.readings, call.reference, applied=call.applied)
    shifted = loop._engine.buffers.shifted_reference.copy()
    return Outcome(status, control, loop.state, shifted, list(loop.parameters.values()), loop.delay)


def record(loop, plant, steps=110, spoil=None, target=lambda step: (0.2, 0.4), limit=None):
    """Close the loop on the plant, which is sent at most `limit`. Return the loop's calls."""
    calls = []
    applied = None
    for step in range(steps):
        readings = plant.read()
        if spoil:
            spoil(step, readings)
        calls.append(Call(readings, target(step), applied))
        control = take(loop, calls[-1]).control
        applied = control.clip(-limit, limit) if limit else None
        plant.send(applied if limit else control)
    loop.reset()
    return calls


def compare(loops, calls, tolerance=TOLERANCE):
    """Return the C's outcomes, with one array for each field."""
    runs = [[take(loop, call) for call in calls] for loop in loops]
    in_c, in_numpy = (Outcome(*map(np.array, zip(*run, strict=True))) for run in runs)
    for name, found, expected in zip(Outcome._fields, in_c, in_numpy, strict=True):
        np.testing.assert_allclose(found, expected, rtol=0, atol=tolerance, err_msg=name)
    return in_c


@pytest.mark.parametrize(
    ("compiler", "flags"),
    [("cc", ""), ("cc", "-DSMP_ONE_LANE"), ("gcc", "-march=x86-64"), ("clang", "")],
)
def test_gaps_outliers_statuses_and_a_reset(compiler, flags, toy_bundles, monkeypatch):
    need(compiler)
    if "x86" in flags and platform.machine() != "x86_64":
        pytest.skip("needs an x86-64 CPU")
    folder = toy_bundles(Boat)
    monkeypatch.setenv("CC", compiler)
    monkeypatch.setenv("STEP_MPPI_CFLAGS", flags)
    loops = both_loops(folder, monkeypatch)
    calls = record(loops[0], BoatPlant(), spoil=spoil_readings)
    first = compare(loops, calls)
    assert set(first.status) == {Status.OK, Status.STALE_INPUT, Status.MODEL_MISMATCH}
    assert np.abs(first.parameters[39] - [1, 0]).min() > 10 * TOLERANCE

    for loop in loops:
        loop.reset()
    np.testing.assert_array_equal(compare(loops, calls[:30]).control, first.control[:30])


def test_a_jump_that_lasts_is_believed(toy_bundles, monkeypatch):
    plant = BoatPlant()

    def carry_away(step, readings):
        if step == 30:
            plant.state[0] -= 3

    loops = both_loops(toy_bundles(Boat), monkeypatch)
    x = compare(loops, record(loops[0], plant, 60, carry_away)).state[:, 0]
    assert abs(x[31] - x[30]) < 0.2 and x[34] < x[30] - 2


@pytest.mark.parametrize(("period", "delay"), [(0.04, 0.15), (0.25, 0.15), (0.1, 0.0)])
def test_other_periods_and_delays(period, delay, toy_bundles, monkeypatch):
    loops = both_loops(toy_bundles(Boat), monkeypatch, period=period, delay=delay)
    found = compare(loops, record(loops[0], BoatPlant(period), 80))
    assert np.ptp(found.delay) > 0


@pytest.mark.parametrize("limited_by", ["bounds", "applied"])
def test_set_points_with_saturation(limited_by, toy_bundles, monkeypatch):
    def narrow(controller):
        if limited_by == "bounds":
            controller.tune(bounds={"vx": (-0.4, 0.4), "vy": (-0.4, 0.4)})

    def target(step):
        return (0.2, 0.4) if step < 80 else (-1.0, 1.0)

    loops = both_loops(toy_bundles(Boat), monkeypatch, narrow)
    limit = 0.4 if limited_by == "applied" else None
    calls = record(loops[0], BoatPlant(), 160, target=target, limit=limit)
    found = compare(loops, calls)
    assert np.abs(found.control[85]).max() > 0.399
    assert np.abs(found.shifted_reference[-1] - target(160)).max() > 10 * TOLERANCE


def test_dynamics_that_read_a_replaced_table(toy_bundles, monkeypatch):
    def replace(controller):
        controller.set_table("current", [-0.6, 1.0], origin=-2, spacing=4)

    loops = both_loops(toy_bundles(Boat), monkeypatch, replace)
    calls = record(loops[0], BoatPlant(current=lambda x: 0.2 + 0.4 * x), 40)
    informed = compare(loops, calls)
    uninformed = compare(both_loops(toy_bundles(Boat), monkeypatch), calls)
    assert np.abs(informed.control - uninformed.control).max() > 10 * TOLERANCE


def test_no_references_and_no_parameters(tmp_path, monkeypatch):
    writer.export(untrained(Leak()), target.load("cpu"), tmp_path)
    levels = np.exp(-0.1 * np.arange(40)) + np.random.default_rng(0).normal(0, 0.01, 40)
    found = compare(both_loops(tmp_path, monkeypatch), [Call([level]) for level in levels])
    assert np.abs(found.state[:, 0] - levels).max() < 0.1
