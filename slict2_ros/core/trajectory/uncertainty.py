"""A pose's covariance: the window's, which takes the map as exact, and the drift of the map itself.

Covariances are of position then attitude, along the world's axes. The drift is a random walk of the
whole world frame, kept as a covariance about its origin, so that an early error of heading grows
into a late error of position.
"""

import math

import numpy as np

from ...common.arrays import Array, Vector
from ..kernels.jit import allocating_kernel

# The figures below were fitted to simulated runs; benchmarks/calibration.py measures how well they hold.
_WINDOW_GAIN = 2.0  # Points share their surfels' errors, which the window takes to be independent.
_DRIFT_GAIN = 0.35  # Each keyframe leaves some of its pose's error in the map.
_MOST_PER_KEYFRAME = (0.01, 0.01, 0.01, 1e-3, 1e-3, 1e-3)  # Beyond this it is the IMU's drift, which the window has.
_FIRST_SIGMAS = (0.0015, 0.0015, 0.0015, 4e-4, 4e-4, 4e-4)


def first_drift(position: Array, sigmas: tuple[float, ...] = _FIRST_SIGMAS) -> Array:
    return moved(np.diag(np.square(sigmas)), -position)


def moved(covariance: Array, lever: Array) -> Array:
    """The covariance of a frame that is rigidly attached, `lever` away."""
    x, y, z = lever
    carry = np.eye(6)
    carry[:3, 3:] = ((0.0, z, -y), (-z, 0.0, x), (y, -x, 0.0))
    result: Array = carry @ covariance @ carry.T
    return result


def turned(covariance: Array, rotation: Array) -> Array:
    both = np.kron(np.eye(2), rotation)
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


def of_pose(window: Array, drift: Array, position: Array) -> Array:
    result: Array = _WINDOW_GAIN * window[:6, :6] + moved(drift, position)
    return result


def of_twist(window: Array, R_world_imu: Array) -> Array:
    """Along the IMU's own axes."""
    return turned(_WINDOW_GAIN * window[6:12, 6:12], R_world_imu.T)
