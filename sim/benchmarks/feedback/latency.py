"""Time `FeedbackLoop.step` against `Controller.step` on the quadrotor, in one run.

A flight is simulated first and its readings are then played back, so that the plant does not
disturb the timing, and the filter sees readings that agree with its own controls.
"""

import time
from pathlib import Path
from typing import NamedTuple

import numpy as np

from runtime import Controller

from ... import command_line
from .cases import CASES
from .episodes import Episode, Rig, connect, run_episode

FLIGHT = CASES["quadrotor, 40 ms"]._replace(steps=200)
ROUNDS = 10  # The contenders take turns, so that a busy spell slows all alike.


class Latency(NamedTuple):
    """Median times of a step. The fields' names are keys of the JSON report."""

    controller_us: float
    loop_ratio: float  # the loop's time over the controller's, with the filter in C
    numpy_ratio: float  # the same with the filter in NumPy


def _connect_numpy_loop(bundle: Path) -> Rig:
    """Hide the bundle's feedback.c, which an older one lacks, so that the filter runs in NumPy."""
    controller = Controller.load(bundle)
    del controller.model.bundle.manifest["files"]["feedback.c"]
    with command_line.suppress_warnings():
        return connect(controller, FLIGHT, with_loop=True)


def _replay(rig: Rig, flight: Episode) -> list[float]:
    """Return the seconds that each step took."""
    rig.stepper.reset()
    step = rig.stepper.step
    reference = flight.reference
    times = []
    for reading in flight.readings:
        started = time.perf_counter()
        step(reading, reference)
        times.append(time.perf_counter() - started)
    return times


def measure(bundle: Path) -> Latency:
    """Time the quadrotor example's bundle, with all twelve sensors."""
    bare = connect(Controller.load(bundle), FLIGHT, with_loop=False)
    loop = connect(Controller.load(bundle), FLIGHT, with_loop=True)
    fallback = _connect_numpy_loop(bundle)
    flight = run_episode(loop, FLIGHT, np.random.default_rng(0))
    fallback_flight = run_episode(fallback, FLIGHT, np.random.default_rng(0))

    bare_times = []
    loop_times = []
    fallback_times = []
    for _ in range(ROUNDS):
        bare_times += _replay(bare, flight)
        loop_times += _replay(loop, flight)
        fallback_times += _replay(fallback, fallback_flight)

    bare_time = float(np.median(bare_times))
    return Latency(
        controller_us=1e6 * bare_time,
        loop_ratio=float(np.median(loop_times)) / bare_time,
        numpy_ratio=float(np.median(fallback_times)) / bare_time,
    )
