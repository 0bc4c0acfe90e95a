"""Which parts of the calibration the motion makes observable. See "Calibration" in docs/mathematics.md.

A time offset is observable only while the rates change, and a lever arm only across axes that the rig turns about.
Otherwise their Jacobians vary by the estimate's noise alone, and thousands of points would turn that into false
certainty. So those Jacobians use a smoothed motion in place of the spline's, and an extrinsic is held fixed in the
directions that are not yet observable.
"""

import math
from typing import NamedTuple

import numpy as np

from ...common.arrays import Array, Matrix, Vector
from ..kernels import so3
from ..kernels.jit import kernel
from ..maps.planes import principal_axes
from ..trajectory.global_states import LIDAR_STATES_CALIBRATED
from ..trajectory.spline import State

_STEADY_RAD_S, _STEADY_M_S = 0.02, 0.25
_MEMORY_S = 4.0
_LEAST_SWING_RAD, _LEAST_CHANGE_M_S = 0.02, 0.2  # Less may be noise.
_OBSERVABLE_RAD2_S, _OBSERVABLE_SHARE, _OBSERVABLE_M = 0.001, 1e-4, 0.3
_HOLDING_WEIGHT = 1e9
NO_RATES, NO_AXES = np.empty(0), np.empty((0, 3))


class SmoothedMotion(NamedTuple):
    """What the calibration's Jacobians use in place of the spline. An empty array means that the spline is used."""

    rates: Array = NO_RATES  # (6,), for the time offset: angular velocity and velocity, in the world
    axes: Array = NO_AXES  # (6, 3), for the lever arm: R_world_imu becomes R_world_imu @ axes[:3] + axes[3:]


def steady_rates(held: Array, omega: Vector, velocity: Vector) -> Array:
    """The `held` rates (zeros at first) while the present ones stay near them, and otherwise the present ones."""
    held = held if len(held) else np.zeros(6)
    near = math.dist(omega, held[:3]) < _STEADY_RAD_S and math.dist(velocity, held[3:]) < _STEADY_M_S
    return held if near else np.array((*omega, *velocity))


class Excitation:
    """Which directions of an extrinsic the motion has made observable.

    In the running mean of R_world_imu, an axis that keeps its direction keeps its length, and one that swings shrinks.
    The translation along a swinging axis is observable, and so is the rotation about it. The rotation about a single
    remaining axis becomes observable through changes of velocity.
    """

    def __init__(self, state: State) -> None:
        self._means = np.array((*state[0], state[3]))  # of R_world_imu, and then of the velocity
        self._swung, self._accelerated = np.zeros((3, 3)), 0.0
        self.still_axes = NO_AXES  # see SmoothedMotion
        self.unobservable = np.eye(6)  # projects (rotation, translation) on to the unobservable directions
        self.any_is_unobservable = True

    def update(self, state: State, elapsed_s: float) -> None:
        axes = np.empty((6, 3))
        any_is_still, self.any_is_unobservable, self._accelerated = _update(
            state[0], state[3], elapsed_s, self._means, self._swung, self._accelerated, axes, self.unobservable
        )
        self.still_axes = axes if any_is_still else NO_AXES


@kernel
def _update(
    rotation: Matrix, velocity: Vector, elapsed_s: float, means: Array, swung: Array, accelerated: float,
    still_axes: Array, unobservable: Array,
) -> tuple[bool, bool, float]:  # fmt: skip
    any_is_still = _follow(rotation, velocity, elapsed_s, means, swung, still_axes)
    change = so3.sub(velocity, so3.vector_at(means[3], 0))
    accelerated += elapsed_s * max(math.sqrt(so3.dot(change, change)) - _LEAST_CHANGE_M_S, 0.0)
    return any_is_still, _fill_unobservable(swung, accelerated >= _OBSERVABLE_M, unobservable), accelerated


@kernel
def _axes_of(symmetric: Matrix) -> tuple[Vector, Matrix]:
    """The small diagonal keeps the eigenvalues apart, so that the axes are defined even before any motion."""
    size = 1e-6 + 1e-5 * (symmetric[0][0] + symmetric[1][1] + symmetric[2][2])
    return principal_axes(so3.combine(1.0, symmetric, size, ((1.0, 0.0, 0.0), (0.0, 2.0, 0.0), (0.0, 0.0, 3.0))))


@kernel
def _follow(
    rotation: Matrix, velocity: Vector, elapsed_s: float, means: Array, swung: Array, still_axes: Array
) -> bool:
    """Brings the means and `swung` up to date, and fills `still_axes`. Returns whether any axis is still."""
    share = min(elapsed_s / _MEMORY_S, 1.0)
    mean = so3.combine(1 - share, so3.matrix_at(means, 0), share, rotation)
    so3.put_matrix(means, 0, mean)
    so3.put_vector(means[3], 0, so3.add_scaled(so3.scale(1 - share, so3.vector_at(means[3], 0)), share, velocity))
    swings, axes = _axes_of(so3.combine(1.0, so3.IDENTITY, -1.0, so3.matmul(so3.transpose(mean), mean)))
    keeping, total = (so3.ZERO, so3.ZERO, so3.ZERO), so3.matrix_at(swung, 0)
    for k in range(3):
        if swings[k] < _LEAST_SWING_RAD**2:
            keeping = so3.add_outer(keeping, axes[k], axes[k])
        else:
            total = so3.add_outer(total, so3.scale(elapsed_s * swings[k], axes[k]), axes[k])
    so3.put_matrix(swung, 0, total)
    so3.put_matrix(still_axes, 0, so3.combine(1.0, so3.IDENTITY, -1.0, keeping))
    so3.put_matrix(still_axes[3:], 0, so3.matmul(mean, keeping))
    return bool(swings[0] < _LEAST_SWING_RAD**2)


@kernel
def _fill_unobservable(swung: Array, has_accelerated: bool, projection: Array) -> bool:
    """Returns whether any direction is."""
    totals, axes = _axes_of(so3.matrix_at(swung, 0))
    hidden, count = (so3.ZERO, so3.ZERO, so3.ZERO), 0
    for k in range(3):
        if totals[k] < max(_OBSERVABLE_RAD2_S, _OBSERVABLE_SHARE * totals[2]):
            hidden, count = so3.add_outer(hidden, axes[k], axes[k]), count + 1
    so3.put_matrix(projection, 0, so3.scale_matrix(1.0 * (count > 1 or not has_accelerated), hidden))
    so3.put_matrix(projection[3:], 3, hidden)
    return count > 0


@kernel
def hold(corner: Array, global_states: Array, first: int, projection: Array, bounds: Array) -> None:
    """Add stiff springs that hold the first lidar's correction at zero, in the directions of the projection.

    That correction starts at state `first`. How the others lie to it needs no motion to be seen, and holding that would
    put two versions of each wall in the map. `bounds` is (lidars, 2); see `_bound`.
    """
    for a in range(6):
        for b in range(6):
            corner[-1, first + a] += _HOLDING_WEIGHT * projection[a, b] * global_states[first + b]
            corner[first + a, first + b] += _HOLDING_WEIGHT * projection[a, b] * (b <= a)
    for lidar in range(len(bounds)):
        _bound(corner, global_states, first + lidar * LIDAR_STATES_CALIBRATED, bounds[lidar])


@kernel
def _bound(corner: Array, global_states: Array, first: int, bounds: Array) -> None:
    """Add stiff springs that draw the rotation and the translation at state `first` back to these sizes."""
    for part in range(2):
        at = first + 3 * part
        value = so3.vector_at(global_states, at)
        size = math.sqrt(so3.dot(value, value))
        for a in range(3 if size > bounds[part] else 0):
            corner[-1, at + a] += _HOLDING_WEIGHT * (1 - bounds[part] / size) * value[a]
            for b in range(a + 1):
                corner[at + a, at + b] += _HOLDING_WEIGHT * value[a] * value[b] / size**2
