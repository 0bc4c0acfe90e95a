"""Where surfels go once they have left the map in memory."""

import errno
import os
import sys
import tempfile
import weakref
from collections.abc import Iterable, Iterator

import numpy as np

from ..common.arrays import Array
from ..common.errors import InputError
from ..core.maps.interface import SURFEL

_PIECE = 100_000


class Spool:
    """Surfels in a nameless temporary file.

    One thread may read while another adds. Lowering `count` discards the newest.
    """

    def __init__(self) -> None:
        self._file: int | None = None
        self.count = 0

    def add(self, pieces: Iterable[Array]) -> None:
        try:
            for piece in pieces:
                if self._file is None:
                    self._file, name = tempfile.mkstemp(prefix="slict2-")
                    os.unlink(name)
                    weakref.finalize(self, os.close, self._file)
                if os.pwrite(self._file, piece.tobytes(), self.count * SURFEL.itemsize) < piece.nbytes:
                    raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
                self.count += len(piece)
        except OSError as error:
            raise InputError(
                f"cannot move part of the map to {tempfile.gettempdir()}: {error.strerror}; free some space or set TMPDIR"
            ) from None

    def pieces(self, most: int = sys.maxsize) -> Iterator[Array]:
        first = 0
        while self._file is not None and (count := min(_PIECE, self.count - first, most - first)) > 0:
            yield np.frombuffer(os.pread(self._file, count * SURFEL.itemsize, first * SURFEL.itemsize), SURFEL)
            first += count
