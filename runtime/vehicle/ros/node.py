"""The ROS 2 node: it steps the driver on each pose and on a timer, and publishes its commands."""

import math
import time
from pathlib import Path
from typing import Any

from ackermann_msgs.msg import AckermannDriveStamped
from rcl_interfaces.msg import ParameterDescriptor
from rclpy.clock import Clock, ClockType
from rclpy.exceptions import InvalidTopicNameException
from rclpy.node import Node

from ...controller import Controller
from ...errors import InputError
from ...status import Status
from ..car import Car
from ..driver import Driver
from ..lidar import Lidar
from ..track import Track
from . import node_parameters
from .displays import Displays, with_header
from .latest_inputs import LatestInputs
from .log_forwarding import RosLogHandler
from .poses import Pose
from .scans import ScanProcessor, is_not_malformed_obstacle_warning
from .speed_limits import SpeedLimits
from .step_timing import StepScheduler
from .subscriptions import Subscriptions

DISCOVERY_PERIOD = 0.1  # s between looks for topics that have no publisher yet
MIN_TIMER_WAIT = 1e-4  # s: the shortest wait that the step timer is given
# The stop command is sent this many times, since a message can be lost as the process ends.
STOP_REPEATS = 5
STOP_INTERVAL = 0.02  # s between them


def _new_log_path(folder: str) -> Path:
    """Name a drive log by the date and time, with six more digits to make it unique."""
    name = time.strftime("%Y%m%d-%H%M%S") + f"-{time.time_ns() % 10**6:06}.drive"
    return Path(folder, name).expanduser()


class DriverNode(Node):
    """A ROS 2 node that runs the `Driver`: poses in, `AckermannDriveStamped` out.

    It is configured by ROS parameters, which docs/ros.md lists. The car drives as soon as poses
    arrive. Before that the node sends zeros, which a VESC motor controller needs before it reports
    anything. Call `stop` before destroying the node.

    Raises:
        InputError: If a parameter, or a file that one names, cannot be used.
    """

    def __init__(self) -> None:
        super().__init__("step_mppi")
        self._log_handler = RosLogHandler(self)
        try:
            self._load()
            self._connect()
        except Exception as error:
            self._log_handler.close()
            if isinstance(error, InvalidTopicNameException):
                raise InputError(str(error)) from None
            raise

    def _declare(self, name: str, default: Any) -> Any:
        """Declare a ROS parameter of any type, and return its value."""
        read_only = name != node_parameters.SPEED_LIMIT
        descriptor = ParameterDescriptor(dynamic_typing=True, read_only=read_only)
        return self.declare_parameter(name, default, descriptor).value

    def _load(self) -> None:
        """Read the parameters, load the files that they name and make the driver."""
        settings = node_parameters.read(self._declare)
        self._settings = settings  # rclpy's `Node` has a `_parameters` of its own
        self._controller = Controller.load(
            settings.bundle,
            settings.backend,
            lookahead=settings.lookahead,
            deadline=settings.deadline,
        )
        self._car = Car.load(settings.car) if settings.car else None
        self._track = Track.load(
            settings.track,
            borders=settings.borders or None,
            speed=settings.speed or None,
            columns=settings.columns or None,
            car=self._car,
        )
        self._log_path = _new_log_path(settings.log_folder) if settings.log_folder else None
        backend = self._controller.backend
        if self._controller.lookahead:
            backend += f", looking {self._controller.lookahead} steps ahead"
        self.get_logger().info(
            f"{self._track.description}. Backend: {backend}. Log: {self._log_path}"
        )
        self._start_driver(settings.measures_speed(settings.pose_type))

    def _start_driver(self, measures_speed: bool) -> None:
        settings = self._settings
        self._measures_speed = measures_speed
        self._driver = Driver(
            self._controller,
            self._track,
            period=1 / settings.rate,
            delay=None if settings.delay < 0 else settings.delay,
            car=self._car,
            log=self._log_path,
            measures_speed=measures_speed,
        )
        if not measures_speed:
            self.get_logger().info("Taking the speed from the poses. speed_topic gives another.")

    def _connect(self) -> None:
        """Create the publishers, the subscriptions and the timers."""
        settings = self._settings
        self._drive_publisher = self.create_publisher(
            AckermannDriveStamped, settings.drive_topic, 1
        )
        self._displays = Displays(self, settings.frame)
        self._displays.show_path(self._driver)
        self._inputs = LatestInputs(settings, time.monotonic())
        self._input_topics = Subscriptions(self, settings, self._inputs, self._on_pose)
        self._scans: ScanProcessor | None = None
        if settings.scan_topic:
            lidar = Lidar(self._track, self._driver.view.car)
            self._scans = ScanProcessor(settings.scan_topic, lidar.obstacles, time.monotonic())
            self._input_topics.subscribe_to_scans(self._scans)
            self._log_handler.addFilter(is_not_malformed_obstacle_warning)
        self._speed_limits = SpeedLimits(self, settings, self._set_speed_limit)
        self._discover_topics()

        period = 1 / settings.rate
        self._scheduler = StepScheduler(period, time.monotonic())
        # The timers run on the steady clock, since a simulated one stops when its simulator dies.
        steady_clock = Clock(clock_type=ClockType.STEADY_TIME)
        self._step_timer = self.create_timer(period, self._on_timer, clock=steady_clock)
        self.create_timer(DISCOVERY_PERIOD, self._discover_topics, clock=steady_clock)

    def _set_speed_limit(self, limit: float | None) -> None:
        self._driver.speed_limit = limit

    def _discover_topics(self) -> None:
        """Subscribe to new topics, and restart the driver if the poses turn out to lack a speed."""
        self._input_topics.discover()
        measures_speed = self._settings.measures_speed(self._input_topics.pose_type)
        if measures_speed != self._measures_speed:
            # The type has only now been found, so the first driver and its log have had no pose.
            self._driver.close()
            if self._log_path:
                self._log_path.unlink(missing_ok=True)
            speed_limit = self._driver.speed_limit
            self._start_driver(measures_speed)
            self._set_speed_limit(speed_limit)

    def _on_pose(self, pose: Pose) -> None:
        now = time.monotonic()
        accepted = self._inputs.add_pose(pose, now)
        if accepted and self._scans:
            self._scans.add_pose(pose, now)
        if self._scheduler.on_pose(now):
            self._step(now)
        self._reset_timer()

    def _on_timer(self) -> None:
        """Step between poses. The driver goes on its prediction, and soon stops if none come."""
        now = time.monotonic()
        if self._scheduler.on_timer(now):
            self._step(now)
        self._reset_timer()

    def _reset_timer(self) -> None:
        wait = max(self._scheduler.due_at - time.monotonic(), MIN_TIMER_WAIT)
        self._step_timer.timer_period_ns = round(1e9 * wait)
        self._step_timer.reset()

    def _step(self, now: float) -> None:
        """Run the driver once on the latest inputs, and publish its command and its status."""
        pose, applied, wrong_frame = self._inputs.for_step(now)
        obstacles = None
        blind = False
        if self._scans:
            obstacles, blind = self._scans.for_step(now)
        command = self._driver.step(
            pose.x,
            pose.y,
            pose.yaw,
            pose.speed,
            time=pose.stamp,
            applied=applied,
            obstacles=obstacles,
        )
        # Without usable scans the driver is made to brake by a malformed obstacle, which it calls
        # BAD_INPUT. If the pose is not at fault, STALE_INPUT tells the user more.
        if blind and self._is_complete(pose) and command.status in (Status.OK, Status.BAD_INPUT):
            command = command._replace(status=Status.STALE_INPUT)
        if wrong_frame:
            command = command._replace(speed=0.0, steering_angle=0.0, status=Status.WRONG_FRAME)
        self._publish_command(command.speed, command.steering_angle)
        self._displays.show_status(command.status, self._driver, now)
        if self._scans:
            self._displays.show_obstacles(self._driver, now)
        self._scheduler.record_duration(time.monotonic() - now)

    def _is_complete(self, pose: Pose) -> bool:
        """Return whether the pose has every number that the driver needs."""
        speed = pose.speed if self._measures_speed else 0.0
        return math.isfinite(pose.x + pose.y + pose.yaw + speed)

    def _publish_command(self, speed: float, steering_angle: float) -> None:
        message = with_header(self, AckermannDriveStamped(), self._settings.base_frame)
        message.drive.speed = speed
        message.drive.steering_angle = steering_angle
        self._drive_publisher.publish(message)

    def stop(self) -> None:
        """Command a speed of zero with the steering held, and close the drive log.

        The command is repeated for about 0.1 s, and this blocks meanwhile.
        """
        for _ in range(STOP_REPEATS):
            self._publish_command(0.0, self._driver.view.command.steering_angle)
            time.sleep(STOP_INTERVAL)
        self._driver.close()
        self._log_handler.close()
