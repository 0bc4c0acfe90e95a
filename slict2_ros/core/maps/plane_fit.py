"""One voxel of the surfel map: running sums of its points, and the plane cached from them.

Coordinates are relative to the centre of the voxel's root, which keeps float32 planes exact enough
however far the run goes.
"""

from ...common.arrays import Array, Vector
from ..kernels import so3
from ..kernels.fours import Four, columns, only, put_columns
from ..kernels.jit import kernel
from ..kernels.lanes import Lanes, load, root, side_by_side, spread, store, where
from ..kernels.rows import row_of
from .planes import four_principal_axes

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


@kernel
def terms_of(point: Vector, ray: Vector) -> tuple[Lanes, Lanes, Lanes, Lanes]:
    """What a point adds to the sums, for each unit of its weight."""
    x, y, z = point
    first, last = side_by_side(0.0, x, y, z), side_by_side(ray[2], 0.0, 0.0, 1.0)
    return first, side_by_side(x * x, x * y, x * z, y * y), side_by_side(y * z, z * z, ray[0], ray[1]), last


@kernel
def add_point(sums: Array, terms: tuple[Lanes, Lanes, Lanes, Lanes], weight: float) -> None:
    """With a weight of 0 it is only counted as seen."""
    counted, seen = side_by_side(1.0, 0.0, 0.0, 0.0) & (spread(weight) > 0), side_by_side(0.0, 1.0, 0.0, 0.0)
    store(sums, 0, load(sums, 0) + (weight * terms[0] + counted))
    store(sums, 4, load(sums, 4) + weight * terms[1])
    store(sums, 8, load(sums, 8) + weight * terms[2])
    store(sums, 12, load(sums, 12) + (weight * terms[3] + seen))


@kernel
def are_planes(planes: Array, voxels: Four) -> Lanes:
    a, b = row_of(planes, PLANE_COLUMNS, voxels[0]), row_of(planes, PLANE_COLUMNS, voxels[1])
    c, d = row_of(planes, PLANE_COLUMNS, voxels[2]), row_of(planes, PLANE_COLUMNS, voxels[3])
    return side_by_side(a[THICKNESS], b[THICKNESS], c[THICKNESS], d[THICKNESS]) > 0


@kernel
def four_surfels(planes: Array, voxels: Four) -> tuple[Lanes, ...]:
    """Like one voxel's plane, but of Lanes. The functions below take either."""
    row: tuple[Lanes, ...] = _sixteen_columns(planes, voxels)
    return row


@kernel
def _sixteen_columns(rows: Array, four: Four) -> tuple[Lanes, ...]:
    low, high = columns(rows, 16, four, 0) + columns(rows, 16, four, 4), columns(rows, 16, four, 8)
    row: tuple[Lanes, ...] = low + high + columns(rows, 16, four, 12)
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
def fit(all_sums: Array, planes: Array, voxels: Four) -> None:
    """Cache the planes of four voxels' sums. THICKNESS is a variance; all is 0 if the points are no plane."""
    sums = _sixteen_columns(all_sums, voxels)
    count, per_weight = sums[COUNT], 1 / sums[WEIGHT]
    x, y, z = centroid = so3.scale(per_weight, so3.vector_at(sums, SUM))
    xx, xy, xz = so3.sub(so3.scale(per_weight, so3.vector_at(sums, PRODUCTS)), so3.scale(x, centroid))
    yy, yz, zz = so3.sub(so3.scale(per_weight, so3.vector_at(sums, PRODUCTS + 3)), (y * y, y * z, z * z))
    (thin, narrow, wide), (normal, across, along) = four_principal_axes(((xx, xy, xz), (xy, yy, yz), (xz, yz, zz)))
    ray = so3.scale(per_weight, so3.vector_at(sums, RAYS))
    # Few points look flatter than their surface is, so they are pooled with some of ordinary noise.
    pooled = count * where(thin < 0, 0.0, thin) + _POOLED_POINTS * _USUAL_NOISE_M**2
    thickness = pooled / (count - 3 + _POOLED_POINTS) + _THINNEST_M**2
    # One sweep of one beam also looks flat, in a false plane that passes through the lidar. Such planes are refused.
    depth, aside, ahead = so3.apply((normal, across, along), ray)
    reach = (aside * aside / narrow + ahead * ahead / wide) / count
    edge_on = depth * depth < _GRAZING_RAD**2 * so3.dot(ray, ray) + thickness * (
        _CLEAR_SIGMAS**2 + _EDGE_SIGMAS**2 * reach
    )
    is_plane = (count >= FEWEST_POINTS) & (narrow > _LEAST_FLATNESS * thickness) & (thickness < _THICKEST_M**2)
    is_plane = where(edge_on, 0.0, is_plane)
    error = _CORRELATED_POINTS / count
    row = only(is_plane, centroid) + only(is_plane, so3.scale(where(depth > 0, -1.0, 1.0), normal))
    row_end = only(is_plane, so3.scale(root(error / narrow), across)) + only(
        is_plane, so3.scale(root(error / wide), along)
    )
    put_columns(planes, PLANE_COLUMNS, voxels, CENTROID, row[:4])
    put_columns(planes, PLANE_COLUMNS, voxels, 4, row[4:] + only(is_plane, (thickness, error, error))[:2])
    put_columns(planes, PLANE_COLUMNS, voxels, ACROSS, row_end[:4])
    put_columns(planes, PLANE_COLUMNS, voxels, 12, (row_end[4], row_end[5], spread(0.0), spread(0.0)))
