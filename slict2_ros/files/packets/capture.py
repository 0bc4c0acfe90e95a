"""An Ouster's .pcap, read as if it were a bag of packets and metadata."""

import struct
from collections import Counter
from collections.abc import Callable, Collection, Iterator, Sequence
from contextlib import ExitStack
from pathlib import Path

from ...common import limits
from ...common.errors import InputError
from ...common.text import read_text
from ...sensors.messages import Message
from ..storage import Storage
from .ouster import IMU_PACKETS, LIDAR_PACKETS, METADATA, PACKET_TYPES, STRING, import_sdk, metadata_files, sensor_info

_FILE_HEADER_BYTES, _PACKET_HEADER_BYTES = 24, 16
_PCAPNG_MAGIC = b"\n\r\r\n"
# With stamps in microseconds or nanoseconds, in either byte order.
PCAP_MAGICS = (b"\xd4\xc3\xb2\xa1", b"\xa1\xb2\xc3\xd4", b"\x4d\x3c\xb2\xa1", b"\xa1\xb2\x3c\x4d", _PCAPNG_MAGIC)


class Capture(Storage):
    def __init__(self, path: Path, stack: ExitStack, on_damage: Callable[[], object], metadata: Sequence[Path]) -> None:
        super().__init__(path, stack, on_damage)
        if not (files := metadata or metadata_files(path)):
            raise InputError(
                f"{path} is read as an Ouster's capture, and needs the sensor's metadata; give its JSON file after the .pcap, "
                f"or name it {path.stem}.json. Other lidars' captures must first go through their driver"
            )
        self._texts = [read_text(file, limits.CONFIG_BYTES) for file in files]
        self._infos = [sensor_info(text, file) for text, file in zip(self._texts, files, strict=True)]
        self._spaces = ["/ouster", *(f"/ouster{number}" for number in range(2, len(files) + 1))]
        if _is_cut_off(path):
            on_damage()
        self.counts = Counter((message.topic, message.type) for message in self._read())
        if not any(topic.endswith(LIDAR_PACKETS) for topic, _ in self.counts):
            raise InputError(
                f"{path} has no lidar packets of the sensor, mode and ports that {files[0]} describes; "
                "give the metadata that were saved with it"
            )

    def messages(self, topics: Collection[str], from_ns: int) -> Iterator[Message]:
        if any(topic in topics for topic, _ in self.counts):
            yield from (each for each in self._read() if each.topic in topics and each.arrival_ns >= from_ns)

    def _read(self) -> Iterator[Message]:
        sdk, pcap, is_first = import_sdk(), import_sdk("pcap"), True
        names = {sdk.LidarPacket: LIDAR_PACKETS, sdk.ImuPacket: IMU_PACKETS}
        try:
            for sensor, packet in pcap.PcapPacketSource(str(self._path), sensor_info=self._infos):
                for space, text in zip(self._spaces, self._texts, strict=True) if is_first else ():
                    yield _message(space + METADATA, STRING, text.encode(), packet.host_timestamp)
                is_first = False
                if name := names.get(type(packet)):
                    yield _message(
                        self._spaces[sensor] + name, PACKET_TYPES[0], packet.buf.tobytes(), packet.host_timestamp
                    )
        except Exception as error:  # The library has no one exception for a broken capture.
            if is_first:
                raise InputError(
                    f"{self._path} cannot be read as an Ouster's capture ({error}); copy it again"
                ) from None
            self._on_damage()


def _is_cut_off(path: Path) -> bool:
    """Whether the last packet is unfinished. The library stops there without a word."""
    with open(path, "rb") as file:
        magic, at, size = file.read(4), _FILE_HEADER_BYTES, path.stat().st_size
        if magic == _PCAPNG_MAGIC:
            return False
        while at + _PACKET_HEADER_BYTES <= size:
            file.seek(at + 8)
            at += _PACKET_HEADER_BYTES + int.from_bytes(file.read(4), "big" if magic[0] == 0xA1 else "little")
    return at != size


def _message(topic: str, kind: str, content: bytes, arrival_ns: int) -> Message:
    """In ROS 1's encoding, a string and an array of bytes are both a length and then the bytes."""
    return Message(topic, kind, struct.pack("<I", len(content)) + content, arrival_ns, ros1=True)
