"""Subscriptions that follow their publishers' type and QoS, and count what they get."""

import time
from collections.abc import Callable, Iterator
from contextlib import suppress
from importlib import import_module
from typing import Any

from rclpy.callback_groups import ReentrantCallbackGroup
from rclpy.exceptions import InvalidTopicNameException
from rclpy.node import Node
from rclpy.qos import QoSProfile, ReliabilityPolicy
from rclpy.type_support import check_for_type_support

from ..common.errors import InputError
from ..sensors.messages import IMU, LIDARS, Cursor, Message
from ..sensors.topics import choose_topic, kinds_of

try:
    from rclpy.event_handler import SubscriptionEventCallbacks
except ModuleNotFoundError:  # Humble
    from rclpy.qos_event import SubscriptionEventCallbacks

_SAMPLES_DEPTH, _LIDAR_DEPTH = 4000, 100
_USUAL_INTERVAL_S = 0.1
_LONGEST_LOSS_S = 30.0  # A longer silence is a pause, not a loss.
_PROMPT_NS, _LONGEST_WAIT_NS = 20 * 10**6, 10**9  # in the middleware, for a scan and for any message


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


class Unserved(ReentrantCallbackGroup):
    """No executor waits on what is in this group; see intake.py."""

    def can_execute(self, _: Any) -> bool:
        return False


def waiting_on(subscription: Any) -> Iterator[tuple[bytes, dict[str, int]]]:
    """Takes each message of a subscription that no executor serves, with what the middleware says of it."""
    with subscription.handle:
        while taken := subscription.handle.take_message(subscription.msg_type, True):
            yield taken


class Input:
    """One sensor. Its messages stay bytes, so that the same code decodes them as decodes a bag's."""

    def __init__(self, node: Node, parameter: str, wanted: str) -> None:
        self._node, self.parameter = node, parameter
        self._kinds = kinds_of(parameter)[1]
        self.is_imu, self.is_lidar = self._kinds == (IMU,), self._kinds == LIDARS
        try:
            self.topic = node.resolve_topic_name(wanted) if wanted else ""
        except (InvalidTopicNameException, RuntimeError, ValueError):
            raise InputError(
                f"{parameter} is {wanted!r}, which is not a topic's name; use letters, digits, _ and /"
            ) from None
        self.type, self.reliable = self._kinds[0], True
        self.problem = ""  # why there is no subscription
        self.received = self.lost = 0
        self.period_s = 0.0  # of a lidar's scans, once known
        self.heard_s = time.monotonic()
        self.interval_s = 0.0  # between arrivals, once known. A bag may be played at any rate.
        self._stamp_ns = 0
        self._subscription: Any = None
        self._group = Unserved()

    @property
    def handle(self) -> Any:
        """The subscription's, or None."""
        return None if self._subscription is None else self._subscription.handle

    def offer(self, types: Callable[[], dict[str, str]]) -> tuple[str, bool] | None:
        """Finds the topic. Returns the type and the reliability that its publishers ask for, if those are news.

        A named topic is subscribed to at once, so that no message is missed.
        """
        try:
            self.topic = self.topic or choose_topic(self.parameter, "", types())
            publishers = [
                each for each in self._node.get_publishers_info_by_topic(self.topic) if each.topic_type in self._kinds
            ]
            offered = (self.type, self.reliable)
            if publishers:
                offered = (
                    publishers[0].topic_type,
                    all(each.qos_profile.reliability == ReliabilityPolicy.RELIABLE for each in publishers),
                )
            message_class(offered[0])
        except InputError as error:
            self.problem = str(error)
            return None
        self.problem = ""
        return offered if self._subscription is None or offered != (self.type, self.reliable) else None

    def take(self, now_ns: int) -> list[Message]:
        """All that waits. `now_ns` is on the monotonic clock, as their times of arrival are."""
        messages: list[Message] = []
        if (subscription := self._subscription) is not None:
            date_ns = time.time_ns() - (time.monotonic_ns() - now_ns)
            for data, about in waiting_on(subscription):
                # Not every middleware says when a message came, and the date may have been set since.
                waited_ns = date_ns - (about.get("received_timestamp") or date_ns)
                messages.append(self._received(data, now_ns, min(max(waited_ns, 0), _LONGEST_WAIT_NS)))
        if messages:
            if self.received:
                interval_s = min((now_ns / 1e9 - self.heard_s) / len(messages), 2 * self.interval_s + _USUAL_INTERVAL_S)
                self.interval_s += 0.2 * (interval_s - self.interval_s)
            self.received, self.heard_s = self.received + len(messages), now_ns / 1e9
        return messages

    def subscribe(self, type_name: str, reliable: bool) -> None:
        kind = message_class(type_name)
        if self._subscription is not None:
            self._node.destroy_subscription(self._subscription)
        self.type, self.reliable = type_name, reliable
        reliability = ReliabilityPolicy.RELIABLE if reliable else ReliabilityPolicy.BEST_EFFORT
        qos = QoSProfile(depth=_LIDAR_DEPTH if self.is_lidar else _SAMPLES_DEPTH, reliability=reliability)
        # `offer` finds a QoS mismatch, so rclpy need not warn of it.
        quiet = SubscriptionEventCallbacks(use_default_callbacks=False)
        self._subscription = self._node.create_subscription(
            kind, self.topic, lambda _: None, qos, callback_group=self._group, event_callbacks=quiet, raw=True
        )

    def _received(self, data: bytes, now_ns: int, waited_ns: int) -> Message:
        """A scan that is taken promptly has arrived once we hold it, since a middleware may time its first fragment."""
        if not self.is_lidar:
            return Message(self.topic, self.type, data, now_ns - waited_ns)
        message = Message(
            self.topic, self.type, data, time.monotonic_ns() if waited_ns < _PROMPT_NS else now_ns - waited_ns
        )
        with suppress(InputError):  # The reader reports it later.
            earlier_ns, self._stamp_ns = self._stamp_ns, Cursor(message).header()[0]
            step_s = (self._stamp_ns - earlier_ns) / 1e9
            if self.period_s and 1.7 * self.period_s < step_s < _LONGEST_LOSS_S:
                self.lost += round(step_s / self.period_s) - 1
        return message
