"""Subscriptions that follow their publishers' type and QoS, and count what they get."""

import time
from collections.abc import Callable
from contextlib import suppress
from importlib import import_module
from typing import Any

from rclpy.exceptions import InvalidTopicNameException
from rclpy.node import Node
from rclpy.qos import QoSProfile, ReliabilityPolicy
from rclpy.type_support import check_for_type_support

from ..common.errors import InputError
from ..sensors.messages import IMU, LIDARS, POINT_CLOUD, Cursor, Message
from ..sensors.topics import choose_topic

try:
    from rclpy.event_handler import SubscriptionEventCallbacks
except ModuleNotFoundError:  # Humble
    from rclpy.qos_event import SubscriptionEventCallbacks

_IMU_DEPTH, _LIDAR_DEPTH = 4000, 100
_LONGEST_LOSS_S = 30.0  # A longer silence is a pause, not a loss.


def message_class(type_name: str) -> Any:
    package, _, name = type_name.split("/")
    try:
        kind = getattr(import_module(f"{package}.msg"), name)
        check_for_type_support(kind)  # This loads the compiled part, which may be for another Python or ROS release.
    except Exception as error:
        missing = isinstance(error, ModuleNotFoundError) and error.name in (package, f"{package}.msg")
        raise InputError(
            f"{type_name} is not installed; source the driver's workspace, or have it send PointCloud2"
            if missing
            else f"{type_name} is installed, but cannot be imported ({type(error).__name__}: {error}); build {package} again for this ROS 2"
        ) from None
    return kind


def published_types(node: Node) -> dict[str, str]:
    """The topics that have a publisher, but for those of nodes like this one."""
    types = {}
    for topic, _ in node.get_topic_names_and_types():
        for publisher in node.get_publishers_info_by_topic(topic):
            types[topic] = publisher.topic_type
    ours = {topic.removesuffix("surfel_markers") for topic in types if topic.endswith("/surfel_markers")}
    own_prefix = f"{node.get_fully_qualified_name()}/"
    return {topic: kind for topic, kind in types.items() if not topic.startswith((*ours, own_prefix))}


class Input:
    """One sensor. Its messages stay bytes, so that the same code decodes them as decodes a bag's."""

    def __init__(self, node: Node, parameter: str, wanted: str, deliver: Callable[[Message], None]) -> None:
        self._node, self.parameter, self._deliver = node, parameter, deliver
        self.is_imu = parameter == "imu_topic"
        try:
            self.topic = node.resolve_topic_name(wanted) if wanted else ""
        except (InvalidTopicNameException, RuntimeError, ValueError):
            raise InputError(
                f"{parameter} is {wanted!r}, which is not a topic's name; use letters, digits, _ and /"
            ) from None
        self.type, self.reliable = IMU if self.is_imu else POINT_CLOUD, True
        self.problem = ""  # why there is no subscription
        self.received = self.lost = 0
        self.period_s = 0.0  # of a lidar's scans, once known
        self.heard_s = time.monotonic()
        self._stamp_ns = 0
        self._subscription: Any = None

    def follow(self, types: Callable[[], dict[str, str]]) -> None:
        """Find the topic, and subscribe as its publishers ask.

        A named topic is subscribed to at once, so that no message is missed.
        """
        try:
            self.topic = self.topic or choose_topic(self.parameter, "", types())
            kinds = (IMU,) if self.is_imu else LIDARS
            publishers = [
                each for each in self._node.get_publishers_info_by_topic(self.topic) if each.topic_type in kinds
            ]
            offered = (self.type, self.reliable)
            if publishers:
                offered = (
                    publishers[0].topic_type,
                    all(each.qos_profile.reliability == ReliabilityPolicy.RELIABLE for each in publishers),
                )
            if self._subscription is None or offered != (self.type, self.reliable):
                self._subscribe(*offered)
            self.problem = ""
        except InputError as error:
            self.problem = str(error)

    def drain(self) -> None:
        """Take all that waits. The executor takes one message a round, which would let the scans overtake the IMU."""
        if self._subscription is not None:
            with self._subscription.handle:
                while taken := self._subscription.handle.take_message(self._subscription.msg_type, True):
                    self._receive(taken[0])

    def _subscribe(self, type_name: str, reliable: bool) -> None:
        kind = message_class(type_name)
        if self._subscription is not None:
            self._node.destroy_subscription(self._subscription)
        self.type, self.reliable = type_name, reliable
        reliability = ReliabilityPolicy.RELIABLE if reliable else ReliabilityPolicy.BEST_EFFORT
        qos = QoSProfile(depth=_IMU_DEPTH if self.is_imu else _LIDAR_DEPTH, reliability=reliability)
        # `follow` mends a QoS mismatch, so rclpy need not warn of it.
        quiet = SubscriptionEventCallbacks(use_default_callbacks=False)
        self._subscription = self._node.create_subscription(
            kind, self.topic, self._on_message, qos, event_callbacks=quiet, raw=True
        )

    def _on_message(self, data: bytes) -> None:
        self._receive(data)
        if self.is_imu:
            self.drain()

    def _receive(self, data: bytes) -> None:
        message = Message(self.topic, self.type, data, time.monotonic_ns())
        self.received, self.heard_s = self.received + 1, message.arrival_ns / 1e9
        if not self.is_imu:
            with suppress(InputError):  # The reader reports it later.
                earlier_ns, self._stamp_ns = self._stamp_ns, Cursor(message).header()[0]
                step_s = (self._stamp_ns - earlier_ns) / 1e9
                if self.period_s and 1.7 * self.period_s < step_s < _LONGEST_LOSS_S:
                    self.lost += round(step_s / self.period_s) - 1
        self._deliver(message)
