"""Forward the runtime's Python log messages to a ROS node's log."""

import logging

from rclpy.node import Node

from ...warn_once import WarnOnce

# This is "runtime", unless the package was vendored under another name.
RUNTIME_PACKAGE = __name__.rsplit(".", 3)[0]


class RosLogHandler(logging.Handler):
    """Sends each distinct message of the runtime to the node's log once, until it is closed."""

    def __init__(self, node: Node) -> None:
        super().__init__()
        self._ros_logger = node.get_logger()
        self._runtime_logger = logging.getLogger(RUNTIME_PACKAGE)
        self._once = WarnOnce(self._runtime_logger)
        self._runtime_logger.addHandler(self)
        self._runtime_logger.propagate = False

    def emit(self, record: logging.LogRecord) -> None:
        """Pass a message on with the same severity, unless it was passed on before."""
        if not self._once.is_new(record.getMessage()):
            return
        # rclpy ties one severity to each line that calls it, so each needs a line of its own.
        if record.levelno >= logging.ERROR:
            self._ros_logger.error(self.format(record))
        elif record.levelno >= logging.WARNING:
            self._ros_logger.warning(self.format(record))
        else:
            self._ros_logger.info(self.format(record))

    def close(self) -> None:
        """Give the runtime's messages back to Python's own logging."""
        self._runtime_logger.removeHandler(self)
        self._runtime_logger.propagate = True
        super().close()
