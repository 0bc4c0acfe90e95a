"""mcap and ROS 1 files: by their index, or failing that from the front.

Libraries read the index. The chunks are read here, since the libraries would unpack them one at a time, and copy
each message several times.
"""

import heapq
import os
import struct
from collections import Counter, defaultdict
from collections.abc import Callable, Collection, Iterable, Iterator
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

from ..common import limits
from ..common.errors import importing, is_out_of_memory
from ..sensors.messages import Message
from . import salvage
from .compression import BZ2_MAGIC, LZ4_MAGIC, unpacked
from .read_ahead import read_ahead
from .storage import Storage

_MOST_HELD_BYTES = 1 << 28  # of messages that wait for earlier ones
_MCAP_RECORD, _MCAP_MESSAGE, _SIZE = struct.Struct("<BQ"), struct.Struct("<HIQQ"), struct.Struct("<I")
_ROS1_MESSAGE_FIELD = b"\4\0\0\0op=\2"


class _Chunk(NamedTuple):
    """One that holds wanted messages."""

    first_ns: int  # None of them arrived earlier.
    position: int  # in the file
    unpacked_bytes: int  # roughly
    read: Callable[[], list[Message]]  # Any thread may call it. It raises if the chunk is damaged.


class _Chunked(Storage):
    def __init__(self, path: Path, stack: ExitStack, on_damage: Callable[[], object]) -> None:
        super().__init__(path, stack, on_damage)
        self._file = stack.enter_context(path.open("rb"))
        self._disorder_ns: int | None = None  # the most that a message is behind one before it in the file
        try:
            self.counts = self._counts_by_index()
        except ImportError:
            raise
        except Exception:  # A broken index may raise nearly any other exception.
            self.counts = Counter()
        self._has_index = self.counts.total() > 0
        if not self._has_index:
            self.counts = self._survey()

    def messages(self, topics: Collection[str], from_ns: int) -> Iterator[Message]:
        if not any(topic in topics for topic, _ in self.counts):
            return
        given: Counter[str] = Counter()  # on each topic, of the messages that arrived at `from_ns` exactly
        if self._has_index:
            try:
                for message in _merged(self._chunks(topics, from_ns)):
                    if message.arrival_ns != from_ns:
                        from_ns = message.arrival_ns
                        given.clear()
                    given[message.topic] += 1
                    yield message
                return
            except Exception as error:  # A broken chunk may raise nearly any exception too.
                if is_out_of_memory(error):
                    raise
                self._on_damage()
        if self._disorder_ns is None:
            self._survey()
        rest = (each for each in self._salvaged() if each.topic in topics and each.arrival_ns >= from_ns)
        for message in _in_order(rest, self._disorder_ns or 0):
            if message.arrival_ns == from_ns and given[message.topic]:
                given[message.topic] -= 1
            else:
                yield message

    def _counts_by_index(self) -> Counter[tuple[str, str]]:
        """Empty if the index is not enough to read the file by."""
        raise NotImplementedError

    def _chunks(self, topics: Collection[str], from_ns: int) -> Iterator[_Chunk]:
        raise NotImplementedError

    def _bytes_at(self, position: int, size: int) -> memoryview:
        if size > limits.RECORD_BYTES or position + size > self.file_bytes:
            raise salvage.Damaged
        return memoryview(os.pread(self._file.fileno(), size, position))

    def _from_the_front(self) -> Iterator[Message]:
        raise NotImplementedError

    def _salvaged(self) -> Iterator[Message]:
        try:
            yield from self._from_the_front()
        except salvage.Damaged:
            self._on_damage()

    def _survey(self) -> Counter[tuple[str, str]]:
        """Count the messages, and find how far out of order they are."""
        counts: Counter[tuple[str, str]] = Counter()
        latest_ns = disorder_ns = 0
        for message in self._salvaged():
            counts[message.topic, message.type] += 1
            latest_ns = max(latest_ns, message.arrival_ns)
            disorder_ns = max(disorder_ns, latest_ns - message.arrival_ns)
        self._disorder_ns = disorder_ns
        return counts


def _merged(chunks: Iterable[_Chunk]) -> Iterator[Message]:
    """Their messages, by arrival and then as in the file. Chunks may overlap in time."""
    ordered = sorted(chunks, key=lambda chunk: chunk[:2])
    held: list[tuple[int, int, int, Message]] = []
    held_bytes, contents = 0, read_ahead((chunk.unpacked_bytes, chunk.read) for chunk in ordered)
    for chunk in ordered:
        while held and (held[0][:2] < chunk[:2] or held_bytes > _MOST_HELD_BYTES):
            earliest = heapq.heappop(held)[3]
            held_bytes -= len(earliest.data) + 256
            yield earliest
        for number, message in enumerate(next(contents)):
            heapq.heappush(held, (message.arrival_ns, chunk.position, number, message))
            held_bytes += len(message.data) + 256
    yield from (each for *_, each in sorted(held))


def _cut_from(records: memoryview, start: int, stop: int) -> bytes | memoryview:
    """A view keeps its whole chunk in memory, so only a large part of one is left uncopied."""
    if not start <= stop <= len(records):
        raise salvage.Damaged
    return records[start:stop] if 4 * (stop - start) > len(records) else bytes(records[start:stop])


def _in_order(messages: Iterable[Message], disorder_ns: int) -> Iterator[Message]:
    """Sorted by arrival, holding no more of them than the disorder calls for."""
    held: list[tuple[int, int, Message]] = []
    held_bytes = 0
    for number, message in enumerate(messages):
        heapq.heappush(held, (message.arrival_ns, number, message))
        held_bytes += len(message.data) + 256
        while held and (held[0][0] <= message.arrival_ns - disorder_ns or held_bytes > _MOST_HELD_BYTES):
            earliest = heapq.heappop(held)[2]
            held_bytes -= len(earliest.data) + 256
            yield earliest
    yield from (each for *_, each in sorted(held))


class Mcap(_Chunked):
    """Every part of the index is optional. A file without chunks is read from the front."""

    def _counts_by_index(self) -> Counter[tuple[str, str]]:
        with importing("mcap"):
            from mcap.reader import SeekingReader

        counts: Counter[tuple[str, str]] = Counter()
        summary = self._summary = SeekingReader(self._file, record_size_limit=self.file_bytes).get_summary()
        if summary is None or summary.statistics is None or not summary.chunk_indexes:
            return counts
        sizes = [chunk.uncompressed_size for chunk in summary.chunk_indexes]
        if max(sizes) > limits.RECORD_BYTES or len(sizes) != summary.statistics.chunk_count:
            return counts
        self._types = {
            key: salvage.mcap_type(
                summary.schemas[each.schema_id].name if each.schema_id else "", each.message_encoding
            )
            for key, each in summary.channels.items()
        }
        for key, count in summary.statistics.channel_message_counts.items():
            counts[summary.channels[key].topic, self._types[key]] += count
        return counts if counts.total() == summary.statistics.message_count else Counter()

    def _chunks(self, topics: Collection[str], from_ns: int) -> Iterator[_Chunk]:
        summary: Any = self._summary
        channels = {
            key: (each.topic, self._types[key], each.message_encoding == "ros1") if each.topic in topics else None
            for key, each in summary.channels.items()
        }
        for index in summary.chunk_indexes:
            # A chunk need not list its channels.
            is_wanted = not index.message_index_offsets or any(map(channels.get, index.message_index_offsets))
            if is_wanted and index.message_end_time >= from_ns:
                read = partial(self._read, index.chunk_start_offset, index.chunk_length, channels, from_ns)
                yield _Chunk(index.message_start_time, index.chunk_start_offset, index.uncompressed_size, read)

    def _read(
        self, position: int, size: int, channels: dict[int, tuple[str, str, bool] | None], from_ns: int
    ) -> list[Message]:
        records, is_whole = salvage.mcap_chunk_records(self._bytes_at(position, size)[_MCAP_RECORD.size :])
        messages, stop = [], 0
        while is_whole and stop < len(records):
            kind, size = _MCAP_RECORD.unpack_from(records, stop)
            start, stop = stop + _MCAP_RECORD.size, stop + _MCAP_RECORD.size + size
            if kind == salvage.MCAP_MESSAGE:
                key, _, arrival_ns, _ = _MCAP_MESSAGE.unpack_from(records, start)
                if (channel := channels[key]) is not None and arrival_ns >= from_ns:
                    data = _cut_from(records, start + _MCAP_MESSAGE.size, stop)
                    messages.append(Message(channel[0], channel[1], data, arrival_ns, channel[2]))
        if not is_whole or stop != len(records):
            raise salvage.Damaged
        return messages

    def _from_the_front(self) -> Iterator[Message]:
        return salvage.read_mcap(self._path)


class Ros1Bag(_Chunked):
    def _counts_by_index(self) -> Counter[tuple[str, str]]:
        with importing("rosbags"):
            from rosbags.rosbag1 import Reader

        self._reader: Any = self._stack.enter_context(Reader(self._path))
        counts: Counter[tuple[str, str]] = Counter()
        for connection in self._reader.connections:
            counts[connection.topic, connection.msgtype] += connection.msgcount
        return counts

    def _chunks(self, topics: Collection[str], from_ns: int) -> Iterator[_Chunk]:
        entries: defaultdict[int, list[tuple[int, int, str, str]]] = defaultdict(list)
        for each in self._reader.connections:
            for arrival_ns, position, offset in self._reader.indexes[each.id] if each.topic in topics else ():
                if arrival_ns >= from_ns:
                    entries[position].append((offset, arrival_ns, each.topic, each.msgtype))
        for position, own in entries.items():
            own.sort()
            chunk = self._reader.chunks[position]
            read = partial(self._read, chunk.datapos, chunk.datasize, own)
            yield _Chunk(min(entry[1] for entry in own), position, own[-1][0] + 2 * chunk.datasize, read)

    def _read(self, position: int, size: int, entries: list[tuple[int, int, str, str]]) -> list[Message]:
        packed, messages = self._bytes_at(position, size), []
        # Plain records begin with a small size, which neither mark could be.
        compression = "bz2" if packed[:3] == BZ2_MAGIC else "lz4" if packed[:4] == LZ4_MAGIC else "none"
        records, is_whole = unpacked(packed, compression)
        if not is_whole:
            raise salvage.Damaged
        for stop, arrival_ns, topic, kind in entries:
            header = b""
            while _ROS1_MESSAGE_FIELD not in header:  # The index may point at the connection's record before it.
                start = stop + 8 + _SIZE.unpack_from(records, stop)[0]
                header, stop = bytes(records[stop : start - 4]), start + _SIZE.unpack_from(records, start - 4)[0]
            if struct.pack("<II", *divmod(arrival_ns, 10**9)) not in header:
                raise salvage.Damaged
            messages.append(Message(topic, kind, _cut_from(records, start, stop), arrival_ns, True))
        return messages

    def _from_the_front(self) -> Iterator[Message]:
        return salvage.read_ros1(self._path)
