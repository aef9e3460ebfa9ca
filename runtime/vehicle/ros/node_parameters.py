"""The ROS node's parameters: their defaults, and how they are converted and checked.

docs/ros.md explains them for users.
"""

import math
from array import array
from collections.abc import Callable
from typing import Any, NamedTuple

from ...backends.gpu.deadline import DEFAULT_DEADLINE
from ...backends.native.lookahead import MAX_STEPS
from ...errors import InputError, unknown_name_error
from .poses import POSE_GETTERS, TF, normalise_frame
from .scanner_mount import parse_mount

AUTO = "auto"
NO_TOPIC = "none"  # as speed_topic: take the speed from the motion of the poses
SPEED_LIMIT = "speed_limit"  # the one parameter that can be set while the node runs
MIN_RATE = 5  # Hz
MAX_RATE = 1000  # Hz
MAX_LOOKAHEAD_DIGITS = 8  # a longer number is refused without being converted


class NodeParameters(NamedTuple):
    """One field for each ROS parameter. An empty text means that it was not given."""

    bundle: str = ""  # the exported controller's folder
    track: str = ""  # the waypoint file
    borders: str = ""  # as for `Track.load`
    columns: str = ""  # as for `Track.load`
    car: str = ""  # the car's TOML file
    speed: float = 0.0  # m/s in place of the track's speeds, unless it is 0
    delay: float = -1.0  # s in place of the car's delay, unless it is negative
    rate: float = 50.0  # steps a second
    backend: str = AUTO
    log_folder: str = ""  # for drive logs
    odom_topic: str = "/ego_racecar/odom"  # the poses, unless pose_topic is given
    drive_topic: str = "/drive"  # the commands
    frame: str = "map"  # of the track and the poses
    pose_topic: str = ""  # replaces odom_topic
    pose_type: str = AUTO  # a message type, or "tf". AUTO asks the topic's publisher
    base_frame: str = "base_link"  # the car's frame
    speed_topic: str = ""  # without it, the speed is that of the pose's message, if it has one
    applied_topic: str = ""  # the commands that the car really got
    lookahead: bool | int = False  # on or off, or a number of steps
    scan_topic: str = ""  # a LaserScan, in which to find obstacles
    scan_mount: str = ""  # "x,y,yaw" of the scanner on the car, in place of TF's
    deadline: float = DEFAULT_DEADLINE  # s that a step waits for a GPU
    speed_limit: float = math.inf  # m/s
    speed_limit_topic: str = "/step_mppi/speed_limit"  # a second limit, as Float64

    @property
    def has_speed_topic(self) -> bool:
        """Whether the speed comes on a topic of its own."""
        return self.speed_topic not in ("", NO_TOPIC)

    def measures_speed(self, pose_type: str) -> bool:
        """Return whether the driver gets a measured speed, if the poses are of this type.

        Until their type is known, they are taken to be `Odometry`, which has a speed.
        """
        if self.speed_topic:
            return self.speed_topic != NO_TOPIC
        return pose_type in (AUTO, "Odometry")


PARAMETERS: dict[str, Any] = NodeParameters()._asdict()
"""The default value of each of the node's ROS parameters, by name."""


def _parse_lookahead(value: Any) -> bool | int:
    """Accept a switch or a number of steps, also as text, which is what a launch file gives."""
    text = str(value).strip().lower()
    if text in ("true", "false"):
        return text == "true"
    is_count = text.isdecimal() and len(text) <= MAX_LOOKAHEAD_DIGITS
    if not (is_count and int(text) <= MAX_STEPS):
        raise InputError(
            f"the parameter lookahead must be true, false or up to {MAX_STEPS} steps, not {value!r}"
        )
    return int(text)


def parse_speed_limit(value: Any) -> float:
    """Return a limit in m/s, given as a number or as text. Infinity stands for no limit."""
    try:
        limit = math.nan if isinstance(value, bool) else float(value)
    except (TypeError, ValueError):
        limit = math.nan
    if not limit >= 0:
        raise InputError(f"speed_limit must be at least 0 m/s, or inf for none, not {value!r}")
    return limit


def _convert(name: str, default: Any, value: Any) -> Any:
    """Convert a value to the type of its default, so that rate:=40 means 40.0."""
    if value is None:
        return default
    if name == "lookahead":
        return _parse_lookahead(value)
    if name == SPEED_LIMIT:
        return parse_speed_limit(value)
    if name == "scan_mount" and isinstance(value, list | array):
        return ",".join(map(str, value))
    try:
        return type(default)(value)
    except (TypeError, ValueError):
        raise InputError(f"the parameter {name} must be a number, not {value!r}") from None


def _check(parameters: NodeParameters) -> None:
    for name in ("bundle", "track"):
        if not getattr(parameters, name):
            raise InputError(f"the parameter {name} is needed: --ros-args -p {name}:=PATH")
    if not MIN_RATE <= parameters.rate <= MAX_RATE:
        raise InputError(f"rate must be from {MIN_RATE} to {MAX_RATE} Hz, not {parameters.rate}")
    has_map = parameters.borders.lower().endswith((".yaml", ".yml"))
    if parameters.scan_topic and not has_map:
        raise InputError(
            "scan_topic needs a ROS map, to tell obstacles from walls: give borders:=MAP.yaml"
        )
    if parameters.scan_mount:
        parse_mount(parameters.scan_mount)


def _resolve_pose_type(text: str, topic: str) -> str:
    """Accept a type in any case, with or without its package, as in "nav_msgs/msg/Odometry"."""
    known_types = {name.lower(): name for name in (AUTO, *POSE_GETTERS, TF)}
    pose_type = known_types.get(text.rpartition("/")[2].lower())
    if pose_type is None:
        raise unknown_name_error("pose_type", text, known_types.values())
    if pose_type == AUTO and topic in ("tf", "/tf"):
        return TF
    return pose_type


def read(value_of: Callable[[str, Any], Any]) -> NodeParameters:
    """Return the checked parameters, with the pose's topic, type and frames in their final form.

    `value_of` takes a parameter's name and its default, and returns its value.
    """
    values = {
        name: _convert(name, default, value_of(name, default))
        for name, default in PARAMETERS.items()
    }
    parameters = NodeParameters(**values)
    _check(parameters)
    pose_topic = parameters.pose_topic or parameters.odom_topic
    pose_type = _resolve_pose_type(parameters.pose_type, pose_topic)
    frame = normalise_frame(parameters.frame)
    base_frame = normalise_frame(parameters.base_frame)
    has_two_frames = frame and base_frame and frame != base_frame
    if pose_type == TF and not has_two_frames:
        raise InputError(f"TF needs two frames, not frame {frame!r} and base_frame {base_frame!r}")
    return parameters._replace(
        pose_topic=pose_topic, pose_type=pose_type, frame=frame, base_frame=base_frame
    )
