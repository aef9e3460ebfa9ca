"""What the node shows to people: its path and status for RViz, and the runtime's warnings."""

import logging
import math
from typing import Any

from geometry_msgs.msg import PoseStamped
from nav_msgs.msg import Path
from rclpy.node import Node
from rclpy.qos import DurabilityPolicy, QoSProfile
from std_msgs.msg import String
from visualization_msgs.msg import Marker

from ...once import Once
from ...status import Status
from ..driver import Driver

STATUS_PERIOD = 0.5  # s
LATCHED = QoSProfile(depth=1, durability=DurabilityPolicy.TRANSIENT_LOCAL)


def headed(node: Node, message: Any, frame: str) -> Any:
    message.header.stamp, message.header.frame_id = node.get_clock().now().to_msg(), frame
    return message


class RosLog(logging.Handler):
    """Until it is closed, sends each of the runtime's messages to the node's log, once."""

    def __init__(self, node: Node) -> None:
        super().__init__()
        self._ros, self._runtime = node.get_logger(), logging.getLogger(__name__.rsplit(".", 3)[0])
        self._once = Once(self._runtime)
        self._runtime.addHandler(self)
        self._runtime.propagate = False

    def emit(self, record: logging.LogRecord) -> None:
        if not self._once.is_new(record.getMessage()):
            return
        # rclpy ties a severity to each line that calls it.
        if record.levelno >= logging.ERROR:
            self._ros.error(self.format(record))
        elif record.levelno >= logging.WARNING:
            self._ros.warning(self.format(record))
        else:
            self._ros.info(self.format(record))

    def close(self) -> None:
        self._runtime.removeHandler(self)
        self._runtime.propagate = True
        super().close()


class Displays:
    def __init__(self, node: Node, frame: str) -> None:
        self._node, self._frame, self._reported_at = node, frame, -math.inf
        self._status: Status | None = None
        self._text = node.create_publisher(String, "~/status", LATCHED)
        self._marker = node.create_publisher(Marker, "~/status_marker", LATCHED)
        self._path = node.create_publisher(Path, "~/path", LATCHED)

    def show_path(self, driver: Driver) -> None:
        path, line = headed(self._node, Path(), self._frame), driver.view.line
        every = max(4, len(line.points) // 5000)
        for (x, y), yaw in zip(line.points[::every].tolist(), line.heading[::every], strict=True):
            point = PoseStamped(header=path.header)
            place, turn = point.pose.position, point.pose.orientation
            place.x, place.y, turn.z, turn.w = x, y, math.sin(yaw / 2), math.cos(yaw / 2)
            path.poses.append(point)
        self._path.publish(path)

    def show_status(self, status: Status, driver: Driver, now: float) -> None:
        if status is not self._status:
            self._node.get_logger().info(f"Status: {status.name}")
        elif now - self._reported_at < STATUS_PERIOD:
            return
        self._status, self._reported_at = status, now
        self._text.publish(String(data=status.name))
        marker = Marker(type=Marker.TEXT_VIEW_FACING, text=status.name)
        state = driver.view.state
        marker.pose.position.x, marker.pose.position.y = state.x, state.y
        marker.pose.position.z, marker.scale.z, marker.color.a = 0.6, 0.4, 1.0
        marker.color.r, marker.color.g = (1.0, 0.0) if status else (0.0, 0.8)
        self._marker.publish(headed(self._node, marker, self._frame))
