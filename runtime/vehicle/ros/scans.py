"""From scans and poses to the obstacles of each step. `now` is of a steady clock."""

import logging
import math
from collections import deque
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ...warn_once import Once
from ..driver.planning.obstacles import MALFORMED, MALFORMED_WARNING, NONE, parse
from .inbox import START_UP
from .poses import Pose, frame_name, stamp_of
from .scanner_mount import Mount

SCAN_LIFE = 0.3  # s without a new scan: one and a half intervals of a scanner at 5 Hz
SIGHT_LIFE = 0.5  # s from a scan's stamp: it may also have had to wait for a slow pose
MEMORY = 2.0  # s for which a blind car still steers round what it saw, as it brakes
CLOCK_SET = 1.0  # s: a stamp further back than this is of a clock that was set, and not just late
SAME_TIME = 1e-3  # s: localisers round the stamps that they copy from scans
KEPT_POSES, KEPT_SCANS = 1000, 50  # over SIGHT_LIFE, at 1000 Hz and 100 Hz
NO_RETURNS = "too few of their beams return. Is the scanner covered?"
log = logging.getLogger(__name__)


class Scan(NamedTuple):
    ranges: np.ndarray  # m. Infinite beyond the scanner's reach, NaN where it measured nothing
    angle_min: float
    angle_increment: float
    stamp: float | None
    frame: str


class Sight(NamedTuple):
    """For one step."""

    obstacles: np.ndarray  # (count, 5)
    blind: bool  # if so, the obstacles end in a row of NaN, for which the driver brakes


class _Heard(NamedTuple):
    scan: Scan
    mount: Mount
    at: float


class _Fix(NamedTuple):
    pose: Pose
    at: float


def read_scan(message: Any) -> Scan:
    """Of a `LaserScan`. It has no ranges if its limits allow none."""
    ranges = np.array(message.ranges, float)
    low = message.range_min
    high = message.range_max
    ranges[ranges > high] = math.inf
    ranges[(ranges < low) | (ranges <= 0)] = math.nan
    angles = (message.angle_min, message.angle_increment)
    frame = message.header.frame_id
    return Scan(ranges if low < high else ranges[:0], *angles, stamp_of(message), frame_name(frame))


def not_about_malformed_obstacles(record: logging.LogRecord) -> bool:
    """A log filter. The node's only malformed obstacle is the one with which it asks to brake."""
    return record.msg != MALFORMED_WARNING


def _repeats(stamp: float | None, last: float | None) -> bool:
    return stamp is not None and last is not None and -CLOCK_SET < stamp - last <= 0


class Scans:
    """Each scan waits for a pose that is as new, so the scanner's place is never extrapolated."""

    def __init__(self, topic: str, detect: Callable[..., Any], now: float) -> None:
        """`detect` is `Lidar.obstacles`, which never raises."""
        self._topic = topic
        self._detect = detect
        self._once = Once(log)
        self._started_at = now
        self._fixes: deque[_Fix] = deque(maxlen=KEPT_POSES)
        self._waiting: deque[_Heard] = deque(maxlen=KEPT_SCANS)
        self._stamp: float | None = None
        self._heard_at = self._seen_at = -math.inf
        self._blind_since = now
        self._discs = NONE
        self._fault = ""

    def add_pose(self, pose: Pose, now: float) -> None:
        last = self._fixes[-1].pose.stamp if self._fixes else None
        if not math.isfinite(pose.x + pose.y + pose.yaw) or _repeats(pose.stamp, last):
            return
        if (pose.stamp or 0) < (last or 0) or (pose.stamp is None) != (last is None):
            self._fixes.clear()
        self._fixes.append(_Fix(pose, now))

    def add_scan(self, scan: Scan, mount: Mount | None, now: float) -> None:
        if _repeats(scan.stamp, self._stamp):
            return
        self._stamp = scan.stamp
        self._heard_at = now
        angles = scan.angle_min + scan.angle_increment
        if mount is None:
            self._fault = (
                f"TF has no level mounting of their frame {scan.frame!r} on base_frame. "
                "scan_mount:=x,y,yaw gives one"
            )
        elif not (len(scan.ranges) and scan.angle_increment and math.isfinite(angles)):
            self._fault = "they lack ranges, angles, or a range_max above range_min"
        else:
            self._waiting.append(_Heard(scan, mount, now))
            if self._fault != NO_RETURNS:  # which only a look at the scan can clear
                self._fault = ""

    def sight(self, now: float) -> Sight:
        self._look()
        age = now - self._seen_at
        discs = self._discs.copy() if age < MEMORY else NONE
        if len(discs):
            discs[:, :2] += age * discs[:, 3:]
        if age < SIGHT_LIFE and now - self._heard_at < SCAN_LIFE:
            self._blind_since = now
            return Sight(discs, blind=False)
        self._explain(now)
        return Sight(np.vstack([discs, MALFORMED]), blind=True)

    def _look(self) -> None:
        """Use the newest scan that the poses have caught up with."""
        for index in reversed(range(len(self._waiting) if self._fixes else 0)):
            heard = self._waiting[index]
            newest = self._fixes[-1]
            # If either has no stamp, their arrivals are all that can be compared.
            stamped = bool(heard.scan.stamp and newest.pose.stamp)
            time = heard.scan.stamp if heard.scan.stamp and stamped else heard.at
            lead = _time(newest, stamped) - time
            if lead > -SAME_TIME:
                for _ in range(index + 1):
                    self._waiting.popleft()
                if lead < SIGHT_LIFE and (pose := self._pose_at(time, stamped)):
                    self._see(heard, pose, time, min(newest.at - lead, heard.at))
                return

    def _pose_at(self, time: float, stamped: bool) -> Pose | None:
        after = self._fixes[-1]
        for before in reversed(self._fixes):
            start = _time(before, stamped)
            end = _time(after, stamped)
            if abs(time - start) <= SAME_TIME:
                return before.pose
            if start < time:
                if not 0 < end - start < SIGHT_LIFE:
                    return None
                a = before.pose
                b = after.pose
                share = (time - start) / (end - start)
                turn = math.remainder(b.yaw - a.yaw, math.tau)
                x = a.x + share * (b.x - a.x)
                y = a.y + share * (b.y - a.y)
                return Pose(x, y, a.yaw + share * turn)
            after = before
        return None

    def _see(self, heard: _Heard, pose: Pose, time: float, seen_at: float) -> None:
        (ranges, first, step, _, _) = heard.scan
        mount = heard.mount
        if mount.upside_down:
            first = -first
            step = -step
        if step < 0:
            ranges, first, step = ranges[::-1], first + step * (len(ranges) - 1), -step
        cos = math.cos(pose.yaw)
        sin = math.sin(pose.yaw)
        x = pose.x + cos * mount.x - sin * mount.y
        y = pose.y + sin * mount.x + cos * mount.y
        discs = parse(self._detect(ranges, first, step, x, y, pose.yaw + mount.yaw, time))
        if np.isfinite(discs).all():
            self._discs = discs
            self._seen_at = seen_at
            self._fault = ""
        else:
            self._fault = NO_RETURNS

    def _explain(self, now: float) -> None:
        if self._seen_at == -math.inf and now - self._started_at < START_UP:
            return
        if self._heard_at == -math.inf:
            why = "none has come. Check scan_topic, and that it carries LaserScan"
        elif now - self._heard_at >= SCAN_LIFE:
            why = f"none with a new stamp has come for {SCAN_LIFE} s"
        elif self._fault:
            why = self._fault
        elif not self._fixes or now - self._fixes[-1].at > SCAN_LIFE:
            self._blind_since = now  # the poses are at fault, and that is said elsewhere
            return
        elif now - self._blind_since > SIGHT_LIFE:
            why = f"their stamps are over {SIGHT_LIFE} s from the poses'. Are both on one clock?"
        else:
            return
        message = "The car stops until there are usable scans on %s: %s"
        self._once.warn(why[:20], message, self._topic, why if why.endswith("?") else f"{why}.")


def _time(fix: _Fix, stamped: bool) -> float:
    return fix.pose.stamp if stamped and fix.pose.stamp else fix.at
