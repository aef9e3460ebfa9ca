"""Calibrate random simulated cars from a minute of noisy driving, and race with the result."""

import json
import math
from collections import deque
from pathlib import Path
from typing import Any

import numpy as np

from runtime import Controller, Status
from runtime.arguments import between
from runtime.errors import run_command
from runtime.vehicle import Car, Command, Driver
from runtime.version import versioned_parser

from .. import command_line
from ..calibrate.calibration import calibrate
from ..calibrate.recording import Recording, Signal
from ..vehicle import circuit, lap
from ..vehicle.faults import STOP, Actuators, Faults
from ..vehicle.plant import STEP, Plant, SingleTrack

_STEPS_PER_COMMAND = 2  # Plant steps per command. One row is logged with each command.
_RACE_PERIOD = 0.02  # s between the driver's steps


def random_car(seed: int) -> Car:
    """Return a car with saturating tyres, and a random value for each entry that is fitted."""
    uniform = np.random.default_rng(seed).uniform
    front_stiffness = uniform(4, 9)
    return Car(
        friction=uniform(0.7, 1.1),
        front_stiffness=front_stiffness,
        rear_stiffness=front_stiffness * uniform(1.05, 3),
        tyre_saturation=1,
        delay=round(uniform(0.02, 0.09), 2),  # a whole number of the plant's steps
        steering_lag=uniform(0.03, 0.1),
        steering_gain=uniform(0.8, 1.3),
        steering_trim=uniform(-0.03, 0.03),
        speed_scale=uniform(0.9, 1.1),
        sensor_offset=uniform(-0.1, 0.25),
        speed_gain_up=uniform(3, 7),
        speed_gain_down=uniform(6, 15),
    )


class _ManualDriver:
    """A person who weaves about an open floor, and now and then picks a new speed or turn."""

    SPEED_RANGE = (1, 4)  # m/s
    FIRST_SPEED = 2.0  # m/s
    NEW_SPEED_CHANCE = 0.012  # at each command
    NEW_TURN_CHANCE = 0.035  # at each command
    MAX_STEERING = 0.3  # rad
    MAX_STEERING_TIMES_SPEED_SQUARED = 2.0  # rad m^2/s^2, which is about 0.6 g
    RESPONSE = 0.3  # the share of the way to its target that each command moves

    def __init__(self, random: np.random.Generator, weave: float) -> None:
        self._random = random
        self._weave = weave
        self._target_speed = self.FIRST_SPEED
        self._turn = 0.0  # as a share of the steering that the speed allows
        self._speed = 0.0
        self._steering = 0.0

    def command(self, car_speed: float) -> Command:
        """Return the next command, given how fast the car goes now."""
        if self._random.random() < self.NEW_SPEED_CHANCE:
            self._target_speed = self._random.uniform(*self.SPEED_RANGE)
        if self._random.random() < self.NEW_TURN_CHANCE:
            self._turn = self._random.uniform(-self._weave, self._weave)
        fastest = max(car_speed, self._target_speed)
        limit = min(self.MAX_STEERING, self.MAX_STEERING_TIMES_SPEED_SQUARED / fastest**2)
        self._steering += self.RESPONSE * (self._turn * limit - self._steering)
        self._speed += self.RESPONSE * (self._target_speed - self._speed)
        return Command(self._speed, self._steering, 0, 0, Status.OK)


def simulate_manual_drive(
    car: Car, seed: int, seconds: float = 60, plant: Plant | None = None, weave: float = 1.0
) -> Recording:
    """Return the log of a person driving `car`, with the usual noise on its sensors.

    Args:
        car: The true car, with its delay, servo and sensors.
        seed: Decides the driving and the noise.
        seconds: How long the drive lasts.
        plant: What simulates the chassis. The default is the single-track model of `car`.
        weave: How hard the person steers, from 0 for straight ahead to 1 for about 0.6 g.
    """
    random = np.random.default_rng(seed)
    person = _ManualDriver(random, weave)
    plant = plant or SingleTrack(car, [0, 0, 0], takes_rates=False)
    actuators = Actuators(Faults(), car, circuit.generate_track().line)
    delayed_commands = deque([STOP] * round(car.delay / STEP))
    command = STOP
    times = []
    readings = []
    commands = []
    for step in range(round(seconds / STEP)):
        time = step * STEP
        if step % _STEPS_PER_COMMAND == 0:
            x, y, yaw, speed = plant.state[:4]
            command = person.command(speed)
            sensor_x = x + car.sensor_offset * math.cos(yaw)
            sensor_y = y + car.sensor_offset * math.sin(yaw)
            times.append(time)
            readings.append([sensor_x, sensor_y, yaw, speed / car.speed_scale])
            commands.append([command.speed, command.steering_angle])
        delayed_commands.append(command)
        plant.step(actuators.act(delayed_commands.popleft(), time, plant.state))

    stamps = np.array(times)
    measured = np.array(readings)
    measured[:, 2] = np.unwrap(measured[:, 2])
    measured += lap.NOISE * random.normal(size=measured.shape)
    return Recording(
        name="simulated",
        pose=Signal(stamps, measured[:, :3]),
        speed=Signal(stamps, measured[:, 3:]),
        command=Signal(stamps, np.array(commands)),
        notes=[],
    )


def worst_lap_error(controller: Controller, real: Car, believed: Car, seed: int) -> float:
    """Drive the `real` car for a lap, with a driver that was given the `believed` one.

    Returns:
        The largest distance from the line in cm, or infinity if the lap was not finished.
    """
    track = circuit.generate_track(seed=seed)
    driver = Driver(controller, track, car=believed)
    conditions = lap.Conditions(
        period=_RACE_PERIOD, delay=real.delay, noise=1.0, full_state=False, seed=seed, real=real
    )
    plant = SingleTrack(real, lap.start_pose(driver), takes_rates=False)
    driven = lap.drive(driver, plant, track, conditions)
    worst = lap.measure(driven, track, believed)["cross_track_cm"]["max"]
    return worst if driven.outcome == "finished" else math.inf


@command_line.suppress_warnings()
def evaluate_car(job: tuple[Path, int]) -> dict[str, Any]:
    """Calibrate and race one random car. `job` is a bundle's folder and a seed.

    Returns:
        The errors of the delay plus the lag (`late_ms`), of the steering's gain and of its trim;
        `worst_lap_error` with the fitted and with the true car; the entries whose true value is
        `outside` their interval; the number of estimated `values`; and the `verdict`.
    """
    bundle, seed = job
    real = random_car(seed)
    controller = Controller.load(bundle)
    drive = simulate_manual_drive(real, seed)
    calibration = calibrate(controller.model, Car(), [drive], assume_saturation=True)
    fitted = calibration.car
    outside = [
        name
        for name, estimate in calibration.estimates.items()
        if not estimate.low <= getattr(real, name) <= estimate.high
    ]
    return {
        "late_ms": 1000 * abs(fitted.delay + fitted.steering_lag - real.delay - real.steering_lag),
        "gain_percent": 100 * abs(fitted.steering_gain / real.steering_gain - 1),
        "trim_rad": abs(fitted.steering_trim - real.steering_trim),
        "fitted_cm": worst_lap_error(controller, real, fitted, seed),
        "true_cm": worst_lap_error(controller, real, real, seed),
        "outside": outside,
        "values": len(calibration.estimates),
        "verdict": calibration.verdict,
    }


def _format_result(result: dict[str, Any]) -> str:
    parts = []
    for name, value in result.items():
        parts.append(f"{name} {value:.3g}" if isinstance(value, float) else f"{name} {value}")
    return ", ".join(parts)


def main() -> int:
    parser = versioned_parser(prog="python -m sim.benchmarks calibration", description=__doc__)
    parser.add_argument("bundle", nargs="?", help="default: the shipped policy")
    parser.add_argument("--cars", type=between(1, 1000), default=20)
    parser.add_argument("--json", action="store_true", help="print one JSON object")
    arguments = parser.parse_args()
    from ..parallel import run_all

    # The module imports itself by name, since other processes cannot find what `__main__` defines.
    from . import calibration_accuracy

    bundle = command_line.bundle_for("vehicle", arguments.bundle).folder
    jobs = [(bundle, seed) for seed in range(arguments.cars)]
    results = run_all(calibration_accuracy.evaluate_car, jobs, "car")
    if arguments.json:
        print(json.dumps({"cars": results}))
        return 0
    for result in results:
        print(_format_result(result))
    outside_count = sum(len(result["outside"]) for result in results)
    value_count = sum(result["values"] for result in results)
    print(f"{1 - outside_count / value_count:.0%} of the true values lie inside their intervals")
    return 0


if __name__ == "__main__":
    run_command(main, "train,onnxruntime")
