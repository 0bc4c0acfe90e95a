"""Points and their planes, as association hands them to the factors; and fitting and weighing a plane."""

import numpy as np

from ...common.arrays import Array, Matrix, Vector
from ..kernels import so3
from ..kernels.fours import Four, columns, either
from ..kernels.jit import kernel
from ..kernels.lanes import Lanes, any_of, lane, magnitude, root, spread, where

# A deskewed point is a row of six: its position in the world, and the ray from the lidar to it, in metres.
POINT, RAY, POINT_COLUMNS = 0, 3, 6
# Its plane is a row: n and mu of equation 18, and the residual's variance (m^2), which is 0 for no plane. CROWDING is
# added to that in the point's weight, for the error that it shares with others. TILT is the normal's variance (rad^2).
NORMAL, MU, VARIANCE, CROWDING, TILT, PLANE_COLUMNS = 0, 3, 4, 5, 6, 7
_ROBUST_WIDTH2 = 5.0  # in variances


def check_points(deskewed: Array) -> None:
    """Before a kernel, which would take the rows' length on trust."""
    if deskewed.shape[1:] != (POINT_COLUMNS,):
        raise ValueError(f"deskewed points cannot have the shape {deskewed.shape}")


def residuals_of(planes: Array, deskewed: Array) -> Array:
    """(n,): each point's distance in front of its plane, in metres."""
    residuals: Array = (
        np.einsum("ij,ij->i", planes[:, NORMAL : NORMAL + 3], deskewed[:, POINT : POINT + 3]) + planes[:, MU]
    )
    return residuals


@kernel
def four_points(deskewed: Array, four: Four) -> tuple[Vector, Vector]:
    """Their positions and their rays, as Lanes."""
    return columns(deskewed, POINT_COLUMNS, four, POINT)[:3], columns(deskewed, POINT_COLUMNS, four, RAY - 1)[1:]


@kernel
def four_planes(planes: Array, four: Four) -> tuple[Lanes, ...]:
    """Like one plane's row, but of Lanes."""
    row: tuple[Lanes, ...] = columns(planes, PLANE_COLUMNS, four, NORMAL)[:3] + columns(planes, PLANE_COLUMNS, four, MU)
    return row


@kernel
def residual_of(plane: Array, point: Vector) -> float:
    """n . point + mu: the point's distance in front of the plane, in metres."""
    residual: float = so3.dot(so3.vector_at(plane, NORMAL), point) + plane[MU]
    return residual


@kernel
def robust_weight(residual2: float, variance: float) -> float:
    """The weight of a squared residual under the Geman-McClure loss, from 1 down to 0."""
    width2 = _ROBUST_WIDTH2 * variance
    share = width2 / (width2 + residual2)
    return share * share


@kernel
def principal_axes(covariance: Matrix) -> tuple[Vector, Matrix]:
    """The eigenvalues of a covariance, least first, and its eigenvectors as rows."""
    values, (x, y, z) = four_principal_axes(so3.scale_matrix(spread(1.0), covariance))
    return _first_lanes(values), (_first_lanes(x), _first_lanes(y), _first_lanes(z))


@kernel
def four_principal_axes(covariance: Matrix) -> tuple[Vector, Matrix]:
    """The same, of Lanes."""
    (xx, xy, xz), (_, yy, yz), (_, _, zz) = covariance
    trace = xx + yy + zz
    minors = xx * yy + xx * zz + yy * zz - xy * xy - xz * xz - yz * yz
    determinant = so3.dot(covariance[0], so3.cross(covariance[1], covariance[2]))
    # Newton's method climbs from zero to the least root, in a few steps when that is well apart.
    least, is_climbing = spread(0.0), spread(1.0)
    for _ in range(12):
        step = (determinant - least * (minors - least * (trace - least))) / (minors - least * (2 * trace - 3 * least))
        least = where(is_climbing, least + step, least)
        is_climbing = is_climbing & (magnitude(step) > 1e-4 * magnitude(least))
        if not any_of(is_climbing):
            break
    mean = (trace - least) * 0.5
    half_gap2 = mean * mean - (minors - least * (trace - least))
    half_gap = root(where(half_gap2 < 0, 0.0, half_gap2))
    normal = _null_direction(covariance, least)
    across = _unit(so3.cross(_null_direction(covariance, mean + half_gap * 1.000001 + 1e-12), normal))
    return (least, mean - half_gap, mean + half_gap), (normal, across, so3.cross(normal, across))


@kernel
def _null_direction(covariance: Matrix, eigenvalue: Lanes) -> Vector:
    (xx, xy, xz), (yx, yy, yz), (zx, zy, zz) = covariance
    x, y, z = (xx - eigenvalue, xy, xz), (yx, yy - eigenvalue, yz), (zx, zy, zz - eigenvalue)
    best = so3.cross(x, y)
    for other in (so3.cross(x, z), so3.cross(y, z)):
        best = either(so3.dot(other, other) > so3.dot(best, best), other, best)
    return _unit(best)


@kernel
def _unit(v: Vector) -> Vector:
    return so3.scale(1 / root(so3.dot(v, v)), v)


@kernel
def _first_lanes(v: Vector) -> Vector:
    return (lane(v[0], 0), lane(v[1], 0), lane(v[2], 0))
