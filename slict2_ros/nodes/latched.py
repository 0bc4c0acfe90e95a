"""Topics whose last message waits for whoever subscribes later."""

import time
from typing import Any

from rclpy.node import Node
from rclpy.qos import DurabilityPolicy, QoSProfile

LATCHED = QoSProfile(depth=1, durability=DurabilityPolicy.TRANSIENT_LOCAL)
_REST_PER_WORK = 10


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


def next_turn_s(began_s: float, period_s: float) -> float:
    """On the monotonic clock. After slow work it is later than the period, so that the work takes little of a core."""
    return began_s + max(period_s, _REST_PER_WORK * (time.monotonic() - began_s))
