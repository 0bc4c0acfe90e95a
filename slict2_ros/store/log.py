"""The store's one file. It is only ever appended to, so a crash costs no more than its last records.

After a line that gives the version, each record has a checksum, a number and a length. A record with a number is a
*blob* of points or samples. One without is a *commit*: a line of JSON, and the chunks by which the tables have changed.
"""

import errno
import fcntl
import itertools
import json
import os
import re
import struct
import tempfile
import threading
import weakref
import zlib
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from ..common.arrays import Array
from ..common.errors import InputError
from ..common.findings import Findings
from .tables import STORE_VERSION, TABLES, Tables

SAVED_NAME, UNSAVED_NAMES = "run.store", "unsaved_*.store"
_MARK = b"slict2_store_version "
_CHECKSUM, _HEAD = struct.Struct("<I"), struct.Struct("<qQ")
_COMMIT = -1
_HELD_BLOBS = 400  # That is over a minute of keyframes.
# Room is reserved after the last record, and given back for saving. A trajectory takes a two-hundredth of its store.
_RESERVED_BYTES, _RESERVED_SHARE = 4_000_000, 0.02


class Store:
    """One thread writes, and any may read. A full disk is a finding: what cannot be written is missing from then on."""

    def __init__(self, findings: Findings, folder: Path | None, scratch_bytes: int) -> None:
        """Without a folder, the file has no name and is in TMPDIR, where it takes at most `scratch_bytes`."""
        self._findings, self.folder, self._scratch_bytes = findings, folder, scratch_bytes
        self._path: Path | None = None
        self._file: int | None = None  # It is made when it is first needed.
        self._end, self._numbers = 0, itertools.count()
        self._places: dict[int, tuple[int, int]] = {}  # the offset and length of each blob in the file
        self._held: dict[int, bytes] = {}
        self._committed: Tables = {name: [] for name in TABLES}
        self._lock, self._thread = threading.Lock(), ThreadPoolExecutor(1)

    def hold(self, data: bytes) -> int:
        """A new blob, among the newest few in memory. `keep` or the next commit writes it."""
        self._held[blob := next(self._numbers)] = data
        if len(self._held) > _HELD_BLOBS:
            del self._held[next(iter(self._held))]
        return blob

    def keep(self, blob: int) -> bool:
        """Returns False if there was no room."""
        return blob in self._places or blob not in self._held or self._append(blob, self._held[blob])

    def add(self, data: bytes) -> int:
        """A new blob, which is written at once."""
        self._append(blob := next(self._numbers), data)
        return blob

    def __contains__(self, blob: int) -> bool:
        return blob in self._places or blob in self._held

    def read(self, blob: int, row: "np.dtype[Any]") -> Array:
        """It has no rows if it was not kept."""
        if (data := self._held.get(blob)) is None and self._file is not None and blob in self._places:
            offset, length = self._places[blob]
            data = os.pread(self._file, length, offset)
        return np.frombuffer(data or b"", row)

    def commit(self, tables: Tables, status: dict[str, Any], is_saved: bool) -> None:
        """A chunk must never be changed. Those that are the same objects as last time are not written again.

        `is_saved`: the results are about to be. On a full disk, only such a commit is still made, in the reserved room.
        """
        if self.folder is None or not (all(map(self.keep, list(self._held))) or is_saved):
            return
        changes, chunks = {}, []
        for name, new in tables.items():
            old = self._committed[name]
            kept = next(
                (k for k, pair in enumerate(zip(old, new, strict=False)) if pair[0] is not pair[1]),
                min(len(old), len(new)),
            )
            changes[name] = kept, [len(each) for each in new[kept:]]
            chunks += [each.tobytes() for each in new[kept:]]
        line = json.dumps({"status": status | {"is_saved": is_saved}, "tables": changes}).encode()
        if self._append(_COMMIT, b"".join([line, b"\n", *chunks]), may_use_reserve=is_saved):
            self._committed = tables
            self._thread.submit(self._flush)

    def give_back_room(self) -> None:
        """Before the results are saved."""
        with self._lock, suppress(OSError):
            if self._file is not None:
                os.ftruncate(self._file, self._end)
            if self._path is not None and not self._end:  # There never was any room.
                self._path.unlink()

    def is_at(self, path: Path) -> bool:
        return self._file is not None and path.exists() and os.path.samestat(path.stat(), os.fstat(self._file))

    def change_folder(self, folder: Path) -> None:
        self.folder = folder
        # The thread starts now in any case. Once memory has run out it could not, and the run would not be saved.
        self._thread.submit(self._flush if self._file is None else partial(self._move, None))

    def move_to(self, path: Path) -> None:
        """It goes on being written there."""
        self._thread.submit(self._move, path).result()

    def load(self, path: Path) -> tuple[Tables, dict[str, Any]]:
        """Become the store in this file. Returns its tables and its status, as of the last commit that is whole."""
        try:
            with open(path, "rb") as file:
                version, status = re.fullmatch(_MARK + rb"(\d+)\n", file.readline(40)), None
                if version and int(version[1]) > STORE_VERSION:
                    raise InputError(
                        f"{path} is of version {int(version[1])}, and this release reads up to {STORE_VERSION}; upgrade slict2_ros"
                    )
                self._use(os.dup(file.fileno()), path)
                self._end = path.stat().st_size
                while version and (record := _next_record(file, self._end)):
                    if record[0] == _COMMIT:
                        status = self._apply(record[1])
                    else:
                        self._places[record[0]] = file.tell() - len(record[1]), len(record[1])
        except BlockingIOError:
            raise InputError(f"{path} is still being written; stop that run, or call its node's ~/save_map") from None
        except OSError as error:
            raise InputError(f"cannot read {path}: {error.strerror}") from None
        if status is None:
            raise InputError(
                f"{path} holds no run: it is not a store, or is damaged near its start; run the recording again"
            )
        return self._committed, status

    def _apply(self, commit: bytes) -> Any:
        line, _, data = commit.partition(b"\n")
        said, at = json.loads(line), 0
        for name, (kept, counts) in said["tables"].items():
            del self._committed[name][kept:]
            for count in counts:
                self._committed[name].append(np.frombuffer(data, TABLES[name], count, at).copy())
                at += count * TABLES[name].itemsize
        return said["status"]

    def _append(self, number: int, data: bytes, may_use_reserve: bool = False) -> bool:
        head = _HEAD.pack(number, len(data))
        record = _CHECKSUM.pack(zlib.crc32(data, zlib.crc32(head))) + head + data
        with self._lock:
            record = record if self._end else b"%s%d\n%s" % (_MARK, STORE_VERSION, record)
            try:
                file = self._use(*self._new_file(None)) if self._file is None else self._file
                is_reserved = may_use_reserve and self._end > 0 and len(record) < _RESERVED_BYTES / 2
                if self._path is not None and not is_reserved:
                    os.posix_fallocate(
                        file, self._end, len(record) + _RESERVED_BYTES + int(_RESERVED_SHARE * self._end)
                    )
                elif self._path is None and self._end + len(record) > self._scratch_bytes:
                    raise OSError(errno.EDQUOT, "scratch_mb is used up")
                if os.pwrite(file, record, self._end) < len(record):
                    raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
            except OSError as error:
                self._note_full(error)
                return False
            self._end += len(record)
        self._places[number] = self._end - len(data), len(data)
        return True

    def _new_file(self, path: Path | None) -> tuple[int, Path | None]:
        """Without a path, it gets a free name in the folder."""
        if path is not None:
            return os.open(path, os.O_RDWR | os.O_CREAT | os.O_EXCL, 0o666), path
        if self.folder is None:
            with tempfile.TemporaryFile() as nameless:
                return os.dup(nameless.fileno()), None
        for number in itertools.count(1):
            with suppress(FileExistsError):
                return self._new_file(self.folder / UNSAVED_NAMES.replace("*", str(number)))
        raise AssertionError

    def _use(self, file: int, path: Path | None) -> int:
        """The lock tells other processes that the run is alive. Readers keep the descriptor's number through a move."""
        if self._file is None:
            self._file = file
            weakref.finalize(self, os.close, file)
        else:
            os.dup2(file, self._file, inheritable=False)
            os.close(file)
        self._path = path
        try:
            fcntl.flock(self._file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError as error:  # Some file systems have no locks.
            if isinstance(error, BlockingIOError):
                raise
        return self._file

    def _move(self, path: Path | None) -> None:
        """Within its folder it is renamed. Otherwise it is copied, so that a run that was saved keeps its store."""
        if self._file is None or not self._end or (path is not None and self.is_at(path)):
            return
        old = self._path if self._path is not None and self.is_at(self._path) else None
        try:
            if old is not None and path is not None and old.parent.resolve() in path.resolve().parents:
                self._path = old.rename(path)
            else:
                self._copy_to(*self._new_file(path))
                if old is not None and old.match(UNSAVED_NAMES):
                    old.unlink()
        except OSError as error:
            self._note_full(error)

    def _copy_to(self, file: int, path: Path | None) -> None:
        assert self._file is not None and path is not None
        try:
            copied = _copy(self._file, file, 0, self._end)  # Most of it is copied while the run goes on.
            os.fsync(file)
            with self._lock:
                _copy(self._file, file, copied, self._end)
                self._use(file, path)
        except OSError:
            path.unlink()
            os.close(file)
            raise

    def _flush(self) -> None:
        try:
            if self._file is not None:
                os.fsync(self._file)
        except OSError as error:
            self._note_full(error)

    def _note_full(self, error: OSError) -> None:
        self._findings.note("store_full", path=self.folder or tempfile.gettempdir(), why=error.strerror)


def _copy(source: int, target: int, start: int, stop: int) -> int:
    while start < stop and (sent := os.sendfile(target, source, start, stop - start)):
        start += sent
    return start


def _next_record(file: Any, size: int) -> tuple[int, bytes] | None:
    """Its number and its data. None at the end, or where the file is damaged."""
    checksum, head = file.read(_CHECKSUM.size), file.read(_HEAD.size)
    if len(head) < _HEAD.size:
        return None
    number, length = _HEAD.unpack(head)
    data = file.read(length) if length < size else b""
    return (number, data) if checksum == _CHECKSUM.pack(zlib.crc32(data, zlib.crc32(head))) else None
