"""A pose's covariance: the window's, which takes the map as exact, and the drift of the map itself.

Covariances are of position then attitude, along the world's axes. The drift is a random walk of the
whole world frame, kept as a covariance about its origin, so that an early error of heading grows
into a late error of position. See "Covariance" in docs/mathematics.md.
"""

import math
from typing import NamedTuple

import numpy as np

from ...common.arrays import Array, Matrix, Vector
from ...common.geometry import hats
from ..kernels import so3
from ..kernels.jit import kernel
from ..kernels.stack import scratch
from .spline import position_of

# The figures below were fitted to simulated runs; benchmarks/calibration.py measures how well they hold.
_WINDOW_GAIN = 1.7  # Points share their surfels' errors, which the window takes to be independent.
_DRIFT_GAIN = 0.35  # Each keyframe leaves some of its pose's error in the map.
# Larger sigmas (m, rad) come from coasting on the IMU. The window's covariance already holds that error.
_MOST_PER_KEYFRAME = (0.01, 0.01, 0.01, 1e-3, 1e-3, 1e-3)
# Errors that last for seconds look like errors of calibration, so the window's sigmas of those are this much too small.
CALIBRATION_GAIN = 2.5
_FIRST_SIGMAS = (0.0015, 0.0015, 0.0015, 4e-4, 4e-4, 4e-4)
_NO_TURN, _NO_LEVER = np.eye(3), np.zeros(3)
_TRANSLATION_FIRST = np.eye(6)[[3, 4, 5, 0, 1, 2]]  # from the order of an extrinsic's states to that of a pose's


class PoseUncertainty(NamedTuple):
    """How wrong a scan's pose may still be in the inner loop. It widens the gates of association and of the loss."""

    position_covariance: Array  # (3, 3), m^2, along the world's axes
    rotation_variance: Array  # (1,), rad^2, about any axis

    @classmethod
    def of_position(cls, sigma_m: float) -> "PoseUncertainty":
        return cls(np.eye(3) * sigma_m**2, np.zeros(1))

    @classmethod
    def after(cls, window: Array, elapsed_s: float, added_m2: float, added_rad2: float) -> "PoseUncertainty":
        """Of a pose that is carried on from a state whose covariance is `window`, with these variances added."""
        position, rotation = np.empty((3, 3)), np.empty(1)
        _carry_on(window, elapsed_s, added_m2, added_rad2, position, rotation)
        return cls(position, rotation)

    def sigma_m(self, lever_m: float) -> float:
        """Of a point at this range."""
        x, y, z = self.position_covariance.diagonal().tolist()
        return math.sqrt((x + y + z) / 3 + lever_m**2 * self.rotation_variance.item())

    def shrink(self, gain: float) -> None:
        """Both variances, in place."""
        _scale(gain, *self)


@kernel
def _carry_on(
    window: Array, elapsed_s: float, added_m2: float, added_rad2: float, position: Array, rotation: Array
) -> None:
    for a in range(3):
        for b in range(3):
            position[a, b] = window[a, b] + elapsed_s**2 * window[6 + a, 6 + b] + added_m2 * (a == b)
    rotation[0] = (window[3, 3] + window[4, 4] + window[5, 5]) / 3 + added_rad2


@kernel
def _scale(gain: float, position: Array, rotation: Array) -> None:
    for a in range(3):
        for b in range(3):
            position[a, b] *= gain
    rotation[0] *= gain


def first_drift(position: Array, sigmas: tuple[float, ...] = _FIRST_SIGMAS) -> Array:
    """The drift of a map that is founded at `position`, with these sigmas (m, rad) there."""
    return moved(np.diag(np.square(sigmas)), -position)


def carrier(R_a_b: Array, lever_b: Array) -> Array:
    """(6, 6): from a small motion along b's axes to that of a rigidly attached frame `lever_b` away, along a's.

    `R_a_b` may be a whole pose.
    """
    x, y, z = lever_b.tolist()
    upper: list[float] = []
    lower: list[float] = []
    for u, v, w in R_a_b[:3, :3].tolist():
        upper += (u, v, w, w * y - v * z, u * z - w * x, v * x - u * y)
        lower += (0.0, 0.0, 0.0, u, v, w)
    return np.array(upper + lower).reshape(6, 6)


def carriers(R_a_b: Array, levers_a: Array) -> Array:
    """(n, 6, 6): many at once, with (n, 3) levers along a's axes."""
    result = np.zeros((len(levers_a), 6, 6))
    result[:, :3, :3] = result[:, 3:, 3:] = R_a_b
    result[:, :3, 3:] = -hats(levers_a) @ R_a_b
    return result


def through(jacobian: Array, covariance: Array) -> Array:
    result: Array = jacobian.dot(covariance).dot(jacobian.T)  # For small arrays, dot is twice as quick as @.
    return result


def moved(covariance: Array, lever: Array) -> Array:
    """The covariance of a frame that is rigidly attached, `lever` away."""
    return through(carrier(_NO_TURN, lever), covariance)


def turned(covariance: Array, rotation: Array) -> Array:
    """A covariance along the axes of frame b, given R_a_b, along those of frame a."""
    return through(carrier(rotation, _NO_LEVER), covariance)


def carried(drift_b: Array, T_a_b: Array) -> Array:
    """A drift of frame b, as one of frame a."""
    return through(carrier(T_a_b, -T_a_b[:3, 3].dot(T_a_b[:3, :3])), drift_b)


def drifted(drift: Array, window: Array, position: Vector) -> Array:
    """`drift` after one more keyframe, whose covariance in the window is `window`."""
    later = np.empty((6, 6))
    _fill_drifted(drift, window, position, later)
    return later


@kernel
def _fill_drifted(drift: Array, window: Array, position: Vector, step: Array) -> None:
    lever, scales = so3.hat(position), scratch((6,), np.float64)
    for a in range(6):
        scales[a] = math.sqrt(_DRIFT_GAIN / (1 + window[a, a] / _MOST_PER_KEYFRAME[a] ** 2))
    for a in range(6):
        for b in range(6):
            step[a, b] = scales[a] * scales[b] * window[a, b]
    for a in range(3):
        for k in range(3):
            for b in range(6):
                step[a, b] += lever[a][k] * step[3 + k, b]
    for a in range(6):
        for b in range(3):
            for k in range(3):
                step[a, b] += lever[b][k] * step[a, 3 + k]
        for b in range(6):
            step[a, b] += drift[a, b]


@kernel
def position_variance(drift: Array, position: Vector) -> float:
    """Summed over the three axes, of a point at `position`."""
    variance, lever = 0.0, so3.hat(position)
    for a in range(3):
        variance += drift[a, a] - 2 * so3.dot(lever[a], so3.vector_at(drift[a], 3))
        variance += so3.dot(lever[a], so3.apply(so3.matrix_at(drift[3:], 3), lever[a]))
    return variance


def growth(earlier: Array, later: Array, position: Array) -> Array:
    """The drift between two poses near `position`. It is never negative, though a new start may have less."""
    variances, axes = np.linalg.eigh(moved(later - earlier, position))
    return moved(axes * np.maximum(variances, 0.0) @ axes.T, -position)


def of_pose(window: Array, drift: Array, position: Array) -> Array:
    """(6, 6), along the world's axes, for a pose at `position`."""
    result: Array = _WINDOW_GAIN * window[:6, :6] + moved(drift, position)
    return result


@kernel
def fill_by_extrinsic(R_world_imu: Matrix, extrinsic: Array, rows: Array, at: int) -> None:
    """To columns `at` on of six rows: the change of the IMU's pose that moves the lidar as a change of extrinsic does."""
    lever = so3.apply(R_world_imu, position_of(extrinsic))
    so3.put_matrix(rows[:3], at, so3.matmul(so3.hat(lever), R_world_imu))
    so3.put_matrix(rows[:3], at + 3, R_world_imu)
    so3.put_matrix(rows[3:6], at, R_world_imu)


def from_extrinsic(extrinsic: Array, pose: Array, earlier: tuple[Array, Array] | None = None) -> Array:
    """What an extrinsic's (6, 6) covariance adds to that of a T_world_imu, or of the motion since an earlier pair of both.

    Most of the error is the same at both times, so it shows only as far as the rig has turned or moved.
    """
    jacobian, added = carrier(pose, _NO_LEVER).dot(_TRANSLATION_FIRST), 0.0
    if earlier is not None:
        then = carrier(earlier[1], (pose[:3, 3] - earlier[1][:3, 3]) @ earlier[1][:3, :3]) @ _TRANSLATION_FIRST
        # The estimate has moved meanwhile by about as much as its variance has fallen.
        jacobian, added = jacobian - then, then * np.maximum((earlier[0] - extrinsic).diagonal(), 0.0) @ then.T
    result: Array = through(jacobian, CALIBRATION_GAIN**2 * extrinsic) + added
    return result


def of_twist(window: Array, R_world_imu: Array, twist: Array, of_rate: Array, extrinsic: Array | None) -> Array:
    """(6, 6): velocity, then angular velocity, along the IMU's own axes.

    Those axes are only as well known as the attitude, which at speed is most of the error across the way of travel.
    """
    of_axes = _WINDOW_GAIN * through(R_world_imu.T, window[3:6, 3:6])
    of_axes += 0.0 if extrinsic is None else CALIBRATION_GAIN**2 * extrinsic[:3, :3]
    covariance = through(hats(twist.reshape(2, 3)).reshape(6, 3), of_axes)
    covariance[:3, :3] += _WINDOW_GAIN * through(R_world_imu.T, window[6:9, 6:9])
    covariance[3:, 3:] += of_rate
    return covariance
