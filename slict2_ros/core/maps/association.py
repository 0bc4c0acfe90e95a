"""Choosing a surfel for each point of a scan."""

import math

import numpy as np

from ...common.arrays import Array, Vector
from ..kernels import so3
from ..kernels.fours import Four, four_from, four_in, only, put_columns, vectors_in
from ..kernels.jit import kernel
from ..kernels.lanes import LANES, Lanes, any_of, lane, spread, where
from ..kernels.rows import row_of
from ..kernels.stack import scratch
from ..kernels.threads import in_parallel
from . import plane_fit
from .crowding import multiply_by_crowds, shared_variance
from .paths import BATCH, NO_VOXEL, PLACE_ROWS, SHARD, VOXELS, WITHIN, put_places, trace
from .plane_fit import FINAL, GATE2, THICKNESS
from .planes import MU, NORMAL, PLANE_COLUMNS, RAY, four_points, robust_weight
from .storage import SHARDS

# Squared residuals count for less when a surfel is chosen, or the choice would favour one that
# agrees with a wrong pose.
_RESIDUAL_DISCOUNT = 0.6
_VARIANCE_GAIN = 1.4  # The robust weights make a surfel look thinner than it is.
_BEARING_SIGMA_RAD = 1e-3
_COARSEST_PER_RANGE, _RANGES_SAMPLED = 0.8, 128
_PART = 2 * BATCH  # points, that a thread takes at a time


@kernel
def associate(
    table: Array, children: Array, surfels: Array, root_m: float, levels: int, stale_until: int, deskewed: Array,
    position_covariance: Array, rotation_variance: Array, planes: Array, chosen: Array,
) -> None:  # fmt: skip
    """Fill in each point's plane. `chosen` is scratch, for a number for each point's surfel."""
    trees, coarsest = (table, children, surfels, root_m, levels, stale_until), _coarsest_level(root_m, levels, deskewed)
    scan = (deskewed, position_covariance, rotation_variance, planes, chosen)
    _associate_parts((len(deskewed) + _PART - 1) // _PART, (*trees, coarsest, *scan))
    multiply_by_crowds(chosen, planes)


@in_parallel
def _associate_parts(
    part: int, table: Array, children: Array, surfels: Array, root_m: float, levels: int, stale_until: int,
    coarsest: int, deskewed: Array, position_covariance: Array, rotation_variance: Array, planes: Array, chosen: Array,
) -> None:  # fmt: skip
    paths, places = scratch((VOXELS + levels + 1, BATCH), np.int64), scratch((PLACE_ROWS, BATCH), np.float64)
    for k in range(BATCH):
        paths[VOXELS + levels, k] = 0  # One more level stands for no surfel.
    position_m2 = (position_covariance[0, 0] + position_covariance[1, 1] + position_covariance[2, 2]) / 3
    for first in range(part * _PART, min((part + 1) * _PART, len(deskewed)), BATCH):
        for k in range(0, BATCH, LANES):  # A short batch is filled up with its last point.
            four = four_from(min(first + k, len(deskewed) - 1), len(deskewed))
            put_places(four_points(deskewed, four)[0], root_m, places, k)
        trace(table, children, surfels, stale_until, places, paths, levels)
        for k in range(0, min(BATCH, len(deskewed) - first), LANES):
            four, local = four_from(first + k, len(deskewed)), vectors_in(places, BATCH, WITHIN, k)
            world, ray = four_points(deskewed, four)
            pose_m2 = position_m2 + rotation_variance[0] / 2 * so3.dot(ray, ray)
            level, variance = _choose(surfels, paths[VOXELS:], k, coarsest, local, ray, pose_m2)
            best = (_at(paths, level, k, 0), _at(paths, level, k, 1), _at(paths, level, k, 2), _at(paths, level, k, 3))
            _put_planes(plane_fit.four_surfels(surfels, best), so3.sub(world, local), ray, variance, planes, four)
            for j in range(LANES):
                number = (best[j] - paths[NO_VOXEL, k + j]) * SHARDS + paths[SHARD, k + j]
                chosen[np.uint64(four[j])] = number * (best[j] != 0)


@kernel
def _at(paths: Array, levels: Lanes, first: int, j: int) -> int:
    """The voxel on path first + j, at lane j's level."""
    return int(row_of(paths, BATCH, VOXELS + int(lane(levels, j)))[np.uint64(first + j)])


@kernel
def _coarsest_level(root_m: float, levels: int, deskewed: Array) -> int:
    """A voxel as large as the scan's mean range holds most of a room, and its plane may span several surfaces."""
    sample, level, mean_m = deskewed[:: len(deskewed) // _RANGES_SAMPLED + 1], 0, 0.0
    for row in sample:
        mean_m += math.sqrt(so3.dot(so3.vector_at(row, RAY), so3.vector_at(row, RAY))) / len(sample)
    while level < levels - 1 and root_m / 2**level > _COARSEST_PER_RANGE * mean_m:
        level += 1
    return level


@kernel
def _choose(
    surfels: Array, voxels: Array, first: int, coarsest: int, point: Vector, ray: Vector, pose_m2: Lanes
) -> tuple[Lanes, Lanes]:
    """Of the surfels on four points' paths, from coarse to fine, take those that give them most weight.

    Returns their levels and the residuals' variances. For none, that is the last row of `voxels`, and 0.
    """
    best_level, best_weight, best_variance, is_open = spread(len(voxels) - 1), spread(0.0), spread(0.0), spread(1.0)
    for level in range(coarsest, len(voxels) - 1):
        own = four_in(row_of(voxels, BATCH, level), first)
        if not any_of(is_open & plane_fit.are_planes(surfels, own)):
            continue
        plane = plane_fit.four_surfels(surfels, own)
        is_usable = is_open & (plane[THICKNESS] > 0) & (so3.dot(so3.vector_at(plane, plane_fit.NORMAL), ray) < 0)
        residual, variance = plane_fit.residual_and_variance(plane, point)
        weight = robust_weight(_RESIDUAL_DISCOUNT * residual * residual, variance + pose_m2) / (variance + pose_m2)
        is_better = is_usable & (weight > best_weight)
        best_level, best_weight = where(is_better, level, best_level), where(is_better, weight, best_weight)
        best_variance = where(is_better, variance, best_variance)
        is_open = where(is_usable & (plane[FINAL] > 0) & (residual * residual < GATE2 * variance), 0.0, is_open)
    return best_level, best_variance


@kernel
def _put_planes(
    surfel: tuple[Lanes, ...], centre: Vector, ray: Vector, variance: Lanes, planes: Array, four: Four
) -> None:
    """`centre` is that of each surfel's root. A variance of 0 means no surfel."""
    normal, is_found = so3.vector_at(surfel, plane_fit.NORMAL), variance > 0
    mu = where(is_found, 0.0 - so3.dot(normal, so3.add(centre, so3.vector_at(surfel, plane_fit.CENTROID))), 0.0)
    own, shared = variance + _BEARING_SIGMA_RAD**2 * so3.dot(ray, ray), shared_variance(surfel, variance, ray)
    own, shared, tilt = only(is_found, (_VARIANCE_GAIN * own, _VARIANCE_GAIN * shared, plane_fit.tilt_variance(surfel)))
    put_columns(planes, PLANE_COLUMNS, four, NORMAL, (normal[0], normal[1], normal[2], mu))
    put_columns(planes, PLANE_COLUMNS, four, MU, (mu, own, shared, tilt))
