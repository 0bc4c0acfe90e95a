"""A point's path: the voxels that contain it, from its octree's root down.

A large map is seldom in the processor's caches, and one point's descent would wait for memory at every level. So a
batch of points goes down together, a level at a time, and their voxels load side by side.
"""

import numpy as np

from ...common.arrays import Array, Vector
from ..kernels import so3
from ..kernels.fours import only
from ..kernels.jit import kernel
from ..kernels.lanes import Lanes, floor, magnitude, store, where
from ..kernels.prefetch import prefetch
from ..kernels.rows import row_of
from .octrees import CHILDREN, LAST_SEEN, TABLE_COLUMNS, shard_of
from .plane_fit import PLANE_COLUMNS
from .voxel_table import BITS, HALF, VALUE, find

BATCH = 64  # Their voxels fit in the nearest caches.
# A batch's places are the columns of a float64 array. Its rows are where the point lies from its root's centre (3), and
# then the high and the low bits of that root's key and the point's cell, since one float64 cannot hold them all.
WITHIN, _HIGH, _LOW, PLACE_ROWS = 0, 3, 4, 5
# Its paths are the columns of an int64 array. Its rows are the point's cell, its root's shard and row in that shard's
# table, the shard's voxel 0, and then a voxel for each level. Voxels are counted through all the shards here.
CELL, SHARD, ROOT_ROW, NO_VOXEL, VOXELS = 0, 1, 2, 3, 4
# A cell is where a point lies in its root, in 256ths along each axis: a byte each. Their bits pick the children.
_CELL_BITS = 24


@kernel
def octant_of(cell: int, level: int) -> int:
    """The multiplication brings one bit of each byte together."""
    return (cell >> 7 - level & 0x010101) * 0x4081 >> 14 & 7


@kernel
def put_places(points: Vector, root_m: float, places: Array, first: int) -> None:
    """Of four points. Their keys are those that `key_of` gives."""
    x, y, z = scaled = so3.scale(1 / root_m, points)
    is_in_reach = magnitude(x) + magnitude(y) + magnitude(z) < HALF - 2
    corner = (floor(x), floor(y), floor(z))
    x, y, z = only(is_in_reach, so3.add(corner, (HALF, HALF, HALF)))
    cell = _cell(floor(256 * scaled[0]), floor(256 * scaled[1]), floor(256 * scaled[2])) - 256 * _cell(*corner)
    store(row_of(places, BATCH, _HIGH), first, x * (1 << BITS) + y)
    store(row_of(places, BATCH, _LOW), first, z * (1 << _CELL_BITS) + where(is_in_reach, cell, 0.0))
    for axis in range(3):
        store(row_of(places, BATCH, WITHIN + axis), first, points[axis] - (corner[axis] + 0.5) * root_m)


@kernel
def _cell(x: Lanes, y: Lanes, z: Lanes) -> Lanes:
    return (x * 256 + y) * 256 + z


@kernel
def trace(
    table: Array, children: Array, planes: Array, stale_until: int, places: Array, paths: Array, levels: int
) -> None:
    """Fill in a whole batch of paths, and have their planes loaded.

    A shard's voxel 0 is blank, and has no children. It stands for any that is missing, and for a stale root.
    """
    cells, firsts = paths[CELL], paths[NO_VOXEL]
    for k in range(BATCH):
        low = int(places[_LOW, k])
        key = int(places[_HIGH, k]) << BITS | low >> _CELL_BITS
        shard = shard_of(key)
        row = find(table[np.uint64(shard)], key)
        root = row_of(table, TABLE_COLUMNS, shard * table.shape[1] + row)
        cells[k], paths[SHARD, k], paths[ROOT_ROW, k], firsts[k] = low, shard, row, shard * children.shape[1]
        paths[VOXELS, k] = firsts[k] + root[VALUE] * (root[LAST_SEEN] > stale_until)
    for level in range(levels - 1):
        parents, own = paths[VOXELS + level], paths[VOXELS + level + 1]
        for k in range(BATCH):
            voxel = own[k] = firsts[k] + row_of(children, CHILDREN, parents[k])[octant_of(cells[k], level)]
            if level < levels - 2:
                prefetch(row_of(children, CHILDREN, voxel))
            prefetch(row_of(planes, PLANE_COLUMNS, voxel))
