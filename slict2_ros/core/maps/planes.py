"""What the two maps have in common: their interface, its arrays, and fitting and weighing a plane."""

import math
from collections.abc import Iterator
from typing import Protocol

import numpy as np

from ...common.arrays import Array, Matrix, Vector
from ..kernels import so3
from ..kernels.jit import kernel

# A placed point is a row: where it is in the world, and the ray from the lidar to it.
POINT, RAY = 0, 3
# Its plane is a row: n, mu, and the variance of the residual, which is 0 where there is no plane.
NORMAL, MU, VARIANCE, PLANE_COLUMNS = 0, 3, 4, 5
# The slack says how wrong the pose may still be: a 3x3 covariance of position, and in a fourth
# column the variance of attitude.
# A surfel as it leaves a map. `sigma` is the surface's roughness, and 0 where it is no plane.
SURFEL = np.dtype([("position", "<f8", 3), ("normal", "<f4", 3), ("radius", "<f4"), ("sigma", "<f4")])
SURFEL_COLUMNS = 8
_ROBUST_WIDTH2 = 5.0


class Map(Protocol):
    def associate(self, placed: Array, slack: Array) -> Array:
        """The plane of each placed point."""

    def insert(self, placed: Array) -> Array:
        """Add a keyframe. Returns the surfels that had to leave to keep the map within its memory."""

    def surfels(self) -> Iterator[Array]:
        """All that is in memory, in pieces. Another thread may insert meanwhile, and waits for one piece at most."""


def as_surfels(rows: Array) -> Array:
    surfels = np.empty(len(rows), SURFEL)
    if len(rows):
        surfels["position"], surfels["normal"] = rows[:, :3], rows[:, 3:6]
        surfels["radius"], surfels["sigma"] = rows[:, 6], rows[:, 7]
    return surfels


@kernel
def put_surfel(row: Array, position: Vector, normal: Vector, radius_m: float, sigma_m: float) -> None:
    so3.put_vector(row, 0, position)
    so3.put_vector(row, 3, normal)
    row[6], row[7] = radius_m, sigma_m


@kernel
def robust_weight(residual2: float, variance: float) -> float:
    """Geman-McClure's weight."""
    width2 = _ROBUST_WIDTH2 * variance
    return (width2 / (width2 + residual2)) ** 2


@kernel
def slack_variance(slack: Array, normal: Vector, lever: Vector) -> float:
    """What the pose's doubt adds to a residual's variance. `lever` is ray x normal."""
    shift = so3.dot(normal, so3.apply(so3.matrix_at(slack, 0), normal))
    return shift + slack[0, 3] * so3.dot(lever, lever)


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
