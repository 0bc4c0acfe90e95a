"""`slict2 play`: publishes any bag that `slict2 run` reads. Topics that have no subscriber are not even unpacked."""

import sys
import threading
import time
from typing import Any

import numpy as np
from rclpy.duration import Duration
from rclpy.node import Node
from rclpy.qos import DurabilityPolicy, QoSProfile
from rosbags.typesys import Stores, get_types_from_msg, get_typestore
from rosgraph_msgs.msg import Clock

from ..common.console import say_new, spoken_findings
from ..common.errors import InputError
from ..common.findings import Findings
from ..files.bags import Recording
from ..sensors.messages import (
    FIX,
    IMU,
    LIDARS,
    LIVOX,
    POINT_CLOUD,
    TF,
    TF_DYNAMIC,
    TF_STATIC,
    WHEELS,
    Message,
    decode_cloud,
)
from ..sensors.topics import describe, tf_topics
from .conversions import cloud_of, header_of, time_of, transform_of
from .inputs import message_class
from .sensor_links import SensorLinks

_CLOCK_PERIOD_S = 0.025
_SETTLING_S = 1.0  # for the subscriber to discover this publisher too, and to subscribe to its other topics
_MOST_BEHIND_S = 0.5
_LISTENERS_PERIOD_S = 0.1


class Pace:
    """Keeps one pass through a recording to its own times, and publishes those on /clock."""

    def __init__(self, clock: Any, rate: float, stop: threading.Event) -> None:
        self._clock, self._rate, self._stop = clock, rate, stop
        self._first_ns: int | None = None
        self._began_s = self._clocked_s = 0.0

    def wait_for(self, arrival_ns: int) -> None:
        if self._first_ns is None:
            self._first_ns, self._began_s = arrival_ns, time.monotonic()
        due_s = self._began_s + (arrival_ns - self._first_ns) / 1e9 / self._rate
        # After a stall, a long burst would overrun the listener.
        self._began_s += max(time.monotonic() - due_s - _MOST_BEHIND_S, 0.0)
        while True:
            left_s = max(due_s - time.monotonic(), 0.0)
            if time.monotonic() >= self._clocked_s + _CLOCK_PERIOD_S:
                self._clocked_s = time.monotonic()
                self._clock.publish(Clock(clock=time_of(arrival_ns - round(left_s * self._rate * 1e9))))
            if self._stop.wait(min(left_s, _CLOCK_PERIOD_S)) or left_s <= _CLOCK_PERIOD_S:
                return


class Player:
    def __init__(self, recording: Recording, findings: Findings, stop: threading.Event) -> None:
        self._recording, self._findings, self._stop = recording, findings, stop
        self._sensors = {topic for topic, kind in recording.types.items() if kind in (IMU, *LIDARS)}
        if not self._sensors:
            raise InputError(f"there is no lidar or IMU to play; the topics are {describe(recording.types)}")
        self._static, self._dynamic = (set(tf_topics(recording.types, name)) for name in (TF_STATIC, TF_DYNAMIC))
        self._links = SensorLinks()
        self._node = Node("slict2_play")
        self._clock = self._node.create_publisher(Clock, "/clock", 10)
        self._store = get_typestore(Stores.ROS2_HUMBLE)
        self._store.register(
            get_types_from_msg("geometry_msgs/TransformStamped[] transforms", TF) if TF not in self._store.types else {}
        )
        aids = {topic for topic, kind in recording.types.items() if kind in (FIX, *WHEELS)}
        self._publishers = {
            topic: self._advertise(topic) for topic in self._sensors | aids | self._static | self._dynamic
        }

    def wait_for_listeners(self) -> None:
        types, said = self._recording.types, False
        for kinds in ((IMU,), LIDARS):
            publishers = [publisher for topic, publisher in self._publishers.items() if types[topic] in kinds]
            while (
                publishers
                and not any(each.get_subscription_count() for each in publishers)
                and not self._stop.wait(0.05)
            ):
                if not said:
                    print(
                        "waiting for a subscriber to the lidar and the IMU (--no-wait starts at once)",
                        file=sys.stderr,
                        flush=True,
                    )
                said = True
        self._stop.wait(_SETTLING_S)

    def play(self, rate: float) -> None:
        pace = Pace(self._clock, rate, self._stop)
        from_ns: int | None = 0
        while from_ns is not None:
            from_ns = self._play_for_present_listeners(from_ns, pace)

    def wait_until_delivered(self) -> None:
        for publisher in self._publishers.values():
            publisher.wait_for_all_acked(Duration(seconds=0 if self._stop.is_set() else 10))

    def _advertise(self, topic: str) -> Any:
        kind = self._recording.types[topic]
        if kind == TF:
            durability = DurabilityPolicy.TRANSIENT_LOCAL if topic in self._static else DurabilityPolicy.VOLATILE
            return self._node.create_publisher(message_class(TF), topic, QoSProfile(depth=100, durability=durability))
        if kind not in LIDARS:
            return self._node.create_publisher(message_class(kind), topic, 2000)
        # As a cloud, a Livox scan needs no vendor's package on either side, and RViz can show it.
        return self._node.create_publisher(message_class(POINT_CLOUD), topic, 50)

    def _topics_in_use(self) -> set[str]:
        heard = {topic for topic, publisher in self._publishers.items() if publisher.get_subscription_count()}
        if not heard & self._sensors:
            # /clock must still advance, and the smallest file is the cheapest to read for that.
            heard.add(min(sorted(self._sensors), key=self._recording.file_bytes.__getitem__))
        return heard | self._static

    def _play_for_present_listeners(self, from_ns: int, pace: Pace) -> int | None:
        """Returns the time to go on from once the listeners have changed, or None at the end."""
        topics, checked_s, played_ns = self._topics_in_use(), time.monotonic(), None
        for message in self._recording.messages(topics, from_ns):
            # Breaking off between two messages of one time would play the first of them twice.
            if played_ns not in (None, message.arrival_ns) and time.monotonic() > checked_s + _LISTENERS_PERIOD_S:
                checked_s = time.monotonic()
                if self._topics_in_use() != topics:
                    return message.arrival_ns
            outgoing = self._outgoing(message)
            say_new(self._findings)
            if message.type != TF:  # A latched transform may have been recorded long before the rest.
                pace.wait_for(message.arrival_ns)
            if self._stop.is_set():
                break
            for topic, data in outgoing:
                self._publishers[topic].publish(data)
            played_ns = message.arrival_ns
        return None

    def _outgoing(self, message: Message) -> list[tuple[str, Any]]:
        """What to publish for a recorded message, and on which topics."""
        outgoing = []
        try:
            if message.topic not in self._dynamic:
                outgoing.append((message.topic, self._publishable(message)))
            for topic, transform in self._links.due_after(message) if self._dynamic else ():
                outgoing.append((topic, message_class(TF)(transforms=[transform_of(transform)])))
        except Exception as error:  # rosbags has no one exception for a broken message.
            self._findings.note("bad_message", topic=message.topic, why=error)
        return outgoing

    def _publishable(self, message: Message) -> Any:
        if message.type in LIVOX:
            raw = decode_cloud(message)
            fields = raw.fields
            rows = np.column_stack(
                (raw.points, fields["reflectivity"], fields["offset_time"] / 1e9, fields["tag"], fields["line"])
            )
            return cloud_of(header_of(raw.stamp_ns, raw.frame), "x y z intensity time tag line", rows)
        return bytes(self._store.ros1_to_cdr(bytes(message.data), message.type) if message.ros1 else message.data)


def play(bags: list[str], rate: float, loop: bool, wait: bool, stop: threading.Event) -> None:
    with spoken_findings() as findings, Recording(bags, findings) as recording:
        say_new(findings)
        player = Player(recording, findings, stop)
        if wait:
            player.wait_for_listeners()
        while not stop.is_set():
            player.play(rate)
            if not loop:
                break
        player.wait_until_delivered()
