"""The storage of the surfel map's octrees: handing out voxels, reading trees out, and freeing old ones."""

import math

import numpy as np

from ...common.arrays import Array
from ..kernels import so3
from ..kernels.jit import kernel
from ..kernels.rows import fill
from ..kernels.stack import scratch
from . import plane_fit
from .interface import put_surfel
from .plane_fit import COUNT, THICKNESS
from .planes import POINT
from .voxel_table import KEY, VALUE, centre_of, find, key_of, remove, scrambled

CHILDREN = 8
LAST_SEEN, TABLE_COLUMNS = 2, 3  # A root's row in the table also holds the number of the last keyframe that reached it.
# A shard's allocator: the next unused voxel, the head of the free list, the counts of voxels and of roots in use,
# the row at which eviction goes on, and whether the newest keyframe met a stale tree. Voxel 0 stands for none.
# The free list is chained through each voxel's first child.
NEXT, FREED, USED, ROOTS, CURSOR, MET_STALE, ALLOCATOR_COLUMNS = 0, 1, 2, 3, 4, 5, 16
_PIECE = 4000
_ROOTS_COMPARED = 16


@kernel
def shard_of(key: int) -> int:
    return scrambled(key) >> 29


@kernel
def route(deskewed: Array, root_m: float, keys: Array, routes: Array) -> None:
    """Fill in the key of each point's root. `routes[shard]` gets a count, and then that shard's points, in order."""
    for shard in range(len(routes)):
        routes[shard, 0] = 0
    for i in range(len(deskewed)):
        key = keys[i] = key_of(so3.vector_at(deskewed[i], POINT), 1 / root_m)
        if key != 0:
            own = routes[shard_of(key)]
            own[0] += 1
            own[own[0]] = i


@kernel
def new_voxel(children: Array, allocator: Array) -> int:
    """A blank voxel, or 0 if the shard is full."""
    voxel = allocator[FREED]
    if voxel != 0:
        allocator[FREED], children[voxel, 0] = children[voxel, 0], 0
    elif allocator[NEXT] < len(children):
        voxel = allocator[NEXT]
        allocator[NEXT] += 1
    allocator[USED] += voxel != 0
    return int(voxel)


@kernel
def _read_tree(
    root: Array, children: Array, sums: Array, planes: Array, root_m: float, out: Array, count: int, allocator: Array
) -> int:
    """Append a surfel for each leaf to `out`. Given an allocator, free the tree as well.

    A leaf's centroid is projected on to the thinnest plane, its own or an ancestor's, that it fits. That removes its noise.
    """
    centre = centre_of(root[KEY], root_m)
    stack, path = scratch((64, 2), np.int64), scratch((8, plane_fit.PLANE_COLUMNS), np.float32)
    stack[0, 0], stack[0, 1], depth = root[VALUE], 0, 1
    while depth > 0:
        depth -= 1
        voxel, level, leaf = stack[depth, 0], stack[depth, 1], True
        for column in range(plane_fit.PLANE_COLUMNS):
            path[level, column] = planes[voxel, column]
        for child in children[voxel]:
            if child != 0:
                stack[depth, 0], stack[depth, 1], leaf = child, level + 1, False
                depth += 1
        if leaf and sums[voxel, COUNT] > 0 and count < len(out):
            count += _read_leaf(sums[voxel], path[: level + 1], centre, root_m / 2**level, out[count])
        if len(allocator):
            fill(children[voxel], 0)
            fill(sums[voxel], 0)
            fill(planes[voxel], 0)
            children[voxel, 0], allocator[FREED] = allocator[FREED], voxel
            allocator[USED] -= 1
    return count


@kernel
def _read_leaf(sums: Array, path: Array, centre: tuple[float, float, float], size_m: float, row: Array) -> int:
    point = so3.scale(1 / sums[plane_fit.WEIGHT], so3.vector_at(sums, plane_fit.SUM))
    ray = so3.vector_at(sums, plane_fit.RAYS)
    normal, off_m, least = so3.scale(-1 / math.sqrt(so3.dot(ray, ray)), ray), 0.0, np.inf
    for level in range(len(path)):
        if path[level, THICKNESS] > 0:
            residual, variance = plane_fit.residual_and_variance(path[level], point)
            if variance < least and residual * residual < 4 * variance:
                normal, off_m, least = so3.vector_at(path[level], plane_fit.NORMAL), residual, variance
    planar = least < np.inf
    put_surfel(
        row,
        so3.add(centre, so3.add_scaled(point, -off_m, normal)),
        normal,
        0.6 * size_m,
        math.sqrt(least) if planar else 0.0,
    )
    return int(planar or sums[COUNT] >= 3)


@kernel
def export(
    table: Array, children: Array, sums: Array, planes: Array, root_m: float, row: int, out: Array
) -> tuple[int, int]:
    """Read one shard's trees from `row` on, for a short while. Returns the next row and the count."""
    count, keep = np.int64(0), scratch((0,), np.int64)
    while row < len(table) and count < _PIECE:
        if table[row, KEY] != 0:
            count = _read_tree(table[row], children, sums, planes, root_m, out, count, keep)
        row += 1
    return row, int(count)


@kernel
def evict_stale(
    table: Array, children: Array, sums: Array, planes: Array, allocator: Array, root_m: float,
    stale_until: int, keys: Array, out: Array,
) -> int:  # fmt: skip
    """Read out and free the stale trees among those with these keys, or as many as one scan can pay for.

    Returns the count.
    """
    count, last_key, any_is_stale = np.int64(0), 0, False
    for own in allocator:
        any_is_stale, own[MET_STALE] = any_is_stale or own[MET_STALE] != 0, 0
    for key in keys[: len(keys) if any_is_stale else 0]:
        if key != last_key and count < len(keys):
            k, last_key = shard_of(key), key
            row = find(table[k], key)
            if table[k, row, KEY] != 0 and table[k, row, LAST_SEEN] <= stale_until:
                count = _read_tree(table[k, row], children[k], sums[k], planes[k], root_m, out, count, allocator[k])
                remove(table[k], row)
                allocator[k, ROOTS] -= 1
    return int(count)


@kernel
def evict(
    table: Array, children: Array, sums: Array, planes: Array, allocator: Array, root_m: float,
    keyframe: int, most: int, out: Array,
) -> int:  # fmt: skip
    """While a shard is nearly full, read out and free trees that have long been unseen. Returns the count.

    This approximates least-recently-used: a cursor goes round the table, and the oldest of the next few roots is
    freed. Only about `most` surfels go in one call, so that no single scan pays for many.
    """
    count = np.int64(0)
    for k in range(len(table)):
        roots, own, limit = table[k], allocator[k], count + most // 2 + 1
        while count < limit and (own[USED] > 0.9 * children.shape[1] or own[ROOTS] > 0.6 * len(roots)):
            oldest, compared = -1, 0
            while compared < _ROOTS_COMPARED:
                row = own[CURSOR] = (own[CURSOR] + 1) % len(roots)
                if roots[row, KEY] != 0:
                    compared += 1
                    if oldest < 0 or roots[row, LAST_SEEN] < roots[oldest, LAST_SEEN]:
                        oldest = row
            if roots[oldest, LAST_SEEN] == keyframe:
                break
            count = _read_tree(roots[oldest], children[k], sums[k], planes[k], root_m, out, count, own)
            remove(roots, oldest)
            own[ROOTS] -= 1
    return int(count)
