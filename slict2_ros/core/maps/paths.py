"""A point's path: the voxels that contain it, from its octree's root down.

A large map is seldom in the processor's caches, and one point's descent would wait for memory at every level. So a
batch of points goes down together, a level at a time, and their voxels load side by side.
"""

from ...common.arrays import Array, Vector
from ..kernels import so3
from ..kernels.jit import kernel
from ..kernels.prefetch import prefetch
from .octrees import LAST_SEEN, shard_of
from .voxel_table import VALUE, centre_of, find

# A path is a row of int64: the point's cell (3), its root's key and shard, and then a voxel, or 0, for each level.
ROOT_KEY, SHARD, VOXELS = 3, 4, 5
BATCH = 64  # Their voxels fit in the nearest caches.


@kernel
def cell_of(point: Vector, root_m: float) -> tuple[int, int, int]:
    """Where a point lies, in 256ths of its root, given from the root's centre.

    Each bit picks a child, the highest first.
    """
    per_metre = 256 / root_m
    return (
        min(int(point[0] * per_metre + 128), 255),
        min(int(point[1] * per_metre + 128), 255),
        min(int(point[2] * per_metre + 128), 255),
    )


@kernel
def octant_of(cell: tuple[int, int, int], level: int) -> int:
    bit = 7 - level
    return (cell[0] >> bit & 1) << 2 | (cell[1] >> bit & 1) << 1 | cell[2] >> bit & 1


@kernel
def start_path(table: Array, root_m: float, stale_until: int, key: int, point: Vector, path: Array) -> None:
    """Fill in a path as far as its root, which is 0 if there is none, or only a stale one."""
    shard = shard_of(key)
    root = table[shard, find(table[shard], key)]
    path[0], path[1], path[2] = cell_of(so3.sub(point, centre_of(key, root_m)), root_m)
    path[ROOT_KEY], path[SHARD], path[VOXELS] = key, shard, root[VALUE] * (root[LAST_SEEN] > stale_until)


@kernel
def trace(children: Array, planes: Array, paths: Array) -> None:
    """Finish paths that have been started, and have their planes loaded. Voxel 0 has no children."""
    for level in range(paths.shape[1] - VOXELS - 1):
        for path in paths:
            shard, octant = path[SHARD], octant_of((path[0], path[1], path[2]), level)
            voxel = path[VOXELS + level + 1] = children[shard, path[VOXELS + level], octant]
            prefetch(children[shard, voxel])
            prefetch(planes[shard, voxel])
