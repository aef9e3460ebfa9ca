"""Turn laser scans and poses into the obstacles of each step.

A scan is placed on the map by the car's pose at the scan's stamp. If no recent scan can be used,
the car is blind: the driver is made to brake, and the user is told why, once.

Stamps are on the publishers' clock. `now`, and every name that ends in `_at`, is on this computer's
steady clock. Both are in seconds.
"""

import logging
import math
from collections import deque
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ...warn_once import WarnOnce
from ..driver.planning.obstacles import MALFORMED, MALFORMED_WARNING, NONE, parse
from ..lidar.lidar import MAX_SWEEP_TIME
from .latest_inputs import DISCOVERY_TIME
from .poses import Pose, normalise_frame, read_stamp
from .scanner_mount import Mount

SCAN_TIMEOUT = 0.3  # s without a new scan: one and a half intervals of a scanner at 5 Hz
MAX_SCAN_AGE = 0.5  # s from when a scan was taken: it may also have had to wait for a slow pose
OBSTACLE_MEMORY = 2.0  # s for which a blind car still steers round what it saw, as it brakes
CLOCK_RESET = 1.0  # s: a stamp further back than this is of a clock that was set, and not just late
STAMP_TOLERANCE = 1e-3  # s: localisers round the stamps that they copy from scans
MAX_POSES = 1000  # in the history: more than MAX_SCAN_AGE at 1000 Hz
MAX_PENDING_SCANS = 50  # that wait for a pose: MAX_SCAN_AGE at 100 Hz
CAUSE_KEY_LENGTH = 20  # characters that tell two causes of blindness apart, to warn once of each
TOO_FEW_RETURNS = "too few of their beams return. Is the scanner covered?"
log = logging.getLogger(__name__)


class Scan(NamedTuple):
    """One sweep of the scanner, in its own frame."""

    ranges: np.ndarray  # m. Infinite beyond the scanner's reach, NaN where it measured nothing
    angle_min: float  # rad, of the first beam
    angle_increment: float  # rad between beams
    stamp: float | None
    frame: str
    time_increment: float = 0.0  # s from each beam to the next. The stamp is the first beam's


class StepObstacles(NamedTuple):
    """The obstacles for one step."""

    obstacles: np.ndarray  # (count, 5): x, y, radius, vx and vy in the map's frame
    blind: bool  # if so, the obstacles end in a row of NaN, for which the driver brakes


class _ReceivedScan(NamedTuple):
    scan: Scan
    mount: Mount
    received_at: float


class _ReceivedPose(NamedTuple):
    pose: Pose
    received_at: float

    def time(self, use_stamps: bool) -> float:
        """Return the pose's stamp if stamps are in use, and otherwise its time of arrival."""
        return self.pose.stamp if use_stamps and self.pose.stamp else self.received_at


def read_scan(message: Any) -> Scan:
    """Convert a `LaserScan`. The result has no ranges if the message's limits allow none."""
    ranges = np.array(message.ranges, float)
    ranges[ranges > message.range_max] = math.inf
    ranges[(ranges < message.range_min) | (ranges <= 0)] = math.nan
    has_valid_limits = message.range_min < message.range_max
    return Scan(
        ranges=ranges if has_valid_limits else ranges[:0],
        angle_min=message.angle_min,
        angle_increment=message.angle_increment,
        stamp=read_stamp(message),
        frame=normalise_frame(message.header.frame_id),
        time_increment=message.time_increment,
    )


def is_not_malformed_obstacle_warning(record: logging.LogRecord) -> bool:
    """Filter the log. The node's only malformed obstacle is the one with which it asks to brake."""
    return record.msg != MALFORMED_WARNING


def _is_outdated(stamp: float | None, last_stamp: float | None) -> bool:
    """Return whether a message is a repeat of the last one, or slightly older than it."""
    if stamp is None or last_stamp is None:
        return False
    return -CLOCK_RESET < stamp - last_stamp <= 0


def _interpolate(start: Pose, end: Pose, share: float) -> Pose:
    """Return the pose that is `share` of the way from one to the other, by the shorter turn."""
    turn = math.remainder(end.yaw - start.yaw, math.tau)
    x = start.x + share * (end.x - start.x)
    y = start.y + share * (end.y - start.y)
    return Pose(x, y, start.yaw + share * turn)


def _scanner_pose(car: Pose, mount: Mount) -> Pose:
    """Return the scanner's position with the car's yaw, as `_in_car_axes` turns the beams."""
    cos = math.cos(car.yaw)
    sin = math.sin(car.yaw)
    x = car.x + cos * mount.x - sin * mount.y
    y = car.y + sin * mount.x + cos * mount.y
    return Pose(x, y, car.yaw)


def _in_car_axes(scan: Scan, mount: Mount) -> Scan:
    """Return the scan with its angles from the car's heading, so that `Lidar` knows the front."""
    sign = -1 if mount.upside_down else 1
    return scan._replace(
        angle_min=mount.yaw + sign * scan.angle_min, angle_increment=sign * scan.angle_increment
    )


class ScanProcessor:
    """Pairs scans with poses, and keeps the obstacles that the latest pair showed.

    Each scan waits for a pose that is at least as new, so the scanner's pose is interpolated and
    never extrapolated.
    """

    def __init__(self, topic: str, detect: Callable[..., Any], now: float) -> None:
        """`topic` is named in warnings. `detect` is `Lidar.obstacles`, which never raises."""
        self._topic = topic
        self._detect = detect
        self._once = WarnOnce(log)
        self._started_at = now
        self._poses: deque[_ReceivedPose] = deque(maxlen=MAX_POSES)
        self._pending_scans: deque[_ReceivedScan] = deque(maxlen=MAX_PENDING_SCANS)
        self._last_scan_stamp: float | None = None
        self._scan_received_at = -math.inf
        self._obstacles = NONE
        self._obstacles_seen_at = -math.inf  # when the scan that showed them was taken
        self._blind_since = now
        self._fault = ""  # what is wrong with the scans, if that is known

    def add_pose(self, pose: Pose, now: float) -> None:
        """Add a pose to the history, unless it is incomplete or outdated."""
        last_stamp = self._poses[-1].pose.stamp if self._poses else None
        if not math.isfinite(pose.x + pose.y + pose.yaw) or _is_outdated(pose.stamp, last_stamp):
            return
        clock_was_reset = (pose.stamp or 0) < (last_stamp or 0)
        stamping_changed = (pose.stamp is None) != (last_stamp is None)
        if clock_was_reset or stamping_changed:
            self._poses.clear()
        self._poses.append(_ReceivedPose(pose, now))

    def add_scan(self, scan: Scan, mount: Mount | None, now: float) -> None:
        """Queue a scan, or note why it is unusable. `mount` is None if it is not known."""
        if _is_outdated(scan.stamp, self._last_scan_stamp):
            return
        self._last_scan_stamp = scan.stamp
        self._scan_received_at = now
        angles_are_finite = math.isfinite(scan.angle_min + scan.angle_increment)
        has_beams = len(scan.ranges) > 0 and scan.angle_increment != 0 and angles_are_finite
        if mount is None:
            self._fault = (
                f"TF has no level mounting of their frame {scan.frame!r} on base_frame. "
                "scan_mount:=x,y,yaw gives one"
            )
        elif not has_beams:
            self._fault = "they lack ranges, angles, or a range_max above range_min"
        else:
            self._pending_scans.append(_ReceivedScan(scan, mount, now))
            if self._fault != TOO_FEW_RETURNS:  # which only a successful detection can clear
                self._fault = ""

    def for_step(self, now: float) -> StepObstacles:
        """Return the latest obstacles, moved on to `now` at their own velocities."""
        self._process_newest_scan()
        age = now - self._obstacles_seen_at
        obstacles = self._obstacles.copy() if age < OBSTACLE_MEMORY else NONE
        if len(obstacles):
            obstacles[:, :2] += age * obstacles[:, 3:]
        if age < MAX_SCAN_AGE and now - self._scan_received_at < SCAN_TIMEOUT:
            self._blind_since = now
            return StepObstacles(obstacles, blind=False)
        self._warn_of_blindness(now)
        return StepObstacles(np.vstack([obstacles, MALFORMED]), blind=True)

    def _process_newest_scan(self) -> None:
        """Use the newest scan that the poses have caught up with, and drop the older ones."""
        if not self._poses:
            return
        newest_pose = self._poses[-1]
        for index in reversed(range(len(self._pending_scans))):
            received = self._pending_scans[index]
            stamp = received.scan.stamp
            # If either has no stamp, their arrivals are all that can be compared.
            use_stamps = bool(stamp and newest_pose.pose.stamp)
            scan_time = stamp if stamp and use_stamps else received.received_at
            pose_lead = newest_pose.time(use_stamps) - scan_time
            if pose_lead > -STAMP_TOLERANCE:
                break
        else:
            return

        for _ in range(index + 1):
            self._pending_scans.popleft()
        pose = self._pose_at(scan_time, use_stamps) if pose_lead < MAX_SCAN_AGE else None
        if pose is not None:
            # On the steady clock, the scan was taken no later than either of these.
            taken_at = min(newest_pose.received_at - pose_lead, received.received_at)
            self._detect_obstacles(received, pose, scan_time, taken_at)

    def _pose_at(self, time: float, use_stamps: bool) -> Pose | None:
        """Interpolate the history. Return None before its start, or within a long gap in it."""
        later = self._poses[-1]
        for earlier in reversed(self._poses):
            start = earlier.time(use_stamps)
            if abs(time - start) <= STAMP_TOLERANCE:
                return earlier.pose
            if start < time:
                interval = later.time(use_stamps) - start
                if not 0 < interval < MAX_SCAN_AGE:
                    return None
                return _interpolate(earlier.pose, later.pose, (time - start) / interval)
            later = earlier
        return None

    def _detect_obstacles(
        self, received: _ReceivedScan, car: Pose, scan_time: float, taken_at: float
    ) -> None:
        scan = _in_car_axes(received.scan, received.mount)
        scanner = _scanner_pose(car, received.mount)
        detected = self._detect(
            scan.ranges,
            scan.angle_min,
            scan.angle_increment,
            scanner.x,
            scanner.y,
            scanner.yaw,
            scan_time,
            self._usable_time_increment(scan),
        )
        obstacles = parse(detected)
        if np.isfinite(obstacles).all():
            self._obstacles = obstacles
            self._obstacles_seen_at = taken_at
            self._fault = ""
        else:
            self._fault = TOO_FEW_RETURNS

    def _usable_time_increment(self, scan: Scan) -> float:
        if abs(scan.time_increment) * len(scan.ranges) <= MAX_SWEEP_TIME:
            return scan.time_increment
        message = (
            "The scans on %s have a time_increment of %g s, which makes a sweep longer than %g s. "
            "It is ignored, and the car's motion during a sweep is not corrected for."
        )
        self._once.warn("sweep", message, self._topic, scan.time_increment, MAX_SWEEP_TIME)
        return 0.0

    def _warn_of_blindness(self, now: float) -> None:
        """Warn once of each reason why there is no usable scan."""
        never_seen = self._obstacles_seen_at == -math.inf
        if never_seen and now - self._started_at < DISCOVERY_TIME:
            return
        poses_have_stopped = not self._poses or now - self._poses[-1].received_at > SCAN_TIMEOUT
        if self._scan_received_at == -math.inf:
            cause = "none has come. Check scan_topic, and that it carries LaserScan"
        elif now - self._scan_received_at >= SCAN_TIMEOUT:
            cause = f"none with a new stamp has come for {SCAN_TIMEOUT} s"
        elif self._fault:
            cause = self._fault
        elif poses_have_stopped:
            self._blind_since = now  # the poses are at fault, which is reported elsewhere
            return
        elif now - self._blind_since > MAX_SCAN_AGE:
            cause = (
                f"their stamps are over {MAX_SCAN_AGE} s from the poses'. Are both on one clock?"
            )
        else:
            return
        sentence = cause if cause.endswith("?") else f"{cause}."
        message = "The car stops until there are usable scans on %s: %s"
        self._once.warn(cause[:CAUSE_KEY_LENGTH], message, self._topic, sentence)
