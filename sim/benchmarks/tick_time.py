"""Time a whole tick of the car, with a scan and five obstacles, against one step of compiled MPPI.

A tick is what the car computes in each control period: it finds the obstacles in a lidar scan, and
then steps the driver. A lap is simulated first, and its scans are then played to a second driver,
so that the plant and the scanner do not disturb the timing.

A free tick, which is `Driver.step` with no obstacle, is also timed against `Controller.step`.
"""

import tempfile
import time
from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from runtime import Controller
from runtime.bundle import Bundle
from runtime.diagnostics import bench
from runtime.vehicle import Car, Command, Driver, Lidar, Track
from runtime.version import versioned_parser

from .. import command_line
from ..vehicle import circuit, lap
from ..vehicle.plant import SingleTrack
from ..vehicle.scanner import MODELS, MovingScanner, Scanner, TimedScan
from ..vehicle.scene import Body, Scene

PERIOD = 0.02  # s between ticks
DELAY = 0.08  # s from a measurement to its command acting
TRACK_HALF_WIDTH = 1.4  # m
BOX_SIDE = 0.25  # m
GROUP_SPACING = 25.0  # m along the line between groups of boxes
# Each box of a group, in m along the line and to its left. The first is in the way, and the others
# are in sight together with it.
GROUP_OFFSETS = ((0.0, -0.1), (-1.5, -1.1), (-3.0, 1.1), (1.0, -1.1), (2.5, 1.1))
MIN_OBSTACLES = 5  # a tick counts if it sees this many, and is passing
TICKS_PER_MPPI_TURN = 20  # the two take turns, so that a busy spell slows both alike
MPPI_TURN_SECONDS = 0.03
FREE_TICKS_PER_TURN = 50  # and then as many steps of the controller

SUMMARY = (
    "Medians of {ticks} ticks while passing: {tick_us:.0f} us, {lidar_us:.0f} in Lidar. "
    "That is {share:.2f} of MPPI's {mppi_us:.0f} us"
)
FREE_SUMMARY = (
    "A free tick takes {free_tick_us:.0f} us, which is {free_ratio:.1f} times "
    "Controller.step's {controller_us:.1f} us"
)


class RecordedTick(NamedTuple):
    """What the sensors gave at one tick of the simulated lap."""

    timed: TimedScan
    state: list[float]  # x, y, yaw and speed
    time: float  # s


def _make_mppi_step(bundle: Bundle) -> Callable[[], object]:
    """Return a call that runs one step of the comparison's tuned MPPI."""
    # These load torch, which --help should not wait for.
    from train import checkpoint

    from .comparison.baselines import mppi_source, mppi_tuning
    from .comparison.baselines.mppi import Mppi

    tuning = mppi_tuning.load()["vehicle"]["mppi"]
    with tempfile.TemporaryDirectory() as folder:
        source = Path(folder, "mppi.c")
        source.write_text(mppi_source.generate(checkpoint.load("pretrained:vehicle")))
        mppi = Mppi(bundle, source, tuning, seed=0, period=bundle.manifest["dt"])
    return bench.stepper(Controller(bundle, mppi, 0, tuning.samples), bundle)


def _place_boxes(track: Track) -> list[Body]:
    line = track.line
    boxes = []
    for group_at in np.arange(GROUP_SPACING / 2, track.length - GROUP_SPACING / 2, GROUP_SPACING):
        for ahead, left in GROUP_OFFSETS:
            row = round((group_at + ahead) / line.spacing)
            x, y = line.points[row] + left * line.normals[row]
            boxes.append(Body(x, y, line.heading[row], BOX_SIDE, BOX_SIDE))
    return boxes


def _new_driver(bundle: Bundle, track: Track) -> Driver:
    return Driver(Controller.load(bundle.folder, "native"), track, PERIOD, DELAY)


def _record_lap(bundle: Bundle, track: Track, car: Car) -> list[RecordedTick]:
    """Drive a lap among boxes, with no noise, and return the sensors' data at each tick."""
    assert track.map
    boxes = _place_boxes(track)
    # Each tick has a scan, and the pose is that of its first beam.
    model = replace(MODELS["fast"], period=0.0, sweep_time=0.0)
    scanner = MovingScanner(Scanner(track.map, model=model), Scene(boxes))
    recording = []

    def scan_and_record(state: Sequence[float], now: float) -> TimedScan:
        timed = scanner(state, now)
        assert timed
        recording.append(RecordedTick(timed, list(state[:4]), now))
        return timed

    driver = _new_driver(bundle, track)
    plant = SingleTrack(car, lap.start_pose(driver), takes_rates=False)
    conditions = lap.Conditions(
        PERIOD, DELAY, noise=0.0, full_state=False, scene=Scene(boxes), scan=scan_and_record
    )
    driven = lap.drive(driver, plant, track, conditions)
    if driven.outcome != "finished":
        command_line.print_progress(f"Timing only a part of the lap: {driven.outcome}")
    return recording


def measure(bundle: Bundle) -> dict[str, float]:
    """Return the median times, in microseconds, and the tick's time as a share of MPPI's."""
    track = circuit.generate_track_with_map(None, TRACK_HALF_WIDTH)
    car = Car()
    mppi_step = _make_mppi_step(bundle)
    recording = _record_lap(bundle, track, car)

    driver = _new_driver(bundle, track)
    lidar = Lidar(track, car)
    lidar_times = []
    tick_times = []
    mppi_times = []
    for timed, (x, y, yaw, speed), now in recording:
        started = time.perf_counter()
        obstacles = lidar.obstacles(*timed.scan, x, y, yaw, now)
        detected = time.perf_counter()
        driver.step(x, y, yaw, speed, time=now, obstacles=obstacles)
        ended = time.perf_counter()

        tick_counts = len(obstacles) >= MIN_OBSTACLES and driver.view.path() is not None
        if not tick_counts:
            continue
        lidar_times.append(detected - started)
        tick_times.append(ended - started)
        if len(tick_times) % TICKS_PER_MPPI_TURN == 1:
            turn = bench.interleaved({"mppi": mppi_step}, MPPI_TURN_SECONDS, rounds=1)
            mppi_times += turn["mppi"].tolist()

    tick_us = 1e6 * float(np.median(tick_times))
    mppi_us = bench.summary(mppi_times)["p50_us"]
    return {
        "ticks": len(tick_times),
        "lidar_us": 1e6 * float(np.median(lidar_times)),
        "tick_us": tick_us,
        "mppi_us": mppi_us,
        "share": tick_us / mppi_us,
    }


class _RecordingDriver(Driver):
    """A driver that keeps the measurement and the stamp of each step."""

    def __init__(self, controller: Controller, track: Track) -> None:
        super().__init__(controller, track, PERIOD, DELAY)
        self.recording: list[tuple[tuple[Any, ...], float]] = []

    def step(self, *measurement: Any, **named: Any) -> Command:
        self.recording.append((measurement, named["time"]))
        return super().step(*measurement, **named)


def measure_free_tick(bundle: Bundle) -> dict[str, float]:
    """Return the median times of `Driver.step` on a noisy, free lap and of `Controller.step`."""
    track = circuit.generate_track(None)
    recorder = _RecordingDriver(Controller.load(bundle.folder, "native"), track)
    plant = SingleTrack(Car(), lap.start_pose(recorder), takes_rates=False)
    lap.drive(recorder, plant, track, lap.Conditions(PERIOD, DELAY, noise=1.0, full_state=False))

    driver = _new_driver(bundle, track)
    controller_step = bench.stepper(Controller.load(bundle.folder, "native"), bundle)
    tick_times = []
    controller_times = []
    for measurement, stamp in recorder.recording:
        started = time.perf_counter()
        driver.step(*measurement, time=stamp)
        tick_times.append(time.perf_counter() - started)
        if len(tick_times) % FREE_TICKS_PER_TURN == 1:
            for _ in range(FREE_TICKS_PER_TURN):
                started = time.perf_counter()
                controller_step()
                controller_times.append(time.perf_counter() - started)

    tick_us = 1e6 * float(np.median(tick_times))
    controller_us = 1e6 * float(np.median(controller_times))
    return {
        "free_tick_us": tick_us,
        "controller_us": controller_us,
        "free_ratio": tick_us / controller_us,
    }


def main() -> int:
    parser = versioned_parser(prog="python -m sim.benchmarks tick", description=__doc__)
    parser.add_argument("--json", action="store_true", help="print one JSON object")
    arguments = parser.parse_args()
    bundle = Bundle(command_line.cached_bundle("pretrained:vehicle"))
    report = measure(bundle) | measure_free_tick(bundle)
    lines = [SUMMARY.format(**report), FREE_SUMMARY.format(**report)]
    command_line.print_result(arguments, report, lines)
    return 0
