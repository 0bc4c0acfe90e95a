"""A simulation as messages, as a bag, or fed straight to an Odometry."""

import heapq
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
from rosbags import rosbag1, rosbag2

from ..common.arrays import Array
from ..common.errors import InputError
from ..common.geometry import to_seven
from ..core.trajectory.global_states import GRAVITY_M_S2
from ..estimate import Estimate
from ..files.trajectories import write_tum
from ..odometry import Odometry
from ..sensors.messages import TF_STATIC, Message
from .devices import SCAN_S, Scan
from .layouts import Messages
from .scenarios import EPOCH_NS, Simulation

_BASE, _ANTENNA = "base_link", "gps"


def stamps_of(times_s: Any) -> Any:
    return EPOCH_NS + np.round(np.asarray(times_s) * 1e9).astype(np.int64)


def messages_of(simulation: Simulation, scans: Iterable[Scan] | None = None, ros1: bool = False) -> Iterator[Message]:
    """In the order of arrival, beginning with /tf_static."""
    maker, imu, lidars = Messages(ros1), simulation.scenario.imu, simulation.scenario.lidars

    def packed(topic: str, message: Any, arrival_s: float) -> Message:
        return Message(topic, message.__msgtype__, maker.serialised(message), int(stamps_of(arrival_s)), ros1)

    links = [(imu.frame, lidar.frame, lidar.extrinsic) for lidar in lidars if lidar.frame != imu.frame]
    wheels, receiver, aids = simulation.scenario.wheels, simulation.scenario.receiver, []
    if wheels is not None or receiver is not None:
        links.append((_BASE, imu.frame, to_seven(simulation.T_base_imu)))
    if wheels is not None:
        aids.append(
            packed(wheels.topic, maker.wheels(int(stamps_of(time_s)), _BASE, speed), time_s + 0.002)
            for time_s, speed in simulation.wheel_speeds
        )
    if receiver is not None:
        links.append((_BASE, _ANTENNA, (*(simulation.T_base_imu[:3, 3] + receiver.antenna_m), 0, 0, 0, 1)))
        aids.append(
            packed(
                receiver.topic,
                maker.fix(int(stamps_of(row[0])), _ANTENNA, row[1:], receiver.sigmas_m**2, -int(np.isnan(row[1]))),
                row[0] + max(0.05 - receiver.late_s, 0.0),
            )
            for row in simulation.fixes
        )
    if links:
        yield packed(TF_STATIC, maker.transforms(links), 0.0)
    unit = GRAVITY_M_S2 if imu.in_g else 1.0
    samples = (
        packed(imu.topic, maker.imu(int(stamps_of(row[0])), imu.frame, row[1:4], row[4:] / unit), row[0] + 0.001)
        for row in simulation.imu
    )
    clouds = (
        packed(
            lidars[scan.lidar].topic,
            maker.scan(lidars[scan.lidar], scan, int(stamps_of(scan.start_s))),
            scan.start_s + SCAN_S + 0.008,
        )
        for scan in (simulation.scans() if scans is None else scans)
    )
    yield from heapq.merge(samples, clouds, *aids, key=lambda message: message.arrival_ns)


def write_bag(
    path: Path, messages: Iterable[Message], container: str = "mcap", compression: str = "", store: Any = None
) -> None:
    """`container` is mcap, sqlite3 or ros1.

    The compression is ROS 1's bz2 or lz4, or ROS 2's file, message or storage. `store` is a rosbags type store,
    for messages that the simulator does not make itself.
    """
    if not hasattr(rosbag2, "StoragePlugin"):
        raise InputError("this rosbags is too old to write the simulator's bags; pip install --upgrade rosbags")
    store, connections = store or Messages(container == "ros1").store, {}
    writer: Any
    if container == "ros1":
        writer = rosbag1.Writer(path)
        if compression:
            writer.set_compression(writer.CompressionFormat[compression.upper()])
    else:
        writer = rosbag2.Writer(path, version=8, storage_plugin=rosbag2.StoragePlugin[container.upper()])
        if compression:
            writer.set_compression(rosbag2.CompressionMode[compression.upper()], rosbag2.CompressionFormat.ZSTD)
    with writer:
        for message in messages:
            if message.topic not in connections:
                connections[message.topic] = writer.add_connection(message.topic, message.type, typestore=store)
            writer.write(connections[message.topic], message.arrival_ns, message.data)


def write_truth(path: Path, simulation: Simulation) -> None:
    times_s = np.arange(0, simulation.seconds + 0.2, 0.002)
    write_tum(path, stamps_of(times_s), simulation.truth(times_s))


def feed(odometry: Odometry, imu: Array, scans: Iterable[Scan]) -> Iterator[list[Estimate]]:
    """Yields what each scan brings."""
    used = 0
    for scan in scans:
        upto = max(int(imu[:, 0].searchsorted(scan.start_s + SCAN_S + 0.008)) + 1, used)
        odometry.add_imu(stamps_of(imu[used:upto, 0]), imu[used:upto, 1:4], imu[used:upto, 4:])
        odometry.add_scan(int(stamps_of(scan.start_s)), scan.points, scan.offsets_s, scan.lidar)
        used = upto
        yield odometry.process()
    yield odometry.finish()
