"""Drive a lap by the rules of f1tenth_benchmarks (Evans et al., 2024), in a plant written here.

The car is F1TENTH Gym's. It starts from rest on the centreline, and the driver gets its true pose
and speed at 25 Hz. The lap ends near the end of the centreline, or when a corner of the body is in
a wall. docs/benchmarks.md compares the times with the published ones.
"""

import math
from collections import deque
from pathlib import Path
from typing import Any

import numpy as np

from runtime import Controller
from runtime.errors import run_command
from runtime.vehicle import Car, Command, Driver, Track
from runtime.vehicle.track.line import Line
from runtime.version import versioned_parser

from .. import command_line
from ..vehicle import single_track
from ..vehicle.lap_progress import SEARCH_WINDOW
from ..vehicle.plant import SPEED, STEERING, STEP, YAW
from ..vehicle.scene import Body

PERIOD = 0.04  # s between two commands
STEPS_PER_COMMAND = round(PERIOD / STEP)
STEERING_DELAY_STEPS = 2  # A steering command acts after this many plant steps.
STEERING_DEAD_BAND = 1e-4  # rad of error within which the steering rests
FINISH_SHARE = 0.995  # The lap is finished at this share of the centreline's length.
SPARE_TIME = 10  # s allowed beyond a lap at 1 m/s
TOP_SPEED = 8.0  # m/s that the best published method keeps to
GRIP = 7.65  # m/s^2 sideways that the same method keeps to


class BenchmarkPlant:
    """The single-track car, as the benchmark's rules have it.

    Its state is a `Plant`'s: x, y, yaw, speed, yaw rate, steering angle and slip angle, in SI units
    and radians.

    It differs from the built-in plant in three ways. It is stepped by Euler's method, its steering
    acts late and moves at the full rate or not at all, and it has no slip angle at low speed.
    """

    def __init__(self, x: float, y: float, yaw: float) -> None:
        self.car = Car()
        self.state = np.array([x, y, yaw, 0.0, 0.0, 0.0, 0.0])
        self._delayed_angles = deque([0.0] * STEERING_DELAY_STEPS)

    def step(self, command: Command) -> None:
        """Advance by STEP, towards the command's speed and steering angle."""
        car = self.car
        state = self.state.tolist()
        speed = state[SPEED]
        self._delayed_angles.append(command.steering_angle)
        steering_rate = self._steering_rate(state[STEERING], self._delayed_angles.popleft())
        acceleration = single_track.speed_loop_acceleration(car, speed, command.speed, STEP)
        acceleration = single_track.limit_acceleration(car, speed, acceleration)
        if speed < single_track.KINEMATIC_BELOW:
            derivative = self._low_speed_derivative(state, acceleration, steering_rate)
        else:
            derivative = single_track.dynamic_derivative(car, state, acceleration, steering_rate)
        self.state += STEP * np.array(derivative)

    def corners(self) -> np.ndarray:
        """Return the (4, 2) corners of the body."""
        x, y, yaw = self.state[:3]
        return Body(x, y, yaw, self.car.length, self.car.width).corners

    def _steering_rate(self, angle: float, target: float) -> float:
        error = target - angle
        if error > STEERING_DEAD_BAND and angle < self.car.max_steering:
            return self.car.max_steering_rate
        if error < -STEERING_DEAD_BAND and angle > self.car.min_steering:
            return -self.car.max_steering_rate
        return 0.0

    def _low_speed_derivative(
        self, state: list[float], acceleration: float, steering_rate: float
    ) -> list[float]:
        """Return the state's rate of change for a car that moves exactly where it faces."""
        _, _, yaw, speed, _, steering, _ = state
        wheelbase = self.car.wheelbase
        yaw_rate = speed * math.tan(steering) / wheelbase
        from_speeding_up = acceleration * math.tan(steering)
        from_steering = speed * steering_rate / math.cos(steering) ** 2
        yaw_acceleration = (from_speeding_up + from_steering) / wheelbase
        x_rate = speed * math.cos(yaw)
        y_rate = speed * math.sin(yaw)
        return [x_rate, y_rate, yaw_rate, acceleration, yaw_acceleration, steering_rate, 0.0]


def _nearest_row(line: Line, previous_row: int, position: np.ndarray) -> int:
    """Return the line's nearest sample near the previous one. It counts on past the lap's end."""
    rows = previous_row + SEARCH_WINDOW  # The window is an array of row offsets, behind and ahead.
    rows_per_lap = len(line.points) - 1  # The last point repeats the first.
    candidates = line.points[rows % rows_per_lap]
    dx, dy = (candidates - position).T
    distances = np.hypot(dx, dy)
    return rows[distances.argmin()]


def drive(controller: Controller, track: Track, centre: Track) -> dict[str, Any]:
    """Drive one lap of `track`, which must have a map as its borders, and return the report.

    `centre` is the centreline, which sets the start and the finish.
    """
    assert track.map
    centreline = centre.line
    plant = BenchmarkPlant(centreline.points[0, 0], centreline.points[0, 1], centreline.heading[0])
    delay = STEERING_DELAY_STEPS * STEP
    driver = Driver(controller, track, PERIOD, delay, car=Car(max_speed=TOP_SPEED))
    row = 0
    finish_row = FINISH_SHARE * (len(centreline.points) - 1)
    outcome = "out of time"
    states = []
    for step in range(round((SPARE_TIME + centre.length) / STEP)):
        if step % STEPS_PER_COMMAND == 0:
            x, y, yaw, speed, *_ = plant.state.tolist()
            command = driver.step(x, y, yaw, speed)
        plant.step(command)
        states.append(plant.state.copy())
        row = _nearest_row(centreline, row, plant.state[:2])
        if track.map.blocked(plant.corners()).any():
            outcome = "collision"
            break
        if row >= finish_row:
            outcome = "finished"
            break
    return _report(outcome, np.array(states))


def _report(outcome: str, states: np.ndarray) -> dict[str, Any]:
    """Summarise the plant's (steps, 7) states. Sideways accelerations are in m/s^2."""
    # Measure over whole control periods, since the steering chatters within them.
    _, _, yaw, speed, _, _, slip = states[::STEPS_PER_COMMAND].T
    course_change = np.diff(yaw + slip, prepend=states[0, YAW])
    sideways = np.abs(course_change) / PERIOD * speed
    return {
        "outcome": outcome,
        "seconds": len(states) * STEP,
        "ended_at": states[-1, :2].tolist(),
        "top_speed": float(speed.max()),
        "sideways_p95": float(np.percentile(sideways, 95)),
        "sideways_max": float(sideways.max()),
    }


def main() -> int:
    """Run the command, and return 0 if the lap was finished."""
    parser = versioned_parser(prog="python -m sim.benchmarks lap-time", description=__doc__)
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
    bundle = command_line.bundle_for("vehicle", arguments.bundle)
    controller = Controller.load(bundle.folder, seed=0)
    report = drive(controller, track, centre)
    text = (
        "Lap: {outcome} after {seconds:.2f} s, at up to {top_speed:.2f} m/s. "
        "Sideways: p95 {sideways_p95:.2f}, max {sideways_max:.2f} m/s^2"
    )
    command_line.print_result(arguments, report, [text.format(**report)])
    return 0 if report["outcome"] == "finished" else 1


if __name__ == "__main__":
    run_command(main)
