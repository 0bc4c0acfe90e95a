"""The multi-scale surfel map: a hash table of octrees, with a surfel in every voxel of every scale.

The octrees are divided among a fixed number of shards, which share nothing. Threads update shards
side by side, and the result does not depend on how many threads there are.
"""

import threading
from collections.abc import Iterator

import numpy as np

from ...common.arrays import Array, Vector
from ..inputs.settings import Settings
from ..kernels import so3
from ..kernels.jit import kernel, parallel_kernel, prange
from ..trajectory.uncertainty import PoseUncertainty
from . import plane_fit
from .interface import as_surfels
from .octrees import LAST_SEEN, ROOTS, evict, export, new_voxel
from .plane_fit import COUNT, FEWEST_POINTS, FINAL, REFIT_AT, SEEN, THICKNESS
from .planes import MU, NORMAL, PLANE_COLUMNS, POINT, RAY, VARIANCE, robust_weight
from .storage import SHARDS, blank_storage
from .voxel_table import KEY, VALUE, centre_of, find, key_of, scrambled

_CHUNK = 128
_GATE2 = 9.0  # in variances: a point within three sigmas of a surfel belongs to it
# Squared residuals count for less when a surfel is chosen, or the choice would favour one that
# agrees with a wrong pose.
_RESIDUAL_DISCOUNT = 0.6
_BEARING_SIGMA_RAD = 2e-4
_FINEST_PER_RANGE = 0.01  # Far points are too sparse to fill smaller voxels.
_SEEN_BEFORE_SPLIT = 4
_REFIT_GROWTH = 1.15
_FINAL_POINTS, _FINAL_RATIO = 30, 1.35
_PASSED_ON = 4  # A final surfel still passes one point in this many to its children, to keep the saved map dense.


class SurfelMap:
    def __init__(self, settings: Settings) -> None:
        self._levels = settings.voxel_levels
        self._root_m = settings.voxel_size_m * 2 ** (self._levels - 1)
        storage = blank_storage(settings.map_memory_mb, owner=self)
        self._trees = (storage.table, storage.children, storage.sums, storage.planes)
        self._table, self._children, _, self._planes = self._trees
        self._allocator, self._exported = storage.allocator, storage.exported
        self._keyframes = 0
        self._lock = threading.Lock()

    def associate(self, deskewed: Array, uncertainty: PoseUncertainty) -> Array:
        planes = np.empty((len(deskewed), PLANE_COLUMNS))
        _associate(self._table, self._children, self._planes, self._root_m, deskewed, *uncertainty, planes)
        return planes

    def insert(self, deskewed: Array) -> Array:
        self._keyframes += 1
        due = np.empty((SHARDS, self._levels, len(deskewed) + 1), np.int32)
        with self._lock:
            _insert(*self._trees, self._allocator, self._root_m, self._keyframes, deskewed, due)
            count = evict(*self._trees, self._allocator, self._root_m, self._keyframes, len(deskewed), self._exported)
            return as_surfels(self._exported[:count])

    def surfels(self) -> Iterator[Array]:
        for shard in range(SHARDS):
            row = 0
            while row < self._table.shape[1]:
                with self._lock:
                    row, count = export(*(array[shard] for array in self._trees), self._root_m, row, self._exported)
                    piece = as_surfels(self._exported[:count])
                yield piece


@kernel
def _shard_of(key: int) -> int:
    return scrambled(key) >> 29


@kernel
def _cell(point: Vector, root_m: float) -> tuple[int, int, int]:
    """Where in its root a point lies, in 256ths. Each bit picks a child, the highest first."""
    per_metre = 256 / root_m
    return (
        min(int(point[0] * per_metre + 128), 255),
        min(int(point[1] * per_metre + 128), 255),
        min(int(point[2] * per_metre + 128), 255),
    )


@kernel
def _octant(cell: tuple[int, int, int], level: int) -> int:
    bit = 7 - level
    return (cell[0] >> bit & 1) << 2 | (cell[1] >> bit & 1) << 1 | cell[2] >> bit & 1


@kernel
def _associate_chunk(
    table: Array, children: Array, surfels: Array, root_m: float,
    deskewed: Array, position_covariance: Array, rotation_variance: Array, planes: Array,
) -> None:  # fmt: skip
    """Of the surfels whose voxels contain a point, from coarse to fine, take the one that gives it most weight."""
    for i in range(len(deskewed)):
        planes[i, VARIANCE] = 0.0
        point, ray = so3.vector_at(deskewed[i], POINT), so3.vector_at(deskewed[i], RAY)
        key = key_of(point, 1 / root_m)
        shard, centre = _shard_of(key), centre_of(key, root_m)
        voxel = table[shard, find(table[shard], key), VALUE]
        if voxel == 0:
            continue
        point = so3.sub(point, centre)
        cell = _cell(point, root_m)
        position_m2 = position_covariance[0, 0] + position_covariance[1, 1] + position_covariance[2, 2]
        pose_m2 = position_m2 / 3 + rotation_variance[0] * so3.dot(ray, ray) / 2
        best, best_weight, best_variance, level = 0, 0.0, 0.0, 0
        while voxel != 0:
            plane = surfels[shard, voxel]
            if plane[THICKNESS] > 0 and so3.dot(so3.vector_at(plane, plane_fit.NORMAL), ray) < 0:
                residual, variance = plane_fit.residual_and_variance(plane, point)
                discounted2 = _RESIDUAL_DISCOUNT * residual * residual
                weight = robust_weight(discounted2, variance + pose_m2) / (variance + pose_m2)
                if weight > best_weight:
                    best, best_weight, best_variance = voxel, weight, variance
                if plane[FINAL] > 0 and residual * residual < _GATE2 * variance:
                    break
            voxel = children[shard, voxel, _octant(cell, level)]
            level += 1
        if best != 0:
            normal = so3.vector_at(surfels[shard, best], plane_fit.NORMAL)
            so3.put_vector(planes[i], NORMAL, normal)
            planes[i, MU] = -so3.dot(normal, so3.add(centre, so3.vector_at(surfels[shard, best], plane_fit.CENTROID)))
            planes[i, VARIANCE] = best_variance + _BEARING_SIGMA_RAD**2 * so3.dot(ray, ray)


@parallel_kernel
def _associate(
    table: Array, children: Array, surfels: Array, root_m: float,
    deskewed: Array, position_covariance: Array, rotation_variance: Array, planes: Array,
) -> None:  # fmt: skip
    for chunk in prange((len(deskewed) + _CHUNK - 1) // _CHUNK):
        first = chunk * _CHUNK
        points, found = deskewed[first : first + _CHUNK], planes[first : first + _CHUNK]
        _associate_chunk(table, children, surfels, root_m, points, position_covariance, rotation_variance, found)


@kernel
def _insert_shard(
    shard: int, table: Array, children: Array, sums: Array, planes: Array, allocator: Array,
    root_m: float, keyframe: int, deskewed: Array, due: Array,
) -> None:  # fmt: skip
    """`due[level]` is scratch: a count, then the voxels that have grown enough to be fitted again."""
    levels = len(due)
    for level in range(levels):
        due[level, 0] = 0
    for i in range(len(deskewed)):
        point = so3.vector_at(deskewed[i], POINT)
        key = key_of(point, 1 / root_m)
        if key == 0 or _shard_of(key) != shard:
            continue
        row = find(table, key)
        if table[row, KEY] == 0:
            root = new_voxel(children, allocator) if allocator[ROOTS] < 0.8 * len(table) else 0
            if root == 0:
                continue
            table[row, KEY], table[row, VALUE] = key, root
            allocator[ROOTS] += 1
        table[row, LAST_SEEN] = keyframe
        point, ray = so3.sub(point, centre_of(key, root_m)), so3.vector_at(deskewed[i], RAY)
        voxel, cell, size_m = table[row, VALUE], _cell(point, root_m), root_m
        finest_m2 = _FINEST_PER_RANGE**2 * so3.dot(ray, ray)
        for level in range(levels):
            accepted = _within_gate(planes[voxel], point)
            if accepted:
                plane_fit.add_point(sums[voxel], point, ray)
            sums[voxel, SEEN] += 1
            if sums[voxel, SEEN] >= max(sums[voxel, REFIT_AT], FEWEST_POINTS):
                sums[voxel, REFIT_AT] = np.inf
                due[level, 0] += 1
                due[level, due[level, 0]] = voxel
            size_m /= 2
            if (
                level == levels - 1
                or size_m * size_m < finest_m2
                or (accepted and planes[voxel, FINAL] > 0 and i % _PASSED_ON != 0)
                or sums[voxel, SEEN] <= _SEEN_BEFORE_SPLIT
            ):
                break
            octant = _octant(cell, level)
            if children[voxel, octant] == 0:
                children[voxel, octant] = new_voxel(children, allocator)
            voxel = children[voxel, octant]
            if voxel == 0:
                break
    for level in range(levels - 1, -1, -1):
        for voxel in due[level, 1 : 1 + due[level, 0]]:
            plane_fit.fit(sums[voxel], planes[voxel])
            planes[voxel, FINAL] = _is_final(voxel, children[voxel], sums, planes)
            sums[voxel, REFIT_AT] = sums[voxel, SEEN] * _REFIT_GROWTH + 1


@kernel
def _is_final(voxel: int, children: Array, sums: Array, planes: Array) -> bool:
    """Whether a surfel is about as thin as its children, which then have nothing to add."""
    count = spread = 0.0
    for child in children:
        if planes[child, THICKNESS] > 0:
            count += sums[child, COUNT]
            spread += sums[child, COUNT] * planes[child, THICKNESS]
    return bool(count >= _FINAL_POINTS and 0 < planes[voxel, THICKNESS] * count < _FINAL_RATIO * spread)


@kernel
def _within_gate(plane: Array, point: Vector) -> bool:
    """Whether a point is within a surfel's gate. That keeps out passers-by, stray returns and the next wall."""
    if plane[THICKNESS] == 0:
        return True
    residual, variance = plane_fit.residual_and_variance(plane, point)
    return bool(residual * residual < _GATE2 * variance)


@parallel_kernel
def _insert(
    table: Array, children: Array, sums: Array, planes: Array, allocator: Array, root_m: float,
    keyframe: int, deskewed: Array, due: Array,
) -> None:  # fmt: skip
    for k in prange(SHARDS):
        _insert_shard(
            np.int64(k), table[k], children[k], sums[k], planes[k], allocator[k], root_m, keyframe, deskewed, due[k]
        )
