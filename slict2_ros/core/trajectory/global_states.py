"""The states beside the spline, as one vector. They form the normal matrix's dense border.

gyro bias (3), accelerometer bias (3), gravity's x and y (2), then for each lidar:
its time offset (1) and, if it is being calibrated, a turn (3) and a shift (3) of its extrinsic
"""

import math

from ...common.arrays import Array, Vector
from ..kernels.jit import kernel

GYRO_BIAS, ACCEL_BIAS, GRAVITY = 0, 3, 6
INERTIAL_STATES = 8
TIME_OFFSET, TURN, SHIFT = 0, 1, 4
LIDAR_STATES_FIXED, LIDAR_STATES_CALIBRATED = 1, 7
GRAVITY_M_S2 = 9.80665  # The local difference, up to 0.03, goes into the accelerometer's bias.


@kernel
def gravity_of(border: Array) -> Vector:
    """What a resting accelerometer reads, in the world frame."""
    x, y = border[GRAVITY], border[GRAVITY + 1]
    return (x, y, math.sqrt(max(GRAVITY_M_S2**2 - x * x - y * y, 1.0)))
