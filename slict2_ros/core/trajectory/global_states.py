"""The global states: those that hold for the whole window, unlike the spline's control points. They are one vector.

First come the gyro's bias (3, rad/s), the accelerometer's bias (3, m/s^2) and gravity's x and y in the world (2).
Then come the errors of scale and axes, as a 3x3 matrix by rows for each of the two, and the accelerometer's delay (1, s).
Each lidar then has its time offset (1, s). If extrinsics are estimated, it also has a correction of T_imu_lidar in the
IMU's frame: a rotation vector (3, rad) and a translation (3, m).
"""

import math
from typing import NamedTuple

import numpy as np

from ...common.arrays import Array, Matrix, Vector
from ..kernels import so3
from ..kernels.jit import kernel
from .spline import position_of, put_pose

GYRO_BIAS, ACCEL_BIAS, GRAVITY, GYRO_SCALE, ACCEL_SCALE, ACCEL_DELAY = 0, 3, 6, 8, 17, 26
DRIFTING_STATES, INERTIAL_STATES = 8, 27  # The biases and gravity drift, and the others do not.
TIME_OFFSET, ROTATION, TRANSLATION = 0, 1, 4  # within one lidar's states
LIDAR_STATES_FIXED, LIDAR_STATES_CALIBRATED = 1, 7
GRAVITY_M_S2 = 9.80665  # Local gravity differs by up to 0.03, which goes into the accelerometer's bias.


class StateLayout(NamedTuple):
    """Where each lidar's states are in the vector."""

    lidars: int
    has_extrinsics: bool

    @property
    def per_lidar(self) -> int:
        return LIDAR_STATES_CALIBRATED if self.has_extrinsics else LIDAR_STATES_FIXED

    @property
    def size(self) -> int:
        return self.time_offset(self.lidars)

    def time_offset(self, lidar: int) -> int:
        """It is the first of the lidar's states."""
        return INERTIAL_STATES + lidar * self.per_lidar

    def of_lidar(self, lidar: int) -> slice:
        first = self.time_offset(lidar)
        return slice(first, first + self.per_lidar)

    def extrinsic(self, lidar: int) -> slice:
        """The rotation, and then the translation. It is empty unless extrinsics are estimated."""
        first = self.time_offset(lidar)
        return slice(first + ROTATION, first + self.per_lidar)


@kernel
def gravity_of(global_states: Array) -> Vector:
    """What a resting accelerometer reads, in the world frame."""
    x, y = global_states[GRAVITY], global_states[GRAVITY + 1]
    return (x, y, math.sqrt(max(GRAVITY_M_S2**2 - x * x - y * y, 1.0)))


def accel_bias_jacobian(R_world_imu: Matrix, global_states: Array) -> Array:
    """(3, states): of all that acts as the accelerometer's bias. In one attitude, its errors of scale and axes do too."""
    jacobian = np.zeros((3, len(global_states)))
    jacobian[:, ACCEL_BIAS : ACCEL_BIAS + 3] = np.eye(3)
    jacobian[:, ACCEL_SCALE : ACCEL_SCALE + 9] = np.kron(np.eye(3), np.array(gravity_of(global_states)) @ R_world_imu)
    return jacobian


@kernel
def corrected_extrinsic(extrinsic: Array, lidar_states: Array) -> tuple[Matrix, Vector]:
    """The rotation and translation of T_imu_lidar, with its estimated correction."""
    rotation, position = so3.matrix_at(extrinsic, 0), position_of(extrinsic)
    if len(lidar_states) == LIDAR_STATES_CALIBRATED:
        rotation = so3.matmul(so3.exp(so3.vector_at(lidar_states, ROTATION)), rotation)
        position = so3.add(position, so3.vector_at(lidar_states, TRANSLATION))
    return rotation, position


@kernel
def reseat(pose: Array, extrinsic: Array, old_states: Array, new_states: Array) -> None:
    """Change a T_world_imu so that the lidar stays where it was, under another correction of its extrinsic."""
    old_rotation, old_position = corrected_extrinsic(extrinsic, old_states)
    new_rotation, new_position = corrected_extrinsic(extrinsic, new_states)
    old = so3.matrix_at(pose, 0)
    new = so3.matmul(old, so3.matmul(old_rotation, so3.transpose(new_rotation)))
    put_pose(pose, new, so3.add(position_of(pose), so3.sub(so3.apply(old, old_position), so3.apply(new, new_position))))
