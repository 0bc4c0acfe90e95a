"""A pose's covariance: the window's, which takes the map as exact, and the drift of the map itself.

Covariances are of position then attitude, along the world's axes. The drift is a random walk of the
whole world frame, kept as a covariance about its origin, so that an early error of heading grows
into a late error of position. See "Covariance" in docs/mathematics.md.
"""

import math
from typing import NamedTuple

import numpy as np

from ...common.arrays import Array, Vector
from ..kernels.jit import allocating_kernel, kernel

# The figures below were fitted to simulated runs; benchmarks/calibration.py measures how well they hold.
_WINDOW_GAIN = 2.0  # Points share their surfels' errors, which the window takes to be independent.
_DRIFT_GAIN = 0.35  # Each keyframe leaves some of its pose's error in the map.
# Larger sigmas (m, rad) come from coasting on the IMU. The window's covariance already holds that error.
_MOST_PER_KEYFRAME = (0.01, 0.01, 0.01, 1e-3, 1e-3, 1e-3)
_FIRST_SIGMAS = (0.0015, 0.0015, 0.0015, 4e-4, 4e-4, 4e-4)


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


def moved(covariance: Array, lever: Array) -> Array:
    """The covariance of a frame that is rigidly attached, `lever` away."""
    x, y, z = lever
    carry = np.eye(6)
    carry[:3, 3:] = ((0.0, z, -y), (-z, 0.0, x), (y, -x, 0.0))
    result: Array = carry @ covariance @ carry.T
    return result


def turned(covariance: Array, rotation: Array) -> Array:
    """A covariance along the axes of frame b, given R_a_b, along those of frame a."""
    both = np.zeros((6, 6))
    both[:3, :3] = both[3:, 3:] = rotation
    result: Array = both @ covariance @ both.T
    return result


@allocating_kernel
def drifted(drift: Array, window: Array, position: Vector) -> Array:
    """`drift` after one more keyframe, whose covariance in the window is `window`."""
    x, y, z = position
    lever = ((0.0, -z, y), (z, 0.0, -x), (-y, x, 0.0))
    step, scales = np.empty((6, 6)), np.empty(6)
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
    return step


def growth(earlier: Array, later: Array, position: Array) -> Array:
    """The drift between two poses near `position`. It is never negative, though a new start may have less."""
    variances, axes = np.linalg.eigh(moved(later - earlier, position))
    return moved(axes * np.maximum(variances, 0.0) @ axes.T, -position)


def of_pose(window: Array, drift: Array, position: Array) -> Array:
    """(6, 6), along the world's axes, for a pose at `position`."""
    result: Array = _WINDOW_GAIN * window[:6, :6] + moved(drift, position)
    return result


def of_twist(window: Array, R_world_imu: Array) -> Array:
    """(6, 6): velocity, then angular velocity, along the IMU's own axes."""
    return turned(_WINDOW_GAIN * window[6:12, 6:12], R_world_imu.T)
