"""One voxel of the surfel map: running sums of its points, and the plane cached from them.

Coordinates are relative to the centre of the voxel's root, which keeps float32 planes exact enough
however far the run goes.
"""

import math

from ...common.arrays import Array, Vector
from ..kernels import so3
from ..kernels.fours import Four, columns
from ..kernels.jit import inlined_kernel, kernel
from ..kernels.lanes import Lanes, load, side_by_side, spread, store
from .planes import principal_axes

# A voxel's sums (float64): the count; and, weighted, the points, their products xx xy xz yy yz zz, and their rays.
# WEIGHT is the weights' sum. SEEN also counts the points that were rejected,
# and the plane is fitted again once it reaches REFIT_AT.
COUNT, SUM, PRODUCTS, RAYS, SEEN, REFIT_AT, WEIGHT, SUMS_COLUMNS = 0, 1, 4, 10, 13, 14, 15, 16
# A voxel's plane (float32, one cache line). THICKNESS is the points' variance along the normal. CENTROID_ERROR and the
# two in-plane axes are scaled to give the fit's own variance at a point, as a multiple of that. FINAL is set where the
# voxel's children are no thinner.
CENTROID, NORMAL, THICKNESS, CENTROID_ERROR, ACROSS, ALONG, FINAL, PLANE_COLUMNS = 0, 3, 6, 7, 8, 11, 14, 16
FEWEST_POINTS = 6
GATE2 = 9.0  # in variances: a point within three sigmas of a surfel belongs to it
_POOLED_POINTS, _USUAL_NOISE_M = 5, 0.02
_THINNEST_M, _THICKEST_M = 0.005, 0.18
_LEAST_FLATNESS = 4.0  # the variance across a plane, over that through it
_GRAZING_RAD, _CLEAR_SIGMAS = 0.02, 6.0
_EDGE_SIGMAS = 10.0  # The lidar must be this many sigmas off a plane, because a few leaves often look flat edge-on.
# A voxel's points share the errors of a few poses, so this many count as one independent point.
_CORRELATED_POINTS = 3.0


@inlined_kernel
def terms_of(point: Vector, ray: Vector) -> tuple[Lanes, Lanes, Lanes, Lanes]:
    """What a point adds to the sums, for each unit of its weight."""
    x, y, z = point
    first, last = side_by_side(0.0, x, y, z), side_by_side(ray[2], 0.0, 0.0, 1.0)
    return first, side_by_side(x * x, x * y, x * z, y * y), side_by_side(y * z, z * z, ray[0], ray[1]), last


@inlined_kernel
def add_point(sums: Array, terms: tuple[Lanes, Lanes, Lanes, Lanes], weight: float) -> None:
    """With a weight of 0 it is only counted as seen."""
    counted, seen = side_by_side(1.0, 0.0, 0.0, 0.0) & (spread(weight) > 0), side_by_side(0.0, 1.0, 0.0, 0.0)
    store(sums, 0, load(sums, 0) + (weight * terms[0] + counted))
    store(sums, 4, load(sums, 4) + weight * terms[1])
    store(sums, 8, load(sums, 8) + weight * terms[2])
    store(sums, 12, load(sums, 12) + (weight * terms[3] + seen))


@inlined_kernel
def four_surfels(planes: Array, voxels: Four) -> tuple[Lanes, ...]:
    """Like one voxel's plane, but of Lanes. The functions below take either."""
    low = columns(planes, PLANE_COLUMNS, voxels, 0) + columns(planes, PLANE_COLUMNS, voxels, 4)
    row: tuple[Lanes, ...] = low + columns(planes, PLANE_COLUMNS, voxels, 8) + columns(planes, PLANE_COLUMNS, voxels, 12)
    return row


@kernel
def residual_and_variance(plane: Array, point: Vector) -> tuple[float, float]:
    """The distance from the plane, and its variance: the surface's thickness plus the fit's error there."""
    offset = so3.sub(point, so3.vector_at(plane, CENTROID))
    across, along = so3.dot(offset, so3.vector_at(plane, ACROSS)), so3.dot(offset, so3.vector_at(plane, ALONG))
    variance = plane[THICKNESS] * (1 + plane[CENTROID_ERROR] + across * across + along * along)
    return so3.dot(offset, so3.vector_at(plane, NORMAL)), variance


@kernel
def tilt_variance(plane: Array) -> float:
    """Of the normal, in rad^2, towards the direction in which the points spread least."""
    across = so3.vector_at(plane, ACROSS)
    variance: float = plane[THICKNESS] * so3.dot(across, across)
    return variance


@kernel
def fit(sums: Array, plane: Array) -> None:
    """Cache the plane of the sums. Its THICKNESS is a variance, or 0 if the points are no plane."""
    count = sums[COUNT]
    plane[THICKNESS] = 0.0
    if count < FEWEST_POINTS:
        return
    per_weight = 1 / sums[WEIGHT]
    x, y, z = centroid = so3.scale(per_weight, so3.vector_at(sums, SUM))
    xx, xy, xz = so3.add_scaled(so3.scale(-x, centroid), per_weight, so3.vector_at(sums, PRODUCTS))
    yy, yz, zz = so3.add_scaled((-y * y, -y * z, -z * z), per_weight, so3.vector_at(sums, PRODUCTS + 3))
    (thin, narrow, wide), (normal, across, along) = principal_axes(((xx, xy, xz), (xy, yy, yz), (xz, yz, zz)))
    ray = so3.scale(per_weight, so3.vector_at(sums, RAYS))
    # Few points look flatter than their surface is, so they are pooled with some of ordinary noise.
    thickness = (count * max(thin, 0.0) + _POOLED_POINTS * _USUAL_NOISE_M**2) / (
        count - 3 + _POOLED_POINTS
    ) + _THINNEST_M**2
    height = -so3.dot(normal, ray)
    # One sweep of one beam also looks flat, in a false plane that passes through the lidar. Such planes are refused.
    reach = (so3.dot(ray, across) ** 2 / narrow + so3.dot(ray, along) ** 2 / wide) / count
    edge_on = height * height < _GRAZING_RAD**2 * so3.dot(ray, ray) + thickness * (
        _CLEAR_SIGMAS**2 + _EDGE_SIGMAS**2 * reach
    )
    if not narrow > _LEAST_FLATNESS * thickness or thickness > _THICKEST_M**2 or edge_on:
        return
    plane[THICKNESS], plane[CENTROID_ERROR] = thickness, _CORRELATED_POINTS / count
    so3.put_vector(plane, CENTROID, centroid)
    so3.put_vector(plane, NORMAL, so3.scale(math.copysign(1.0, height), normal))
    so3.put_vector(plane, ACROSS, so3.scale(math.sqrt(_CORRELATED_POINTS / (count * narrow)), across))
    so3.put_vector(plane, ALONG, so3.scale(math.sqrt(_CORRELATED_POINTS / (count * wide)), along))
