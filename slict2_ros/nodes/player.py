"""`slict2 play`: publishes any bag that `slict2 run` reads."""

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

from ..errors import InputError
from ..files.bags import Recording
from ..findings import Findings
from ..sensors.messages import IMU, LIDARS, LIVOX, POINT_CLOUD, TF, TF_STATIC, Message, decode_cloud
from ..sensors.topics import describe
from ..text import one_line
from .conversions import cloud_of, header_of, time_of
from .inputs import message_class

_CLOCK_PERIOD_S = 0.025
_SETTLING_S = 1.0  # for the listener's side of the match, and its other topics
_MOST_BEHIND_S = 0.5


class Player:
    def __init__(self, recording: Recording, findings: Findings, stop: threading.Event) -> None:
        self._recording, self._findings, self._stop = recording, findings, stop
        self._node = Node("slict2_play")
        self._clock = self._node.create_publisher(Clock, "/clock", 10)
        self._store = get_typestore(Stores.ROS2_HUMBLE)
        self._store.register(
            get_types_from_msg("geometry_msgs/TransformStamped[] transforms", TF) if TF not in self._store.types else {}
        )
        self._publishers: dict[str, Any] = {}
        for topic, kind in recording.types.items():
            if kind == TF and topic.endswith(TF_STATIC):
                qos = QoSProfile(depth=100, durability=DurabilityPolicy.TRANSIENT_LOCAL)
                self._publishers[topic] = self._node.create_publisher(message_class(TF), topic, qos)
            elif kind in (IMU, *LIDARS):
                # As a cloud, a Livox scan needs no vendor's package on either side, and RViz can show it.
                self._publishers[topic] = self._node.create_publisher(
                    message_class(IMU if kind == IMU else POINT_CLOUD), topic, 2000 if kind == IMU else 50
                )
        if not set(recording.types.values()) & {IMU, *LIDARS}:
            raise InputError(f"there is no lidar or IMU to play; the topics are {describe(recording.types)}")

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
        first_ns, began_s, clocked_s = None, 0.0, 0.0
        for message in self._recording.messages(self._publishers):
            data = self._publishable(message)
            if message.type != TF:  # A latched transform may have been recorded long before the rest.
                if first_ns is None:
                    first_ns, began_s = message.arrival_ns, time.monotonic()
                wait_s = began_s + (message.arrival_ns - first_ns) / 1e9 / rate - time.monotonic()
                began_s += max(-wait_s - _MOST_BEHIND_S, 0.0)  # After a stall, a long burst would overrun the listener.
                if self._stop.wait(max(wait_s, 0.0)):
                    return
                if time.monotonic() > clocked_s + _CLOCK_PERIOD_S:
                    clocked_s = time.monotonic()
                    self._clock.publish(Clock(clock=time_of(message.arrival_ns)))
            if data is not None:
                self._publishers[message.topic].publish(data)

    def wait_until_delivered(self) -> None:
        for publisher in self._publishers.values():
            publisher.wait_for_all_acked(Duration(seconds=0 if self._stop.is_set() else 10))

    def _publishable(self, message: Message) -> Any:
        try:
            if message.type in LIVOX:
                raw = decode_cloud(message)
                rows = np.column_stack((raw.points, raw.fields["reflectivity"], raw.fields["offset_time"] / 1e9))
                return cloud_of(header_of(raw.stamp_ns, raw.frame), "x y z intensity time", rows)
            return bytes(self._store.ros1_to_cdr(bytes(message.data), message.type) if message.ros1 else message.data)
        except Exception as error:  # rosbags has no one exception for a broken message.
            self._findings.note("bad_message", topic=message.topic, why=error)
            return None


def play(bags: list[str], rate: float, loop: bool, wait: bool, stop: threading.Event) -> None:
    findings = Findings()
    findings.listener = lambda finding: print(f"warning: {one_line(finding.message)}", file=sys.stderr)
    with Recording(bags, findings) as recording:
        player = Player(recording, findings, stop)
        if wait:
            player.wait_for_listeners()
        while not stop.is_set():
            player.play(rate)
            if not loop:
                break
        player.wait_until_delivered()
