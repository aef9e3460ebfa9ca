"""What the node shows to people: its path, obstacles and status for RViz, and its warnings."""

import logging
import math
from typing import Any

from geometry_msgs.msg import Point, PoseStamped
from nav_msgs.msg import Path
from rclpy.node import Node
from rclpy.qos import DurabilityPolicy, QoSProfile
from std_msgs.msg import String
from visualization_msgs.msg import Marker, MarkerArray

from ...status import Status
from ...warn_once import Once
from ..driver import Driver

STATUS_PERIOD = 0.5  # s
OBSTACLE_PERIOD = 0.1  # s: markers are slow to build
MOST_SHOWN = 30  # obstacles, nearest first
LATCHED = QoSProfile(depth=1, durability=DurabilityPolicy.TRANSIENT_LOCAL)


def headed(node: Node, message: Any, frame: str) -> Any:
    message.header.stamp = node.get_clock().now().to_msg()
    message.header.frame_id = frame
    return message


class RosLog(logging.Handler):
    """Until it is closed, sends each of the runtime's messages to the node's log, once."""

    def __init__(self, node: Node) -> None:
        super().__init__()
        self._ros = node.get_logger()
        self._runtime = logging.getLogger(__name__.rsplit(".", 3)[0])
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
        self._node = node
        self._frame = frame
        self._reported_at = -math.inf
        self._status: Status | None = None
        self._text = node.create_publisher(String, "~/status", LATCHED)
        self._marker = node.create_publisher(Marker, "~/status_marker", LATCHED)
        self._path = node.create_publisher(Path, "~/path", LATCHED)
        self._obstacles = node.create_publisher(MarkerArray, "~/obstacles", 1)
        self._obstacles_at = -math.inf

    def show_path(self, driver: Driver) -> None:
        path = headed(self._node, Path(), self._frame)
        line = driver.view.line
        every = max(4, len(line.points) // 5000)
        for (x, y), yaw in zip(line.points[::every].tolist(), line.heading[::every], strict=True):
            point = PoseStamped(header=path.header)
            place = point.pose.position
            turn = point.pose.orientation
            place.x = x
            place.y = y
            turn.z = math.sin(yaw / 2)
            turn.w = math.cos(yaw / 2)
            path.poses.append(point)
        self._path.publish(path)

    def show_obstacles(self, driver: Driver, now: float) -> None:
        """The discs, and the rollout that was chosen to pass them."""
        watched = self._obstacles.get_subscription_count
        if now - self._obstacles_at < OBSTACLE_PERIOD or not watched():
            return
        self._obstacles_at = now
        view = driver.view
        discs = [disc for disc in view.obstacles.tolist() if math.isfinite(disc[0])]
        discs.sort(key=lambda disc: math.dist(disc[:2], (view.state.x, view.state.y)))
        markers = [Marker(action=Marker.DELETEALL)]
        for index, (x, y, radius, _, _) in enumerate(discs[:MOST_SHOWN]):
            disc = Marker(ns="obstacles", id=index, type=Marker.CYLINDER)
            disc.pose.position.x = x
            disc.pose.position.y = y
            disc.pose.position.z = 0.15
            disc.scale.x = 2 * radius
            disc.scale.y = 2 * radius
            disc.scale.z = 0.3
            disc.color.r = 1.0
            disc.color.g = 0.4
            disc.color.a = 0.8
            markers.append(disc)
        if (path := view.path()) is not None:
            rollout = Marker(ns="rollout", type=Marker.LINE_STRIP)
            rollout.points = [Point(x=x, y=y) for x, y in path.tolist()]
            rollout.scale.x = 0.05
            rollout.color.g = 0.6
            rollout.color.b = 1.0
            rollout.color.a = 1.0
            markers.append(rollout)
        markers = [headed(self._node, marker, self._frame) for marker in markers]
        self._obstacles.publish(MarkerArray(markers=markers))

    def show_status(self, status: Status, driver: Driver, now: float) -> None:
        if status is not self._status:
            self._node.get_logger().info(f"Status: {status.name}")
        elif now - self._reported_at < STATUS_PERIOD:
            return
        self._status = status
        self._reported_at = now
        self._text.publish(String(data=status.name))
        marker = Marker(type=Marker.TEXT_VIEW_FACING, text=status.name)
        state = driver.view.state
        marker.pose.position.x = state.x
        marker.pose.position.y = state.y
        marker.pose.position.z = 0.6
        marker.scale.z = 0.4
        marker.color.a = 1.0
        marker.color.r, marker.color.g = (1.0, 0.0) if status else (0.0, 0.8)
        self._marker.publish(headed(self._node, marker, self._frame))
