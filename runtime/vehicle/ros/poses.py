"""Take planar poses, speeds and stamps out of ROS messages of the supported types."""

import math
from collections.abc import Callable
from operator import attrgetter
from typing import Any, NamedTuple

TF = "tf"  # the pose type that means "compose the pose from TF's transforms"
# For each type of message, a function that returns its geometry_msgs/Pose.
POSE_GETTERS: dict[str, Callable[[Any], Any]] = {
    "Odometry": attrgetter("pose.pose"),
    "PoseStamped": attrgetter("pose"),
    "PoseWithCovarianceStamped": attrgetter("pose.pose"),
}
# For each type of message, a function that returns its forward speed in m/s.
SPEED_GETTERS: dict[str, Callable[[Any], float]] = {
    "Odometry": attrgetter("twist.twist.linear.x"),
    "TwistStamped": attrgetter("twist.linear.x"),
    "TwistWithCovarianceStamped": attrgetter("twist.twist.linear.x"),
    "Twist": attrgetter("linear.x"),
    "Float32": attrgetter("data"),
    "Float64": attrgetter("data"),
}


class Pose(NamedTuple):
    """The car's pose in the plane. NaN stands for a value that is not known."""

    x: float = math.nan  # m
    y: float = math.nan  # m
    yaw: float = math.nan  # rad
    stamp: float | None = None  # s, on the publisher's clock
    frame: str = ""  # empty if the message names none
    speed: float = math.nan  # m/s, if the same message has one


def normalise_frame(name: str) -> str:
    """Remove the leading slash that ROS 1 wrote, and that ported localisers still do."""
    return name.strip().lstrip("/")


def read_stamp(message: Any) -> float | None:
    """Return a message's stamp in seconds, or None if it has none or it was left at zero."""
    if not hasattr(message, "header"):
        return None
    stamp = message.header.stamp
    seconds = stamp.sec + stamp.nanosec * 1e-9
    return seconds or None


def _yaw(q: Any) -> float:
    """Return the yaw of the quaternion `q`, of any length. It is NaN if `q` is all zeros."""
    sin = 2 * (q.w * q.z + q.x * q.y)
    cos = q.w * q.w + q.x * q.x - q.y * q.y - q.z * q.z
    return math.atan2(sin, cos) if sin or cos else math.nan


def read_pose(type_name: str, message: Any) -> Pose:
    """Return the pose in a message whose type is one of POSE_GETTERS."""
    pose = POSE_GETTERS[type_name](message)
    has_speed = type_name in SPEED_GETTERS
    return Pose(
        x=pose.position.x,
        y=pose.position.y,
        yaw=_yaw(pose.orientation),
        stamp=read_stamp(message),
        frame=normalise_frame(message.header.frame_id),
        speed=SPEED_GETTERS[type_name](message) if has_speed else math.nan,
    )
