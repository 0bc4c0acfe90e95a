"""Publishing a recording in real time to a node in another process, so that each scan's time is known."""

import os
import signal
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from slict2_ros.common.arrays import Array
from slict2_ros.parameters.middleware import profile_variables
from slict2_ros.sensors.messages import LIDARS, TF_STATIC, Message
from slict2_ros.simulation.demo import local_ros_environment

from .common import WARM_SCANS

NODE = ("-m", "slict2_ros.nodes.main")
_MOST_LATE_S = 30


class Played(NamedTuple):
    """Without the first scans."""

    latencies_ms: Array  # from publishing each scan to receiving its odometry
    own_latency_ms: float  # from a scan's arrival to its odometry, as /diagnostics gives it, if that was listened to
    core_share: float  # the process's


def stay_on_this_machine() -> None:
    """With the shipped DDS profile."""
    environment = local_ros_environment() | profile_variables({})
    os.environ.clear()
    os.environ.update(environment)


@contextmanager
def started(arguments: Sequence[str], environment: Mapping[str, str] | None = None) -> Iterator[subprocess.Popen[str]]:
    """A Python process, from the moment that it has logged `ready`."""
    pipes: dict[str, Any] = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True}
    process = subprocess.Popen([sys.executable, *arguments], env=environment, cwd=tempfile.gettempdir(), **pipes)
    try:
        said = []
        for line in process.stdout or ():
            if line.rstrip().endswith("ready"):
                break
            said.append(line)
        else:
            raise RuntimeError("".join(said))
        yield process
    finally:
        process.send_signal(signal.SIGINT)
        process.communicate()


def play_to(
    process: subprocess.Popen[str], messages: list[Message], has_poses: bool = True, diagnosed: bool = False
) -> Played:
    import rclpy
    from diagnostic_msgs.msg import DiagnosticArray
    from nav_msgs.msg import Odometry
    from rclpy.executors import SingleThreadedExecutor
    from rclpy.qos import DurabilityPolicy, QoSProfile

    from slict2_ros.nodes.inputs import message_class

    rclpy.init(args=[])
    driver, executor, sent_s, received_s, reports, marks = (
        rclpy.create_node("driver"),
        SingleThreadedExecutor(),
        [],
        [],
        [],
        [],
    )
    executor.add_node(driver)
    driver.create_subscription(
        Odometry, "/slict2/odometry", lambda _: received_s.append(time.monotonic()), 100, raw=True
    )
    if diagnosed:
        driver.create_subscription(DiagnosticArray, "/diagnostics", reports.append, 10)
    latched = QoSProfile(depth=10, durability=DurabilityPolicy.TRANSIENT_LOCAL)
    publishers = {
        topic: driver.create_publisher(message_class(kind), topic, latched if topic == TF_STATIC else 1000)
        for topic, kind in {each.topic: each.type for each in messages}.items()
    }

    def wait_until(due_s: float) -> None:
        while (wait_s := due_s - time.monotonic()) > 0:
            executor.spin_once(timeout_sec=wait_s)

    try:
        sensors = [publisher for topic, publisher in publishers.items() if topic != TF_STATIC]
        while process.poll() is None and not all(each.get_subscription_count() for each in sensors):
            wait_until(time.monotonic() + 0.5)
        began_s = time.monotonic() + 2.0
        for message in messages:
            wait_until(began_s + (message.arrival_ns - messages[0].arrival_ns) / 1e9)
            sent_s += [time.monotonic()] * (message.type in LIDARS)
            publishers[message.topic].publish(message.data)
            if len(sent_s) == WARM_SCANS and not marks:
                marks, reports[:] = [_processor_s(process.pid), time.monotonic()], []
        share = (_processor_s(process.pid) - marks[0]) / (time.monotonic() - marks[1])
        for _ in range(_MOST_LATE_S):  # A node that has fallen behind is measured too.
            wait_until(time.monotonic() + 1.0)
            if not has_poses or len(received_s) >= len(sent_s):
                break
    finally:
        driver.destroy_node()
        rclpy.shutdown()
    if not has_poses:
        return Played(np.empty(0), np.nan, share)
    if len(received_s) != len(sent_s):
        raise RuntimeError(f"{len(sent_s)} scans gave {len(received_s)} poses; run this on a quiet machine")
    own_ms = [float(pair.value) for each in reports[1:] for pair in each.status[0].values if pair.key == "latency_ms"]
    return Played(1e3 * np.subtract(received_s, sent_s)[WARM_SCANS:], float(np.median(own_ms or [np.nan])), share)


def _processor_s(pid: int) -> float:
    fields = Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()
    return (int(fields[11]) + int(fields[12])) / os.sysconf("SC_CLK_TCK")
