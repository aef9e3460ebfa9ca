"""Poses and speeds out of ROS messages."""

import math
from collections.abc import Callable
from operator import attrgetter
from typing import Any, NamedTuple

TF = "tf"
# Where each type of message keeps its value.
POSE_TYPES: dict[str, Callable[[Any], Any]] = {
    "Odometry": attrgetter("pose.pose"),
    "PoseStamped": attrgetter("pose"),
    "PoseWithCovarianceStamped": attrgetter("pose.pose"),
}
SPEED_TYPES: dict[str, Callable[[Any], float]] = {
    "Odometry": attrgetter("twist.twist.linear.x"),
    "TwistStamped": attrgetter("twist.linear.x"),
    "TwistWithCovarianceStamped": attrgetter("twist.twist.linear.x"),
    "Twist": attrgetter("linear.x"),
    "Float32": attrgetter("data"),
    "Float64": attrgetter("data"),
}


class Pose(NamedTuple):
    x: float = math.nan
    y: float = math.nan
    yaw: float = math.nan
    stamp: float | None = None  # s
    frame: str = ""  # empty if it names none
    speed: float = math.nan  # if the same message has one


def frame_name(text: str) -> str:
    """ROS 1 wrote a leading slash, and ported localisers still do."""
    return text.strip().lstrip("/")


def stamp_of(message: Any) -> float | None:
    """None if the message has no stamp, or one that was never filled in."""
    if not hasattr(message, "header"):
        return None
    return (message.header.stamp.sec + message.header.stamp.nanosec * 1e-9) or None


def _yaw(q: Any) -> float:
    """NaN for an orientation of all zeros."""
    sin = 2 * (q.w * q.z + q.x * q.y)
    cos = q.w * q.w + q.x * q.x - q.y * q.y - q.z * q.z
    return math.atan2(sin, cos) if sin or cos else math.nan


def read_pose(kind: str, message: Any) -> Pose:
    pose = POSE_TYPES[kind](message)
    frame = frame_name(message.header.frame_id)
    speed = SPEED_TYPES[kind](message) if kind in SPEED_TYPES else math.nan
    place = pose.position
    return Pose(place.x, place.y, _yaw(pose.orientation), stamp_of(message), frame, speed)
