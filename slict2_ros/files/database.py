"""A ROS 2 bag's .db3 file."""

import shutil
import sqlite3
from collections import Counter, deque
from collections.abc import Callable, Collection, Iterator
from contextlib import ExitStack, closing, suppress
from pathlib import Path
from typing import Any

from ..common.errors import InputError
from ..sensors.messages import Message
from .storage import Storage, scratch_folder

SQLITE_MAGIC = b"SQLite format 3\0"
_MOST_BAD_ROWS, _SMALLEST_ROW_BYTES = 100_000, 32
_MOST_OUT_OF_ORDER = 4096  # rows
# A damaged row may claim any size, and a damaged schema may put any bytes into an error's text.
_DAMAGE = (sqlite3.Error, MemoryError, OverflowError, UnicodeDecodeError)


class Database(Storage):
    """sqlite3 is read directly, because rosbags ignores the journal that a killed recorder leaves,
    and stops at a bad page.
    """

    def __init__(self, path: Path, stack: ExitStack, on_damage: Callable[[], object]) -> None:
        super().__init__(path, stack, on_damage)
        journals = [
            each for each in (Path(f"{path}-wal"), Path(f"{path}-journal")) if each.exists() and each.stat().st_size
        ]
        address = f"{path.resolve().as_uri()}?immutable=1"
        if journals:  # Applying one writes to the file, so that is done to a copy.
            on_damage()
            folder = scratch_folder(stack)
            for each in (path, *journals):
                shutil.copyfile(each, folder / each.name)
            address = (folder / path.name).as_uri()
        try:
            self._database = stack.enter_context(closing(sqlite3.connect(address, uri=True)))
            self._database.text_factory = lambda raw: raw.decode(errors="replace")
            self._database.execute("PRAGMA writable_schema = ON")  # Without it, a file that is cut short is refused.
            self._database.execute("PRAGMA cell_size_check = ON")  # Without it, a row may be read from beyond its page.
            self._topics = {
                key: (str(name), str(kind))
                for key, name, kind in self._database.execute("SELECT id, name, type FROM topics")
            }
        except _DAMAGE as error:
            raise InputError(f"{path} is not a ROS 2 bag, or its list of topics is lost ({error})") from None
        self._indexed = True
        try:
            keys = [key for (key,) in self._database.execute("SELECT topic_id FROM messages ORDER BY timestamp")]
        except _DAMAGE:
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
        given: deque[int] = deque(maxlen=_MOST_OUT_OF_ORDER)
        if self._indexed:
            with suppress(*_DAMAGE):
                for row in self._database.execute(
                    f"SELECT id, {columns} FROM messages WHERE {condition} ORDER BY timestamp"
                ):
                    given.append(row[0])
                    yield row
                return
        # Rows are stored nearly in the order of time, but not quite, so some before the last one given are still due.
        known = set(given)
        rest = self._rows_one_by_one(columns, condition, min(known) if len(given) == given.maxlen else 0)
        yield from (row for row in rest if row[0] not in known)

    def _rows_one_by_one(self, columns: str, condition: str, last: int = 0) -> Iterator[Any]:
        """Steps over the rows whose pages are lost."""
        self._on_damage()
        failures = 0
        while failures < min(_MOST_BAD_ROWS, self.file_bytes // _SMALLEST_ROW_BYTES):
            try:
                query = f"SELECT id, {columns} FROM messages WHERE id > ? AND {condition} ORDER BY id LIMIT 1"
                row = self._database.execute(query, (last,)).fetchone()
            except _DAMAGE:
                last, failures = last + 1, failures + 1
                continue
            if row is None or not isinstance(row[0], int):
                return
            last = max(row[0], last + 1)
            yield row
