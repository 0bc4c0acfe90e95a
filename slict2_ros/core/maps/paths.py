"""A point's path: the voxels that contain it, from its octree's root down.

A large map is seldom in the processor's caches, and one point's descent would wait for memory at every level. So a
batch of points goes down together, a level at a time, and their voxels load side by side.
"""

import numpy as np

from ...common.arrays import Array, Vector
from ..kernels import so3
from ..kernels.jit import inlined_kernel, kernel
from ..kernels.prefetch import prefetch
from ..kernels.rows import row_of
from .octrees import CHILDREN, LAST_SEEN, TABLE_COLUMNS, shard_of
from .plane_fit import PLANE_COLUMNS
from .voxel_table import VALUE, centre_of, find

BATCH = 64  # Their voxels fit in the nearest caches.
# A batch's paths are the columns of an int64 array. Its rows are the point's cell, its root's shard and row in that
# shard's table, the shard's voxel 0, and then a voxel for each level. Voxels are counted through all the shards here.
CELL, SHARD, ROOT_ROW, NO_VOXEL, VOXELS = 0, 1, 2, 3, 4
_BITS_APART = np.array([int("00".join(f"{byte:08b}"), 2) for byte in range(256)], np.int32)


@inlined_kernel
def cell_of(point: Vector, root_m: float) -> int:
    """Where a point lies, in 256ths of its root, given from the root's centre.

    Each three bits pick a child, the highest first.
    """
    per_metre = 256 / root_m
    x = _BITS_APART[min(int(point[0] * per_metre + 128), 255) & 255]
    y = _BITS_APART[min(int(point[1] * per_metre + 128), 255) & 255]
    z = _BITS_APART[min(int(point[2] * per_metre + 128), 255) & 255]
    return int(x << 2 | y << 1 | z)


@inlined_kernel
def octant_of(cell: int, level: int) -> int:
    return cell >> 3 * (7 - level) & 7


@inlined_kernel
def start_path(
    table: Array, capacity: int, root_m: float, stale_until: int, key: int, point: Vector, paths: Array, k: int
) -> Vector:
    """Fill in path k as far as its root, which is none if it is stale. Returns the point, from that root's centre."""
    shard, within = shard_of(key), so3.sub(point, centre_of(key, root_m))
    row = find(table[np.uint64(shard)], key)
    root = row_of(table, TABLE_COLUMNS, shard * table.shape[1] + row)
    paths[CELL, k], paths[SHARD, k], paths[ROOT_ROW, k] = cell_of(within, root_m), shard, row
    paths[NO_VOXEL, k] = shard * capacity
    paths[VOXELS, k] = shard * capacity + root[VALUE] * (root[LAST_SEEN] > stale_until)
    return within  # type: ignore[no-any-return]


@kernel
def trace(children: Array, planes: Array, paths: Array, levels: int) -> None:
    """Finish a whole batch of paths, and have their planes loaded. A shard's voxel 0 is blank, and has no children."""
    cells, firsts = paths[CELL], paths[NO_VOXEL]
    for level in range(levels - 1):
        parents, own = paths[VOXELS + level], paths[VOXELS + level + 1]
        for k in range(BATCH):
            voxel = own[k] = firsts[k] + row_of(children, CHILDREN, parents[k])[octant_of(cells[k], level)]
            if level < levels - 2:
                prefetch(row_of(children, CHILDREN, voxel))
            prefetch(row_of(planes, PLANE_COLUMNS, voxel))
