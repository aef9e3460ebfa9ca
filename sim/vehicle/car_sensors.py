"""What a simulated car tells its driver: a noisy pose and speed, and the obstacles around it."""

import math
import time
from collections.abc import Sequence

import numpy as np

from runtime.vehicle import Car, Lidar, Track

from .faults import Faults
from .scanner import ScanSource
from .scene import Disc, Scene

TIME_TOLERANCE = 1e-9  # s, so that rounding does not put an event off by a step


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


class ObstacleDetector:
    """Finds the obstacles in scans, or with no source of scans is simply told where they are.

    Attributes:
        lidar_seconds: The time that the last call of `detect` spent in the runtime's `Lidar`.
    """

    def __init__(self, track: Track, car: Car, scene: Scene, scan: ScanSource | None) -> None:
        self._scene = scene
        self._scan = scan
        self._sensor_offset = car.sensor_offset
        self._lidar = Lidar(track, car) if scan else None
        self._scan_stamp = math.nan
        self._discs: list[Disc] = []
        self.lidar_seconds = 0.0

    def detect(self, state: Sequence[float], sensor: PoseSensor, now: float) -> list[Disc]:
        """Return the obstacles for the driver, given the plant's true state and the last pose."""
        self.lidar_seconds = 0.0
        if not (self._scan and self._lidar):
            return self._scene.visible_discs(state[0], state[1], now)
        if sensor.stamp != self._scan_stamp:  # a scan comes with each new pose
            self._scan_stamp = sensor.stamp
            scan = self._scan(state, now)
            # The scanner is at the centre of gravity, and the pose's point may not be.
            x, y, yaw, *_ = sensor.measurement
            x = x - self._sensor_offset * math.cos(yaw)
            y = y - self._sensor_offset * math.sin(yaw)
            started = time.perf_counter()
            self._discs = self._lidar.obstacles(*scan, x, y, yaw, now)
            self.lidar_seconds = time.perf_counter() - started
        return self._discs
