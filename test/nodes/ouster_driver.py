"""Publishes as an Ouster's driver does: 3 MB clouds at 10 Hz, from a rig at rest. Arguments: scans, and the reliability."""

import sys
import time

import rclpy
from helpers import restamped
from rclpy.duration import Duration
from rclpy.qos import QoSProfile, ReliabilityPolicy

from slict2_ros.nodes.inputs import message_class
from slict2_ros.simulation.recorder import messages_of
from slict2_ros.simulation.scenarios import RIGS, Simulation


def main(scans, reliability):
    simulation = Simulation(RIGS["handheld"], seconds=1.05)
    second = [
        each for each in list(messages_of(simulation))[1:] if "points" in each.topic or each.arrival_ns % 10**10 < 10**9
    ]
    rclpy.init(args=[])
    node, qos = rclpy.create_node("driver"), QoSProfile(depth=100, reliability=ReliabilityPolicy[reliability])
    publishers = {
        topic: node.create_publisher(message_class(kind), topic, qos)
        for topic, kind in {each.topic: each.type for each in second}.items()
    }
    while not all(each.get_subscription_count() for each in publishers.values()):
        time.sleep(0.05)
    time.sleep(1.0)  # Best effort has no way to learn that the other side has matched too.
    first_ns, began_s = second[0].arrival_ns, time.monotonic()
    rounds = [
        (each.arrival_ns + k * 10**9, k, each)
        for k in range(scans // 10 + 1)
        for each in second
        if k < scans // 10 or "imu" in each.topic
    ]
    for arrival_ns, k, message in sorted(rounds, key=lambda each: each[0]):
        data = restamped(message, lambda ns, k=k: ns + k * 10**9).data
        time.sleep(max(began_s + (arrival_ns - first_ns) / 1e9 - time.monotonic(), 0))
        publishers[message.topic].publish(data)
    for publisher in publishers.values():
        publisher.wait_for_all_acked(Duration(seconds=20))


if __name__ == "__main__":
    main(int(sys.argv[1]), sys.argv[2])
