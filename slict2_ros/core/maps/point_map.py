"""The paper's second map: points, with a plane fitted to the k nearest of them for each query.

A hash of cells takes the place of the ikd-Tree. It gives the same incremental insertion, thinning and
deletion, and needs no rebalancing.
"""

import math
import threading
from collections.abc import Iterator

import numpy as np

from ...common.arrays import Array, Surfels, Vector
from ..inputs.settings import Settings
from ..kernels import so3
from ..kernels.jit import kernel
from ..kernels.rows import fill
from ..kernels.stack import scratch
from ..kernels.threads import in_parallel
from ..trajectory.uncertainty import PoseUncertainty
from . import plane_fit
from .horizon import Horizon
from .interface import SURFEL_COLUMNS, Inserted, Insertion, put_surfel, surfels_of
from .planes import MU, NORMAL, PLANE_COLUMNS, POINT, RAY, VARIANCE
from .voxel_table import KEY, VALUE, centre_of, find, key_of, neighbour_of, remove

_NEIGHBOURS = 16
_CELL_VOXELS = 6  # A cell's edge, in voxels. It bounds the search.
_CELL_POINTS = 96
_CHUNK = 128
_PIECE_CELLS = 8
_COUNT, _LAST_SEEN = 1, 2  # Each cell has a row of its key, its count, and the last keyframe that reached it.


class PointMap:
    """The cells form a ring buffer, so when memory is full the oldest one is evicted."""

    def __init__(self, settings: Settings) -> None:
        self._cell_m = _CELL_VOXELS * settings.voxel_size_m
        capacity = settings.map_memory_mb * 10**6 // (_CELL_POINTS * 24 + 80)
        self._table = np.zeros((2 << capacity.bit_length(), 2), np.int64)
        self._cells = np.zeros((capacity, 3), np.int64)
        self._points = np.zeros((capacity, _CELL_POINTS, 6), np.float32)  # from the cell's centre, then the ray
        self._opened = 0
        self.horizon = Horizon()
        self._lock = threading.Lock()

    def associate(self, deskewed: Array, uncertainty: PoseUncertainty) -> Array:
        planes = np.zeros((len(deskewed), PLANE_COLUMNS))
        _associate(self._table, self._cells, self._points, self._cell_m, self.horizon.stale_until, deskewed, planes)
        return planes

    def insert(self, deskewed: Array) -> Surfels:
        capacity = len(self._cells)
        unknown = np.zeros((4 << len(deskewed).bit_length(), 1), np.int64)
        wanted = min(_unknown_cells(self._table, self._cell_m, deskewed, unknown), capacity)
        with self._lock:
            reused = np.arange(self._opened, self._opened + wanted) % capacity
            reused = reused[self._cells[reused, KEY] != 0]
            evicted = self._surfels_of(reused)
            cells = (self._table, self._cells, self._points, self._cell_m)
            keyframes = (self.horizon.stale_until, self.horizon.count_keyframe())
            self._opened = _insert(*cells, *keyframes, reused, self._opened, deskewed)
        return evicted

    def begin_insert(self, deskewed: Array) -> Insertion:
        return Inserted(self.insert(deskewed))

    def surfels(self) -> Iterator[Surfels]:
        for first in range(0, min(self._opened, len(self._cells)), _PIECE_CELLS):
            with self._lock:
                piece = self._surfels_of(np.arange(first, min(first + _PIECE_CELLS, len(self._cells))))
            yield piece

    def _surfels_of(self, cells: Array) -> Surfels:
        rows = np.empty((self._cells[cells, _COUNT].sum(), SURFEL_COLUMNS))
        _export(self._table, self._cells, self._points, self._cell_m, cells, rows)
        return surfels_of(rows)


@kernel
def _fit_nearest(
    table: Array, cells: Array, points: Array, cell_m: float, stale_until: int, point: Vector, ray: Vector,
    plane: Array,
) -> None:  # fmt: skip
    """Fit `plane`, with `point` as its origin, to the nearest points in the eight cells around it."""
    nearest, sums = scratch((_NEIGHBOURS, 4), np.float64), scratch((plane_fit.SUMS_COLUMNS,), np.float64)
    key, found = key_of(point, 1 / cell_m), 0
    x, y, z = so3.sub(point, centre_of(key, cell_m))
    towards = (1 if x > 0 else -1, 1 if y > 0 else -1, 1 if z > 0 else -1)
    for corner in range(8 if key != 0 else 0):
        other = neighbour_of(key, towards[0] * (corner & 1), towards[1] * (corner >> 1 & 1), towards[2] * (corner >> 2))
        row = find(table, other)
        if table[row, KEY] == 0 or cells[table[row, VALUE], _LAST_SEEN] <= stale_until:
            continue
        cell, shift = table[row, VALUE], so3.sub(centre_of(other, cell_m), point)
        for j in range(cells[cell, _COUNT]):
            offset = so3.add(shift, so3.vector_at(points[cell, j], 0))
            distance2, slot = so3.dot(offset, offset), min(found, _NEIGHBOURS - 1)
            if (found == _NEIGHBOURS and distance2 >= nearest[slot, 3]) or so3.dot(
                ray, so3.vector_at(points[cell, j], RAY)
            ) < 0:
                continue
            while slot > 0 and nearest[slot - 1, 3] > distance2:
                for column in range(4):
                    nearest[slot, column] = nearest[slot - 1, column]
                slot -= 1
            so3.put_vector(nearest[slot], 0, offset)
            nearest[slot, 3], found = distance2, min(found + 1, _NEIGHBOURS)
    fill(sums, 0.0)
    for slot in range(found):
        plane_fit.add_point(sums, plane_fit.terms_of(so3.vector_at(nearest[slot], 0), ray), 1.0)
    plane_fit.fit(sums, plane, (0, 0, 0, 0))


@in_parallel
def _associate_chunks(
    chunk: int,
    table: Array,
    cells: Array,
    points: Array,
    cell_m: float,
    stale_until: int,
    deskewed: Array,
    planes: Array,
) -> None:
    plane = scratch((plane_fit.PLANE_COLUMNS,), np.float32)
    for i in range(chunk * _CHUNK, min((chunk + 1) * _CHUNK, len(deskewed))):
        point = so3.vector_at(deskewed[i], POINT)
        _fit_nearest(table, cells, points, cell_m, stale_until, point, so3.vector_at(deskewed[i], RAY), plane)
        planes[i, VARIANCE] = 0.0
        if plane[plane_fit.THICKNESS] > 0:
            normal = so3.vector_at(plane, plane_fit.NORMAL)
            residual, planes[i, VARIANCE] = plane_fit.residual_and_variance(plane, so3.ZERO)
            so3.put_vector(planes[i], NORMAL, normal)
            planes[i, MU] = residual - so3.dot(normal, point)


@kernel
def _associate(
    table: Array, cells: Array, points: Array, cell_m: float, stale_until: int, deskewed: Array, planes: Array
) -> None:
    chunks = (len(deskewed) + _CHUNK - 1) // _CHUNK
    _associate_chunks(chunks, (table, cells, points, cell_m, stale_until, deskewed, planes))


@kernel
def _unknown_cells(table: Array, cell_m: float, deskewed: Array, unknown: Array) -> int:
    """`unknown` is an empty table, with room for a key for each point."""
    count = 0
    for i in range(len(deskewed)):
        key = key_of(so3.vector_at(deskewed[i], POINT), 1 / cell_m)
        row = find(unknown, key)
        if key != 0 and unknown[row, KEY] == 0 and table[find(table, key), KEY] == 0:
            unknown[row, KEY] = key
            count += 1
    return count


@kernel
def _insert(
    table: Array,
    cells: Array,
    points: Array,
    cell_m: float,
    stale_until: int,
    keyframe: int,
    reused: Array,
    opened: int,
    deskewed: Array,
) -> int:
    for cell in reused:
        remove(table, find(table, cells[cell, KEY]))
        cells[cell, KEY], cells[cell, _COUNT] = 0, 0
    spacing2 = (cell_m / _CELL_VOXELS / 2) ** 2
    for i in range(len(deskewed)):
        key = key_of(so3.vector_at(deskewed[i], POINT), 1 / cell_m)
        row = find(table, key)
        if table[row, KEY] == 0:
            if key == 0 or cells[opened % len(cells), KEY] != 0:
                continue
            table[row, KEY], table[row, VALUE], cells[opened % len(cells), KEY] = key, opened % len(cells), key
            opened += 1
        cell, point = table[row, VALUE], so3.sub(so3.vector_at(deskewed[i], POINT), centre_of(key, cell_m))
        if cells[cell, _LAST_SEEN] <= stale_until:
            cells[cell, _COUNT] = 0  # The new points take the stale ones' place.
        cells[cell, _LAST_SEEN] = keyframe
        count, crowded = cells[cell, _COUNT], False
        for j in range(count):
            offset = so3.sub(point, so3.vector_at(points[cell, j], 0))
            crowded |= so3.dot(offset, offset) < spacing2
        if count < _CELL_POINTS and not crowded:
            so3.put_vector(points[cell, count], POINT, point)
            so3.put_vector(points[cell, count], RAY, so3.vector_at(deskewed[i], RAY))
            cells[cell, _COUNT] += 1
    return opened


@kernel
def _export(table: Array, cells: Array, points: Array, cell_m: float, chosen: Array, rows: Array) -> None:
    count, plane = 0, scratch((plane_fit.PLANE_COLUMNS,), np.float32)
    for cell in chosen:
        for j in range(cells[cell, _COUNT]):
            point = so3.add(centre_of(cells[cell, KEY], cell_m), so3.vector_at(points[cell, j], POINT))
            ray = so3.vector_at(points[cell, j], RAY)
            _fit_nearest(table, cells, points, cell_m, 0, point, ray, plane)
            planar = plane[plane_fit.THICKNESS] > 0
            normal = (
                so3.vector_at(plane, plane_fit.NORMAL) if planar else so3.scale(-1 / math.sqrt(so3.dot(ray, ray)), ray)
            )
            put_surfel(rows[count], point, normal, cell_m / _CELL_VOXELS / 2, math.sqrt(plane[plane_fit.THICKNESS]))
            count += 1
