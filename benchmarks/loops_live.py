"""Whether loop closure holds up the node's poses."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np

from slict2_ros.common.arrays import Array
from slict2_ros.sensors.messages import Message
from slict2_ros.simulation.devices import spinning
from slict2_ros.simulation.recorder import messages_of
from slict2_ros.simulation.scenarios import Simulation

from .common import table
from .driver import NODE, play_to, started, stay_on_this_machine
from .loops import lapping

_ROUNDS = 3


def _latencies_ms(messages: list[Message], loop_closure: bool) -> Array:
    with started((*NODE, "--ros-args", "-p", f"loop_closure:={loop_closure}")) as node:
        return play_to(node, messages).latencies_ms


def tables(_: Path) -> Iterator[str]:
    stay_on_this_machine()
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
