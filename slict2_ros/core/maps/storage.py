"""The arrays of a surfel map, which the next map takes over if its owner was short-lived.

A start or a repair tries many maps of a few scans each. The first writes to new memory cost as much as several
scans, so that memory is used again.
"""

import contextlib
import functools
import mmap
import threading
import weakref
from collections import Counter, deque

import numpy as np

from ...common.arrays import Array
from . import plane_fit
from .interface import SURFEL_COLUMNS, Insertion
from .octrees import ALLOCATOR_COLUMNS, CHILDREN, NEXT, TABLE_COLUMNS

SHARDS = 4
_BYTES_PER_VOXEL = 8 * plane_fit.SUMS_COLUMNS + 4 * plane_fit.PLANE_COLUMNS + 4 * CHILDREN + 8
_SMALL_PAGED_BYTES = 2**20  # at the start of each shard
_MOST_SPARES, _MOST_SPARE_VOXELS = 4, 100_000
_MADE_BY_EVERY_START = 2


class Storage:
    """Pages of zeros take no memory until they are written. So it is allocated whole, and never stalls to grow."""

    def __init__(self, memory_mb: int, small_paged_bytes: int) -> None:
        self.memory_mb = memory_mb
        capacity = memory_mb * 10**6 // (_BYTES_PER_VOXEL * SHARDS)
        zeros = functools.partial(_shards_of_zeros, small_paged_bytes)
        self.table = zeros(1 << (capacity // 16).bit_length() - 1, TABLE_COLUMNS, np.int64)
        self.children = zeros(capacity, CHILDREN, np.uint32)
        self.sums = zeros(capacity, plane_fit.SUMS_COLUMNS, np.float64)
        self.planes = zeros(capacity, plane_fit.PLANE_COLUMNS, np.float32)
        self.allocator = np.zeros((SHARDS, ALLOCATOR_COLUMNS), np.int64)
        self.allocator[:, NEXT] = 1
        self.exported = np.empty((capacity, SURFEL_COLUMNS))
        self.lock = threading.RLock()  # for all that change the arrays, or read them from another thread
        self.unfinished: Insertion | None = None

    def settle(self) -> None:
        """Before the arrays are used."""
        if (insertion := self.unfinished) is not None:
            insertion.evicted()

    def clear(self) -> None:
        with self.lock:
            self.settle()
            for shard, used in enumerate(self.allocator[:, NEXT].tolist()):
                for voxels in (self.children, self.sums, self.planes):
                    voxels[shard, :used] = 0
            self.table[:] = self.allocator[:] = 0
            self.allocator[:, NEXT] = 1


_spares: deque[Storage] = deque(maxlen=_MOST_SPARES)
_made: Counter[int] = Counter()  # how many there have been of each size


def blank_storage(memory_mb: int, owner: object) -> Storage:
    """For as long as the owner lives. Any thread may call this."""
    storage = _spare(memory_mb) or _new(memory_mb)
    weakref.finalize(owner, _keep_if_small, storage).atexit = False
    return storage


def _spare(memory_mb: int) -> Storage | None:
    """Spares of another size are let go."""
    with contextlib.suppress(IndexError):
        while (storage := _spares.pop()).memory_mb != memory_mb:
            pass
        storage.clear()
        return storage
    return None


def _new(memory_mb: int) -> Storage:
    """Huge pages are quicker to read, but their first write takes milliseconds.

    The first maps are made while a run starts, when no pose waits. Later ones get huge pages only once large.
    """
    _made[memory_mb] += 1
    return Storage(memory_mb, _SMALL_PAGED_BYTES * (_made[memory_mb] > _MADE_BY_EVERY_START))


def _keep_if_small(storage: Storage) -> None:
    storage.settle()
    if storage.allocator[:, NEXT].sum() < _MOST_SPARE_VOXELS:
        _spares.append(storage)


def _shards_of_zeros(small_paged_bytes: int, rows: int, columns: int, dtype: type) -> Array:
    """Aligned to a page, so that rows do not straddle cache lines."""
    shard_bytes = rows * columns * np.dtype(dtype).itemsize
    try:
        memory = mmap.mmap(-1, SHARDS * shard_bytes, mmap.MAP_PRIVATE)
    except OSError as error:
        raise MemoryError from error
    with contextlib.suppress(AttributeError, OSError):  # Not every system has huge pages.
        memory.madvise(mmap.MADV_HUGEPAGE)
        for shard in range(SHARDS if small_paged_bytes else 0):
            memory.madvise(
                mmap.MADV_NOHUGEPAGE, shard * shard_bytes // mmap.PAGESIZE * mmap.PAGESIZE, small_paged_bytes
            )
    return np.frombuffer(memory, dtype).reshape(SHARDS, rows, columns)
