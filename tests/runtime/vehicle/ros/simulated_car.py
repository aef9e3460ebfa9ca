"""Start the node, be its car in real time, and print what happened as JSON.

Run it only inside a private network namespace. The arguments are the node's command.
"""

import json
import math
import signal
import socket
import subprocess
import sys
import time

import rclpy
from ackermann_msgs.msg import AckermannDriveStamped
from nav_msgs.msg import Odometry, Path
from rclpy.executors import SingleThreadedExecutor
from rclpy.qos import DurabilityPolicy, QoSProfile
from std_msgs.msg import String
from visualization_msgs.msg import Marker

from runtime import Status
from runtime.vehicle import Car, Command
from sim.vehicle.plant import STEP, SingleTrack

with open("/proc/net/route") as routes:
    assert len(routes.readlines()) <= 1, f"not a private network: {socket.if_nameindex()}"
process = subprocess.Popen(sys.argv[1:], stdout=sys.stderr)
rclpy.init()
node, executor, heard = rclpy.create_node("car"), SingleThreadedExecutor(), {}
executor.add_node(node)
latched = QoSProfile(depth=1, durability=DurabilityPolicy.TRANSIENT_LOCAL)
for kind, topic, quality in (
    (AckermannDriveStamped, "/drive", 1),
    (Path, "/step_mppi/path", latched),
    (String, "/step_mppi/status", latched),
    (Marker, "/step_mppi/status_marker", latched),
):
    node.create_subscription(kind, topic, lambda one, kind=kind: heard.update({kind: one}), quality)
odometry = node.create_publisher(Odometry, "/pose", 1)
plant, steps = SingleTrack(Car(), [5, 0, math.pi / 2], raw=False), 0


def publish():
    message, (x, y, yaw, speed, *_) = Odometry(), plant.state
    message.header.stamp.sec, message.header.stamp.nanosec = divmod(10**9 + steps * 10**7, 10**9)
    pose, message.twist.twist.linear.x = message.pose.pose, speed
    pose.position.x, pose.position.y = float(x), float(y)
    pose.orientation.z, pose.orientation.w = math.sin(yaw / 2), math.cos(yaw / 2)
    odometry.publish(message)


def run(seconds, localised):
    global steps
    start, worst = time.monotonic(), 0.0
    for index in range(round(seconds / STEP)):
        if localised and steps % 2 == 0:
            publish()
        executor.spin_once(timeout_sec=0)
        while (left := start + (index + 1) * STEP - time.monotonic()) > 0:
            executor.spin_once(timeout_sec=left)
        drive = heard[AckermannDriveStamped].drive
        plant.step(Command(drive.speed, drive.steering_angle, 0, 0, Status.OK))
        steps, worst = steps + 1, max(worst, abs(math.hypot(*plant.state[:2]) - 5))
    return {
        "speed": plant.state[3],
        "command": drive.speed,
        "error": worst,
        "status": heard[String].data,
    }


try:
    deadline = time.monotonic() + 60
    while len(heard) < 4 or not odometry.get_subscription_count():
        assert process.poll() is None and time.monotonic() < deadline, "the node did not start"
        executor.spin_once(timeout_sec=0.1)
    found = {"waiting": run(0.2, False), "driving": run(4, True), "blind": run(1.5, False)}
    found["recovered"] = run(2, True)
    process.send_signal(signal.SIGINT)
    found["shut down"] = run(1, True)
    found.update(exit=process.wait(20), path=len(heard[Path].poses), marker=heard[Marker].text)
    print(json.dumps(found))
finally:
    process.kill()
