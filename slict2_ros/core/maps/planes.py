"""Points and their planes, as association hands them to the factors; and fitting and weighing a plane."""

import math

from ...common.arrays import Array, Matrix, Vector
from ..kernels import so3
from ..kernels.fours import Four, columns
from ..kernels.jit import inlined_kernel, kernel
from ..kernels.lanes import Lanes

# A deskewed point is a row of six: its position in the world, and the ray from the lidar to it, in metres.
POINT, RAY, POINT_COLUMNS = 0, 3, 6
# Its plane is a row: n and mu of equation 18, and the residual's variance (m^2), which is 0 for no plane. CROWDING is
# added to that in the point's weight, for the error that it shares with others. TILT is the normal's variance (rad^2).
NORMAL, MU, VARIANCE, CROWDING, TILT, PLANE_COLUMNS = 0, 3, 4, 5, 6, 7
_ROBUST_WIDTH2 = 5.0  # in variances


@inlined_kernel
def four_points(deskewed: Array, four: Four) -> tuple[Vector, Vector]:
    """Their positions and their rays, as Lanes."""
    return columns(deskewed, POINT_COLUMNS, four, POINT)[:3], columns(deskewed, POINT_COLUMNS, four, RAY - 1)[1:]


@inlined_kernel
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
    root = width2 / (width2 + residual2)
    return root * root


@kernel
def principal_axes(covariance: Matrix) -> tuple[Vector, Matrix]:
    """The eigenvalues of a covariance, least first, and its eigenvectors as rows."""
    (xx, xy, xz), (_, yy, yz), (_, _, zz) = covariance
    trace = xx + yy + zz
    minors = xx * yy + xx * zz + yy * zz - xy * xy - xz * xz - yz * yz
    determinant = so3.dot(covariance[0], so3.cross(covariance[1], covariance[2]))
    # Newton's method climbs from zero to the least root, in a few steps when that is well apart.
    least = 0.0
    for _ in range(12):
        step = (determinant - least * (minors - least * (trace - least))) / (minors - least * (2 * trace - 3 * least))
        least += step
        if not abs(step) > 1e-4 * abs(least):
            break
    mean = (trace - least) / 2
    half_gap = math.sqrt(max(mean * mean - (minors - least * (trace - least)), 0.0))
    normal = _null_direction(covariance, least)
    longest = _null_direction(covariance, mean + half_gap * 1.000001 + 1e-12)
    across = so3.cross(longest, normal)
    across = so3.scale(1 / math.sqrt(so3.dot(across, across)), across)
    return (least, mean - half_gap, mean + half_gap), (normal, across, so3.cross(normal, across))


@kernel
def _null_direction(covariance: Matrix, eigenvalue: float) -> Vector:
    x, y, z = so3.combine(1.0, covariance, -eigenvalue, so3.IDENTITY)
    best = so3.cross(x, y)
    for other in (so3.cross(x, z), so3.cross(y, z)):
        if so3.dot(other, other) > so3.dot(best, best):
            best = other
    return so3.scale(1 / math.sqrt(so3.dot(best, best)), best)
