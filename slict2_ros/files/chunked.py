"""mcap and ROS 1 files: by their index, through a library, or failing that from the front."""

import heapq
from collections import Counter
from collections.abc import Callable, Collection, Iterable, Iterator
from contextlib import ExitStack
from pathlib import Path
from typing import Any

from ..common import limits
from ..common.import_failures import failed_import
from ..sensors.messages import Message
from . import salvage
from .storage import Storage

_MOST_HELD_BYTES = 1 << 28  # of messages that wait for earlier ones, while a file is read from the front


class _Chunked(Storage):
    def __init__(self, path: Path, stack: ExitStack, on_damage: Callable[[], None]) -> None:
        super().__init__(path, stack, on_damage)
        self._disorder_ns: int | None = None  # the most that a message is behind one before it in the file
        try:
            self.counts = self._counts_by_index()
        except Exception as error:  # A broken index may raise nearly any exception.
            if failed_import(error):
                raise
        self._has_index = self.counts.total() > 0
        if not self._has_index:
            self.counts = self._survey()

    def messages(self, topics: Collection[str], from_ns: int) -> Iterator[Message]:
        if not any(topic in topics for topic, _ in self.counts):
            return
        given: Counter[str] = Counter()  # on each topic, of the messages that arrived at `from_ns` exactly
        if self._has_index:
            try:
                for message in self._by_index(topics, from_ns):
                    if message.arrival_ns != from_ns:
                        from_ns = message.arrival_ns
                        given.clear()
                    given[message.topic] += 1
                    yield message
                return
            except Exception:  # A broken chunk may raise nearly any exception too.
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

    def _by_index(self, topics: Collection[str], from_ns: int) -> Iterator[Message]:
        raise NotImplementedError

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
    """Every part of the index is optional. Without chunks the library would sort the whole file in memory."""

    def _counts_by_index(self) -> Counter[tuple[str, str]]:
        from mcap.reader import SeekingReader

        file = self._stack.enter_context(self._path.open("rb"))
        self._reader = SeekingReader(file, validate_crcs=True, record_size_limit=self.file_bytes)
        counts: Counter[tuple[str, str]] = Counter()
        summary = self._reader.get_summary()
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

    def _by_index(self, topics: Collection[str], from_ns: int) -> Iterator[Message]:
        for _, channel, record in self._reader.iter_messages(set(topics), starting_at=from_ns):
            ros1 = channel.message_encoding == "ros1"
            yield Message(channel.topic, self._types[channel.id], record.data, record.log_time, ros1)

    def _from_the_front(self) -> Iterator[Message]:
        return salvage.read_mcap(self._path)


class Ros1Bag(_Chunked):
    def _counts_by_index(self) -> Counter[tuple[str, str]]:
        from rosbags.rosbag1 import Reader

        self._reader: Any = self._stack.enter_context(Reader(self._path))
        counts: Counter[tuple[str, str]] = Counter()
        for connection in self._reader.connections:
            counts[connection.topic, connection.msgtype] += connection.msgcount
        return counts

    def _by_index(self, topics: Collection[str], from_ns: int) -> Iterator[Message]:
        connections = [connection for connection in self._reader.connections if connection.topic in topics]
        for connection, arrival_ns, data in self._reader.messages(connections, start=from_ns or None):
            yield Message(connection.topic, connection.msgtype, data, arrival_ns, True)

    def _from_the_front(self) -> Iterator[Message]:
        return salvage.read_ros1(self._path)
