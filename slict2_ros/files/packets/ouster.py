"""An Ouster's lidar and IMU packets, through ouster-sdk. Topics, frames and stamps are the driver's defaults."""

import glob
import math
import os
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from ...common import limits
from ...common.arrays import Array
from ...common.errors import InputError
from ...common.extras import import_extra
from ...common.findings import Findings
from ...common.text import read_text
from ...sensors.messages import IMU, POINT_CLOUD, TF, TF_STATIC, Cursor, Message
from .driver import Decoder, Driver, Output
from .publishing import POINT_FIELDS, Publisher

PACKET_TYPES = tuple(f"{name}/msg/PacketMsg" for name in ("ouster_sensor_msgs", "ouster_ros", "ouster_msgs"))
STRING = "std_msgs/msg/String"
LIDAR_PACKETS, IMU_PACKETS, METADATA = "/lidar_packets", "/imu_packets", "/metadata"


def import_sdk(part: str = "core") -> Any:
    import_extra("ouster.sdk.core", "reading Ouster packets", "FrameBatcher")
    return import_extra(f"ouster.sdk.{part}", "reading Ouster packets")


def metadata_files(recording: Path) -> list[Path]:
    """Those beside a recording that are named as Ouster's tools name them, or else the only JSON file there."""
    stem = glob.escape(recording.stem)
    for pattern in (f"{stem}.json", f"{stem}_[0-9].json"):
        if found := sorted(recording.parent.glob(pattern)):
            return found
    found = [file for file in recording.parent.glob("*.json") if os.path.isfile(file)]
    return found if len(found) == 1 else []


def sensor_info(text: str, source: object) -> Any:
    """`source` is where the text came from, for a message."""
    sdk = import_sdk()
    try:
        info = sdk.SensorInfo(text)
    except (RuntimeError, ValueError, TypeError, IndexError) as error:
        cause = " ".join(str(error).split())[:200]
        raise InputError(
            f"{source} is not an Ouster's metadata ({cause}); give the JSON file that was saved with the packets"
        ) from None
    if not 0 < info.h * info.w <= limits.POINTS_PER_CLOUD:
        raise InputError(f"{source} claims {info.h} x {info.w} points a scan; give the sensor's own metadata")
    return info


class _Sensor:
    """One Ouster of a recording. Its metadata are read when they are first needed."""

    def __init__(self, space: str, frame_prefix: str, metadata: Callable[[], tuple[str, object]]) -> None:
        self.points_topic, self.imu_topic = f"{space}/points", f"{space}/imu"
        self.frames = {name: f"{frame_prefix}os_{name}" for name in ("sensor", "lidar", "imu")}
        self._metadata = metadata
        self._text: tuple[str, object] | None = None

    def info(self) -> Any:
        """A new one each time, so that the caller may change it."""
        import_sdk()
        self._text = self._text or self._metadata()
        return sensor_info(*self._text)

    def per_packet(self) -> tuple[float, float]:
        """How many clouds a lidar packet makes, and how many samples an IMU packet. A fault is told on reading."""
        with suppress(InputError):
            layout = self.info().format
            return 1 / max(layout.lidar_packets_per_frame(), 1), max(layout.imu_measurements_per_packet, 1)
        return 1.0, 1.0


def ouster_drivers(
    types: Mapping[str, str],
    counts: Mapping[str, int],
    is_needed: Callable[[str, str], bool],
    read: Callable[[Collection[str]], Iterator[Message]],
    files: Sequence[Path],
    findings: Findings,
) -> Iterator[Driver]:
    """`files` hold the metadata of the sensors, in the order of their names, where the recording does not."""
    packets = {topic for topic, kind in types.items() if kind in PACKET_TYPES}
    spaces = sorted({topic.rpartition("/")[0] for topic in packets if topic.endswith((LIDAR_PACKETS, IMU_PACKETS))})

    def metadata(space: str) -> tuple[str, object]:
        for message in read([space + METADATA]) if types.get(space + METADATA) == STRING else ():
            cursor = Cursor(message)
            return bytes(cursor.take(cursor.uint32())).rstrip(b"\0").decode(errors="replace"), message.topic
        if len(files) != len(spaces):
            raise InputError(
                f"the Ouster packets on {space}{LIDAR_PACKETS} cannot be read without the sensor's metadata, and there is no topic "
                f"{space}{METADATA}; give its JSON file after the bag"
            )
        return read_text(files[spaces.index(space)], limits.CONFIG_BYTES), files[spaces.index(space)]

    for space in spaces:
        sensor = _Sensor(space, f"{space[1:]}/" if len(spaces) > 1 else "", partial(metadata, space))
        lidar, imu = space + LIDAR_PACKETS, space + IMU_PACKETS
        if lidar in packets and is_needed(sensor.points_topic, POINT_CLOUD):
            clouds = Output(sensor.points_topic, POINT_CLOUD, math.ceil(counts[lidar] * sensor.per_packet()[0]))
            yield Driver(lidar, [clouds, Output(TF_STATIC, TF, 1)], partial(_LidarDecoder, sensor, findings))
        if imu in packets and is_needed(sensor.imu_topic, IMU):
            samples = Output(sensor.imu_topic, IMU, math.ceil(counts[imu] * sensor.per_packet()[1]))
            yield Driver(imu, [samples], partial(_ImuDecoder, sensor, findings))


class _PacketDecoder(Decoder):
    def __init__(self, sensor: _Sensor, findings: Findings, wanted: Collection[str]) -> None:
        super().__init__(findings)
        self._sensor, self._wanted, self._publisher = sensor, wanted, Publisher()
        self._sdk, self._info = import_sdk(), sensor.info()
        self._format = self._sdk.PacketFormat(self._info)

    def _filled(self, packet: Any, message: Message) -> Any:
        """The library reads as many bytes as the metadata say, so the size is checked first."""
        cursor, size = Cursor(message), len(packet.buf)
        data = cursor.take(cursor.uint32())
        if len(data) not in (size, size + 1):  # Older drivers add a byte.
            raise InputError(
                f"it has {len(data)} bytes where the metadata say {size}; they must be of this sensor and mode"
            )
        packet.buf[:] = np.frombuffer(data, np.uint8, size)
        packet.host_timestamp = message.arrival_ns
        return packet


class _ImuDecoder(_PacketDecoder):
    def _decoded(self, packet: Message) -> Iterator[Message]:
        samples, sensor = self._filled(self._sdk.ImuPacket(self._format), packet), self._sensor
        columns = samples.status().tolist(), samples.timestamp().tolist(), samples.gyro(), samples.accel()
        for status, stamp_ns, gyro, accel in zip(*columns, strict=True):
            if status & 1:
                yield self._publisher.imu(
                    sensor.imu_topic, stamp_ns, sensor.frames["imu"], gyro, accel, packet.arrival_ns
                )


class _LidarDecoder(_PacketDecoder):
    def __init__(self, sensor: _Sensor, findings: Findings, wanted: Collection[str]) -> None:
        super().__init__(sensor, findings, wanted)
        info = self._info
        self._links = [
            (sensor.frames["lidar"], _in_metres(info.lidar_to_sensor_transform)),
            (sensor.frames["imu"], _in_metres(info.imu_to_sensor_transform)),
        ] * (TF_STATIC in wanted)
        info.lidar_to_sensor_transform = np.eye(4)  # The points stay in the lidar's own frame.
        # A scan must not wait for the sensor's other packets.
        info.format.imu_packets_per_frame, info.format.zone_monitoring_enabled = 0, False
        self._to_points = self._sdk.XYZLutFloat(info, use_extrinsics=False)
        self._batcher, self._frame = self._sdk.FrameBatcher(info), self._sdk.LidarFrame(info)
        self._is_unfinished = False

    def _decoded(self, packet: Message) -> Iterator[Message]:
        if has_points := self._sensor.points_topic in self._wanted:
            columns = self._filled(self._sdk.LidarPacket(self._format), packet)
            self._is_unfinished = not self._batcher.batch(columns, self._frame)
        if self._links:
            yield self._publisher.static_transforms(self._sensor.frames["sensor"], self._links, packet.arrival_ns)
            self._links = []
        if has_points and not self._is_unfinished:
            yield from self._cloud(packet.arrival_ns)

    def _unfinished(self, arrival_ns: int) -> Iterator[Message]:
        with suppress(InputError):
            yield from self._cloud(arrival_ns) if self._is_unfinished else ()

    def _cloud(self, arrival_ns: int) -> Iterator[Message]:
        frame = self._frame
        is_valid = (frame.status & 1).astype(bool)  # A column whose packet was lost is not.
        if not is_valid.any():
            return
        stamps_ns = frame.timestamp.astype(np.int64)
        stamp_ns = int(stamps_ns[is_valid][0])
        points = np.zeros((frame.h, frame.w, len(POINT_FIELDS)), np.float32)
        points[..., :3] = self._to_points(frame.field("RANGE") * is_valid)
        for name in ("REFLECTIVITY", "SIGNAL"):  # The driver's intensity is the signal, where the profile has one.
            if frame.has_field(name):
                points[..., 3] = frame.field(name)
        points[..., 4] = (stamps_ns - stamp_ns) * is_valid / 1e9
        yield self._publisher.cloud(
            self._sensor.points_topic, stamp_ns, self._sensor.frames["lidar"], points, arrival_ns
        )


def _in_metres(transform_mm: Array) -> Array:
    transform = np.array(transform_mm, float)
    transform[:3, 3] /= 1000
    return transform
