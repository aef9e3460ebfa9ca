"""Publish what people watch in RViz: the planned path, the obstacles and the driver's status."""

import math
from typing import Any, NamedTuple

import numpy as np
from geometry_msgs.msg import Point, PoseStamped
from nav_msgs.msg import Path
from rclpy.node import Node
from rclpy.qos import DurabilityPolicy, QoSProfile
from std_msgs.msg import String
from visualization_msgs.msg import Marker, MarkerArray

from ...status import Status
from ..driver import Driver

STATUS_PERIOD = 0.5  # s between repeats of an unchanged status
OBSTACLE_PERIOD = 0.1  # s between updates of the obstacles, whose markers are slow to build
MAX_SHOWN_OBSTACLES = 30  # the nearest ones
MIN_PATH_STRIDE = 4  # samples of the line for each pose of the published path
LONG_PATH_POSES = 5000  # a long line gets a larger stride, which leaves about this many poses
OBSTACLE_HEIGHT = 0.3  # m
ROLLOUT_WIDTH = 0.05  # m
STATUS_ELEVATION = 0.6  # m above the ground
STATUS_TEXT_HEIGHT = 0.4  # m
# A subscriber that starts later still gets the last message.
LATCHED = QoSProfile(depth=1, durability=DurabilityPolicy.TRANSIENT_LOCAL)


class Colour(NamedTuple):
    """A marker's colour. Each part is from 0 to 1."""

    red: float
    green: float
    blue: float
    opacity: float = 1.0


OBSTACLE_COLOUR = Colour(1.0, 0.4, 0.0, opacity=0.8)  # orange
ROLLOUT_COLOUR = Colour(0.0, 0.6, 1.0)  # blue
OK_COLOUR = Colour(0.0, 0.8, 0.0)  # green
FAULT_COLOUR = Colour(1.0, 0.0, 0.0)  # red


def with_header(node: Node, message: Any, frame: str) -> Any:
    """Give a message the node's present time and a frame, and return it."""
    message.header.stamp = node.get_clock().now().to_msg()
    message.header.frame_id = frame
    return message


def _set_colour(marker: Marker, colour: Colour) -> None:
    marker.color.r = colour.red
    marker.color.g = colour.green
    marker.color.b = colour.blue
    marker.color.a = colour.opacity


def _obstacle_marker(index: int, x: float, y: float, radius: float) -> Marker:
    marker = Marker(ns="obstacles", id=index, type=Marker.CYLINDER)
    marker.pose.position.x = x
    marker.pose.position.y = y
    marker.pose.position.z = OBSTACLE_HEIGHT / 2
    marker.scale.x = 2 * radius
    marker.scale.y = 2 * radius
    marker.scale.z = OBSTACLE_HEIGHT
    _set_colour(marker, OBSTACLE_COLOUR)
    return marker


def _rollout_marker(points: np.ndarray) -> Marker:
    marker = Marker(ns="rollout", type=Marker.LINE_STRIP)
    marker.points = [Point(x=x, y=y) for x, y in points.tolist()]
    marker.scale.x = ROLLOUT_WIDTH
    _set_colour(marker, ROLLOUT_COLOUR)
    return marker


def _status_marker(status: Status, x: float, y: float) -> Marker:
    marker = Marker(type=Marker.TEXT_VIEW_FACING, text=status.name)
    marker.pose.position.x = x
    marker.pose.position.y = y
    marker.pose.position.z = STATUS_ELEVATION
    marker.scale.z = STATUS_TEXT_HEIGHT
    _set_colour(marker, OK_COLOUR if status == Status.OK else FAULT_COLOUR)
    return marker


class Displays:
    """The node's topics for people, in the track's `frame`. `now` is steady-clock seconds."""

    def __init__(self, node: Node, frame: str) -> None:
        self._node = node
        self._frame = frame
        self._status_publisher = node.create_publisher(String, "~/status", LATCHED)
        self._marker_publisher = node.create_publisher(Marker, "~/status_marker", LATCHED)
        self._path_publisher = node.create_publisher(Path, "~/path", LATCHED)
        self._obstacle_publisher = node.create_publisher(MarkerArray, "~/obstacles", 1)
        self._shown_status: Status | None = None
        self._status_shown_at = -math.inf
        self._obstacles_shown_at = -math.inf

    def show_path(self, driver: Driver) -> None:
        """Publish the line that the driver follows."""
        path = with_header(self._node, Path(), self._frame)
        line = driver.view.line
        stride = max(MIN_PATH_STRIDE, len(line.points) // LONG_PATH_POSES)
        points = line.points[::stride].tolist()
        for (x, y), yaw in zip(points, line.heading[::stride], strict=True):
            stamped = PoseStamped(header=path.header)
            stamped.pose.position.x = x
            stamped.pose.position.y = y
            stamped.pose.orientation.z = math.sin(yaw / 2)
            stamped.pose.orientation.w = math.cos(yaw / 2)
            path.poses.append(stamped)
        self._path_publisher.publish(path)

    def show_obstacles(self, driver: Driver, now: float) -> None:
        """Publish the nearest obstacles and the rollout that passes them, if anyone listens."""
        if now - self._obstacles_shown_at < OBSTACLE_PERIOD:
            return
        if not self._obstacle_publisher.get_subscription_count():
            return
        self._obstacles_shown_at = now
        view = driver.view
        car_position = (view.state.x, view.state.y)
        discs = [disc for disc in view.obstacles.tolist() if math.isfinite(disc[0])]
        discs.sort(key=lambda disc: math.dist(disc[:2], car_position))
        markers = [Marker(action=Marker.DELETEALL)]
        for index, (x, y, radius, _, _) in enumerate(discs[:MAX_SHOWN_OBSTACLES]):
            markers.append(_obstacle_marker(index, x, y, radius))
        rollout = view.path()
        if rollout is not None:
            markers.append(_rollout_marker(rollout))
        markers = [with_header(self._node, marker, self._frame) for marker in markers]
        self._obstacle_publisher.publish(MarkerArray(markers=markers))

    def show_status(self, status: Status, driver: Driver, now: float) -> None:
        """Publish the status, as text and above the car. A change is also logged."""
        if status is not self._shown_status:
            self._node.get_logger().info(f"Status: {status.name}")
        elif now - self._status_shown_at < STATUS_PERIOD:
            return
        self._shown_status = status
        self._status_shown_at = now
        self._status_publisher.publish(String(data=status.name))
        state = driver.view.state
        marker = _status_marker(status, state.x, state.y)
        self._marker_publisher.publish(with_header(self._node, marker, self._frame))
