"""Calibrate random simulated cars from a minute of noisy driving, and race with the result."""

import argparse
import math
from collections import deque
from pathlib import Path
from typing import Any

import numpy as np

from runtime import Controller, Status
from runtime.arguments import between
from runtime.errors import run_command
from runtime.vehicle import Car, Command, Driver

from .. import command_line
from ..calibrate.calibration import calibrate
from ..calibrate.recording import Recording, Signal
from ..vehicle import circuit, lap
from ..vehicle.faults import STOP, Actuators, Faults
from ..vehicle.plant import STEP, Plant, SingleTrack

PERIOD = 2  # of the plant's steps


def random_car(seed: int) -> Car:
    draw = np.random.default_rng(seed).uniform
    front = draw(4, 9)
    return Car(
        friction=draw(0.7, 1.1),
        front_stiffness=front,
        rear_stiffness=front * draw(1.05, 3),
        tyre_saturation=1,
        delay=round(draw(0.02, 0.09), 2),
        steering_lag=draw(0.03, 0.1),
        steering_gain=draw(0.8, 1.3),
        steering_trim=draw(-0.03, 0.03),
        speed_scale=draw(0.9, 1.1),
        sensor_offset=draw(-0.1, 0.25),
        speed_gain_up=draw(3, 7),
        speed_gain_down=draw(6, 15),
    )


def by_hand(
    car: Car, seed: int, seconds: float = 60, plant: Plant | None = None, weave: float = 1.0
) -> Recording:
    """A person who weaves about an open floor at 1 to 4 m/s, with the usual noise."""
    random = np.random.default_rng(seed)
    plant = plant or SingleTrack(car, [0, 0, 0], False)
    servo = Actuators(Faults(), car, circuit.generated().line)
    in_flight = deque[Command]()
    in_flight.extend([STOP] * round(car.delay / STEP))
    rows = []
    told = STOP
    speed = 2.0
    effort = 0.0
    steering = 0.0
    for step in range(round(seconds / STEP)):
        if step % PERIOD == 0:
            speed = random.uniform(1, 4) if random.random() < 0.012 else speed
            effort = random.uniform(-weave, weave) if random.random() < 0.035 else effort
            lock = min(0.3, 2.0 / max(plant.state[3], speed) ** 2)  # about 0.6 g at the most
            steering += 0.3 * (effort * lock - steering)
            told = Command(told.speed + 0.3 * (speed - told.speed), steering, 0, 0, Status.OK)
            x, y, yaw, moving = plant.state[:4]
            x = x + car.sensor_offset * math.cos(yaw)
            y = y + car.sensor_offset * math.sin(yaw)
            rows.append([step * STEP, x, y, yaw, moving / car.speed_scale, *told[:2]])
        in_flight.append(told)
        plant.step(servo.act(in_flight.popleft(), step * STEP, plant.state))
    table = np.array(rows)
    table[:, 3] = np.unwrap(table[:, 3])
    table[:, 1:5] += lap.NOISE * random.normal(size=(len(table), 4))
    pose, sensed, sent = (Signal(table[:, 0], part) for part in np.split(table[:, 1:], [3, 4], 1))
    return Recording("simulated", pose, sensed, sent, [])


def race(controller: Controller, real: Car, told: Car, seed: int) -> float:
    """The furthest from the line in cm, or infinity if the lap is not finished."""
    track = circuit.generated(seed=seed)
    driver = Driver(controller, track, car=told)
    conditions = lap.Conditions(0.02, real.delay, 1.0, False, seed=seed, real=real)
    driven = lap.drive(driver, SingleTrack(real, lap.start_pose(driver), False), track, conditions)
    worst = lap.measure(driven, track, told)["cross_track_cm"]["max"]
    return worst if driven.outcome == "finished" else math.inf


@command_line.quiet()
def run(job: tuple[Path, int]) -> dict[str, Any]:
    (bundle, seed) = job
    real = random_car(job[1])
    controller = Controller.load(bundle)
    found = calibrate(controller.model, Car(), [by_hand(real, seed)], saturates=True)
    car = found.car
    outside = [
        k for k, one in found.estimates.items() if not one.low <= getattr(real, k) <= one.high
    ]
    return {
        "late_ms": 1000 * abs(car.delay + car.steering_lag - real.delay - real.steering_lag),
        "gain_percent": 100 * abs(car.steering_gain / real.steering_gain - 1),
        "trim_rad": abs(car.steering_trim - real.steering_trim),
        "fitted_cm": race(controller, real, car, seed),
        "true_cm": race(controller, real, real, seed),
        "outside": outside,
        "values": len(found.estimates),
        "verdict": found.verdict,
    }


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m sim.calibrate.rehearsal", description=__doc__)
    parser.add_argument("bundle", nargs="?", help="default: the shipped policy")
    parser.add_argument("--cars", type=between(1, 1000), default=20)
    arguments = parser.parse_args()
    from ..parallel import run_all

    # By the module's name, since other processes cannot find what `__main__` defines.
    from . import calibration_accuracy

    bundle = command_line.bundle_for("vehicle", arguments.bundle).folder
    found = run_all(
        calibration_accuracy.run, [(bundle, seed) for seed in range(arguments.cars)], "car"
    )
    for one in found:
        print(
            ", ".join(
                f"{k} {v:.3g}" if isinstance(v, float) else f"{k} {v}" for k, v in one.items()
            )
        )
    inside = 1 - sum(len(one["outside"]) for one in found) / sum(one["values"] for one in found)
    print(f"{inside:.0%} of the true values lie inside their intervals")
    return 0


if __name__ == "__main__":
    run_command(main, "train,onnxruntime")
