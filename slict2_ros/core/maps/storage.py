"""The arrays of a surfel map, which the next map takes over if its owner was short-lived.

A start or a repair tries many maps of a few scans each. The first writes to new memory cost as much as ten scans, and
vary widely, so that memory is used again.
"""

import contextlib
import weakref
from collections import deque

import numpy as np

from ...common.arrays import Array
from . import plane_fit
from .interface import SURFEL_COLUMNS
from .octrees import ALLOCATOR_COLUMNS, NEXT

SHARDS = 4
_BYTES_PER_VOXEL = 8 * plane_fit.SUMS_COLUMNS + 4 * plane_fit.PLANE_COLUMNS + 4 * 8 + 8
_MOST_SPARES, _MOST_SPARE_VOXELS = 4, 100_000


class Storage:
    """Pages of zeros take no memory until they are written. So it is allocated whole, and never stalls to grow."""

    def __init__(self, memory_mb: int) -> None:
        self.memory_mb = memory_mb
        capacity = memory_mb * 10**6 // (_BYTES_PER_VOXEL * SHARDS)
        self.table = np.zeros((SHARDS, 1 << (capacity // 16).bit_length() - 1, 3), np.int64)
        self.children = _aligned_zeros((SHARDS, capacity, 8), np.uint32)
        self.sums = _aligned_zeros((SHARDS, capacity, plane_fit.SUMS_COLUMNS), np.float64)
        self.planes = _aligned_zeros((SHARDS, capacity, plane_fit.PLANE_COLUMNS), np.float32)
        self.allocator = np.zeros((SHARDS, ALLOCATOR_COLUMNS), np.int64)
        self.allocator[:, NEXT] = 1
        self.exported = np.empty((capacity, SURFEL_COLUMNS))

    def clear(self) -> None:
        for shard, used in enumerate(self.allocator[:, NEXT].tolist()):
            for voxels in (self.children, self.sums, self.planes):
                voxels[shard, :used] = 0
        self.table[:] = self.allocator[:] = 0
        self.allocator[:, NEXT] = 1


_spares: deque[Storage] = deque(maxlen=_MOST_SPARES)


def blank_storage(memory_mb: int, owner: object) -> Storage:
    """For as long as the owner lives. Any thread may call this."""
    storage = _spare(memory_mb) or Storage(memory_mb)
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


def _keep_if_small(storage: Storage) -> None:
    if storage.allocator[:, NEXT].sum() < _MOST_SPARE_VOXELS:
        _spares.append(storage)


def _aligned_zeros(shape: tuple[int, int, int], dtype: type) -> Array:
    """Zeros whose rows do not straddle cache lines."""
    size = int(np.prod(shape)) * np.dtype(dtype).itemsize
    raw = np.zeros(size + 128, np.uint8)
    skip = -raw.ctypes.data % 128
    return raw[skip : skip + size].view(dtype).reshape(shape)
