"""A ROS 2 node: `Odometry` in, `AckermannDriveStamped` out. docs/car.md lists its parameters."""

import math
import signal
import sys
import time
from pathlib import Path
from typing import Any

try:
    import rclpy
    from ackermann_msgs.msg import AckermannDriveStamped
    from geometry_msgs.msg import PoseStamped
    from nav_msgs.msg import Odometry
    from nav_msgs.msg import Path as PathMessage
    from rcl_interfaces.msg import ParameterDescriptor
    from rclpy.clock import Clock, ClockType
    from rclpy.executors import SingleThreadedExecutor
    from rclpy.node import Node
    from rclpy.qos import DurabilityPolicy, QoSProfile, ReliabilityPolicy
    from rclpy.signals import SignalHandlerOptions
    from std_msgs.msg import String
    from visualization_msgs.msg import Marker
except ImportError as error:
    if __name__ != "__main__":
        raise
    sys.exit(
        f"error: {error}. Source ROS 2's setup.bash, and install ros-$ROS_DISTRO-ackermann-msgs"
    )

from ..controller import Controller
from ..errors import InputError, run_command
from ..status import Status
from .car import Car
from .driver import Driver
from .track import Track

PARAMETERS = {
    "bundle": "",
    "track": "",
    "borders": "",
    "columns": "",
    "car": "",
    "speed": 0.0,
    "delay": -1.0,
    "rate": 50.0,
    "backend": "auto",
    "log_folder": "",
    "odom_topic": "/ego_racecar/odom",
    "drive_topic": "/drive",
    "frame": "map",
}
STATUS_PERIOD = 0.5  # s


def _yaw(q: Any) -> float:
    """NaN for an orientation that was never filled in."""
    sin, cos = 2 * (q.w * q.z + q.x * q.y), q.w * q.w + q.x * q.x - q.y * q.y - q.z * q.z
    return math.atan2(sin, cos) if sin or cos else math.nan


def _driver(settings: dict[str, Any], say: Any) -> Driver:
    for name in ("bundle", "track"):
        if not settings[name]:
            raise InputError(f"the parameter {name} is needed: --ros-args -p {name}:=PATH")
    if not 5 <= settings["rate"] <= 1000:
        raise InputError(f"rate must be from 5 to 1000 Hz, not {settings['rate']}")
    controller = Controller.load(settings["bundle"], settings["backend"])
    car = Car.load(settings["car"]) if settings["car"] else None
    options = (settings[name] or None for name in ("borders", "speed", "columns"))
    track = Track.load(settings["track"], *options, car=car)
    folder, log = settings["log_folder"], None
    if folder:
        log = Path(folder, time.strftime("%Y%m%d-%H%M%S") + f"-{time.time_ns() % 10**6:06}.drive")
    say(f"{track.description}. Backend: {controller.backend}. Log: {log}")
    delay = None if settings["delay"] < 0 else settings["delay"]
    return Driver(controller, track, 1 / settings["rate"], delay, car=car, log=log)


class DriverNode(Node):
    """Steps when a pose arrives, since a timer would add up to a period of unknown delay."""

    def __init__(self) -> None:
        super().__init__("step_mppi")
        settings = {name: self._setting(name, default) for name, default in PARAMETERS.items()}
        self._driver, self._frame = _driver(settings, self.get_logger().info), settings["frame"]
        self._period = 1 / settings["rate"]
        self._seen: tuple[float, float, float, float] = (math.nan,) * 4
        self._stamp: float | None = None
        self._stepped_at = self._heard_at = self._reported_at = -math.inf
        self._status: Status | None = None

        latched = QoSProfile(depth=1, durability=DurabilityPolicy.TRANSIENT_LOCAL)
        self._drive = self.create_publisher(AckermannDriveStamped, settings["drive_topic"], 1)
        self._text = self.create_publisher(String, "~/status", latched)
        self._marker = self.create_publisher(Marker, "~/status_marker", latched)
        self._path = self.create_publisher(PathMessage, "~/path", latched)
        self._path.publish(self._planned_path())
        # Best effort hears both kinds of publisher, and a depth of 1 never queues an old pose.
        newest = QoSProfile(depth=1, reliability=ReliabilityPolicy.BEST_EFFORT)
        self.create_subscription(Odometry, settings["odom_topic"], self._on_odometry, newest)
        # On the wall clock: a simulated one stops when its simulator dies.
        steady = Clock(clock_type=ClockType.STEADY_TIME)
        self.create_timer(self._period / 4, self._watchdog, clock=steady)

    def _setting(self, name: str, default: Any) -> Any:
        """Typed loosely, so that rate:=40 means 40.0."""
        described = ParameterDescriptor(dynamic_typing=True, read_only=True)
        value = self.declare_parameter(name, default, described).value
        try:
            return type(default)(default if value is None else value)
        except (TypeError, ValueError):
            raise InputError(f"the parameter {name} must be a number, not {value!r}") from None

    def _headed(self, message: Any, frame: str) -> Any:
        message.header.stamp, message.header.frame_id = self.get_clock().now().to_msg(), frame
        return message

    def _planned_path(self) -> Any:
        path, line = self._headed(PathMessage(), self._frame), self._driver.view.line
        every = max(4, len(line.points) // 5000)
        for (x, y), yaw in zip(line.points[::every].tolist(), line.heading[::every], strict=True):
            point = PoseStamped(header=path.header)
            point.pose.position.x, point.pose.position.y = x, y
            point.pose.orientation.z, point.pose.orientation.w = (
                math.sin(yaw / 2),
                math.cos(yaw / 2),
            )
            path.poses.append(point)
        return path

    def _on_odometry(self, message: Any) -> None:
        pose, stamp = message.pose.pose, message.header.stamp
        speed = message.twist.twist.linear.x
        self._seen = pose.position.x, pose.position.y, _yaw(pose.orientation), speed
        self._stamp = (stamp.sec + stamp.nanosec * 1e-9) or None
        self._heard_at = time.monotonic()
        if self._heard_at - self._stepped_at > 0.7 * self._period:
            self._step(self._seen)

    def _watchdog(self) -> None:
        """Without poses the driver goes on its prediction, and soon stops the car.

        Before the first pose this sends zeros, which a VESC needs before it reports anything.
        """
        now, period = time.monotonic(), self._driver.view.period
        if now - self._heard_at > 2 * period and now - self._stepped_at > 0.85 * period:
            # A pose with no stamp could pass for a new one.
            self._step(self._seen if self._stamp else (math.nan,) * 4)

    def _step(self, seen: tuple[float, float, float, float]) -> None:
        self._stepped_at = now = time.monotonic()
        command = self._driver.step(*seen, time=self._stamp)
        self._command(command.speed, command.steering_angle)
        if command.status is not self._status or now - self._reported_at > STATUS_PERIOD:
            self._report(command.status)
            self._reported_at = now

    def _command(self, speed: float, steering_angle: float) -> None:
        message = self._headed(AckermannDriveStamped(), "base_link")
        message.drive.speed, message.drive.steering_angle = speed, steering_angle
        self._drive.publish(message)

    def _report(self, status: Status) -> None:
        if status is not self._status:
            self.get_logger().info(f"Status: {status.name}")
        self._status = status
        self._text.publish(String(data=status.name))
        marker = self._headed(Marker(type=Marker.TEXT_VIEW_FACING, text=status.name), self._frame)
        state = self._driver.view.state
        marker.pose.position.x, marker.pose.position.y = state.x, state.y
        marker.pose.position.z, marker.scale.z, marker.color.a = 0.6, 0.4, 1.0
        marker.color.r, marker.color.g = (1.0, 0.0) if status else (0.0, 0.8)
        self._marker.publish(marker)

    def stop(self) -> None:
        """Several times, since a message can be lost as the process ends."""
        for _ in range(5):
            self._command(0.0, self._driver.view.command.steering_angle)
            time.sleep(0.02)
        self._driver.close()


def main() -> int:
    # rclpy's own handlers would shut ROS down before the stop command could be sent.
    rclpy.init(signal_handler_options=SignalHandlerOptions.NO)
    node, executor, signalled = DriverNode(), SingleThreadedExecutor(), []
    for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
        signal.signal(number, lambda *_: signalled.append(True))
    executor.add_node(node)
    try:
        while rclpy.ok() and not signalled:
            executor.spin_once(timeout_sec=0.05)
    finally:
        node.stop()
        node.destroy_node()
        rclpy.try_shutdown()
    return 0


if __name__ == "__main__":
    run_command(main)
