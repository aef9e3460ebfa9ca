"""A ROS 2 node: poses in, `AckermannDriveStamped` out. docs/ros.md lists its parameters."""

import sys

from ..errors import run_command
from ..version import versioned_parser
from .ros.node_parameters import PARAMETERS
from .ros.shutdown import ShutdownWatch

# Made before ROS is imported, which takes long enough for the launcher to end meanwhile.
_SHUTDOWN_WATCH = ShutdownWatch()

# The node's other arguments are ROS's, and this one must be answered even without ROS.
if __name__ == "__main__" and sys.argv[1:] == ["--version"]:
    versioned_parser().parse_args()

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

SHUTDOWN_CHECK_PERIOD = 0.05  # s: the longest wait for messages between two checks


def main() -> int:
    """Run the node until ROS shuts down, a signal arrives or its launcher ends, and stop the car.

    Returns:
        The exit status, which is 0.

    Raises:
        InputError: If a parameter, or a file that one names, cannot be used.
    """
    # rclpy's own handlers would shut ROS down before the stop command could be sent.
    rclpy.init(signal_handler_options=SignalHandlerOptions.NO)
    _SHUTDOWN_WATCH.catch_signals()
    node = DriverNode()
    executor = SingleThreadedExecutor()
    executor.add_node(node)
    try:
        while rclpy.ok() and not _SHUTDOWN_WATCH.reason():
            executor.spin_once(timeout_sec=SHUTDOWN_CHECK_PERIOD)
    finally:
        node.stop()
        if reason := _SHUTDOWN_WATCH.reason():
            node.get_logger().info(f"The node has sent a stop and exits, since {reason}.")
        node.destroy_node()
        rclpy.try_shutdown()
    return 0


if __name__ == "__main__":
    run_command(main)
