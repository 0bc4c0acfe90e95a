"""One file of a bag: what it holds, and its messages. A damaged file gives all that it can."""

import shutil
import sqlite3
import tempfile
from collections import Counter
from collections.abc import Callable, Collection, Iterator
from contextlib import ExitStack, closing, suppress
from pathlib import Path
from typing import Any

from ..common.errors import InputError
from ..sensors.messages import Message
from . import salvage
from .salvage import MCAP_MAGIC, ROS1_MAGIC, Damaged

ZSTD_MAGIC = b"\x28\xb5\x2f\xfd"
_SQLITE_MAGIC = b"SQLite format 3\0"
_MOST_BAD_ROWS = 100_000


class Storage:
    """`counts` holds the number of messages for each topic and type."""

    def __init__(self, path: Path, stack: ExitStack, on_damage: Callable[[], None]) -> None:
        self._path, self._stack, self._on_damage = path, stack, on_damage
        self.counts: Counter[tuple[str, str]] = Counter()
        self.file_bytes = path.stat().st_size

    def messages(self, topics: Collection[str], from_ns: int) -> Iterator[Message]:
        raise NotImplementedError


def starts_like_a_bag(path: Path) -> bool:
    with open(path, "rb") as file:
        return file.read(16).startswith((ZSTD_MAGIC, _SQLITE_MAGIC, MCAP_MAGIC, ROS1_MAGIC))


def open_storage(path: Path, stack: ExitStack, on_damage: Callable[[], None]) -> Storage:
    """The kind is told by the first bytes, not by the name."""
    with open(path, "rb") as file:
        magic = file.read(16)
    if magic.startswith(ZSTD_MAGIC) and path.suffix == ".zstd":
        return open_storage(_decompressed(path, stack, on_damage), stack, on_damage)
    if magic.startswith(_SQLITE_MAGIC):
        return _Database(path, stack, on_damage)
    if magic.startswith((MCAP_MAGIC, ROS1_MAGIC)):
        return _Chunked(path, stack, on_damage, magic.startswith(ROS1_MAGIC))
    raise InputError(
        f"{path} is {'not a bag' if magic else 'empty'}; give a ROS 1 .bag, a ROS 2 bag's folder, an .mcap or a .db3"
    )


def _scratch(stack: ExitStack) -> Path:
    return Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="slict2-")))


def _decompressed(path: Path, stack: ExitStack, on_damage: Callable[[], None]) -> Path:
    plain = _scratch(stack) / f"plain{Path(path.stem).suffix[:5]}"
    with salvage.zstd.open(path) as source, open(plain, "wb") as target:
        try:
            shutil.copyfileobj(source, target)
        except (EOFError, salvage.zstd.ZstdError):
            on_damage()
    return plain


class _Chunked(Storage):
    """mcap and ROS 1, by their index through rosbags, or failing that from the front."""

    def __init__(self, path: Path, stack: ExitStack, on_damage: Callable[[], None], ros1: bool) -> None:
        from rosbags import rosbag1, rosbag2

        super().__init__(path, stack, on_damage)
        self._ros1 = ros1
        self._reader: Any
        try:
            self._reader = stack.enter_context((rosbag1.Reader if ros1 else rosbag2.Reader)(path))
            for connection in self._reader.connections:
                self.counts[connection.topic, connection.msgtype] += connection.msgcount
        except Exception:  # A broken index may raise nearly any exception.
            self._reader = None
        if self._reader is None or not self.counts.total():
            self._reader = None
            self.counts = Counter((message.topic, message.type) for message in self._from_the_front())

    def messages(self, topics: Collection[str], from_ns: int) -> Iterator[Message]:
        last_ns = from_ns - 1
        if self._reader is not None:
            try:
                connections = [connection for connection in self._reader.connections if connection.topic in topics]
                rows = self._reader.messages(connections, start=from_ns or None) if connections else ()
                for connection, last_ns, data in rows:
                    yield Message(connection.topic, connection.msgtype, data, last_ns, self._ros1)
                return
            except Exception:  # A broken chunk may raise nearly any exception too.
                self._on_damage()
        if any(topic in topics for topic, _ in self.counts):
            yield from (
                message
                for message in self._from_the_front()
                if message.topic in topics and message.arrival_ns > last_ns
            )

    def _from_the_front(self) -> Iterator[Message]:
        try:
            yield from (salvage.read_ros1 if self._ros1 else salvage.read_mcap)(self._path)
        except Damaged:
            self._on_damage()


class _Database(Storage):
    """sqlite3 is read directly, because rosbags ignores the journal that a killed recorder leaves,
    and stops at a bad page.
    """

    def __init__(self, path: Path, stack: ExitStack, on_damage: Callable[[], None]) -> None:
        super().__init__(path, stack, on_damage)
        journals = [
            each for each in (Path(f"{path}-wal"), Path(f"{path}-journal")) if each.exists() and each.stat().st_size
        ]
        address = f"{path.resolve().as_uri()}?immutable=1"
        if journals:  # Applying one writes to the file, so that is done to a copy.
            on_damage()
            folder = _scratch(stack)
            for each in (path, *journals):
                shutil.copyfile(each, folder / each.name)
            address = (folder / path.name).as_uri()
        try:
            self._database = stack.enter_context(closing(sqlite3.connect(address, uri=True)))
            self._database.text_factory = lambda raw: raw.decode(errors="replace")
            self._database.execute("PRAGMA writable_schema = ON")  # Without it, a file that is cut short is refused.
            self._topics = {
                key: (str(name), str(kind))
                for key, name, kind in self._database.execute("SELECT id, name, type FROM topics")
            }
        except (sqlite3.Error, UnicodeDecodeError) as error:
            raise InputError(f"{path} is not a ROS 2 bag, or its list of topics is lost ({error})") from None
        self._indexed = True
        try:
            keys = [key for (key,) in self._database.execute("SELECT topic_id FROM messages ORDER BY timestamp")]
        except sqlite3.Error:
            self._indexed = False
            keys = [key for _, key in self._rows_one_by_one("topic_id", "1")]
        self.counts = Counter(self._topics[key] for key in keys if key in self._topics)

    def messages(self, topics: Collection[str], from_ns: int) -> Iterator[Message]:
        keys = [str(key) for key, (name, _) in self._topics.items() if name in topics and isinstance(key, int)]
        condition = f"topic_id IN ({', '.join(keys)})" + f" AND timestamp >= {from_ns:d}" * bool(from_ns)
        for _, key, arrival_ns, data in self._rows("topic_id, timestamp, data", condition) if keys else ():
            if isinstance(data, bytes) and isinstance(arrival_ns, int) and key in self._topics:
                yield Message(*self._topics[key], data, arrival_ns)

    def _rows(self, columns: str, condition: str) -> Iterator[Any]:
        last = 0
        if self._indexed:
            with suppress(sqlite3.Error):
                for row in self._database.execute(
                    f"SELECT id, {columns} FROM messages WHERE {condition} ORDER BY timestamp"
                ):
                    last = max(last, row[0])
                    yield row
                return
        yield from self._rows_one_by_one(columns, condition, last)

    def _rows_one_by_one(self, columns: str, condition: str, last: int = 0) -> Iterator[Any]:
        """Steps over the rows whose pages are lost."""
        self._on_damage()
        failures = 0
        while failures < _MOST_BAD_ROWS:
            try:
                query = f"SELECT id, {columns} FROM messages WHERE id > ? AND {condition} ORDER BY id LIMIT 1"
                row = self._database.execute(query, (last,)).fetchone()
            except (sqlite3.Error, OverflowError):
                last, failures = last + 1, failures + 1
                continue
            if row is None:
                return
            last = max(row[0], last + 1)
            yield row
