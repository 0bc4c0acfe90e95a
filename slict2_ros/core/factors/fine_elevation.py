"""A few hundredths of a degree of elevation, on a lidar that has no rings and looks ahead.

That is too little for two views to show, and yet it makes a vehicle sink by as much for each metre. What was mapped in
the middle of the view is seen again at its edge, a millimetre off, and the map follows. So the correction is moved until
the keyframes' residuals no longer have that shape. See "Rings" in docs/mathematics.md.
"""

import math

import numpy as np

from ...common.arrays import Array, Vector
from ..kernels import so3
from ..kernels.jit import kernel
from ..kernels.rows import add_rows, row_of
from ..kernels.stack import scratch
from ..maps.planes import CROWDING, NORMAL, POINT, RAY, VARIANCE, residual_of, robust_weight
from .elevation import residual_jacobian

_SIGMA_RAD = math.radians(0.04)
# Only this share of the error shows, since the map has the rest too; and only this share of the points is independent.
_SHOWN_SHARE, _INDEPENDENT_SHARE = 0.28, 0.6
_STRIDE = 2
_UNKNOWNS = 7  # a rigid motion, and then the elevation
_PRIOR = np.eye(_UNKNOWNS, _UNKNOWNS + 1)  # It keeps an unseen direction from being singular.


class FineElevation:
    def __init__(self) -> None:
        self._information, self._weighted = _SIGMA_RAD**-2, 0.0

    @property
    def correction_rad(self) -> float:
        return self._weighted / self._information

    def learn(self, deskewed: Array, planes: Array, lidar_z: Vector, applied_rad: float) -> None:
        """From a keyframe that was corrected by `applied_rad`, before it joins the map."""
        hessian, gradient = _reduced_to_elevation(deskewed, planes, lidar_z, _PRIOR.copy())
        information = _INDEPENDENT_SHARE * _SHOWN_SHARE**2 * hessian
        self._information += information
        self._weighted += information * (applied_rad - gradient / hessian / _SHOWN_SHARE)


@kernel
def _reduced_to_elevation(deskewed: Array, planes: Array, lidar_z: Vector, sums: Array) -> tuple[float, float]:
    """Adds the normal equations [H g] to `sums`, and returns what is left of them once the motion is eliminated."""
    row = scratch((_UNKNOWNS + 1,), np.float64)
    for i in range(0, len(deskewed), _STRIDE):
        point, plane = row_of(deskewed, deskewed.shape[1], i), row_of(planes, planes.shape[1], i)
        if plane[VARIANCE] > 0:
            normal, ray = so3.vector_at(plane, NORMAL), so3.vector_at(point, RAY)
            row[6], row[7] = residual_jacobian(normal, ray, lidar_z)[0], residual_of(plane, so3.vector_at(point, POINT))
            so3.put_vector(row, 0, normal)
            so3.put_vector(row, 3, so3.cross(ray, normal))
            weight = robust_weight(row[7] ** 2, plane[VARIANCE]) / (plane[VARIANCE] + plane[CROWDING])
            for a in range(_UNKNOWNS):
                add_rows(row_of(sums, _UNKNOWNS + 1, a), (weight * row[a],), (row,))
    for a in range(_UNKNOWNS):
        pivot = row_of(sums, _UNKNOWNS + 1, a)
        for b in range(a + 1, _UNKNOWNS):
            add_rows(row_of(sums, _UNKNOWNS + 1, b), (-sums[b, a] / pivot[a],), (pivot,))
    return sums[6, 6], sums[6, 7]
