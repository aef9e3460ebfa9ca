"""Drive a lap by the rules of f1tenth_benchmarks (Evans et al., 2024), in a plant written here."""

import argparse
import math
from collections import deque
from pathlib import Path
from typing import Any

import numpy as np

from runtime import Controller
from runtime.errors import run_command
from runtime.vehicle import Car, Driver, Track
from runtime.vehicle.car import GRAVITY

from .. import command_line

STEP, PERIOD = 0.01, 0.04  # s, of the plant and of the controller
STEERING_DELAY = 2  # steps
KINEMATIC_BELOW = 0.5  # m/s
FINISH = 0.995  # of the centreline's length
TOP_SPEED, GRIP = 8.0, 7.65  # m/s and m/s^2: what the best published method keeps to


class Plant:
    """The gym's car, stepped by Euler. Its steering moves at full rate or not at all."""

    def __init__(self, x: float, y: float, yaw: float) -> None:
        self.car = Car()
        self.state = np.array([x, y, yaw, 0.0, 0.0, 0.0, 0.0])  # speed, yaw rate, steering, slip
        self._angles = deque([0.0] * STEERING_DELAY)

    def step(self, wanted_speed: float, wanted_angle: float) -> None:
        car = self.car
        (_, _, yaw, speed, yaw_rate, steering, slip) = self.state.tolist()
        self._angles.append(wanted_angle)
        gap = self._angles.popleft() - steering
        rate = math.copysign(car.max_steering_rate, gap) if abs(gap) > 1e-4 else 0.0
        if steering >= car.max_steering if rate > 0 else steering <= car.min_steering:
            rate = 0.0
        gap = wanted_speed - speed
        push = gap * (car.speed_gain_up if gap > 0 else car.speed_gain_down)
        most = car.max_acceleration * car.switch_speed / max(speed, car.switch_speed)
        push = min(max(push, -car.max_acceleration), most)

        front = car.front_length
        rear = car.rear_length
        base = car.wheelbase
        if speed < KINEMATIC_BELOW:
            yaw_rate = speed * math.tan(steering) / base
            slip = 0.0
            slipping = 0.0
            yawing = (push * math.tan(steering) + speed * rate / math.cos(steering) ** 2) / base
        else:
            ahead = car.front_stiffness * (steering - slip - front * yaw_rate / speed)
            behind = car.rear_stiffness * (rear * yaw_rate / speed - slip)
            ahead *= car.friction * (GRAVITY * rear - push * car.height) / base
            behind *= car.friction * (GRAVITY * front + push * car.height) / base
            yawing = car.mass / car.inertia * (front * ahead - rear * behind)
            slipping = (ahead + behind) / speed - yaw_rate
        velocity = speed * math.cos(yaw + slip), speed * math.sin(yaw + slip)
        self.state += STEP * np.array([*velocity, yaw_rate, push, yawing, rate, slipping])

    def corners(self) -> np.ndarray:
        half = np.array([1, 1, -1, -1]) * self.car.length + np.array([1j, -1j] * 2) * self.car.width
        turned = half / 2 * np.exp(1j * self.state[2])
        return self.state[:2] + np.column_stack([turned.real, turned.imag])


def drive(controller: Controller, track: Track, centre: Track) -> dict[str, Any]:
    """From a standing start at the centreline's first point. `track` has a map as its borders."""
    assert track.map
    line = centre.line
    plant = Plant(line.points[0, 0], line.points[0, 1], line.heading[0])
    driver = Driver(controller, track, PERIOD, STEERING_DELAY * STEP, car=Car(max_speed=TOP_SPEED))
    row = 0
    count = len(line.points) - 1
    outcome = "out of time"
    states = []
    for step in range(round((10 + centre.length) / STEP)):
        if step % round(PERIOD / STEP) == 0:
            sent = driver.step(*plant.state[:4].tolist())
        plant.step(sent.speed, sent.steering_angle)
        states.append(plant.state.copy())
        rows = row + np.arange(-20, 41)
        row = rows[np.hypot(*(line.points[rows % count] - plant.state[:2]).T).argmin()]
        hit = track.map.blocked(plant.corners()).any()
        if hit or row >= FINISH * count:
            outcome = "collision" if hit else "finished"
            break
    # Over whole control periods, since the steering chatters within them.
    _, _, yaw, speed, _, _, slip = np.transpose(states[:: round(PERIOD / STEP)])
    sideways = np.abs(np.diff(yaw + slip, prepend=yaw[0])) / PERIOD * speed
    return {
        "outcome": outcome,
        "seconds": len(states) * STEP,
        "ended_at": plant.state[:2].tolist(),
        "top_speed": float(speed.max()),
        "sideways_p95": float(np.percentile(sideways, 95)),
        "sideways_max": float(sideways.max()),
    }


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m sim.raceline.benchmark", description=__doc__)
    add = parser.add_argument
    add("line", type=Path, metavar="LINE.csv", help=f"made with --grip {GRIP}")
    add("map", type=Path, metavar="MAP.yaml")
    add("centreline", type=Path, metavar="CENTRELINE.csv", help="for the start and the finish")
    add("--bundle", help="default: as for sim.vehicle")
    add("--json", action="store_true", help="print one JSON object")
    arguments = parser.parse_args()
    if arguments.map.suffix.lower() not in (".yaml", ".yml"):
        parser.error(f"{arguments.map} is not a map's YAML file")
    track = Track.load(arguments.line, arguments.map)
    centre = Track.load(arguments.centreline)
    controller = Controller.load(
        command_line.bundle_for("vehicle", arguments.bundle).folder, seed=0
    )
    report = drive(controller, track, centre)
    text = (
        "Lap: {outcome} after {seconds:.2f} s, at up to {top_speed:.2f} m/s. "
        "Sideways: p95 {sideways_p95:.2f}, max {sideways_max:.2f} m/s^2"
    )
    command_line.finish(arguments, report, [text.format(**report)])
    return 0 if report["outcome"] == "finished" else 1


if __name__ == "__main__":
    run_command(main)
