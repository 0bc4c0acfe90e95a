"""What the estimator gives for one bundle."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from ..common.arrays import Array, Vector
from .factors.degeneracy import NormalSpread
from .factors.lidar import Fit, deskew
from .inputs.cloud import Cloud
from .inputs.moving_body import MovingBody
from .kernels import so3
from .maps.interface import Insertion
from .odometer import WheelState
from .trajectory import spline
from .trajectory.global_states import GYRO_BIAS, StateLayout
from .trajectory.imu_errors import corrected
from .trajectory.imu_samples import ACCEL, GYRO, GYRO_SIGMA, TIME
from .window import STATE_ROWS

_FILTERED_RAD_S = 0.003  # An IMU's own filter makes its noise and vibration too smooth for the samples to show.


@dataclass
class Step:
    """The state at the end of the newest scan, and the evidence for it."""

    time_s: float  # on the IMU's clock
    state: spline.State
    global_states: Array
    layout: StateLayout
    covariance: Array  # of the STATE_ROWS and then the global states, with the map taken as exact; see end_jacobian
    cloud: Cloud  # the newest
    extrinsic: Array  # its lidar's T_imu_lidar, before the correction
    lidar_states: Array  # its lidar's part of the global states
    spline: spline.Spline  # covers the newest cloud
    imu_samples: Array  # of the window
    gyro_noise_rad_s: tuple[float, float]  # of a sound sample: as the samples show it, and as the window weighs it
    fit: Fit = field(default_factory=Fit)
    iterations: int = 0
    normal_spread: NormalSpread = field(default_factory=NormalSpread)
    velocity_correction: Vector = so3.ZERO  # m/s in the world: what the lidar changed of a sound prediction
    position_correction: Vector = so3.ZERO  # m: likewise, of any prediction
    left_window: list[tuple[float, Array]] = field(default_factory=list)  # those scans' times and T_world_imu
    insertions: list[Insertion] = field(default_factory=list)  # of its keyframes, which may still be under way
    bodies: tuple[MovingBody, ...] = ()  # that are left out, in the order in which they were found
    elevation_rad: float = 0.0  # by which all its lidar's beams were raised; see factors/elevation.py
    added_keyframe: bool = False
    clock_is_changing: bool = False  # whether the time offset is being followed; see trajectory/clock_change.py
    imu_densities: tuple[float, float] = (0.0, 0.0)  # as learnt; see trajectory/trust.py
    biases_drift: tuple[bool, bool] = (False, False)  # likewise, of the gyro and the accelerometer
    wheels: WheelState | None = None  # unless there are none

    @property
    def wheel_sigma_m_s(self) -> float | None:
        """Of the speed's lasting error, if the wheels hold what the lidar does not."""
        return None if self.wheels is None else self.wheels.sigma_m_s

    @property
    def global_covariance(self) -> Array:
        return self.covariance[STATE_ROWS:, STATE_ROWS:]

    @property
    def is_carried(self) -> bool:
        """Whether a body that moves leaves one direction to the IMU alone."""
        return bool(self.bodies) and any(body.is_alone for body in self.bodies)

    def deskewed(self) -> Array:
        """(n, 6): the newest cloud in the world."""
        return deskew(self.spline, self.cloud, self.extrinsic, self.lidar_states)

    @cached_property
    def turn_rate(self) -> tuple[Array, Array]:
        """Along the IMU's axes, and its covariance. The spline's own is ten times as noisy at its very end as a sound gyro."""
        samples, (white, weighed) = corrected(self.imu_samples, self.global_states), self.gyro_noise_rad_s
        *reading, sigma = (
            np.interp(self.time_s, samples[:, TIME], samples[:, c]) for c in (*range(GYRO, ACCEL), GYRO_SIGMA)
        )
        variance, bias = (
            white**2 + max(sigma**2 - weighed**2, 0.0) + _FILTERED_RAD_S**2,
            slice(GYRO_BIAS, GYRO_BIAS + 3),
        )
        R_own_imu = np.array(self.state[0])
        if 3 * variance > self.covariance[9:12, 9:12].trace():
            return np.array(self.state[2]), R_own_imu.T @ self.covariance[9:12, 9:12] @ R_own_imu
        return reading - self.global_states[bias], variance * np.eye(3) + self.global_covariance[bias, bias]

    def extrinsic_covariance(self, lidar: int) -> Array | None:
        """(6, 6), or None if extrinsics are not estimated."""
        extrinsic = self.layout.extrinsic(lidar)
        return self.global_covariance[extrinsic, extrinsic] if self.layout.has_extrinsics else None
