"""VelodyneScan, through velodyne-decoder. It tells the model from the packets, and uses that model's usual angles."""

from collections.abc import Callable, Collection, Iterator, Mapping
from functools import partial

from ...common.errors import InputError
from ...common.extras import import_extra
from ...common.findings import Findings
from ...sensors.messages import POINT_CLOUD, Cursor, Message
from .driver import Decoder, Driver, Output
from .publishing import Publisher

VELODYNE_SCAN = "velodyne_msgs/msg/VelodyneScan"
_PACKET_BYTES, _MOST_PACKETS = 1206, 20_000
_FARTHEST_M = 1000.0  # The library would cut at 200 m, and that is for max_range_m to say.


def velodyne_drivers(
    types: Mapping[str, str], counts: Mapping[str, int], is_needed: Callable[[str, str], bool], findings: Findings
) -> Iterator[Driver]:
    for topic, kind in types.items():
        points_topic = topic.removesuffix("packets") + "points" if topic.endswith("packets") else f"{topic}/points"
        if kind == VELODYNE_SCAN and is_needed(points_topic, POINT_CLOUD):
            outputs = [Output(points_topic, POINT_CLOUD, counts[topic])]
            yield Driver(topic, outputs, partial(_ScanDecoder, points_topic, findings))


class _ScanDecoder(Decoder):
    def __init__(self, topic: str, findings: Findings, _wanted: Collection[str]) -> None:
        super().__init__(findings)
        self._library = import_extra("velodyne_decoder", "reading Velodyne packets", "ScanDecoder")
        self._decoder = self._library.ScanDecoder(self._library.Config(max_range=_FARTHEST_M))
        self._topic, self._publisher = topic, Publisher()

    def _decoded(self, packet: Message) -> Iterator[Message]:
        cursor, packets = Cursor(packet), []
        frame, count = cursor.header()[1], cursor.uint32()
        if not 0 < count <= _MOST_PACKETS:
            raise InputError(f"it claims {count} packets")
        for _ in range(count):
            seconds, nanoseconds = cursor.numbers("I", 2)
            packets.append(self._library.VelodynePacket(seconds + nanoseconds / 1e9, bytes(cursor.take(_PACKET_BYTES))))
        stamp, points = self._decoder.decode(self._library.PacketVector(packets))
        yield self._publisher.cloud(self._topic, round(stamp.host * 1e9), frame, points[None, :, :5], packet.arrival_ns)
