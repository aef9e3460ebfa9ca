"""The node's two speed limits, from its parameter and from its topic. The lower one holds."""

import math
from collections.abc import Callable

from rcl_interfaces.msg import SetParametersResult
from rclpy.node import Node
from rclpy.parameter import Parameter
from std_msgs.msg import Float64

from ...errors import InputError
from .node_parameters import SPEED_LIMIT, NodeParameters, parse_speed_limit

QUEUE_DEPTH = 10  # messages, so that a bad value does not push out the good one before it


class SpeedLimits:
    """Calls `on_change` with the limit in m/s, or with None, whenever either source sets one."""

    def __init__(
        self, node: Node, settings: NodeParameters, on_change: Callable[[float | None], None]
    ) -> None:
        self._topic = settings.speed_limit_topic
        self._on_change = on_change
        self._from_parameter = settings.speed_limit
        self._from_topic = math.inf
        self._is_refusing = False
        node.add_on_set_parameters_callback(self._on_parameters)
        if self._topic:
            # Reliable, unlike the node's other inputs, since a limit may be sent only once.
            node.create_subscription(Float64, self._topic, self._on_message, QUEUE_DEPTH)
        self._ros_logger = node.get_logger()
        self._apply()

    def _apply(self) -> None:
        limit = min(self._from_parameter, self._from_topic)
        self._on_change(None if limit == math.inf else limit)

    def _on_parameters(self, parameters: list[Parameter]) -> SetParametersResult:
        limit = self._from_parameter
        for parameter in parameters:
            if parameter.name != SPEED_LIMIT:
                continue
            try:
                limit = parse_speed_limit(parameter.value)
            except InputError as error:
                self._ros_logger.warning(f"Refused: {error}. The limit stays as it was.")
                return SetParametersResult(successful=False, reason=str(error))
        self._from_parameter = limit
        self._apply()
        return SetParametersResult(successful=True)

    def _on_message(self, message: Float64) -> None:
        try:
            self._from_topic = parse_speed_limit(message.data)
        except InputError as error:
            if not self._is_refusing:  # a stream of bad values is reported once
                self._ros_logger.warning(
                    f"Refused on {self._topic}: {error}. The limit stays as it was."
                )
            self._is_refusing = True
            return
        self._is_refusing = False
        self._apply()
