"""Whether loop closure holds up the node's poses. The scans are published from here, so that each one's time is known."""

import os
import signal
import subprocess
import sys
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from slict2_ros.common.arrays import Array
from slict2_ros.parameters.middleware import profile_variables
from slict2_ros.sensors.messages import LIDARS, TF_STATIC, Message
from slict2_ros.simulation.demo import local_ros_environment
from slict2_ros.simulation.devices import spinning
from slict2_ros.simulation.recorder import messages_of
from slict2_ros.simulation.scenarios import Simulation

from .common import WARM_SCANS, table
from .loops import lapping

_ROUNDS = 3


def _latencies_ms(messages: list[Message], loop_closure: bool) -> Array:
    """From publishing each scan to receiving its odometry."""
    import rclpy
    from diagnostic_msgs.msg import DiagnosticArray
    from nav_msgs.msg import Odometry
    from rclpy.qos import DurabilityPolicy, QoSProfile

    from slict2_ros.nodes.inputs import message_class

    rclpy.init(args=[])
    driver, sent_s, received_s, reports = rclpy.create_node("driver"), [], [], []
    driver.create_subscription(
        Odometry, "/slict2/odometry", lambda _: received_s.append(time.monotonic()), 100, raw=True
    )
    driver.create_subscription(DiagnosticArray, "/diagnostics", reports.append, 10, raw=True)
    latched = QoSProfile(depth=10, durability=DurabilityPolicy.TRANSIENT_LOCAL)
    publishers = {
        topic: driver.create_publisher(message_class(kind), topic, latched if topic == TF_STATIC else 1000)
        for topic, kind in {each.topic: each.type for each in messages}.items()
    }

    def wait_until(due_s: float) -> None:
        while (wait_s := due_s - time.monotonic()) > 0:
            rclpy.spin_once(driver, timeout_sec=wait_s)

    arguments = ["--ros-args", "-p", f"loop_closure:={loop_closure}"]
    node = subprocess.Popen([sys.executable, "-m", "slict2_ros.nodes.main", *arguments])
    try:
        while node.poll() is None and not (
            reports and all(each.get_subscription_count() for each in publishers.values())
        ):
            wait_until(time.monotonic() + 0.5)
        began_s = time.monotonic() + 2.0
        for message in messages:
            wait_until(began_s + (message.arrival_ns - messages[0].arrival_ns) / 1e9)
            sent_s += [time.monotonic()] * (message.type in LIDARS)
            publishers[message.topic].publish(message.data)
        wait_until(time.monotonic() + 0.5)
    finally:
        node.send_signal(signal.SIGINT)
        node.wait()
        driver.destroy_node()
        rclpy.shutdown()
    if len(received_s) != len(sent_s):
        raise RuntimeError(f"{len(sent_s)} scans gave {len(received_s)} poses; run this on a quiet machine")
    return 1e3 * np.subtract(received_s, sent_s)[WARM_SCANS:]


def tables(_: Path) -> Iterator[str]:
    environment = local_ros_environment() | profile_variables({})
    os.environ.clear()
    os.environ.update(environment)
    messages = list(messages_of(Simulation(lapping("handheld", 60, 2).with_lidar(pattern=spinning(32, 1024, 22.5)))))
    rounds = [[_latencies_ms(messages, each) for each in (False, True)] for _ in range(_ROUNDS)]
    without, closed = np.median(np.percentile(rounds, (50, 99), axis=2), axis=1).T
    rows = [
        [name, *map(float, (a, b, b / a))]
        for name, a, b in zip(("Median", "99th percentile"), without, closed, strict=True)
    ]
    yield table(
        "The node, from publishing a scan to receiving its odometry", ["", "Without, ms", "With, ms", "Ratio"], rows
    )
