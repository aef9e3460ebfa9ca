"""Time a whole tick, with a scan and five obstacles, against one step of the compiled MPPI."""

import argparse
import tempfile
import time
from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np

from runtime import Controller
from runtime.bundle import Bundle
from runtime.diagnostics import bench
from runtime.errors import run_command
from runtime.vehicle import Car, Driver, Lidar

from .. import command_line
from ..vehicle import circuit, lap
from ..vehicle.plant import SingleTrack
from ..vehicle.scanner import Scan, Scanner
from ..vehicle.scene import Body, Scene

OBSTACLES = 5
DELAY = 0.08
PERIOD = 0.02
# m along and beside the line: one box is in the way, and the others are in sight with it.
GROUP = ((0.0, -0.1), (-1.5, -1.1), (-3.0, 1.1), (1.0, -1.1), (2.5, 1.1))
EVERY, SIDE, HALF_WIDTH = 25.0, 0.25, 1.4  # m
BURST = 20  # ticks between MPPI's turns


def _mppi(bundle: Bundle) -> Callable[[], object]:
    from train import checkpoint

    from .comparison.baselines import mppi_source, mppi_tuning
    from .comparison.baselines.mppi import Mppi

    tuning = mppi_tuning.load()["vehicle"]["mppi"]
    with tempfile.TemporaryDirectory() as folder:
        source = Path(folder, "mppi.c")
        source.write_text(mppi_source.generate(checkpoint.load("pretrained:vehicle")))
        baseline = Mppi(bundle, source, tuning, 0, bundle.manifest["dt"])
    return bench.stepper(Controller(bundle, baseline, 0, tuning.samples), bundle)


def measure(bundle: Bundle) -> dict[str, float]:
    """A lap is driven, and its scans are played again in turns with MPPI, clear of the plant."""
    track = circuit.mapped(None, HALF_WIDTH)
    car = Car()
    mppi = _mppi(bundle)
    line = track.line
    boxes = []
    for start in np.arange(EVERY / 2, track.length - EVERY / 2, EVERY):
        for ahead, aside in GROUP:
            row = round((start + ahead) / line.spacing)
            x, y = line.points[row] + aside * line.normals[row]
            boxes.append(Body(x, y, line.heading[row], SIDE, SIDE))
    assert track.map
    scanner = Scanner(track.map)
    scans = list[tuple[Scan, list[float], float]]()

    def scan(state: Sequence[float], now: float) -> Scan:
        scans.append((scanner.scan(state, boxes), list(state[:4]), now))
        return scans[-1][0]

    driver, again = (
        Driver(Controller.load(bundle.folder, "native"), track, PERIOD, DELAY) for _ in range(2)
    )
    conditions = lap.Conditions(PERIOD, DELAY, 0.0, False, scene=Scene(boxes), scan=scan)
    driven = lap.drive(driver, SingleTrack(car, lap.start_pose(driver), False), track, conditions)
    if driven.outcome != "finished":
        command_line.say(f"Timing only a part of the lap: {driven.outcome}")

    lidar = Lidar(track, car)
    clock = time.perf_counter
    ticks = []
    steps = []
    for seen, (x, y, yaw, speed), now in scans:
        started = clock()
        discs = lidar.obstacles(*seen, x, y, yaw, now)
        found = clock()
        again.step(x, y, yaw, speed, time=now, obstacles=discs)
        ended = clock()
        if len(discs) >= OBSTACLES and again.view.path() is not None:
            ticks.append((found - started, ended - started))
            if len(ticks) % BURST == 1:
                steps += bench.interleaved({"mppi": mppi}, 0.03, 1)["mppi"].tolist()
    scan_us, tick_us = (1e6 * np.median(ticks, axis=0)).tolist()
    step_us = bench.summary(steps)["p50_us"]
    return {
        "ticks": len(ticks),
        "lidar_us": scan_us,
        "tick_us": tick_us,
        "mppi_us": step_us,
        "share": tick_us / step_us,
    }


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m sim.vehicle.tick", description=__doc__)
    parser.add_argument("--json", action="store_true", help="print one JSON object")
    arguments = parser.parse_args()
    found = measure(Bundle(command_line.exported("pretrained:vehicle")))
    text = (
        "Medians of {ticks} ticks while passing: {tick_us:.0f} us, {lidar_us:.0f} in Lidar. "
        "That is {share:.2f} of MPPI's {mppi_us:.0f} us"
    )
    command_line.finish(arguments, found, [text.format(**found)])
    return 0


if __name__ == "__main__":
    run_command(main, "train,onnxruntime")
