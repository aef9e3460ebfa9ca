"""A ROS 2 node: poses in, `AckermannDriveStamped` out. docs/ros.md lists its parameters."""

import signal
import sys

from ..errors import run_command
from .ros.node_parameters import PARAMETERS

try:
    import rclpy
    from rclpy.executors import SingleThreadedExecutor
    from rclpy.signals import SignalHandlerOptions

    from .ros.node import DriverNode
except ImportError as error:
    if __name__ != "__main__":
        raise
    sys.exit(
        f"error: {error}. Source the setup.bash of ROS 2 Humble or newer, and install "
        "ros-$ROS_DISTRO-ackermann-msgs"
    )

__all__ = ["PARAMETERS", "DriverNode", "main"]


def main() -> int:
    # rclpy's own handlers would shut ROS down before the stop command could be sent.
    rclpy.init(signal_handler_options=SignalHandlerOptions.NO)
    node = DriverNode()
    executor = SingleThreadedExecutor()
    signalled = []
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
