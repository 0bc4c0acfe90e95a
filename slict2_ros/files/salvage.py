"""Reading an mcap or ROS 1 file from the front, for when its index is missing or a chunk is broken.

The libraries stop at the first fault, and give nothing of a chunk that was cut off. That is why this is our own code.
Each reader yields every message that it can, and then raises Damaged if the file was not whole.
"""

import mmap
import struct
import zlib
from collections.abc import Iterator
from pathlib import Path

from ..sensors.messages import Message
from .compression import unpacked

MCAP_MAGIC, ROS1_MAGIC = b"\x89MCAP0\r\n", b"#ROSBAG V2.0\n"
_SCHEMA, _CHANNEL, MCAP_MESSAGE, _CHUNK, _DATA_END = 3, 4, 5, 6, 15
_ROS1_MESSAGE, _ROS1_CHUNK, _ROS1_CONNECTION = b"\2", b"\5", b"\7"


class Damaged(Exception):
    """Part of a file is missing or unreadable."""


def mcap_type(schema: str, encoding: str) -> str:
    """A channel's type as ROS 2 names it, whichever way its recorder did. Other encodings than ROS's are named too."""
    parts = schema.replace("::", "/").split("/")
    name = f"{parts[0]}/msg/{parts[1]}" if len(parts) == 2 else "/".join(parts)
    return name if encoding in ("cdr", "ros1") else f"{name} as {encoding}".strip()


def _mapped(path: Path) -> memoryview:
    """The file, mapped into memory. Slicing it allocates nothing, whatever size a damaged header claims."""
    with open(path, "rb") as file:
        return memoryview(mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ))


def _text(data: memoryview, at: int) -> tuple[str, int]:
    (size,) = struct.unpack_from("<I", data, at)
    return bytes(data[at + 4 : at + 4 + min(size, 1024)]).decode(errors="replace"), at + 4 + size


def mcap_chunk_records(chunk: memoryview) -> tuple[memoryview, bool]:
    """What can be believed of an mcap chunk's content, and whether that is all. Fields may follow the content."""
    plain_size, crc = struct.unpack_from("<QI", chunk, 16)
    compression, at = _text(chunk, 28)
    (size,) = struct.unpack_from("<Q", chunk, at)
    plain, complete = unpacked(chunk[at + 8 : at + 8 + size], compression)
    if len(plain) == plain_size and crc not in (0, zlib.crc32(plain)):
        return plain[:0], False
    return plain, complete and len(plain) == plain_size


def read_mcap(path: Path) -> Iterator[Message]:
    types: dict[int, str] = {}
    channels: dict[int, tuple[str, str, bool]] = {}  # the topic, the type, and whether it is in ROS 1's encoding
    intact, ended = True, False

    def read(data: memoryview, nested: bool) -> Iterator[Message]:
        nonlocal intact, ended
        at = 0
        while at + 9 <= len(data) and not ended:
            kind, size = struct.unpack_from("<BQ", data, at)
            body, at = data[at + 9 : at + 9 + size], at + 9 + size
            try:
                if kind == 0:
                    break
                if kind == _CHUNK and not nested:
                    plain, complete = mcap_chunk_records(body)
                    intact &= complete
                    yield from read(plain, True)
                elif len(body) < size:
                    break
                elif kind == _SCHEMA:
                    types[struct.unpack_from("<H", body)[0]] = _text(body, 2)[0]
                elif kind == _CHANNEL:
                    channel, schema = struct.unpack_from("<HH", body)
                    topic, after = _text(body, 4)
                    encoding = _text(body, after)[0]
                    channels[channel] = (topic, mcap_type(types.get(schema, ""), encoding), encoding == "ros1")
                elif kind == MCAP_MESSAGE:
                    channel, _, arrival_ns = struct.unpack_from("<HIQ", body)
                    topic, name, ros1 = channels[channel]
                    yield Message(topic, name, bytes(body[22:]), arrival_ns, ros1)
                ended = kind == _DATA_END and not nested
            except (struct.error, KeyError, OverflowError):
                intact = False
        intact &= ended or at == len(data)

    file = _mapped(path)
    yield from read(file[len(MCAP_MAGIC) :], False)
    if not (intact and ended and file[-len(MCAP_MAGIC) :] == MCAP_MAGIC):
        raise Damaged


def _fields(header: memoryview) -> dict[bytes, bytes]:
    fields: dict[bytes, bytes] = {}
    at = 0
    while at < len(header) and len(fields) < 64:
        (size,) = struct.unpack_from("<I", header, at)
        name, equals, value = bytes(header[at + 4 : at + 4 + min(size, 1024)]).partition(b"=")
        if not equals:
            raise KeyError(name)
        fields[name], at = value, at + 4 + size
    return fields


def read_ros1(path: Path) -> Iterator[Message]:
    """Always ends in Damaged, since a whole file is read by its index."""
    connections: dict[bytes, tuple[str, str]] = {}

    def read(data: memoryview, nested: bool) -> Iterator[Message]:
        at = 0
        while True:
            try:
                (size,) = struct.unpack_from("<I", data, at)
                fields, at = _fields(data[at + 4 : at + 4 + size]), at + 8 + size
                (size,) = struct.unpack_from("<I", data, at - 4)
                body, at = data[at : at + size], at + size
                if fields[b"op"] == _ROS1_CHUNK and not nested:
                    # The recorder fills in a chunk's size when it closes it, so the last one's is 0.
                    yield from read(unpacked(body if size else data[at:], fields[b"compression"].decode())[0], True)
                    if not size:
                        return
                elif len(body) < size:
                    return
                elif fields[b"op"] == _ROS1_CONNECTION:
                    kind = _fields(body)[b"type"].decode().replace("/", "/msg/")
                    connections[fields[b"conn"]] = (fields[b"topic"].decode(errors="replace"), kind)
                elif fields[b"op"] == _ROS1_MESSAGE and fields[b"conn"] in connections:
                    seconds, nanoseconds = struct.unpack("<II", fields[b"time"])
                    yield Message(*connections[fields[b"conn"]], bytes(body), seconds * 10**9 + nanoseconds, True)
            except (struct.error, KeyError, UnicodeDecodeError):
                return

    yield from read(_mapped(path)[len(ROS1_MAGIC) :], False)
    raise Damaged
