"""What a simulated car tells its driver: a noisy pose and speed, and the obstacles around it."""

import math
import time
from collections import deque
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from runtime.vehicle import Car, Lidar, Track

from .faults import Faults
from .scanner import ScanSource, TimedScan
from .scene import Disc, Scene

TIME_TOLERANCE = 1e-9  # s, so that rounding does not put an event off by a step
POSE_HISTORY = 100  # poses: more than a sweep and a late pose span, at 500 Hz


class PoseSensor:
    """The localiser and the wheels' odometry.

    Args:
        car: The car, which says where the pose's point is and how the speed is scaled.
        faults: The faults of the reported pose and speed, and the rate of new poses.
        noise: The standard deviations of x, y, yaw and speed.
        full_state: Whether the rest of the state is reported too, without noise.
        seed: The seed of the noise.

    Attributes:
        measurement: The latest values, in the order of the arguments of `Driver.step`.
        stamp: The time at which they were true, in s.
    """

    def __init__(
        self, car: Car, faults: Faults, noise: np.ndarray, full_state: bool, seed: int
    ) -> None:
        self._car = car
        self._faults = faults
        self._noise = noise
        self._full_state = full_state
        self._random = np.random.default_rng(seed)
        self._pose_count = 0
        self._true_pose = np.zeros(3)  # of the pose's point, when the localiser last worked
        self.measurement: list[float] = []
        self.stamp = 0.0

    def update(self, state: Sequence[float], now: float) -> None:
        """Measure the plant's state if a new pose is due. Otherwise the last one stays."""
        due = self._pose_count / self._faults.pose_rate
        if now < due - TIME_TOLERANCE:
            return
        x, y, yaw, speed, *other_states = state
        x = x + self._car.sensor_offset * math.cos(yaw)
        y = y + self._car.sensor_offset * math.sin(yaw)
        errors = self._noise * self._random.normal(size=4)
        faults = self._faults
        frozen = faults.is_frozen(now) and self._pose_count > 0
        if not frozen:
            self._true_pose = np.array([x, y, yaw])
        pose = (self._true_pose + errors[:3]).tolist()
        speed = faults.reported_speed(speed + errors.item(3), now, self._car)
        if frozen and not faults.frozen_jitter:
            pose = self.measurement[:3]
        if frozen and faults.frozen_speed:
            speed = self.measurement[3]
        self.measurement = [*pose, speed]
        if self._full_state:
            self.measurement += other_states
        self.stamp = now
        self._pose_count += 1


class PoseError(NamedTuple):
    """How wrong the pose is that comes with each scan, beyond its noise."""

    leftward: float = 0.0  # m
    yaw: float = 0.0  # rad
    lateness: float = 0.0  # s by which it is older than the scan


class ObstacleDetector:
    """Finds the obstacles in scans, or with no source of scans is simply told where they are.

    Attributes:
        lidar_seconds: The time that the last call of `detect` spent in the runtime's `Lidar`.
    """

    def __init__(
        self, track: Track, car: Car, scene: Scene, scan: ScanSource | None, pose_error: PoseError
    ) -> None:
        self._scene = scene
        self._scan = scan
        self._pose_error = pose_error
        self._sensor_offset = car.sensor_offset
        self._lidar = Lidar(track, car) if scan else None
        self._poses: deque[tuple[float, ...]] = deque(maxlen=POSE_HISTORY)  # stamp, x, y and yaw
        self._discs: list[Disc] = []
        self._discs_at = 0.0  # s
        self.lidar_seconds = 0.0

    def detect(self, state: Sequence[float], sensor: PoseSensor, now: float) -> list[Disc]:
        """Return the obstacles for the driver, given the plant's true state and the last pose."""
        self.lidar_seconds = 0.0
        if not (self._scan and self._lidar):
            return self._scene.visible_discs(state[0], state[1], now)
        is_new_pose = not self._poses or sensor.stamp != self._poses[-1][0]
        if is_new_pose:
            self._poses.append((sensor.stamp, *sensor.measurement[:3]))
            timed = self._scan(state, now)
            if timed:
                self._find_obstacles(self._lidar, timed)
        age = sensor.stamp - self._discs_at
        return [_moved_on(disc, age) for disc in self._discs]

    def _find_obstacles(self, lidar: Lidar, timed: TimedScan) -> None:
        error = self._pose_error
        stamps, xs, ys, yaws = np.array(self._poses).T
        position = np.interp(timed.started_at - error.lateness, stamps, xs + 1j * ys)
        yaw = np.interp(timed.started_at - error.lateness, stamps, np.unwrap(yaws))
        # The scanner is at the centre of gravity, and the pose's point may not be.
        position += complex(-self._sensor_offset, error.leftward) * np.exp(1j * yaw)
        pose = (position.real, position.imag, yaw + error.yaw)
        started = time.perf_counter()
        self._discs = lidar.obstacles(*timed.scan, *pose, timed.started_at, timed.time_increment)
        self.lidar_seconds = time.perf_counter() - started
        self._discs_at = timed.started_at


def _moved_on(disc: Disc, seconds: float) -> Disc:
    """Return a disc as it will be after `seconds`, if it has a velocity."""
    x, y, radius, *velocity = disc
    if not velocity:
        return disc
    return (x + seconds * velocity[0], y + seconds * velocity[1], radius, *velocity)
