"""Hold the newest pose, speed and applied command, and decide whether each can still be used.

The applied command is the output of the car's command multiplexer: what the motor and the servo
really got. `now`, and every name that ends in `_at`, is in seconds of a steady clock.
"""

import logging
import math
from typing import NamedTuple

from ...warn_once import WarnOnce
from .node_parameters import NodeParameters
from .poses import Pose

SPEED_TIMEOUT = 0.3  # s: one and a half intervals of a topic at 5 Hz
APPLIED_TIMEOUT = 0.15  # s: well within the time for which the driver recognises its own commands
WRONG_FRAME_HOLD = 0.5  # s of refusal after a wrong frame, so two publishers cannot jerk the car
DISCOVERY_TIME = 3.0  # s that a topic may take to be found, before the user is warned
log = logging.getLogger(__name__)


class StepInputs(NamedTuple):
    """What the driver is given for one step."""

    pose: Pose  # with the speed to use. What is unknown or stale is NaN
    applied: tuple[float, float] | None  # the speed in m/s and the steering angle in rad, if fresh
    wrong_frame: bool  # whether the car must stand still, as poses come in another frame


class LatestInputs:
    """The subscriptions add messages as they arrive, and each step takes what is still usable."""

    def __init__(self, parameters: NodeParameters, now: float) -> None:
        self._parameters = parameters
        self._once = WarnOnce(log)
        self._started_at = now
        self._pose = Pose()
        self._last_frame_was_wrong = False
        self._wrong_frame_at = -math.inf
        self._speed = math.nan
        self._speed_stamp: float | None = None
        self._speed_at = -math.inf
        self._applied = (math.nan, math.nan)
        self._applied_at = -math.inf

    def add_pose(self, pose: Pose, now: float) -> bool:
        """Store a pose unless it names another frame than the track's. Return whether it was."""
        frame = self._parameters.frame
        self._last_frame_was_wrong = bool(frame and pose.frame and pose.frame != frame)
        if self._last_frame_was_wrong:
            self._wrong_frame_at = now
            self._once.warn(
                "frame",
                f"Refusing to drive: the poses are in the frame {pose.frame!r}, and the track is "
                f"in {frame!r}. Set pose_topic to a localiser's, or pose_type:=tf. If the track "
                f"really is in that frame, frame:={pose.frame} accepts them.",
            )
            return False
        # Its arrival stands in for a missing stamp. Otherwise the driver would take it for a new
        # pose at every step that uses it.
        self._pose = pose._replace(stamp=pose.stamp or now)
        return True

    def add_speed(self, speed: float, stamp: float | None, now: float) -> None:
        """Store a speed in m/s, unless it repeats the last one's stamp."""
        if stamp is None or stamp != self._speed_stamp:
            self._speed = speed
            self._speed_stamp = stamp
            self._speed_at = now

    def add_applied(self, speed: float, steering_angle: float, now: float) -> None:
        """Store the command that the car really got, in m/s and radians."""
        self._applied = (speed, steering_angle)
        self._applied_at = now

    def for_step(self, now: float) -> StepInputs:
        """Return the inputs for a step at `now`, and warn once of each that is missing."""
        if self._last_frame_was_wrong or now - self._wrong_frame_at < WRONG_FRAME_HOLD:
            # The node sends zeros meanwhile, so those are what the car gets.
            return StepInputs(Pose(), applied=(0.0, 0.0), wrong_frame=True)
        pose = self._pose
        if self._parameters.has_speed_topic:
            pose = pose._replace(speed=self._fresh_speed(now))
        return StepInputs(pose, self._fresh_applied(now), wrong_frame=False)

    def _fresh_speed(self, now: float) -> float:
        if now - self._speed_at < SPEED_TIMEOUT:
            return self._speed
        ever_received = self._speed_at > -math.inf
        if ever_received or now - self._started_at > DISCOVERY_TIME:
            self._once.warn(
                ("speed", ever_received),
                "No fresh speed on %s, and the car does not drive without one. "
                "speed_topic:=none takes the speed from the poses.",
                self._parameters.speed_topic,
            )
        return math.nan

    def _fresh_applied(self, now: float) -> tuple[float, float] | None:
        if now - self._applied_at < APPLIED_TIMEOUT:
            return self._applied
        topic = self._parameters.applied_topic
        never_received = self._applied_at == -math.inf
        if topic and never_received and now - self._started_at > DISCOVERY_TIME:
            message = "Nothing yet on applied_topic %s. Going by the measurements alone."
            self._once.warn("applied", message, topic)
        return None
