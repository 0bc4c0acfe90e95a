"""Adding a keyframe's points to the surfels, and fitting again those that have grown."""

import numpy as np

from ...common.arrays import Array, Vector
from ..kernels import so3
from ..kernels.jit import kernel, parallel_kernel, prange
from ..kernels.prefetch import prefetch
from . import plane_fit
from .octrees import LAST_SEEN, MET_STALE, ROOTS, new_voxel
from .paths import BATCH, VOXELS, cell_of, octant_of, start_path, trace
from .plane_fit import COUNT, FEWEST_POINTS, FINAL, GATE2, REFIT_AT, SEEN, THICKNESS
from .planes import POINT, RAY, robust_weight
from .storage import SHARDS
from .voxel_table import KEY, VALUE, centre_of, find

# A point from this far counts half as much in a surfel, so that near views mend far ones' errors.
_HALF_WEIGHT_M = 20.0
_FINEST_PER_RANGE = 0.01  # Far points are too sparse to fill smaller voxels.
_SEEN_BEFORE_SPLIT = 4
_REFIT_GROWTH = 1.15
_FINAL_POINTS, _FINAL_RATIO = 30, 1.35
_PASSED_ON = 4  # A final surfel still passes one point in this many to its children, to keep the saved map dense.


@parallel_kernel
def insert(
    table: Array, children: Array, sums: Array, planes: Array, allocator: Array, root_m: float,
    keyframe: int, stale_until: int, deskewed: Array, keys: Array, routes: Array, paths: Array, due: Array,
) -> None:  # fmt: skip
    """`keys` and `routes` are those of `octrees.route`. The rest is each shard's scratch: a batch of paths, and `due`.

    That has a row for each level: a count, then the voxels that have grown enough to be fitted again.
    """
    for k in prange(SHARDS):
        _insert_shard(
            np.int64(k), table, children, sums, planes, allocator[k], root_m,
            keyframe, stale_until, deskewed, keys, routes[k], paths[k], due[k],
        )  # fmt: skip


@kernel
def _insert_shard(
    shard: int, table: Array, children: Array, sums: Array, planes: Array, allocator: Array, root_m: float,
    keyframe: int, stale_until: int, deskewed: Array, keys: Array, route: Array, paths: Array, due: Array,
) -> None:  # fmt: skip
    own = (table[shard], children[shard], sums[shard], planes[shard])
    for level in range(len(due)):
        due[level, 0] = 0
    for first in range(0, route[0], BATCH):
        batch = route[1 + first : 1 + min(first + BATCH, route[0])]
        # These paths only load the voxels. Adding points makes new ones, so each point then finds its own way down.
        for k, i in enumerate(batch):
            start_path(table, root_m, stale_until, keys[i], so3.vector_at(deskewed[i], POINT), paths[k])
        trace(children, planes, paths[: len(batch)])
        _prefetch_sums(sums[shard], paths[: len(batch)])
        _add_points(*own, allocator, root_m, keyframe, stale_until, deskewed, keys, batch, due)
    _refit(*own[1:], due)


@kernel
def _prefetch_sums(sums: Array, paths: Array) -> None:
    """A voxel's sums fill two cache lines."""
    for path in paths:
        for voxel in path[VOXELS + 1 :]:
            prefetch(sums[voxel])
            prefetch(sums[voxel, plane_fit.SUMS_COLUMNS // 2 :])


@kernel
def _add_points(
    table: Array, children: Array, sums: Array, planes: Array, allocator: Array, root_m: float,
    keyframe: int, stale_until: int, deskewed: Array, keys: Array, batch: Array, due: Array,
) -> None:  # fmt: skip
    levels = len(due)
    for i in batch:
        point, key = so3.vector_at(deskewed[i], POINT), keys[i]
        row = find(table, key)
        if table[row, KEY] == 0:
            root = new_voxel(children, allocator) if allocator[ROOTS] < 0.8 * len(table) else 0
            if root == 0:
                continue
            table[row, KEY], table[row, VALUE] = key, root
            allocator[ROOTS] += 1
        elif table[row, LAST_SEEN] <= stale_until:
            allocator[MET_STALE] = 1
            continue  # It is evicted next, and a later keyframe maps the place anew.
        table[row, LAST_SEEN] = keyframe
        point, ray = so3.sub(point, centre_of(key, root_m)), so3.vector_at(deskewed[i], RAY)
        voxel, cell, size_m = table[row, VALUE], cell_of(point, root_m), root_m
        finest_m2 = _FINEST_PER_RANGE**2 * so3.dot(ray, ray)
        nearness = 1 / (1 + so3.dot(ray, ray) / _HALF_WEIGHT_M**2)
        for level in range(levels):
            weight = nearness * _belonging(sums[voxel], planes[voxel], point, ray)
            if weight > 0:
                plane_fit.add_point(sums[voxel], point, ray, weight)
            sums[voxel, SEEN] += 1
            if sums[voxel, SEEN] >= max(sums[voxel, REFIT_AT], FEWEST_POINTS):
                sums[voxel, REFIT_AT] = np.inf
                due[level, 0] += 1
                due[level, due[level, 0]] = voxel
            size_m /= 2
            if (
                level == levels - 1
                or size_m * size_m < finest_m2
                or (weight > 0 and planes[voxel, FINAL] > 0 and i % _PASSED_ON != 0)
                or sums[voxel, SEEN] <= _SEEN_BEFORE_SPLIT
            ):
                break
            octant = octant_of(cell, level)
            if children[voxel, octant] == 0:
                children[voxel, octant] = new_voxel(children, allocator)
            voxel = children[voxel, octant]
            if voxel == 0:
                break


@kernel
def _refit(children: Array, sums: Array, planes: Array, due: Array) -> None:
    """From fine to coarse, because a surfel is compared with its children."""
    for level in range(len(due) - 1, -1, -1):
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
def _belonging(sums: Array, plane: Array, point: Vector, ray: Vector) -> float:
    """A point's weight in a surfel. It is 0 for passers-by, stray returns, the next wall and a thin wall's other side.

    It is the weight that the robust loss gives it. With even weights, the plane would lie at the mean of a lopsided
    surface while scans settle on its mode, and that difference would add up to drift.
    """
    if plane[THICKNESS] == 0:
        return 1.0 * (so3.dot(so3.vector_at(sums, plane_fit.RAYS), ray) >= 0)
    residual, variance = plane_fit.residual_and_variance(plane, point)
    is_facing = so3.dot(so3.vector_at(plane, plane_fit.NORMAL), ray) < 0
    return (
        float(robust_weight(residual * residual, variance))
        if is_facing and residual * residual < GATE2 * variance
        else 0.0
    )
