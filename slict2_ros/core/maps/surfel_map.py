"""The multi-scale surfel map: a hash table of octrees, with a surfel in every voxel of every scale.

The octrees are divided among a fixed number of shards, which share nothing. Threads update shards
side by side, and the result does not depend on how many threads there are.
"""

import threading
from collections.abc import Iterator

import numpy as np

from ...common.arrays import Array
from ..inputs.settings import Settings
from ..trajectory.uncertainty import PoseUncertainty
from .association import associate
from .horizon import Horizon
from .insertion import insert
from .interface import as_surfels
from .octrees import evict, evict_stale, export, route
from .paths import BATCH, VOXELS
from .planes import PLANE_COLUMNS
from .storage import SHARDS, blank_storage


class SurfelMap:
    def __init__(self, settings: Settings) -> None:
        self._levels = settings.voxel_levels
        self._root_m = settings.voxel_size_m * 2 ** (self._levels - 1)
        storage = self._storage = blank_storage(settings.map_memory_mb, owner=self)
        self._trees = (storage.table, storage.children, storage.sums, storage.planes)
        self._table, self._children, _, self._planes = self._trees
        self._allocator, self._exported = storage.allocator, storage.exported
        self.horizon = Horizon()
        self._lock = threading.Lock()

    def associate(self, deskewed: Array, uncertainty: PoseUncertainty) -> Array:
        planes, chosen = np.empty((len(deskewed), PLANE_COLUMNS)), np.empty(len(deskewed), np.int32)
        trees = (self._table, self._children, self._planes, self._root_m, self._levels, self.horizon.stale_until)
        associate(*trees, deskewed, *uncertainty, planes, chosen)
        return planes

    def insert(self, deskewed: Array) -> Array:
        trees = (*self._trees, self._allocator, self._root_m)
        newest, stale_until = self.horizon.count_keyframe(), self.horizon.stale_until
        keys, routes = np.empty(len(deskewed), np.int64), np.empty((SHARDS, len(deskewed) + 1), np.int32)
        route(deskewed, self._root_m, keys, routes)
        paths = np.empty((SHARDS, BATCH, VOXELS + self._levels), np.int64)
        due = np.empty((SHARDS, self._levels, len(deskewed) + 1), np.int32)
        with self._lock:
            insert(*trees, newest, stale_until, deskewed, keys, routes, paths, due)
            count = evict_stale(*trees, stale_until, keys, self._exported)
            count += evict(*trees, newest, len(deskewed), self._exported[count:])
            return as_surfels(self._exported[:count])

    def clear(self) -> None:
        """Empty it. That is quicker than making another, whose memory would be new."""
        with self._lock:
            self._storage.clear()
            self.horizon = Horizon()

    def surfels(self) -> Iterator[Array]:
        for shard in range(SHARDS):
            row = 0
            while row < self._table.shape[1]:
                with self._lock:
                    row, count = export(*(array[shard] for array in self._trees), self._root_m, row, self._exported)
                    piece = as_surfels(self._exported[:count])
                yield piece
