"""Directions that the lidar does not constrain: along a corridor, across a field, beside a wall."""

from typing import NamedTuple

import numpy as np

from ...common.arrays import Array, Matrix, Vector
from ..kernels import so3
from ..kernels.jit import kernel
from ..maps.planes import MU, NORMAL, POINT, VARIANCE, principal_axes

_WEAK_SHARE = 0.05  # of the strongest direction's information
_FACING_COSINE = 0.4
_SQUARE_COSINE, _ON_PLANE_M = 0.6, 0.06
_DEGENERATE_SHARE, _DEGENERATE_SIGMA_M = 0.002, 0.01


class NormalSpread(NamedTuple):
    """How well the normals of a scan's planes constrain its position."""

    information: Vector = so3.ZERO  # 1/m^2 along each axis, from the planes that face it
    axes: Matrix = so3.IDENTITY  # as rows in the world frame, weakest first
    # For each axis, of the points whose plane squarely faces it: how many lie on it, and how many clearly off it.
    support: Vector = so3.ZERO
    dissent: Vector = so3.ZERO

    def degenerate_directions(self) -> Array:
        """(n, 3): the axes along which only the IMU constrains the position."""
        least = min(_DEGENERATE_SHARE * max(self.information), _DEGENERATE_SIGMA_M**-2)
        weak = [axis for own, axis in zip(self.information, self.axes, strict=True) if own < least]
        return np.array(weak).reshape(-1, 3)


def discount_weak_directions(deskewed: Array, planes: Array) -> NormalSpread:
    """Change `planes` so that none constrains a weak direction that it barely faces.

    Thousands of slightly wrong normals on a corridor's walls add up to a strong, false constraint along it. Such normals
    are made perpendicular to the direction, each about its own point. See "Degeneracy" in docs/mathematics.md.
    """
    return NormalSpread(*_discount(deskewed, planes))


@kernel
def _discount(deskewed: Array, planes: Array) -> tuple[Vector, Matrix, Vector, Vector]:
    normals = (so3.ZERO, so3.ZERO, so3.ZERO)
    for i in range(0, len(planes), 3):
        if planes[i, VARIANCE] > 0:
            normal = so3.vector_at(planes[i], NORMAL)
            normals = so3.add_outer(normals, so3.scale(1 / planes[i, VARIANCE], normal), normal)
    # The small diagonal keeps the eigenvalues apart, so that the axes are defined even without any plane.
    strengths, axes = principal_axes(
        so3.combine(1.0, normals, 1.0, ((1.0, 0.0, 0.0), (0.0, 2.0, 0.0), (0.0, 0.0, 3.0)))
    )
    weak = (strengths[0] < _WEAK_SHARE * strengths[2], strengths[1] < _WEAK_SHARE * strengths[2], False)
    information = support = dissent = so3.ZERO
    for i in range(len(planes)):
        if planes[i, VARIANCE] > 0:
            x, y, z = so3.apply(axes, so3.vector_at(planes[i], NORMAL))
            residual_m = so3.dot(so3.vector_at(planes[i], NORMAL), so3.vector_at(deskewed[i], POINT)) + planes[i, MU]
            faces = (1.0 * (abs(x) > _SQUARE_COSINE), 1.0 * (abs(y) > _SQUARE_COSINE), 1.0 * (abs(z) > _SQUARE_COSINE))
            support = so3.add_scaled(support, 1.0 * (abs(residual_m) < _ON_PLANE_M), faces)
            is_off = residual_m**2 > _ON_PLANE_M**2 + 9 * planes[i, VARIANCE]
            dissent = so3.add_scaled(dissent, 1.0 * is_off, faces)
            if weak[0]:
                removed = (x * (abs(x) < _FACING_COSINE), y * (weak[1] & (abs(y) < _FACING_COSINE)), 0.0)
                x, y = x - removed[0], y - removed[1]
                tilt = so3.apply_transposed(axes, removed)
                so3.put_vector(planes[i], NORMAL, so3.sub(so3.vector_at(planes[i], NORMAL), tilt))
                planes[i, MU] += so3.dot(tilt, so3.vector_at(deskewed[i], POINT))
            information = so3.add_scaled(information, 1 / planes[i, VARIANCE], (x * x, y * y, z * z))
    return information, axes, support, dissent
