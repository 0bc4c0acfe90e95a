"""Which of a recording's packets to decode."""

from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from pathlib import Path

from ...common.findings import Findings
from ...sensors.messages import IMU, LIDARS, Message
from ...sensors.topics import absolute
from .driver import Driver
from .ouster import ouster_drivers
from .velodyne import velodyne_drivers


def drivers_for(
    types: Mapping[str, str],
    counts: Mapping[str, int],
    read: Callable[[Collection[str]], Iterator[Message]],
    metadata: Sequence[Path],
    wanted: Collection[str],
    findings: Findings,
) -> list[Driver]:
    """Packets are often recorded beside their clouds. They are then left alone, unless the user asks for their topic."""
    named = {absolute(topic) for topic in wanted}
    has_clouds = any(kind in LIDARS for kind in types.values())

    def is_needed(topic: str, kind: str) -> bool:
        is_recorded = has_clouds and (kind != IMU or IMU in types.values())
        return topic not in types and (topic in named or not is_recorded)

    return [
        *ouster_drivers(types, counts, is_needed, read, metadata, findings),
        *velodyne_drivers(types, counts, is_needed, findings),
    ]
