"""The newest of each input, and whether it can still be used. Times are of a steady clock."""

import logging
import math
from typing import NamedTuple

from ...warn_once import Once
from .node_parameters import NO_TOPIC, Settings
from .poses import Pose

SPEED_LIFE = 0.3  # s: one and a half intervals of a topic at 5 Hz
APPLIED_LIFE = 0.15  # s: well within the time for which the driver knows its own commands again
REFUSAL = 0.5  # s after a pose in a wrong frame, so that two publishers cannot jerk the car
START_UP = 3.0  # s that a topic may take to be found, before the user is told
log = logging.getLogger(__name__)


class Inputs(NamedTuple):
    """For one step."""

    pose: Pose  # with the speed to use
    applied: tuple[float, float] | None
    wrong_frame: bool


class Inbox:
    def __init__(self, settings: Settings, now: float) -> None:
        self._settings = settings
        self._once = Once(log)
        self._started_at = now
        self._pose = Pose()
        self._wrong_frame = False
        self._speed = math.nan
        self._applied = (math.nan, math.nan)
        self._speed_stamp: float | None = None
        self._speed_at = self._applied_at = self._refused_at = -math.inf

    def add_pose(self, pose: Pose, now: float) -> bool:
        """Whether it is in the track's frame."""
        frame = self._settings.frame
        self._wrong_frame = bool(frame and pose.frame and pose.frame != frame)
        if self._wrong_frame:
            self._refused_at = now
            self._once.warn(
                "frame",
                f"Refusing to drive: the poses are in the frame {pose.frame!r}, and the track is "
                f"in {frame!r}. Set pose_topic to a localiser's, or pose_type:=tf. If the track "
                f"really is in that frame, frame:={pose.frame} accepts them.",
            )
        else:
            # Its arrival stands in for a missing stamp, or each repeat would pass for a new pose.
            self._pose = pose._replace(stamp=pose.stamp or now)
        return not self._wrong_frame

    def add_speed(self, speed: float, stamp: float | None, now: float) -> None:
        if stamp is None or stamp != self._speed_stamp:
            self._speed = speed
            self._speed_stamp = stamp
            self._speed_at = now

    def add_applied(self, speed: float, steering_angle: float, now: float) -> None:
        self._applied = (speed, steering_angle)
        self._applied_at = now

    def inputs(self, now: float) -> Inputs:
        if self._wrong_frame or now - self._refused_at < REFUSAL:
            return Inputs(Pose(), (0.0, 0.0), wrong_frame=True)
        pose = self._pose
        settings = self._settings
        if settings.speed_topic not in ("", NO_TOPIC):
            pose = pose._replace(speed=self._fresh_speed(now))
        never = settings.applied_topic and self._applied_at == -math.inf
        if never and now - self._started_at > START_UP:
            message = "Nothing yet on applied_topic %s. Going by the measurements alone."
            self._once.warn("applied", message, settings.applied_topic)
        fresh = now - self._applied_at < APPLIED_LIFE
        return Inputs(pose, self._applied if fresh else None, wrong_frame=False)

    def _fresh_speed(self, now: float) -> float:
        if now - self._speed_at < SPEED_LIFE:
            return self._speed
        heard = self._speed_at > -math.inf
        if heard or now - self._started_at > START_UP:
            self._once.warn(
                ("speed", heard),
                "No fresh speed on %s, and the car does not drive without one. "
                "speed_topic:=none takes the speed from the poses.",
                self._settings.speed_topic,
            )
        return math.nan
