"""Topics whose last message waits for whoever subscribes later."""

from typing import Any

from rclpy.node import Node
from rclpy.qos import DurabilityPolicy, QoSProfile

LATCHED = QoSProfile(depth=1, durability=DurabilityPolicy.TRANSIENT_LOCAL)


class Latched:
    """A topic that is published only for listeners, and only if it has changed or has a new listener."""

    def __init__(self, node: Node, kind: Any, topic: str) -> None:
        self.publisher = node.create_publisher(kind, topic, LATCHED)
        self._listeners = 0
        self._version: object = None

    def is_due(self, version: object) -> bool:
        earlier, self._listeners = self._listeners, self.publisher.get_subscription_count()
        due = self._listeners > earlier or (self._listeners > 0 and version != self._version)
        self._version = version if due else self._version
        return due
