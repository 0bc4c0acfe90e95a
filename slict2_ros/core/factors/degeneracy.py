"""Directions that the lidar does not constrain: along a corridor, across a field, beside a wall."""

import numpy as np

from ...common.arrays import Array, Matrix, Vector
from ..kernels import so3
from ..kernels.jit import kernel
from ..maps.planes import MU, NORMAL, POINT, VARIANCE, principal_axes

_WEAK_SHARE = 0.05  # of the strongest direction's information
_FACING_COSINE = 0.4
_DEGENERATE_SHARE, _DEGENERATE_SIGMA_M = 0.002, 0.01


@kernel
def discount_weak_directions(placed: Array, planes: Array) -> tuple[Vector, Matrix]:
    """Stop planes from pulling along a weak direction that they barely face.

    Thousands of slightly wrong normals on a corridor's walls add up to a firm, false grip along it.
    Such normals are turned square to the direction, each about its own point, so that only surfaces
    which do face it hold it, or else the IMU.

    Returns three directions as rows, weakest first, and for each the information (1/m^2) from the
    points that face it.
    """
    normals = (so3.ZERO, so3.ZERO, so3.ZERO)
    for i in range(0, len(planes), 3):
        if planes[i, VARIANCE] > 0:
            normal = so3.vector_at(planes[i], NORMAL)
            normals = so3.add_outer(normals, so3.scale(1 / planes[i, VARIANCE], normal), normal)
    strengths, axes = principal_axes(
        so3.combine(1.0, normals, 1.0, ((1.0, 0.0, 0.0), (0.0, 2.0, 0.0), (0.0, 0.0, 3.0)))
    )
    weak = (strengths[0] < _WEAK_SHARE * strengths[2], strengths[1] < _WEAK_SHARE * strengths[2], False)
    facing = so3.ZERO
    for i in range(len(planes)):
        if planes[i, VARIANCE] > 0:
            x, y, z = so3.apply(axes, so3.vector_at(planes[i], NORMAL))
            lost = (x * (weak[0] & (abs(x) < _FACING_COSINE)), y * (weak[1] & (abs(y) < _FACING_COSINE)), 0.0)
            x, y = x - lost[0], y - lost[1]
            facing = so3.add_scaled(facing, 1 / planes[i, VARIANCE], (x * x, y * y, z * z))
            tilt = so3.apply_transposed(axes, lost)
            so3.put_vector(planes[i], NORMAL, so3.sub(so3.vector_at(planes[i], NORMAL), tilt))
            planes[i, MU] += so3.dot(tilt, so3.vector_at(placed[i], POINT))
    return facing, axes


def weak_directions(facing: tuple[Vector, Matrix]) -> Array:
    """(n, 3): those of the three directions that the lidar leaves to the IMU."""
    information, axes = facing
    weak = [
        axis
        for own, axis in zip(information, axes, strict=True)
        if own < min(_DEGENERATE_SHARE * max(information), _DEGENERATE_SIGMA_M**-2)
    ]
    return np.array(weak).reshape(-1, 3)
