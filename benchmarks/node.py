"""The node beside the released one, and beside one that does nothing: a 64 x 1024 Ouster and a 200 Hz IMU, over DDS."""

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np

from slict2_ros.sensors.messages import IMU, POINT_CLOUD, Message
from slict2_ros.simulation.recorder import messages_of
from slict2_ros.simulation.scenarios import LIFELIKE_RIGS, Simulation

from .common import table
from .driver import NODE, play_to, started, stay_on_this_machine
from .released import environments

_SECONDS, _ROUNDS = 15, 3
# Its messages stay bytes, which is the cheaper way.
_EMPTY_NODE = """
import contextlib, sys, rclpy
from sensor_msgs.msg import Imu, PointCloud2
rclpy.init(args=[])
node = rclpy.create_node("empty")
node.create_subscription(Imu, sys.argv[1], lambda _: None, 4000, raw=True)
node.create_subscription(PointCloud2, sys.argv[2], lambda _: None, 100, raw=True)
print("ready", flush=True)
with contextlib.suppress(BaseException):
    rclpy.spin(node)
"""


def _figures(environment: dict[str, str], messages: list[Message]) -> list[float]:
    """The first two come from a run with a listener on ~/odometry alone."""
    with started(NODE, environment) as node:
        alone = play_to(node, messages)
    with started(NODE, environment) as node:
        diagnosed = play_to(node, messages, diagnosed=True)
    return [100 * alone.core_share, float(np.median(alone.latencies_ms)), diagnosed.own_latency_ms]


def tables(folder: Path) -> Iterator[str]:
    stay_on_this_machine()
    rig = LIFELIKE_RIGS["handheld"]
    messages = list(messages_of(Simulation(replace(rig, imu=replace(rig.imu, hertz=200)), seconds=_SECONDS)))
    topics, rounds, empty = {each.type: each.topic for each in messages}, [], []
    for _ in range(_ROUNDS):
        rounds.append([_figures(environment, messages) for environment in environments(folder).values()])
        with started(("-c", _EMPTY_NODE, topics[IMU], topics[POINT_CLOUD])) as node:
            empty.append(100 * play_to(node, messages, has_poses=False).core_share)
        print(rounds[-1], empty[-1], flush=True)
    released, now = np.median(rounds, axis=0).tolist()
    names = (
        "Share of one core, %",
        "From publishing a scan to receiving its odometry, ms",
        "From a scan's arrival to its odometry, ms",
    )
    rows = [[name, a, b, b / a] for name, a, b in zip(names, released, now, strict=True)]
    yield table("The node", ["", "Released", "Now", "Ratio"], rows)
    plain = float(np.median(empty))
    yield table(
        "Share of one core, %", ["A node with empty callbacks", "Ours", "Ratio"], [[plain, now[0], now[0] / plain]]
    )
