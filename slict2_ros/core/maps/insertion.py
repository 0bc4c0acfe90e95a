"""Adding a keyframe's points to the surfels, and fitting again those that have grown."""

import numpy as np

from ...common.arrays import Array
from ..kernels import so3
from ..kernels.fours import four_from, four_in, vectors_in
from ..kernels.jit import kernel
from ..kernels.lanes import LANES, any_of, floor, load, side_by_side, spread, store, where
from ..kernels.prefetch import prefetch
from ..kernels.rows import row_of
from ..kernels.stack import scratch
from ..kernels.threads import in_background
from . import plane_fit
from .octrees import CHILDREN, LAST_SEEN, MET_STALE, ROOTS, TABLE_COLUMNS, new_voxel, route
from .paths import BATCH, CELL, PLACE_ROWS, ROOT_ROW, VOXELS, WITHIN, octant_of, put_places, trace
from .plane_fit import COUNT, FEWEST_POINTS, FINAL, GATE2, REFIT_AT, SEEN, SUMS_COLUMNS, THICKNESS
from .planes import four_points, robust_weight
from .storage import SHARDS
from .voxel_table import KEY, VALUE, find

# A point from this far counts half as much in a surfel, so that near views mend far ones' errors.
_HALF_WEIGHT_M = 20.0
_FINEST_PER_RANGE = 0.01  # Far points are too sparse to fill smaller voxels.
_SEEN_BEFORE_SPLIT = 4
_REFIT_GROWTH = 1.15
_FINAL_POINTS, _FINAL_RATIO = 30, 1.35
_PASSED_ON = 4  # A final surfel still passes one point in this many to its children, to keep the saved map dense.
# More rows for a batch's places: the ray, the weight for nearness, the index in the cloud, and the last level to go to.
_RAY, _NEARNESS, _INDEX, _DEEPEST, _ROWS = (PLACE_ROWS + row for row in (0, 3, 4, 5, 6))
_NO_PLANE = -1.0  # Such a voxel gives full weight to every point that is seen from the side of those before it.


@kernel
def begin_insertion(
    table: Array, children: Array, sums: Array, planes: Array, allocator: Array, root_m: float,
    keyframe: int, stale_until: int, deskewed: Array, keys: Array, routes: Array, due: Array,
) -> int:  # fmt: skip
    """Returns a job; see kernels/threads.py. `keys` and `routes` are filled by `octrees.route`.

    `due` is each shard's scratch. It has a row for each level: a count, then the voxels that are to be fitted again.
    """
    route(deskewed, root_m, keys, routes)
    trees = (table, children, sums, planes, allocator, root_m)
    return int(_insert_shards(SHARDS, (*trees, keyframe, stale_until, deskewed, keys, routes, due)))


@in_background
def _insert_shards(
    shard: int, table: Array, children: Array, sums: Array, planes: Array, allocators: Array, root_m: float,
    keyframe: int, stale_until: int, deskewed: Array, keys: Array, routes: Array, dues: Array,
) -> None:  # fmt: skip
    allocator, route, due, levels = allocators[shard], routes[shard], dues[shard], dues.shape[1]
    paths, places = scratch((VOXELS + levels, BATCH), np.int64), scratch((_ROWS, BATCH), np.float64)
    weights = scratch((levels, BATCH), np.float64)
    for level in range(levels):
        due[level, 0] = 0
    for first in range(0, route[0], BATCH):
        indices = route[1 + first : 1 + min(first + BATCH, route[0])]
        for k in range(0, BATCH, LANES):  # A short batch is filled up with its last point.
            _put_in_batch(deskewed, indices, root_m, places, k)
        trace(table, children, planes, stale_until, places, paths, levels)
        for k in range(0, len(indices), LANES):
            _weigh(sums, planes, root_m, paths[VOXELS:], places, k, weights)
        for k in range(len(indices)):
            key, likely_row = keys[np.uint64(indices[k])], paths[ROOT_ROW, k]
            root = _root_of(table[shard], children[shard], allocator, keyframe, stale_until, key, likely_row)
            if root != 0:
                _descend(children[shard], sums[shard], allocator, root, paths[CELL, k], places, k, weights, due)
    _refit(children[shard], sums[shard], planes[shard], due)


@kernel
def _put_in_batch(deskewed: Array, indices: Array, root_m: float, places: Array, first: int) -> None:
    """Four of the points that `indices` names."""
    a, b, c, d = four_from(min(first, len(indices) - 1), len(indices))
    four = (indices[a], indices[b], indices[c], indices[d])
    points, ray = four_points(deskewed, four)
    put_places(points, root_m, places, first)
    for axis in range(3):
        store(row_of(places, BATCH, _RAY + axis), first, ray[axis])
    store(row_of(places, BATCH, _NEARNESS), first, 1 / (1 + so3.dot(ray, ray) * _HALF_WEIGHT_M**-2))
    store(row_of(places, BATCH, _INDEX), first, side_by_side(*four))


@kernel
def _weigh(sums: Array, planes: Array, root_m: float, voxels: Array, places: Array, first: int, weights: Array) -> None:
    """Four points' weights in the surfels on their paths, and the deepest level to which each goes.

    The weight is 0 for passers-by, stray returns, the next wall and a thin wall's other side, and otherwise the one
    that the robust loss gives. With even weights, the plane would lie at the mean of a lopsided surface while scans
    settle on its mode, and that difference would add up to drift. It is _NO_PLANE where the voxel has none, or is new.
    """
    point, ray = vectors_in(places, BATCH, WITHIN, first), vectors_in(places, BATCH, _RAY, first)
    turn = load(row_of(places, BATCH, _INDEX), first) * (1 / _PASSED_ON)
    may_stop, finest_m2 = turn > floor(turn), _FINEST_PER_RANGE**2 * so3.dot(ray, ray)
    last, size_m = spread(len(voxels) - 1), root_m
    for level in range(len(voxels)):
        own = four_in(row_of(voxels, BATCH, level), first)
        for voxel in own:  # Its sums fill two cache lines.
            prefetch(row_of(sums, SUMS_COLUMNS, voxel))
            prefetch(row_of(sums, SUMS_COLUMNS, voxel)[SUMS_COLUMNS // 2 :])
        size_m /= 2
        weight, stops = spread(_NO_PLANE), finest_m2 > size_m * size_m
        if any_of(plane_fit.are_planes(planes, own)):
            plane = plane_fit.four_surfels(planes, own)
            residual, variance = plane_fit.residual_and_variance(plane, point)
            is_facing = so3.dot(so3.vector_at(plane, plane_fit.NORMAL), ray) < 0
            belongs = is_facing & (residual * residual < GATE2 * variance)
            on_plane = where(belongs, robust_weight(residual * residual, variance), 0.0)
            weight = where(plane[THICKNESS] > 0, on_plane, _NO_PLANE)
            stops = stops | (belongs & (plane[FINAL] > 0) & may_stop)
        store(row_of(weights, BATCH, level), first, weight)
        last = where(stops & (last > level), level, last)
        if not any_of(last > level):
            break
    store(row_of(places, BATCH, _DEEPEST), first, last)


@kernel
def _root_of(
    table: Array, children: Array, allocator: Array, keyframe: int, stale_until: int, key: int, likely_row: int
) -> int:
    """The voxel at which a point with this key enters the map, made if need be; or 0 if it must be left out."""
    root = row_of(table, TABLE_COLUMNS, likely_row)
    if root[KEY] != key:
        root = row_of(table, TABLE_COLUMNS, find(table, key))
    if root[KEY] == 0:
        voxel = new_voxel(children, allocator) if allocator[ROOTS] < 0.8 * len(table) else 0
        if voxel == 0:
            return 0
        root[KEY], root[VALUE] = key, voxel
        allocator[ROOTS] += 1
    elif root[LAST_SEEN] <= stale_until:
        allocator[MET_STALE] = 1
        return 0  # It is evicted next, and a later keyframe maps the place anew.
    root[LAST_SEEN] = keyframe
    return int(root[VALUE])


@kernel
def _descend(
    children: Array, sums: Array, allocator: Array, voxel: int, cell: int, places: Array, k: int, weights: Array,
    due: Array,
) -> None:  # fmt: skip
    """Add the batch's point k to each voxel from its root down. Earlier points may have made new ones on its path."""
    at = np.uint64(k)
    point = (places[WITHIN, at], places[WITHIN + 1, at], places[WITHIN + 2, at])
    ray, nearness = (places[_RAY, at], places[_RAY + 1, at], places[_RAY + 2, at]), places[_NEARNESS, at]
    terms, deepest = plane_fit.terms_of(point, ray), int(places[_DEEPEST, at])
    for level in range(deepest + 1):
        own, weight = row_of(sums, SUMS_COLUMNS, voxel), row_of(weights, BATCH, level)[np.uint64(k)]
        is_from_behind = (weight == _NO_PLANE) & (so3.dot(so3.vector_at(own, plane_fit.RAYS), ray) < 0)
        seen, refit_at = own[SEEN] + 1, own[REFIT_AT]
        plane_fit.add_point(own, terms, 0.0 if is_from_behind else nearness * abs(weight))
        if seen >= max(refit_at, FEWEST_POINTS):
            own[REFIT_AT] = np.inf
            due[level, 0] += 1
            due[level, due[level, 0]] = voxel
        if level == deepest or seen <= _SEEN_BEFORE_SPLIT:
            break
        below, octant = row_of(children, CHILDREN, voxel), octant_of(cell, level)
        if below[octant] == 0:
            below[octant] = new_voxel(children, allocator)
        voxel = below[octant]
        if voxel == 0:
            break


@kernel
def _refit(children: Array, sums: Array, planes: Array, due: Array) -> None:
    """From fine to coarse, because a surfel is compared with its children."""
    for level in range(len(due) - 1, -1, -1):
        voxels = due[level, 1 : 1 + due[level, 0]]
        for first in range(0, len(voxels), LANES):
            a, b, c, d = four_from(first, len(voxels))
            plane_fit.fit(sums, planes, (voxels[a], voxels[b], voxels[c], voxels[d]))
        for voxel in voxels:
            planes[voxel, FINAL] = _is_final(voxel, children[voxel], sums, planes)
            sums[voxel, REFIT_AT] = sums[voxel, SEEN] * _REFIT_GROWTH + 1


@kernel
def _is_final(voxel: int, children: Array, sums: Array, planes: Array) -> bool:
    """Whether a surfel is about as thin as its children, which then have nothing to add."""
    if planes[voxel, THICKNESS] == 0:
        return False
    count = summed = 0.0
    for child in children:
        thickness = row_of(planes, plane_fit.PLANE_COLUMNS, child)[THICKNESS]
        own = row_of(sums, SUMS_COLUMNS, child * (thickness > 0))[COUNT]  # Voxel 0 has no points.
        count, summed = count + own, summed + own * thickness
    return bool(count >= _FINAL_POINTS and planes[voxel, THICKNESS] * count < _FINAL_RATIO * summed)
