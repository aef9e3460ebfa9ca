"""Subscriptions to the pose, the speed, the mux and the scans, whatever their types."""

import logging
import time
from collections.abc import Callable, Collection
from typing import Any

from ackermann_msgs.msg import AckermannDriveStamped
from geometry_msgs import msg as geometry
from nav_msgs.msg import Odometry
from rclpy.node import Node
from rclpy.qos import DurabilityPolicy, QoSProfile, ReliabilityPolicy, qos_profile_sensor_data
from std_msgs.msg import Float32, Float64

from ...errors import InputError
from ...warn_once import Once
from .inbox import START_UP, Inbox
from .node_parameters import AUTO, NO_TOPIC, Settings
from .poses import POSE_TYPES, SPEED_TYPES, TF, Pose, read_pose, stamp_of
from .scanner_mount import parse_mount
from .scans import Scans, read_scan
from .transforms import Transforms

# Best effort hears both kinds of publisher, and a depth of 1 never queues an old message.
NEWEST = QoSProfile(depth=1, reliability=ReliabilityPolicy.BEST_EFFORT)
# TF has many publishers, and one must not push out another.
MOVING_LINKS = QoSProfile(depth=20, reliability=ReliabilityPolicy.BEST_EFFORT)
STATIC_LINKS = QoSProfile(depth=100, durability=DurabilityPolicy.TRANSIENT_LOCAL)
log = logging.getLogger(__name__)


def _message_class(kind: str) -> Any:
    others = {"Odometry": Odometry, "Float32": Float32, "Float64": Float64}
    return others.get(kind) or getattr(geometry, kind)


class Sources:
    """Fills the inbox with speeds and the mux's output, and hands each pose to `on_pose`."""

    def __init__(
        self, node: Node, settings: Settings, inbox: Inbox, on_pose: Callable[[Pose], None]
    ) -> None:
        self._node = node
        self._settings = settings
        self._inbox = inbox
        self._on_pose = on_pose
        self._once = Once(log)
        self._heard_at = time.monotonic()
        self._heard = False
        self._transforms = Transforms(settings.frame, settings.base_frame)
        self._seeks_speed = settings.speed_topic not in ("", NO_TOPIC)
        self.pose_type = settings.pose_type
        if self.pose_type == TF:
            self._follow_tf()
        elif self.pose_type != AUTO:
            self._follow_poses(self.pose_type)
        if settings.applied_topic:
            self._subscribe(AckermannDriveStamped, settings.applied_topic, self._on_applied)
        self.search()

    def search(self) -> None:
        """Subscribe to the topics that have appeared, and say what is still missing."""
        settings = self._settings
        if self.pose_type == AUTO and (kind := self._type_of(settings.pose_topic, POSE_TYPES)):
            self._follow_poses(kind)
        if self._seeks_speed and (kind := self._type_of(settings.speed_topic, SPEED_TYPES)):
            self._follow_speeds(kind)
        now = time.monotonic()
        if now - self._heard_at > START_UP and self._once.is_new(("silence", self._heard)):
            log.warning(self._why_silent(now))

    def _why_silent(self, now: float) -> str:
        settings = self._settings
        if self.pose_type != TF:
            return f"No poses on {settings.pose_topic}. Check pose_topic and pose_type."
        links = ", ".join(" -> ".join(key) for key in self._transforms.live(now)[:12])
        return (
            f"TF has no moving chain from frame {settings.frame!r} to base_frame "
            f"{settings.base_frame!r}. It has: {links or 'nothing'}."
        )

    def _type_of(self, topic: str, usable: Collection[str]) -> str | None:
        for publisher in self._node.get_publishers_info_by_topic(topic):
            kind = str(publisher.topic_type).rpartition("/")[2]
            if kind in usable:
                return kind
            message = "%s carries %s, and must be one of: %s."
            self._once.warn((topic, kind), message, topic, kind, ", ".join(usable))
        return None

    def _subscribe(self, kind: Any, topic: str, hear: Any, quality: Any = NEWEST) -> None:
        self._node.create_subscription(kind, topic, hear, quality)

    def _follow_poses(self, kind: str) -> None:
        self.pose_type = kind
        topic = self._settings.pose_topic
        self._subscribe(_message_class(kind), topic, lambda one: self._pass(read_pose(kind, one)))

    def _follow_speeds(self, kind: str) -> None:
        def hear(message: Any) -> None:
            self._inbox.add_speed(SPEED_TYPES[kind](message), stamp_of(message), time.monotonic())

        self._seeks_speed = False
        self._subscribe(_message_class(kind), self._settings.speed_topic, hear)

    def follow_scans(self, scans: Scans) -> None:
        try:
            from sensor_msgs.msg import LaserScan
        except ImportError:
            raise InputError("scan_topic needs ros-$ROS_DISTRO-sensor-msgs") from None
        settings = self._settings
        given = parse_mount(settings.scan_mount) if settings.scan_mount else None
        if given is None and self.pose_type != TF:
            self._follow_tf()

        def hear(message: Any) -> None:
            scan = read_scan(message)
            now = time.monotonic()
            scans.add_scan(scan, given or self._transforms.mount(scan.frame, now), now)

        self._subscribe(LaserScan, settings.scan_topic, hear, qos_profile_sensor_data)

    def _follow_tf(self) -> None:
        try:
            from tf2_msgs.msg import TFMessage
        except ImportError:
            raise InputError("reading TF needs ros-$ROS_DISTRO-tf2-msgs") from None

        def hear(message: Any, static: bool) -> None:
            pose = self._transforms.add(message.transforms, time.monotonic(), static)
            if pose and self.pose_type == TF:
                self._pass(pose)

        self._subscribe(TFMessage, "/tf", lambda one: hear(one, False), MOVING_LINKS)
        self._subscribe(TFMessage, "/tf_static", lambda one: hear(one, True), STATIC_LINKS)

    def _pass(self, pose: Pose) -> None:
        self._heard_at = time.monotonic()
        self._heard = True
        self._on_pose(pose)

    def _on_applied(self, message: Any) -> None:
        self._inbox.add_applied(message.drive.speed, message.drive.steering_angle, time.monotonic())
