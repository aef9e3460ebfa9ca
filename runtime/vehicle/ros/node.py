"""The node: it steps the driver, and sends its commands."""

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
from .displays import Displays, RosLog, headed
from .inbox import Inbox
from .node_parameters import read
from .poses import Pose
from .scans import Scans, not_about_malformed_obstacles
from .step_timing import Pace
from .subscriptions import Sources

SEARCH_PERIOD = 0.1  # s between looks for topics that have no publisher yet
SOONEST = 1e-4  # s: the shortest wait that the timer is given


class DriverNode(Node):
    """Before the first pose it sends zeros, which a VESC needs before it reports anything."""

    def __init__(self) -> None:
        super().__init__("step_mppi")
        self._ros_log = RosLog(self)
        try:
            self._load()
            self._connect()
        except Exception as error:
            self._ros_log.close()
            if isinstance(error, InvalidTopicNameException):
                raise InputError(str(error)) from None
            raise

    def _setting(self, name: str, default: Any) -> Any:
        described = ParameterDescriptor(dynamic_typing=True, read_only=True)
        return self.declare_parameter(name, default, described).value

    def _load(self) -> None:
        self._settings = settings = read(self._setting)
        self._controller = Controller.load(
            settings.bundle,
            settings.backend,
            lookahead=settings.lookahead,
            deadline=settings.deadline,
        )
        self._car = Car.load(settings.car) if settings.car else None
        options = settings.borders or None, settings.speed or None, settings.columns or None
        self._track = Track.load(settings.track, *options, car=self._car)
        self._log = None
        if settings.log_folder:
            name = time.strftime("%Y%m%d-%H%M%S") + f"-{time.time_ns() % 10**6:06}.drive"
            self._log = Path(settings.log_folder, name).expanduser()
        backend = self._controller.backend
        steps = self._controller.lookahead
        backend += f", looking {steps} steps ahead" if steps else ""
        self.get_logger().info(f"{self._track.description}. Backend: {backend}. Log: {self._log}")
        self._start_driver(settings.measures_speed(settings.pose_type))

    def _start_driver(self, measures_speed: bool) -> None:
        settings = self._settings
        self._measures_speed = measures_speed
        self._driver = Driver(
            self._controller,
            self._track,
            1 / settings.rate,
            None if settings.delay < 0 else settings.delay,
            car=self._car,
            log=self._log,
            measures_speed=measures_speed,
        )
        if not measures_speed:
            self.get_logger().info("Taking the speed from the poses. speed_topic gives another.")

    def _connect(self) -> None:
        settings = self._settings
        self._drive = self.create_publisher(AckermannDriveStamped, settings.drive_topic, 1)
        self._displays = Displays(self, settings.frame)
        self._displays.show_path(self._driver)
        self._inbox = Inbox(settings, time.monotonic())
        self._sources = Sources(self, settings, self._inbox, self._on_pose)
        self._scans: Scans | None = None
        if settings.scan_topic:
            lidar = Lidar(self._track, self._driver.view.car)
            self._scans = Scans(settings.scan_topic, lidar.obstacles, time.monotonic())
            self._sources.follow_scans(self._scans)
            self._ros_log.addFilter(not_about_malformed_obstacles)
        self._search()
        self._pace = Pace(1 / settings.rate, time.monotonic())
        # On the wall clock: a simulated one stops when its simulator dies.
        steady = Clock(clock_type=ClockType.STEADY_TIME)
        self._timer = self.create_timer(1 / settings.rate, self._on_timer, clock=steady)
        self.create_timer(SEARCH_PERIOD, self._search, clock=steady)

    def _search(self) -> None:
        self._sources.search()
        measures_speed = self._settings.measures_speed(self._sources.pose_type)
        if measures_speed != self._measures_speed:
            # The type has only now been found, so the first driver and its log have had no pose.
            self._driver.close()
            if self._log:
                self._log.unlink(missing_ok=True)
            self._start_driver(measures_speed)

    def _on_pose(self, pose: Pose) -> None:
        now = time.monotonic()
        if self._inbox.add_pose(pose, now) and self._scans:
            self._scans.add_pose(pose, now)
        if self._pace.pose_arrived(now):
            self._step(now)
        self._set_timer()

    def _on_timer(self) -> None:
        """Without poses the driver goes on its prediction, and soon stops the car."""
        now = time.monotonic()
        if self._pace.tick(now):
            self._step(now)
        self._set_timer()

    def _set_timer(self) -> None:
        self._timer.timer_period_ns = round(1e9 * max(self._pace.due - time.monotonic(), SOONEST))
        self._timer.reset()

    def _step(self, now: float) -> None:
        pose, applied, wrong_frame = self._inbox.inputs(now)
        obstacles, blind = self._scans.sight(now) if self._scans else (None, False)
        command = self._driver.step(
            pose.x,
            pose.y,
            pose.yaw,
            pose.speed,
            time=pose.stamp,
            applied=applied,
            obstacles=obstacles,
        )
        speed = pose.speed if self._measures_speed else 0.0
        good_pose = math.isfinite(pose.x + pose.y + pose.yaw + speed)
        if blind and good_pose and command.status in (Status.OK, Status.BAD_INPUT):
            command = command._replace(status=Status.STALE_INPUT)
        if wrong_frame:
            command = command._replace(speed=0.0, steering_angle=0.0, status=Status.WRONG_FRAME)
        self._command(command.speed, command.steering_angle)
        self._displays.show_status(command.status, self._driver, now)
        if self._scans:
            self._displays.show_obstacles(self._driver, now)
        self._pace.took(time.monotonic() - now)

    def _command(self, speed: float, steering_angle: float) -> None:
        message = headed(self, AckermannDriveStamped(), self._settings.base_frame)
        message.drive.speed = speed
        message.drive.steering_angle = steering_angle
        self._drive.publish(message)

    def stop(self) -> None:
        """Several times, since a message can be lost as the process ends."""
        for _ in range(5):
            self._command(0.0, self._driver.view.command.steering_angle)
            time.sleep(0.02)
        self._driver.close()
        self._ros_log.close()
