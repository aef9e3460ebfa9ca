"""What a bag's topics can give, and how likely each is the one that is meant."""

from collections.abc import Callable
from operator import attrgetter
from typing import Any, NamedTuple

from .signal_selection import UNLIKELY, words

WHEELS = -10  # the rank of dead reckoning
_LOCALISERS = {"pf", "amcl", "slam", "vicon", "mocap", "optitrack", "vrpn", "qualisys", "truth"}
_LOCALISERS |= {"tracked", "inferred", "localization", "localisation", "global", "map"}
_NOT_THE_CAR = {"goal", "initialpose", "initial", "target", "waypoint", "lookahead", "clicked"}
_NOT_THE_CAR |= {"opp", "opponent", "obstacle"}
_TOLD = {"cmd", "command", "commands", "ref", "reference", "target", "desired", "setpoint"}
_NOT_SI = {"motor", "servo", "erpm", "rpm", "pwm", "throttle", "duty"}
_POSES = {
    "Odometry": "pose.pose",
    "PoseWithCovarianceStamped": "pose.pose",
    "PoseStamped": "pose",
    "TransformStamped": "transform",
}
_SPEEDS = {
    "Odometry": "twist.twist.linear.x",
    "TwistWithCovarianceStamped": "twist.twist.linear.x",
    "TwistStamped": "twist.linear.x",
    "Twist": "linear.x",
}
_DRIVES = {"AckermannDriveStamped": "drive.", "AckermannDrive": ""}
_FLOATS = ("Float32", "Float64")
KINDS = {*_POSES, *_SPEEDS, *_DRIVES, *_FLOATS}


class Offer(NamedTuple):
    role: str
    rank: float
    values: Callable[[Any], tuple[float, ...]]  # of one message


def placement(pose: Any) -> tuple[float, ...]:
    """x, y and the quaternion, of a pose or a transform."""
    if hasattr(pose, "position"):
        point = pose.position
        turn = pose.orientation
    else:
        point = pose.translation
        turn = pose.rotation
    return point.x, point.y, turn.x, turn.y, turn.z, turn.w


def _scalar(field: str) -> Callable[[Any], tuple[float, ...]]:
    get = attrgetter(field)
    return lambda message: (get(message),)


def _pose_rank(said: set[str], kind: str, frame: str) -> float:
    if said & _NOT_THE_CAR:
        return UNLIKELY
    fixed = frame in ("map", "world")
    if "odom" in words(frame) or (kind == "Odometry" and not fixed and not said & _LOCALISERS):
        return WHEELS
    # A particle filter publishes one pose twice, as Odometry and as PoseStamped.
    return 2 * bool(said & _LOCALISERS) + fixed + 0.5 * (kind == "Odometry")


def _drive_rank(said: set[str]) -> float:
    """The mux's output is what the motor got. The lowest of several muxes has the last word."""
    if said & _NOT_THE_CAR:
        return UNLIKELY
    if said & {"input", "teleop", "joy", "nav", "navigation"}:
        return 10
    if said & {"output", "out"} or {"ackermann", "cmd"} <= said:
        return 12 - 0.5 * ("high" in said) + 0.25 * ("output" in said)
    return 10


def offers(topic: str, kind: str, frame: str) -> list[Offer]:
    """`kind` is the type without its package, and `frame` that of the first message."""
    said = set(words(topic))
    found = []
    if kind in _POSES:
        get = attrgetter(_POSES[kind])
        found.append(Offer("pose", _pose_rank(said, kind, frame), lambda m: placement(get(m))))
    if kind in _SPEEDS:
        # The driver will get the wheels' speed, so that is the one to calibrate.
        wheels = kind == "Odometry" and _pose_rank(said, kind, frame) == WHEELS
        rank = 1 + (kind == "Odometry") + wheels - 0.5 * ("filtered" in said)
        unlikely = said & (_TOLD | _NOT_THE_CAR)
        found.append(Offer("speed", UNLIKELY if unlikely else rank, _scalar(_SPEEDS[kind])))
    if kind in _DRIVES:
        for role, field in (("command_speed", "speed"), ("command_steering", "steering_angle")):
            found.append(Offer(role, _drive_rank(said), _scalar(_DRIVES[kind] + field)))
    if kind in _FLOATS:
        told = bool(said & _TOLD)
        plain = not said & _NOT_SI
        speed = plain and bool(said & {"v", "vx", "vel", "velocity", "speed"})
        steering = plain and bool(said & {"steer", "steering", "delta"})
        steering &= not said & {"measured", "feedback", "state", "rate", "velocity", "speed"}
        for role, fits, rank in (
            ("speed", speed and not told, 0),
            ("command_speed", speed and told, 0),
            ("command_steering", steering, 2 * ("angle" in said) + told),
        ):
            found.append(Offer(role, rank if fits else UNLIKELY, _scalar("data")))
    return found
