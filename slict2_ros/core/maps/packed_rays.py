"""A deskewed cloud in six bytes a point: rays from one origin, in whole steps."""

import numpy as np

from ...common.arrays import Array
from ..kernels import so3
from ..kernels.jit import kernel
from ..trajectory.spline import position_of
from .planes import POINT, RAY

_MOST_STEPS = 32767  # A step is 6 mm where the farthest point is 200 m away, and under 1 mm indoors.


def packed(deskewed: Array, T_a_b: Array) -> tuple[Array, float, Array]:
    """From (n, 6) points in frame b: their rays' mean origin, the step in metres, and (n, 3) int16 steps, in frame a."""
    if deskewed.shape[1:] != (6,) or not len(deskewed) or T_a_b.shape != (4, 4):
        raise ValueError(f"cannot pack points of shape {deskewed.shape} with a pose of shape {T_a_b.shape}")
    origin, steps = np.empty(3), np.empty((len(deskewed), 3), np.int16)
    return origin, _pack(np.ascontiguousarray(deskewed), np.ascontiguousarray(T_a_b), origin, steps), steps


def unpacked(origin: Array, step_m: float, steps: Array, T_a_b: Array) -> Array:
    """(n, 6): deskewed points in frame a, from packed ones in frame b."""
    if steps.shape[1:] != (3,) or origin.shape != (3,) or T_a_b.shape != (4, 4):
        raise ValueError(f"cannot unpack steps of shape {steps.shape} with a pose of shape {T_a_b.shape}")
    deskewed = np.empty((len(steps), 6))
    _unpack(origin.copy(), step_m, np.array(steps, np.int16), np.array(T_a_b), deskewed)
    return deskewed


@kernel
def _pack(deskewed: Array, T_a_b: Array, origin: Array, steps: Array) -> float:
    centre, farthest2 = so3.ZERO, 1.0
    for row in deskewed:
        centre = so3.add_scaled(centre, 1 / len(deskewed), so3.sub(so3.vector_at(row, POINT), so3.vector_at(row, RAY)))
    for row in deskewed:
        ray = so3.sub(so3.vector_at(row, POINT), centre)
        farthest2 = max(farthest2, so3.dot(ray, ray))
    R_a_b, step_m = so3.matrix_at(T_a_b, 0), farthest2**0.5 / _MOST_STEPS
    so3.put_vector(origin, 0, so3.add(so3.apply(R_a_b, centre), position_of(T_a_b)))
    for i in range(len(deskewed)):
        ray = so3.apply(R_a_b, so3.sub(so3.vector_at(deskewed[i], POINT), centre))
        for axis in range(3):
            steps[i, axis] = np.rint(ray[axis] / step_m)
    return float(step_m)


@kernel
def _unpack(origin: Array, step_m: float, steps: Array, T_a_b: Array, deskewed: Array) -> None:
    R_a_b = so3.matrix_at(T_a_b, 0)
    centre = so3.add(so3.apply(R_a_b, so3.vector_at(origin, 0)), position_of(T_a_b))
    for i in range(len(steps)):
        ray = so3.apply(R_a_b, (step_m * steps[i, 0], step_m * steps[i, 1], step_m * steps[i, 2]))
        so3.put_vector(deskewed[i], POINT, so3.add(centre, ray))
        so3.put_vector(deskewed[i], RAY, ray)
