"""What the node adds to the core, on a 64 x 1024 Ouster with a 200 Hz IMU, played in real time over DDS with the shipped profile."""

import os
import signal
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np

from slict2_ros.parameters.middleware import profile_variables
from slict2_ros.simulation.demo import local_ros_environment
from slict2_ros.simulation.recorder import messages_of, write_bag
from slict2_ros.simulation.scenarios import LIFELIKE_RIGS, Simulation

from .common import table

_SECONDS = 20


def _cpu_s(pid: int) -> float:
    fields = Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()
    return (int(fields[11]) + int(fields[12])) / os.sysconf("SC_CLK_TCK")


def tables(output: Path) -> Iterator[str]:
    environment = local_ros_environment() | profile_variables({})
    os.environ.clear()
    os.environ.update(environment)
    import rclpy
    from diagnostic_msgs.msg import DiagnosticArray
    from nav_msgs.msg import Odometry

    rclpy.init(args=[])
    listener, statuses, poses = rclpy.create_node("listener"), [], []
    listener.create_subscription(
        DiagnosticArray,
        "/diagnostics",
        lambda message: statuses.append({pair.key: pair.value for pair in message.status[0].values}),
        10,
    )
    listener.create_subscription(Odometry, "/slict2/odometry", poses.append, 100, raw=True)
    with tempfile.TemporaryDirectory() as folder:
        write_bag(
            Path(folder, "bag"),
            messages_of(
                Simulation(
                    replace(LIFELIKE_RIGS["handheld"], imu=replace(LIFELIKE_RIGS["handheld"].imu, hertz=200)),
                    seconds=_SECONDS,
                )
            ),
        )
        node = subprocess.Popen([sys.executable, "-m", "slict2_ros.nodes.main"])
        player = subprocess.Popen([sys.executable, "-m", "slict2_ros", "play", Path(folder, "bag")])
        marks = []
        try:
            for count in (30, 10 * _SECONDS - 10):
                while len(poses) < count and node.poll() is None and player.poll() is None:
                    rclpy.spin_once(listener, timeout_sec=0.5)
                marks.append((_cpu_s(node.pid), time.monotonic(), len(statuses)))
        finally:
            for process in (player, node):
                process.send_signal(signal.SIGINT)
                process.wait()
    rclpy.shutdown()
    (cpu_s, wall_s, _), steady = np.diff(marks, axis=0)[0], statuses[marks[0][2] : marks[1][2]]
    latency_ms, core_ms = (
        float(np.median([float(each[key]) for each in steady])) for key in ("latency_ms", "ms_per_scan")
    )
    header = [
        "From a scan's arrival to its odometry message, ms",
        "Of that, the core, ms",
        "The node's share of one core, %",
    ]
    yield table("The node", header, [[latency_ms, core_ms, 100 * cpu_s / wall_s]])
