"""Where the parts of a map go that need not be in memory."""

import errno
import mmap
import os
import sys
import tempfile
import weakref
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from .arrays import Array
from .errors import InputError

_PIECE = 100_000


class Spool:
    """Rows of one type in a nameless temporary file.

    One thread may read while another adds. Lowering `count` discards the newest.
    """

    def __init__(self, dtype: "np.dtype[Any]") -> None:
        self._dtype = dtype
        self._file: int | None = None
        self.count = 0

    def add(self, pieces: Iterable[Array]) -> None:
        try:
            for piece in pieces:
                if self._file is None:
                    self._file, name = tempfile.mkstemp(prefix="slict2-")
                    os.unlink(name)
                    weakref.finalize(self, os.close, self._file)
                for first in range(0, len(piece), _PIECE):  # One write takes 2 GB at most.
                    part = piece[first : first + _PIECE]
                    if os.pwrite(self._file, part.tobytes(), self.count * self._dtype.itemsize) < part.nbytes:
                        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
                    self.count += len(part)
        except OSError as error:
            raise InputError(
                f"cannot move part of the map to {tempfile.gettempdir()}: {error.strerror}; free some space or set TMPDIR"
            ) from None

    def pieces(self, most: int = sys.maxsize) -> Iterator[Array]:
        first = 0
        while (count := min(_PIECE, self.count - first, most - first)) > 0:
            yield self.read(first, count)
            first += count

    def read(self, first: int, count: int) -> Array:
        size = self._dtype.itemsize
        return np.frombuffer(
            b"" if self._file is None else os.pread(self._file, count * size, first * size), self._dtype
        )

    def mapped(self) -> Array:
        """All rows so far. They are read from the file only as they are used."""
        if self._file is None or not self.count:
            return np.empty(0, self._dtype)
        memory = mmap.mmap(self._file, self.count * self._dtype.itemsize, access=mmap.ACCESS_COPY)
        return np.frombuffer(memory, self._dtype)
