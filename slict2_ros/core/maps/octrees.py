"""The storage of the surfel map's octrees: handing out voxels, reading trees out, and freeing old ones."""

import math

import numpy as np

from ...common.arrays import Array
from ..kernels import so3
from ..kernels.jit import allocating_kernel, kernel
from . import plane_fit
from .plane_fit import COUNT, THICKNESS
from .planes import put_surfel
from .voxel_table import KEY, VALUE, centre_of, remove

TOUCHED = 2  # A root's row in the table also holds the number of the last keyframe that reached it.
# A shard's ledger. Voxel 0 stands for none; freed voxels are chained through their first child.
NEXT, FREED, USED, ROOTS, HAND, LEDGER_COLUMNS = 0, 1, 2, 3, 4, 16
_PIECE = 4000
_ROOTS_COMPARED = 16


@kernel
def new_voxel(children: Array, ledger: Array) -> int:
    """A blank voxel, or 0 if the shard is full."""
    voxel = ledger[FREED]
    if voxel != 0:
        ledger[FREED], children[voxel, 0] = children[voxel, 0], 0
    elif ledger[NEXT] < len(children):
        voxel = ledger[NEXT]
        ledger[NEXT] += 1
    ledger[USED] += voxel != 0
    return int(voxel)


@allocating_kernel
def _read_tree(
    root: Array, children: Array, sums: Array, planes: Array, root_m: float, out: Array, count: int, ledger: Array
) -> int:
    """Append a surfel for each leaf to `out`. Given a ledger, free the tree as well.

    A leaf's centroid is put on the thinnest plane above it that it lies on, which removes its noise.
    """
    centre = centre_of(root[KEY], root_m)
    stack, path = np.empty((64, 2), np.int64), np.empty((8, plane_fit.PLANE_COLUMNS), np.float32)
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
        if len(ledger):
            children[voxel], sums[voxel], planes[voxel] = 0, 0.0, 0.0
            children[voxel, 0], ledger[FREED] = ledger[FREED], voxel
            ledger[USED] -= 1
    return count


@kernel
def _read_leaf(sums: Array, path: Array, centre: tuple[float, float, float], size_m: float, row: Array) -> int:
    point, ray = so3.scale(1 / sums[COUNT], so3.vector_at(sums, plane_fit.SUM)), so3.vector_at(sums, plane_fit.RAYS)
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


@allocating_kernel
def export(
    table: Array, children: Array, sums: Array, planes: Array, root_m: float, row: int, out: Array
) -> tuple[int, int]:
    """Read one shard's trees from `row` on, for a short while. Returns the next row and the count."""
    count, keep = np.int64(0), np.empty(0, np.int64)
    while row < len(table) and count < _PIECE:
        if table[row, KEY] != 0:
            count = _read_tree(table[row], children, sums, planes, root_m, out, count, keep)
        row += 1
    return row, int(count)


@allocating_kernel
def evict(
    table: Array,
    children: Array,
    sums: Array,
    planes: Array,
    ledger: Array,
    root_m: float,
    keyframe: int,
    most: int,
    out: Array,
) -> int:
    """While a shard is nearly full, read out and free trees that have long been unseen. Returns the count.

    A hand goes round the table and takes the oldest of the next few roots. About `most` surfels go
    in one call, so a full map costs each scan a little, and none a lot.
    """
    count = np.int64(0)
    for k in range(len(table)):
        roots, book, limit = table[k], ledger[k], count + most // 2 + 1
        while count < limit and (book[USED] > 0.9 * children.shape[1] or book[ROOTS] > 0.6 * len(roots)):
            oldest, compared = -1, 0
            while compared < _ROOTS_COMPARED:
                row = book[HAND] = (book[HAND] + 1) % len(roots)
                if roots[row, KEY] != 0:
                    compared += 1
                    if oldest < 0 or roots[row, TOUCHED] < roots[oldest, TOUCHED]:
                        oldest = row
            if roots[oldest, TOUCHED] == keyframe:
                break
            count = _read_tree(roots[oldest], children[k], sums[k], planes[k], root_m, out, count, book)
            remove(roots, oldest)
            book[ROOTS] -= 1
    return int(count)
