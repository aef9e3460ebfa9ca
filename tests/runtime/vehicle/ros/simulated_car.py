"""Start the node, be its car in real time, and print what happened as JSON.

Run it only inside a private network namespace. It takes a scenario, a track and the node's command.
"""

import json
import math
import os
import select
import signal
import socket
import subprocess
import sys
import time
from collections import deque
from pathlib import Path as File

import numpy as np
import rclpy
from ackermann_msgs.msg import AckermannDriveStamped
from geometry_msgs.msg import PoseStamped, PoseWithCovarianceStamped, TransformStamped, TwistStamped
from nav_msgs.msg import Odometry, Path
from rcl_interfaces.srv import SetParameters
from rclpy.executors import SingleThreadedExecutor
from rclpy.parameter import Parameter
from rclpy.qos import DurabilityPolicy, QoSProfile, qos_profile_sensor_data
from sensor_msgs.msg import LaserScan
from std_msgs.msg import Float64, String
from tf2_msgs.msg import TFMessage
from visualization_msgs.msg import Marker, MarkerArray

from runtime import Status
from runtime.vehicle import Car, Command, Track
from sim.vehicle.lap import NOISE, cross_track_errors
from sim.vehicle.plant import STEP, SingleTrack

LATCHED = QoSProfile(depth=1, durability=DurabilityPolicy.TRANSIENT_LOCAL)
ON_CIRCLE = [5, 0, math.pi / 2]
BOX = 5j  # on the circle, a quarter of a lap on
HALF_BOX = 0.15
# Like `ros2 launch`, it passes no signal on, and the node's output goes through it.
LAUNCHER = """
import subprocess, sys
for line in subprocess.Popen(sys.argv[1:], stderr=subprocess.PIPE, text=True).stderr:
    sys.stderr.write(line)
"""


class World:
    """A command acts `delay` after its stamp, so that a stall of this process changes little."""

    def __init__(self, process, track):
        self.process = process
        self.track = track
        self.heard = {}
        self.node = rclpy.create_node("car")
        self.executor = SingleThreadedExecutor()
        self.executor.add_node(self.node)
        self.node.create_subscription(AckermannDriveStamped, "/drive", self.on_command, 100)
        for kind, topic in ((Path, "path"), (String, "status"), (Marker, "status_marker")):
            self.node.create_subscription(
                kind,
                f"/step_mppi/{topic}",
                lambda one: self.heard.update({type(one): one}),
                LATCHED,
            )
        self.plant = SingleTrack(Car(), ON_CIRCLE, takes_rates=False)
        self.steps = 0
        self.delay = 0.0
        self.noise = 0.0
        self.random = np.random.default_rng(0)
        self.in_flight = deque()
        self.sent_at = []
        self.acting = AckermannDriveStamped().drive

    def on_command(self, message):
        self.heard[AckermannDriveStamped] = message
        self.sent_at.append(message.header.stamp.sec + 1e-9 * message.header.stamp.nanosec)
        self.in_flight.append((self.sent_at[-1] + self.delay, message.drive))

    def connect(self, *topics):
        publishers = [self.node.create_publisher(*topic) for topic in topics]
        deadline = time.monotonic() + 60
        while len(self.heard) < 4 or not all(one.get_subscription_count() for one in publishers):
            assert self.process.poll() is None and time.monotonic() < deadline, "no node"
            self.executor.spin_once(timeout_sec=0.1)
        return publishers

    def headed(self, message, frame="", ahead=0):
        stamp = message.header.stamp
        message.header.frame_id = frame
        stamp.sec, stamp.nanosec = divmod((1 + ahead) * 10**9 + self.steps * 10**7, 10**9)
        return message

    def measure(self):
        return (self.plant.state[:4] + self.noise * NOISE * self.random.normal(size=4)).tolist()

    def fill(self, pose):
        pose.position.x, pose.position.y, yaw, speed = self.measure()
        pose.orientation.z = math.sin(yaw / 2)
        pose.orientation.w = math.cos(yaw / 2)
        return speed

    def odometry(self, frame=""):
        message = self.headed(Odometry(), frame)
        message.twist.twist.linear.x = self.fill(message.pose.pose)
        return message

    def link(self, parent, child, x, y, yaw, ahead=0):
        link = self.headed(TransformStamped(child_frame_id=child), parent, ahead)
        shift = link.transform.translation
        turn = link.transform.rotation
        shift.x = float(x)
        shift.y = float(y)
        turn.z = math.sin(yaw / 2)
        turn.w = math.cos(yaw / 2)
        return TFMessage(transforms=[link])

    def run(self, seconds, publish=None, every=2):
        start = time.time()
        places = []
        late = 0.0
        first = len(self.sent_at)
        for index in range(round(seconds / STEP)):
            now = start + index * STEP
            late = max(late, time.time() - now)
            if publish and self.steps % every == 0:
                publish()
            self.executor.spin_once(timeout_sec=0)
            while (left := now + STEP - time.time()) > 0:
                self.executor.spin_once(timeout_sec=left)
            while self.in_flight and self.in_flight[0][0] <= now + STEP / 2:
                self.acting = self.in_flight.popleft()[1]
            self.plant.step(Command(self.acting.speed, self.acting.steering_angle, 0, 0, Status.OK))
            self.steps += 1
            places.append(self.plant.state[:2])
        sent = self.sent_at[first:]
        last = self.heard[AckermannDriveStamped].drive
        return {
            "speed": self.plant.state[3],
            "command": last.speed,
            "steering": last.steering_angle,
            "error": float(cross_track_errors(self.track, np.array(places)).max()),
            "laps": float(np.hypot(*np.diff(places, axis=0).T).sum() / self.track.length),
            "status": self.heard[String].data,
            "rate": len(sent) / seconds,
            "stall": max([late, *np.diff(sent)]),
        }


def odometry(world):
    (poses,) = world.connect((Odometry, "/pose", 1))

    def publish(frame=""):
        poses.publish(world.odometry(frame))

    found = {"waiting": world.run(0.2), "wrong frame": world.run(0.6, lambda: publish("odom"))}
    found.update(driving=world.run(4, publish), blind=world.run(1.5))
    found["recovered"] = world.run(2, lambda: publish("/map"))
    world.process.send_signal(signal.SIGINT)
    found["shut down"] = world.run(1, publish)
    heard = world.heard
    found.update(
        exit=world.process.wait(20), path=len(heard[Path].poses), marker=heard[Marker].text
    )
    return found


def slow_poses(world):
    line = world.track.line
    world.plant = SingleTrack(Car(), [*line.points[0], line.heading[0]], takes_rates=False)
    world.delay = 0.08
    world.noise = 1.0
    (poses,) = world.connect((Odometry, "/pose", 1))
    seconds = 1.5 + (line.spacing / line.extras["speed"]).sum()
    return world.run(seconds, lambda: poses.publish(world.odometry("map")), every=20)


def unstamped(world):
    poses, mux = world.connect((PoseStamped, "/pose", 1), (AckermannDriveStamped, "/mux", 1))

    def publish():
        mux.publish(world.heard[AckermannDriveStamped])
        if world.steps % 10 == 0:
            world.fill((message := PoseStamped()).pose)
            poses.publish(message)

    return {"driving": world.run(3, publish), "blind": world.run(1)}


def speed_topic(world):
    topics = (PoseWithCovarianceStamped, "/pose", 1), (TwistStamped, "/wheels", 1)
    poses, speeds = world.connect(*topics)

    def publish(with_speed=True):
        pose = world.headed(PoseWithCovarianceStamped(), "map")
        twist = TwistStamped()
        twist.twist.linear.x = world.fill(pose.pose.pose)
        if with_speed:
            speeds.publish(world.headed(twist))
        poses.publish(pose)

    return {"driving": world.run(2.5, publish), "blind": world.run(1.5, lambda: publish(False))}


def tf(world):
    moving, static = world.connect((TFMessage, "/tf", 100), (TFMessage, "/tf_static", LATCHED))
    static.publish(world.link("footprint", "base_link", 0, 0, math.pi))

    def publish(localised=True):
        x, y, yaw, _ = world.measure()
        if localised and world.steps % 10 == 0:
            moving.publish(world.link("/map", "odom", 1, 2, math.pi / 2, ahead=1))
        moving.publish(world.link("odom", "footprint", y - 2, 1 - x, yaw + math.pi / 2))

    return {"driving": world.run(2.5, publish), "blind": world.run(2, lambda: publish(False))}


def ranges_in_ring(x, y, angles):
    """To the box, or else the walls of the test's map: circles of 3.5 and 6.5 m."""
    rays = np.exp(1j * angles)
    place = complex(x, y)
    with np.errstate(invalid="ignore", divide="ignore"):
        along = -(place * rays.conj()).real
        inner, outer = (np.sqrt(along**2 - abs(place) ** 2 + r**2) for r in (3.5, 6.5))
        walls = np.where(along - inner > 0, along - inner, along + outer)
        sides = np.array([[-1], [1]]) * HALF_BOX
        across = (BOX.real + sides - x) / rays.real, (BOX.imag + sides - y) / rays.imag
    enter = np.min(across, 1).max(0)
    leave = np.max(across, 1).min(0)
    return np.where((enter > 0) & (enter < leave), np.minimum(enter, walls), walls)


def scans(world):
    """The scanner hangs upside down, 0.2 m ahead of the pose and turned 0.3 rad to the left."""
    shown = []
    track = []
    world.node.create_subscription(MarkerArray, "/step_mppi/obstacles", shown.append, 10)
    topics = (Odometry, "/pose", 1), (LaserScan, "/scan", qos_profile_sensor_data)
    poses, scanner, static = world.connect(*topics, (TFMessage, "/tf_static", LATCHED))
    mount = world.link("base_link", "laser", 0.2, 0, 0.3)
    turn = mount.transforms[0].transform.rotation
    turn.x = turn.w
    turn.y = turn.z
    turn.z = 0.0
    turn.w = 0.0
    static.publish(mount)
    angles = np.linspace(-2.25, 2.25, 541)
    scan = LaserScan(angle_min=-2.25, angle_increment=4.5 / 540, range_min=0.05, range_max=10.0)

    def publish(scanning=True, frozen=False):
        x, y, yaw, _ = world.measure()
        track.append(complex(x, y))
        if scanning and world.steps % 4 == 0:
            if not frozen:
                place = x + 0.2 * math.cos(yaw), y + 0.2 * math.sin(yaw)
                scan.ranges = ranges_in_ring(*place, yaw + 0.3 - angles).tolist()
                world.headed(scan, "laser")
            scanner.publish(scan)
        poses.publish(world.odometry("map"))

    found = {"waiting": world.run(3.2, lambda: publish(False)), "driving": world.run(4.5, publish)}
    found["frozen"] = world.run(1.5, lambda: publish(frozen=True))
    found["recovered"] = world.run(2, publish)
    away = np.array(track) - BOX
    markers = [one for array in shown for one in array.markers]
    discs = [one.pose.position for one in markers if one.ns == "obstacles"]
    return found | {
        "clearance": float(np.maximum(abs(away.real), abs(away.imag)).min() - HALF_BOX),
        "discs from box": [abs(complex(one.x, one.y) - BOX) for one in discs],
        "rollouts": sum(len(one.points) > 10 for one in markers if one.ns == "rollout"),
    }


def speed_limits(world):
    """The poses have no speed, so the node makes a second driver once it has found their type."""
    poses, limits = world.connect((PoseStamped, "/pose", 1), (Float64, "/step_mppi/speed_limit", 1))
    client = world.node.create_client(SetParameters, "/step_mppi/set_parameters")
    assert client.wait_for_service(20)

    def publish():
        message = world.headed(PoseStamped(), "map")
        world.fill(message.pose)
        poses.publish(message)

    def set_parameter(value):
        parameter = Parameter("speed_limit", value=value).to_parameter_msg()
        return client.call_async(SetParameters.Request(parameters=[parameter]))

    found = {"at launch": world.run(2, publish)}
    limits.publish(Float64(data=1.0))
    answers = [set_parameter(2)]
    found["topic"] = world.run(1.2, publish)
    limits.publish(Float64(data=math.nan))
    answers += [set_parameter(-1.0), set_parameter("fast")]
    found["refused"] = world.run(0.6, publish)
    limits.publish(Float64(data=math.inf))
    found["parameter"] = world.run(1.5, publish)
    found["accepted"] = [answer.result().results[0].successful for answer in answers]
    return found


def signalled(world, number):
    """Sends a signal to the process that this one started, while the car drives."""
    (poses,) = world.connect((Odometry, "/pose", 1))
    started = world.process.pid
    children = File(f"/proc/{started}/task/{started}/children").read_text().split()
    node = os.pidfd_open(int(children[0]) if children else started)

    def publish():
        poses.publish(world.odometry())

    found = {"driving": world.run(1, publish)}
    world.process.send_signal(number)
    found["after"] = world.run(0.8, publish)
    found["exited"] = bool(select.select([node], [], [], 10)[0])
    if not found["exited"]:
        signal.pidfd_send_signal(node, signal.SIGKILL)
    return found


def main(scenario, track, *command):
    routes = File("/proc/net/route").read_text().splitlines()
    assert len(routes) <= 1, f"not a private network: {socket.if_nameindex()}"
    scenario, *arguments = scenario.split()
    if "launcher" in arguments:
        command = [sys.executable, "-c", LAUNCHER, *command]
    signals = [signal.Signals[word] for word in arguments if word.startswith("SIG")]
    process = subprocess.Popen(command, stdout=sys.stderr)
    try:
        rclpy.init()
        print(json.dumps(globals()[scenario](World(process, Track.load(track)), *signals)))
    finally:
        process.kill()
        rclpy.try_shutdown()  # or its threads may outlive the interpreter, and crash it


main(*sys.argv[1:])
