"""The ways in which the MCAP specification lets a recorder write a file."""

from itertools import product

import pytest
from mcap.reader import make_reader
from mcap.writer import CompressionType, IndexType, Writer

from slict2_ros.common.findings import Findings
from slict2_ros.files.bags import Recording
from slict2_ros.sensors.messages import IMU, POINT_CLOUD, Message

# Five share each time, and the file's order is not quite that of time.
WRITTEN = [
    Message(
        *(("/imu", IMU), ("/points", POINT_CLOUD))[k % 2], b"\0\1" + bytes([k]) * 90, 100 + k // 5 - 3 * (k % 7 == 0)
    )
    for k in range(60)
]
IN_ORDER = sorted(WRITTEN, key=lambda each: each.arrival_ns)


def written(folder, encoding="cdr", naming=str, **options):
    with open(folder / "bag.mcap", "wb") as file:
        writer = Writer(file, **{"chunk_size": 400, **options})
        writer.start()
        channels = {
            topic: writer.register_channel(topic, encoding, writer.register_schema(naming(kind), "", b""))
            for topic, kind, *_ in WRITTEN[:2]
        }
        writer.register_channel("/silent", encoding, 0)
        for message in WRITTEN:
            writer.add_message(channels[message.topic], message.arrival_ns, message.data, 0)
        writer.add_attachment(0, 0, "notes", "text/plain", b"hello")
        writer.add_metadata("rosbag2", {"ROS_DISTRO": "jazzy"})
        writer.finish()
    return folder / "bag.mcap"


def read(path):
    findings = Findings()
    with Recording([path], findings) as recording:
        return list(recording.messages(recording.types)), recording.counts, {each.code for each in findings}


@pytest.mark.parametrize("compression", CompressionType)
@pytest.mark.parametrize("index_types", [IndexType.NONE, IndexType.CHUNK, IndexType.MESSAGE, IndexType.ALL])
def test_every_optional_part_may_be_left_out(tmp_path, compression, index_types):
    names = (
        "use_chunking",
        "use_statistics",
        "repeat_channels",
        "repeat_schemas",
        "use_summary_offsets",
        "enable_crcs",
    )
    for choices in product((True, False), repeat=len(names)):
        options = dict(zip(names, choices, strict=True))
        path = written(tmp_path, compression=compression, index_types=index_types, **options)
        assert read(path) == (IN_ORDER, {"/imu": 30, "/points": 30}, set()), options


@pytest.mark.parametrize("use_chunking", [True, False])
def test_each_channel_is_read_by_its_own_encoding_and_name(tmp_path, use_chunking):
    def messages(encoding, separator):
        return read(
            written(tmp_path, encoding, lambda kind: kind.replace("/msg/", separator), use_chunking=use_chunking)
        )[0]

    assert messages("ros1", "/") == [each._replace(ros1=True) for each in IN_ORDER]
    assert messages("cdr", "/") == messages("cdr", "::msg::") == IN_ORDER
    assert {each.type for each in messages("json", "/")} == {f"{IMU} as json", f"{POINT_CLOUD} as json"}


def test_a_chunk_that_fails_its_checksum_costs_only_its_own_messages_whichever_share_their_times(tmp_path):
    path = written(tmp_path, compression=CompressionType.NONE)
    with open(path, "rb") as file:
        chunks, whole = make_reader(file).get_summary().chunk_indexes, path.read_bytes()
    for chunk in chunks[1:]:
        start, end = chunk.chunk_start_offset, chunk.chunk_start_offset + chunk.chunk_length
        path.write_bytes(whole[: end - 1] + b"\xff" + whole[end:])
        found, _, said = read(path)
        assert found == [each for each in IN_ORDER if each.data not in whole[start:end]] and said == {"bag_truncated"}
