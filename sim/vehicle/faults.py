"""What goes wrong between a driver and a real car, for either plant."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.spatial import cKDTree

from runtime import Status
from runtime.vehicle import Car, Command
from runtime.vehicle.track.line import Line

from .plant import STEP

STOP = Command(0.0, 0.0, 0.0, 0.0, Status.OK)
GAZE_TIME, MIN_GAZE = 0.25, 0.6  # s and m ahead that a person steers for


@dataclass(frozen=True)
class Faults:
    """The driver is told none of these. The servo's replace the car file's."""

    start: float = 0.0  # s at which the car is held or taken by hand, or its wheels spin
    held: float = 0.0  # s for which the mux sends zeros
    by_hand: float = 0.0  # s for which a person drives
    hand_speed: float = 1.5  # m/s
    hand_offset: float = 0.2  # m to the left of the line
    wheel_spin: float = 0.0  # s for which the wheels report twice the speed
    speed_factor: float = 1.0  # on the reported speed
    motor_factor: float = 1.0  # on the commanded speed
    steering_lag: float | None = None
    steering_gain: float | None = None
    steering_trim: float | None = None
    pose_rate: float = math.inf  # Hz. In between, the last pose and its stamp are given again

    @property
    def released(self) -> float:
        """When the car is the driver's for good."""
        taken = max(self.held, self.by_hand)
        return self.start + taken if taken else 0.0

    def reported(self, speed: float, now: float, car: Car) -> float:
        spinning = self.start <= now < self.start + self.wheel_spin
        return speed * self.speed_factor * (1 + spinning) / car.speed_scale


class Actuators:
    """The mux and the servo. They act on a command's speed and steering angle."""

    def __init__(self, faults: Faults, car: Car, line: Line) -> None:
        self._faults = faults
        self._car = car
        self._wheel = 0.0
        self._lag, self._gain, self._trim = (
            getattr(car if getattr(faults, name) is None else faults, name)
            for name in ("steering_lag", "steering_gain", "steering_trim")
        )
        self._line = line
        self._path = line.points + faults.hand_offset * line.normals
        self._tree = cKDTree(self._path) if faults.by_hand else None

    def _person(self, state: Sequence[float]) -> Command:
        """Pure pursuit, by somebody who knows their servo."""
        assert self._tree is not None
        (x, y, yaw, speed, *_) = state
        line = self._line
        gaze = max(MIN_GAZE, GAZE_TIME * speed)
        row = self._tree.query((x, y))[1] + round(gaze / line.spacing)
        last = len(self._path) - 1
        dx, dy = self._path[row % last if line.closed else min(row, last)] - (x, y)
        bend = 2 * (dy * math.cos(yaw) - dx * math.sin(yaw)) / max(dx * dx + dy * dy, 0.01)
        angle = bend * (self._car.wheelbase + self._car.understeer * speed**2)
        angle = float(np.clip(angle, self._car.min_steering, self._car.max_steering))
        return Command(self._faults.hand_speed, (angle - self._trim) / self._gain, 0, 0, Status.OK)

    def act(self, command: Command, now: float, state: Sequence[float]) -> Command:
        """What the plant gets for its next step."""
        since = now - self._faults.start
        if 0 <= since < self._faults.held:
            command = STOP
        elif 0 <= since < self._faults.by_hand:
            command = self._person(state)
        else:
            command = command._replace(speed=command.speed * self._faults.motor_factor)
        target = self._gain * command.steering_angle + self._trim
        self._wheel = target + (self._wheel - target) * math.exp(-STEP / max(self._lag, 1e-9))
        return command._replace(steering_angle=self._wheel)
