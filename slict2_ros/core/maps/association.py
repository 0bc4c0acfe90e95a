"""Choosing a surfel for each point of a scan."""

import math

import numpy as np

from ...common.arrays import Array
from ..kernels import so3
from ..kernels.jit import allocating_kernel, kernel, parallel_kernel, prange
from . import plane_fit
from .crowding import count_crowds, multiply_by_crowd, shared_variance
from .paths import BATCH, ROOT_KEY, SHARD, VOXELS, start_path, trace
from .plane_fit import FINAL, GATE2, THICKNESS
from .planes import CROWDING, MU, NORMAL, POINT, RAY, TILT, VARIANCE, robust_weight
from .storage import SHARDS
from .voxel_table import centre_of, key_of

# Squared residuals count for less when a surfel is chosen, or the choice would favour one that
# agrees with a wrong pose.
_RESIDUAL_DISCOUNT = 0.6
_VARIANCE_GAIN = 1.4  # The robust weights make a surfel look thinner than it is.
_BEARING_SIGMA_RAD = 1e-3
_COARSEST_PER_RANGE, _RANGES_SAMPLED = 0.8, 128


@parallel_kernel
def associate(
    table: Array, children: Array, surfels: Array, root_m: float, levels: int, stale_until: int, deskewed: Array,
    position_covariance: Array, rotation_variance: Array, planes: Array, chosen: Array,
) -> None:  # fmt: skip
    """Fill in each point's plane. `chosen` is scratch, for a number for each point's surfel."""
    coarsest = _coarsest_level(root_m, levels, deskewed)
    for batch in prange((len(deskewed) + BATCH - 1) // BATCH):
        a, b = batch * BATCH, (batch + 1) * BATCH
        paths = _paths_of(table, children, surfels, root_m, levels, stale_until, deskewed[a:b])
        _choose(
            surfels, root_m, coarsest, deskewed[a:b], position_covariance, rotation_variance,
            paths, planes[a:b], chosen[a:b],
        )  # fmt: skip
    counts = count_crowds(chosen)
    for batch in prange((len(deskewed) + BATCH - 1) // BATCH):
        a, b = batch * BATCH, (batch + 1) * BATCH
        multiply_by_crowd(counts, chosen[a:b], planes[a:b])


@kernel
def _coarsest_level(root_m: float, levels: int, deskewed: Array) -> int:
    """A voxel as large as the scan's mean range holds most of a room, and its plane may span several surfaces."""
    sample, level, mean_m = deskewed[:: len(deskewed) // _RANGES_SAMPLED + 1], 0, 0.0
    for row in sample:
        mean_m += math.sqrt(so3.dot(so3.vector_at(row, RAY), so3.vector_at(row, RAY))) / len(sample)
    while level < levels - 1 and root_m / 2**level > _COARSEST_PER_RANGE * mean_m:
        level += 1
    return level


@allocating_kernel
def _paths_of(
    table: Array, children: Array, surfels: Array, root_m: float, levels: int, stale_until: int, deskewed: Array
) -> Array:
    paths = np.empty((len(deskewed), VOXELS + levels), np.int64)
    for i in range(len(deskewed)):
        point = so3.vector_at(deskewed[i], POINT)
        start_path(table, root_m, stale_until, key_of(point, 1 / root_m), point, paths[i])
    trace(children, surfels, paths)
    return paths


@kernel
def _choose(
    surfels: Array, root_m: float, coarsest: int, deskewed: Array, position_covariance: Array, rotation_variance: Array,
    paths: Array, planes: Array, chosen: Array,
) -> None:  # fmt: skip
    """Of the surfels on a point's path, from coarse to fine, take the one that gives it most weight."""
    for i in range(len(deskewed)):
        planes[i, VARIANCE], planes[i, CROWDING], chosen[i] = 0.0, 0.0, 0
        shard, centre = paths[i, SHARD], centre_of(paths[i, ROOT_KEY], root_m)
        point, ray = so3.sub(so3.vector_at(deskewed[i], POINT), centre), so3.vector_at(deskewed[i], RAY)
        position_m2 = position_covariance[0, 0] + position_covariance[1, 1] + position_covariance[2, 2]
        pose_m2 = position_m2 / 3 + rotation_variance[0] * so3.dot(ray, ray) / 2
        best, best_weight, best_variance = 0, 0.0, 0.0
        for voxel in paths[i, VOXELS + coarsest :]:
            if voxel == 0:
                break
            plane = surfels[shard, voxel]
            if plane[THICKNESS] > 0 and so3.dot(so3.vector_at(plane, plane_fit.NORMAL), ray) < 0:
                residual, variance = plane_fit.residual_and_variance(plane, point)
                discounted2 = _RESIDUAL_DISCOUNT * residual * residual
                weight = robust_weight(discounted2, variance + pose_m2) / (variance + pose_m2)
                if weight > best_weight:
                    best, best_weight, best_variance = voxel, weight, variance
                if plane[FINAL] > 0 and residual * residual < GATE2 * variance:
                    break
        if best != 0:
            normal = so3.vector_at(surfels[shard, best], plane_fit.NORMAL)
            so3.put_vector(planes[i], NORMAL, normal)
            planes[i, MU] = -so3.dot(normal, so3.add(centre, so3.vector_at(surfels[shard, best], plane_fit.CENTROID)))
            planes[i, VARIANCE] = _VARIANCE_GAIN * (best_variance + _BEARING_SIGMA_RAD**2 * so3.dot(ray, ray))
            planes[i, CROWDING] = _VARIANCE_GAIN * shared_variance(surfels[shard, best], best_variance, ray)
            planes[i, TILT], chosen[i] = plane_fit.tilt_variance(surfels[shard, best]), best * SHARDS + shard
