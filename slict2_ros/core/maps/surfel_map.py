"""The multi-scale surfel map: a hash table of octrees, with a surfel in every voxel of every scale.

The octrees are divided among a fixed number of shards, which share nothing. Threads update shards
side by side, and the result does not depend on how many threads there are.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ...common.arrays import Array, Surfels
from ..inputs.settings import Settings
from ..kernels.jit import kernel
from ..kernels.threads import Job
from ..trajectory.uncertainty import PoseUncertainty
from .association import associate
from .horizon import Horizon
from .insertion import begin_insertion
from .interface import NO_SURFELS, Insertion, surfels_of
from .octrees import evict, evict_stale, export
from .planes import PLANE_COLUMNS, check_points
from .storage import SHARDS, Storage, blank_storage

_SMALL_MB = 16


class SurfelMap:
    def __init__(self, settings: Settings) -> None:
        self._levels = settings.voxel_levels
        self._root_m = settings.voxel_size_m * 2 ** (self._levels - 1)
        storage = self._storage = blank_storage(settings.map_memory_mb, owner=self)
        self._trees = (storage.table, storage.children, storage.sums, storage.planes)
        self._table, self._children, _, self._planes = self._trees
        self._exported = storage.exported
        self.horizon = Horizon()

    def associate(self, deskewed: Array, uncertainty: PoseUncertainty) -> Array:
        check_points(deskewed)
        planes, chosen = np.empty((len(deskewed), PLANE_COLUMNS)), np.empty(len(deskewed), np.int32)
        trees = (self._table, self._children, self._planes, self._root_m, self._levels, self.horizon.stale_until)
        self._storage.settle()
        associate(*trees, deskewed, *uncertainty, planes, chosen)
        return planes

    def insert(self, deskewed: Array) -> Surfels:
        return self.begin_insert(deskewed).evicted()

    def begin_insert(self, deskewed: Array) -> Insertion:
        check_points(deskewed)
        with self._storage.lock:
            self._storage.settle()
            keyframes = (self.horizon.count_keyframe(), self.horizon.stale_until)
            insertion = _Insertion(self._storage, self._root_m, self._levels, *keyframes, deskewed)
            self._storage.unfinished = insertion
            return insertion

    def clear(self) -> None:
        """Empty it. That is quicker than making another, whose memory would be new."""
        self._storage.clear()
        self.horizon = Horizon()

    def surfels(self) -> Iterator[Surfels]:
        for shard in range(SHARDS):
            row = 0
            while row < self._table.shape[1]:
                with self._storage.lock:
                    self._storage.settle()
                    row, count = export(*(array[shard] for array in self._trees), self._root_m, row, self._exported)
                    piece = surfels_of(self._exported[:count])
                yield piece


def small_map(settings: Settings) -> SurfelMap:
    """With room for a few scans."""
    return SurfelMap(replace(settings, map_memory_mb=_SMALL_MB))


class _Insertion:
    """The helper threads add the points. Whoever finishes it then evicts, which is seldom much work."""

    def __init__(
        self, storage: Storage, root_m: float, levels: int, keyframe: int, stale_until: int, deskewed: Array
    ) -> None:
        count = len(deskewed)
        self._storage, self._keyframe, self._stale_until = storage, keyframe, stale_until
        self._trees = (storage.table, storage.children, storage.sums, storage.planes, storage.allocator, root_m)
        routes, due = np.empty((SHARDS, count + 1), np.int32), np.empty((SHARDS, levels, count + 1), np.int32)
        self._keys = np.empty(count, np.int64)
        arguments = (*self._trees, keyframe, stale_until, deskewed, self._keys, routes, due)
        self._job, self._evicted = Job(begin_insertion(*arguments), arguments), NO_SURFELS

    def evicted(self) -> Surfels:
        with self._storage.lock:
            if self._storage.unfinished is self:
                self._job.finish()
                exported = self._storage.exported
                count = _evict(*self._trees, self._keyframe, self._stale_until, self._keys, exported)
                self._evicted, self._storage.unfinished = surfels_of(exported[:count]) if count else NO_SURFELS, None
            return self._evicted


@kernel
def _evict(
    table: Array, children: Array, sums: Array, planes: Array, allocator: Array, root_m: float,
    keyframe: int, stale_until: int, keys: Array, out: Array,
) -> int:  # fmt: skip
    """Returns the count of the surfels in `out`."""
    trees = (table, children, sums, planes, allocator, root_m)
    count = evict_stale(*trees, stale_until, keys, out)
    return int(count + evict(*trees, keyframe, len(keys), out[count:]))
