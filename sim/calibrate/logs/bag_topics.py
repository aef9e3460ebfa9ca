"""Guess which roles a ROS topic could fill, from its name, its message type and its frame.

Each guess has a rank. Ranks are compared only within one role, and the highest is taken.
"""

from collections.abc import Callable
from operator import attrgetter
from typing import Any, NamedTuple

from . import name_words
from .name_words import split_words
from .signal_selection import UNLIKELY

WHEEL_ODOMETRY_RANK = -10  # as a pose. It is below every localiser's.
FIXED_FRAMES = ("map", "world")
_ACKERMANN_RANK = 10  # as a command. It is above that of any topic of plain numbers.

# Words in a topic's name, by what they suggest.
_NOT_THE_CAR_WORDS = name_words.NOT_THE_CAR | {"target"}
_SPEED_WORDS = {"v", "vx", "vel", "velocity", "speed"}
_NOT_SPEED_WORDS = name_words.OTHER_QUANTITY - _SPEED_WORDS - {"linear", "twist"}
_STEERING_WORDS = {"steer", "steering", "delta"}
_NOT_STEERING_COMMAND_WORDS = {"rate", "velocity", "speed", "error"}
_MUX_INPUT_WORDS = {"input", "teleop", "joy", "nav", "navigation"}
_MUX_OUTPUT_WORDS = {"output", "out"}

# Where each type of message keeps its value.
_POSE_FIELDS = {
    "Odometry": "pose.pose",
    "PoseWithCovarianceStamped": "pose.pose",
    "PoseStamped": "pose",
    "TransformStamped": "transform",
}
_SPEED_FIELDS = {
    "Odometry": "twist.twist.linear.x",
    "TwistWithCovarianceStamped": "twist.twist.linear.x",
    "TwistStamped": "twist.linear.x",
    "Twist": "linear.x",
}
_ACKERMANN_PREFIXES = {"AckermannDriveStamped": "drive.", "AckermannDrive": ""}
_FLOAT_TYPES = ("Float32", "Float64")
MESSAGE_TYPES = {*_POSE_FIELDS, *_SPEED_FIELDS, *_ACKERMANN_PREFIXES, *_FLOAT_TYPES}

# Takes a message, and returns its one value or the six of `pose_values`.
Extractor = Callable[[Any], tuple[float, ...]]


class TopicRole(NamedTuple):
    """A role that a topic could fill."""

    role: str  # one of `signal_selection.ROLES`
    rank: float
    extract: Extractor


def possible_roles(topic: str, message_type: str, frame: str) -> list[TopicRole]:
    """Return the roles that a topic could fill.

    Args:
        topic: The topic's name.
        message_type: Its type without the package, such as "Odometry".
        frame: The frame in the header of its first message, or empty.
    """
    words = set(split_words(topic))
    roles = []
    if message_type in _POSE_FIELDS:
        rank = _pose_rank(words, message_type, frame)
        roles.append(TopicRole("pose", rank, _pose_extractor(_POSE_FIELDS[message_type])))
    if message_type in _SPEED_FIELDS:
        rank = _speed_rank(words, message_type, frame)
        roles.append(TopicRole("speed", rank, _scalar_extractor(_SPEED_FIELDS[message_type])))
    if message_type in _ACKERMANN_PREFIXES:
        rank = _ackermann_rank(words)
        prefix = _ACKERMANN_PREFIXES[message_type]
        for role, field in (("command_speed", "speed"), ("command_steering", "steering_angle")):
            roles.append(TopicRole(role, rank, _scalar_extractor(prefix + field)))
    if message_type in _FLOAT_TYPES:
        for role, rank in _float_ranks(words).items():
            roles.append(TopicRole(role, rank, _scalar_extractor("data")))
    return roles


def pose_values(pose: Any) -> tuple[float, ...]:
    """Return x, y and the quaternion (x, y, z, w) of a ROS Pose or Transform."""
    if hasattr(pose, "position"):
        point = pose.position
        rotation = pose.orientation
    else:
        point = pose.translation
        rotation = pose.rotation
    return point.x, point.y, rotation.x, rotation.y, rotation.z, rotation.w


def _pose_extractor(field: str) -> Extractor:
    get_field = attrgetter(field)
    return lambda message: pose_values(get_field(message))


def _scalar_extractor(field: str) -> Extractor:
    get_field = attrgetter(field)
    return lambda message: (get_field(message),)


def _pose_rank(words: set[str], message_type: str, frame: str) -> float:
    """Prefer a localiser's pose in a fixed frame, and put wheel odometry last."""
    if words & _NOT_THE_CAR_WORDS:
        return UNLIKELY
    is_localiser = bool(words & name_words.LOCALISER)
    in_fixed_frame = frame in FIXED_FRAMES
    is_odometry = message_type == "Odometry"
    is_plain_odometry = is_odometry and not in_fixed_frame and not is_localiser
    if is_plain_odometry or "odom" in split_words(frame):
        return WHEEL_ODOMETRY_RANK
    rank = 0.0
    if is_localiser:
        rank += 2
    if in_fixed_frame:
        rank += 1
    if is_odometry:
        rank += 0.5  # This breaks a tie: a particle filter publishes a PoseStamped as well.
    return rank


def _speed_rank(words: set[str], message_type: str, frame: str) -> float:
    """Prefer the wheels' own speed, since that is the one that the driver will get."""
    if words & (name_words.COMMAND | _NOT_THE_CAR_WORDS):
        return UNLIKELY
    rank = 1.0
    if message_type == "Odometry":
        rank += 1
        if _pose_rank(words, message_type, frame) == WHEEL_ODOMETRY_RANK:
            rank += 1
    if "filtered" in words:
        rank -= 0.5
    return rank


def _ackermann_rank(words: set[str]) -> float:
    """Prefer the output of the command multiplexer, since that is what the motor received."""
    if words & _NOT_THE_CAR_WORDS:
        return UNLIKELY
    is_mux_output = bool(words & _MUX_OUTPUT_WORDS) or {"ackermann", "cmd"} <= words
    if words & _MUX_INPUT_WORDS or not is_mux_output:
        return _ACKERMANN_RANK
    rank = _ACKERMANN_RANK + 2.0
    if "high" in words:
        rank -= 0.5  # A high-level multiplexer feeds a low-level one, which can override it.
    if "output" in words:
        rank += 0.25
    return rank


def _float_ranks(words: set[str]) -> dict[str, float]:
    """Rank a topic of plain numbers for each role. Only its name says what it holds."""
    ranks: dict[str, float] = dict.fromkeys(
        ("speed", "command_speed", "command_steering"), UNLIKELY
    )
    if words & name_words.RAW_UNIT:
        return ranks
    is_command = bool(words & name_words.COMMAND)
    is_measured = bool(words & name_words.MEASURED) and not is_command
    if words & _SPEED_WORDS and not words & _NOT_SPEED_WORDS:
        ranks["command_speed" if is_command else "speed"] = 0
    if words & _STEERING_WORDS and not is_measured and not words & _NOT_STEERING_COMMAND_WORDS:
        ranks["command_steering"] = 0
        if "angle" in words:
            ranks["command_steering"] += 2
        if is_command:
            ranks["command_steering"] += 1
    return ranks
