"""The node's parameters. docs/ros.md explains them."""

from array import array
from collections.abc import Callable
from typing import Any, NamedTuple

from ...backends.gpu.deadline import DEADLINE
from ...backends.native.lookahead import MAX_STEPS
from ...errors import InputError, unknown
from .poses import POSE_TYPES, TF, frame_name
from .scanner_mount import parse_mount

AUTO = "auto"
NO_TOPIC = "none"


class Settings(NamedTuple):
    bundle: str = ""
    track: str = ""
    borders: str = ""
    columns: str = ""
    car: str = ""
    speed: float = 0.0
    delay: float = -1.0
    rate: float = 50.0
    backend: str = AUTO
    log_folder: str = ""
    odom_topic: str = "/ego_racecar/odom"
    drive_topic: str = "/drive"
    frame: str = "map"
    pose_topic: str = ""  # replaces odom_topic
    pose_type: str = AUTO
    base_frame: str = "base_link"
    speed_topic: str = ""
    applied_topic: str = ""
    lookahead: bool | int = False  # or its steps
    scan_topic: str = ""
    scan_mount: str = ""  # replaces TF
    deadline: float = DEADLINE

    def measures_speed(self, pose_type: str) -> bool:
        """With poses of this type. Until that is known, they are taken to be `Odometry`."""
        if self.speed_topic:
            return self.speed_topic != NO_TOPIC
        return pose_type in (AUTO, "Odometry")


PARAMETERS: dict[str, Any] = Settings()._asdict()


def _lookahead(value: Any) -> bool | int:
    """A launch file gives every value as text."""
    text = str(value).strip().lower()
    if text in ("true", "false"):
        return text == "true"
    if not (text.isdecimal() and len(text) < 9 and int(text) <= MAX_STEPS):
        raise InputError(
            f"the parameter lookahead must be true, false or up to {MAX_STEPS} steps, not {value!r}"
        )
    return int(text)


def _typed(name: str, default: Any, value: Any) -> Any:
    """Loosely, so that rate:=40 means 40.0."""
    if name == "lookahead" and value is not None:
        return _lookahead(value)
    if name == "scan_mount" and isinstance(value, list | array):
        return ",".join(map(str, value))
    try:
        return type(default)(default if value is None else value)
    except (TypeError, ValueError):
        raise InputError(f"the parameter {name} must be a number, not {value!r}") from None


def read(value_of: Callable[[str, Any], Any]) -> Settings:
    """`value_of` takes a parameter's name and default."""
    values = (_typed(name, usual, value_of(name, usual)) for name, usual in PARAMETERS.items())
    given = Settings._make(values)
    for name in ("bundle", "track"):
        if not getattr(given, name):
            raise InputError(f"the parameter {name} is needed: --ros-args -p {name}:=PATH")
    if not 5 <= given.rate <= 1000:
        raise InputError(f"rate must be from 5 to 1000 Hz, not {given.rate}")
    if given.scan_topic and not given.borders.lower().endswith((".yaml", ".yml")):
        raise InputError(
            "scan_topic needs a ROS map, to tell obstacles from walls: give borders:=MAP.yaml"
        )
    if given.scan_mount:
        parse_mount(given.scan_mount)
    types = {name.lower(): name for name in (AUTO, *POSE_TYPES, TF)}
    pose_type = types.get(given.pose_type.rpartition("/")[2].lower())
    if pose_type is None:
        raise unknown("pose_type", given.pose_type, types.values())
    topic = given.pose_topic or given.odom_topic
    if pose_type == AUTO and topic in ("tf", "/tf"):
        pose_type = TF
    frame = frame_name(given.frame)
    base = frame_name(given.base_frame)
    if pose_type == TF and not (frame and base and frame != base):
        raise InputError(f"TF needs two frames, not frame {frame!r} and base_frame {base!r}")
    return given._replace(pose_topic=topic, pose_type=pose_type, frame=frame, base_frame=base)
