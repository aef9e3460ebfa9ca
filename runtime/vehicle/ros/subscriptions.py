"""The node's subscriptions: to poses or TF, speeds, applied commands and scans.

Poses and speeds may come in several types of message, and a subscription needs the type. So those
topics are subscribed to only once a publisher has appeared and shown which it is.
"""

import logging
import time
from collections.abc import Callable, Collection
from typing import Any

import geometry_msgs.msg
from ackermann_msgs.msg import AckermannDriveStamped
from nav_msgs.msg import Odometry
from rclpy.node import Node
from rclpy.qos import DurabilityPolicy, QoSProfile, ReliabilityPolicy, qos_profile_sensor_data
from std_msgs.msg import Float32, Float64

from ...errors import InputError
from ...warn_once import WarnOnce
from .latest_inputs import DISCOVERY_TIME, LatestInputs
from .node_parameters import AUTO, NodeParameters
from .poses import POSE_GETTERS, SPEED_GETTERS, TF, Pose, read_pose, read_stamp
from .scanner_mount import parse_mount
from .scans import ScanProcessor, read_scan
from .transforms import TransformTree

# Best effort receives from both kinds of publisher, and a depth of 1 never queues an old message.
NEWEST_ONLY_QOS = QoSProfile(depth=1, reliability=ReliabilityPolicy.BEST_EFFORT)
# TF has many publishers, and one must not push another's message out of the queue.
TF_QOS = QoSProfile(depth=20, reliability=ReliabilityPolicy.BEST_EFFORT)
STATIC_TF_QOS = QoSProfile(depth=100, durability=DurabilityPolicy.TRANSIENT_LOCAL)
MAX_LISTED_LINKS = 12  # the most TF links that are named in the warning that they give no pose
log = logging.getLogger(__name__)


def _message_class(type_name: str) -> Any:
    outside_geometry_msgs = {"Odometry": Odometry, "Float32": Float32, "Float64": Float64}
    return outside_geometry_msgs.get(type_name) or getattr(geometry_msgs.msg, type_name)


class Subscriptions:
    """Stores speeds and applied commands in `inputs`, and hands each pose to `on_pose`.

    Attributes:
        pose_type: The type of the poses, or TF. It is AUTO until their publisher has been found.
    """

    def __init__(
        self,
        node: Node,
        parameters: NodeParameters,
        inputs: LatestInputs,
        on_pose: Callable[[Pose], None],
    ) -> None:
        self._node = node
        self._parameters = parameters
        self._inputs = inputs
        self._on_pose = on_pose
        self._once = WarnOnce(log)
        self._silent_since = time.monotonic()
        self._has_received_pose = False
        self._transforms = TransformTree(parameters.frame, parameters.base_frame)
        self._awaits_speed_topic = parameters.has_speed_topic
        self.pose_type = parameters.pose_type
        if self.pose_type == TF:
            self._subscribe_to_tf()
        elif self.pose_type != AUTO:
            self._subscribe_to_poses(self.pose_type)
        if parameters.applied_topic:
            self._subscribe(AckermannDriveStamped, parameters.applied_topic, self._on_applied)
        self.discover()

    def discover(self) -> None:
        """Subscribe to the topics that have appeared, and warn if no poses are coming."""
        if self.pose_type == AUTO:
            pose_type = self._published_type(self._parameters.pose_topic, POSE_GETTERS)
            if pose_type:
                self._subscribe_to_poses(pose_type)
        if self._awaits_speed_topic:
            speed_type = self._published_type(self._parameters.speed_topic, SPEED_GETTERS)
            if speed_type:
                self._subscribe_to_speeds(speed_type)
        now = time.monotonic()
        is_silent = now - self._silent_since > DISCOVERY_TIME
        # There is one warning for poses that never came, and one for poses that stopped.
        if is_silent and self._once.is_new(("silence", self._has_received_pose)):
            log.warning(self._explain_silence(now))

    def subscribe_to_scans(self, scans: ScanProcessor) -> None:
        """Hand each scan to `scans`, with its mount from the parameter scan_mount or from TF."""
        try:
            from sensor_msgs.msg import LaserScan
        except ImportError:
            raise InputError("scan_topic needs ros-$ROS_DISTRO-sensor-msgs") from None
        parameters = self._parameters
        fixed_mount = parse_mount(parameters.scan_mount) if parameters.scan_mount else None
        already_has_tf = self.pose_type == TF
        if fixed_mount is None and not already_has_tf:
            self._subscribe_to_tf()

        def on_scan(message: Any) -> None:
            scan = read_scan(message)
            now = time.monotonic()
            mount = fixed_mount or self._transforms.mount(scan.frame, now)
            scans.add_scan(scan, mount, now)

        self._subscribe(LaserScan, parameters.scan_topic, on_scan, qos_profile_sensor_data)

    def _explain_silence(self, now: float) -> str:
        parameters = self._parameters
        if self.pose_type != TF:
            return f"No poses on {parameters.pose_topic}. Check pose_topic and pose_type."
        links = self._transforms.live_links(now)[:MAX_LISTED_LINKS]
        listed = ", ".join(f"{link.parent} -> {link.child}" for link in links)
        return (
            f"TF has no moving chain from frame {parameters.frame!r} to base_frame "
            f"{parameters.base_frame!r}. It has: {listed or 'nothing'}."
        )

    def _published_type(self, topic: str, supported: Collection[str]) -> str | None:
        """Return a supported type that is published on the topic, and warn of any other."""
        for publisher in self._node.get_publishers_info_by_topic(topic):
            type_name = str(publisher.topic_type).rpartition("/")[2]
            if type_name in supported:
                return type_name
            message = "%s carries %s, and must be one of: %s."
            self._once.warn((topic, type_name), message, topic, type_name, ", ".join(supported))
        return None

    def _subscribe(
        self,
        message_class: Any,
        topic: str,
        callback: Callable[[Any], None],
        qos: QoSProfile = NEWEST_ONLY_QOS,
    ) -> None:
        self._node.create_subscription(message_class, topic, callback, qos)

    def _subscribe_to_poses(self, type_name: str) -> None:
        def on_message(message: Any) -> None:
            self._deliver_pose(read_pose(type_name, message))

        self.pose_type = type_name
        self._subscribe(_message_class(type_name), self._parameters.pose_topic, on_message)

    def _subscribe_to_speeds(self, type_name: str) -> None:
        def on_message(message: Any) -> None:
            speed = SPEED_GETTERS[type_name](message)
            self._inputs.add_speed(speed, read_stamp(message), time.monotonic())

        self._awaits_speed_topic = False
        self._subscribe(_message_class(type_name), self._parameters.speed_topic, on_message)

    def _subscribe_to_tf(self) -> None:
        try:
            from tf2_msgs.msg import TFMessage
        except ImportError:
            raise InputError("reading TF needs ros-$ROS_DISTRO-tf2-msgs") from None

        def on_tf(message: Any, static: bool) -> None:
            pose = self._transforms.add(message.transforms, time.monotonic(), static)
            if pose is not None and self.pose_type == TF:
                self._deliver_pose(pose)

        self._subscribe(TFMessage, "/tf", lambda message: on_tf(message, static=False), TF_QOS)
        self._subscribe(
            TFMessage, "/tf_static", lambda message: on_tf(message, static=True), STATIC_TF_QOS
        )

    def _deliver_pose(self, pose: Pose) -> None:
        self._silent_since = time.monotonic()
        self._has_received_pose = True
        self._on_pose(pose)

    def _on_applied(self, message: Any) -> None:
        drive = message.drive
        self._inputs.add_applied(drive.speed, drive.steering_angle, time.monotonic())
