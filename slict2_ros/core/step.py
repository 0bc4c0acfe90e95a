"""What the estimator gives for one bundle."""

from dataclasses import dataclass, field

from ..common.arrays import Array, Vector
from .factors.degeneracy import NormalSpread
from .factors.lidar import Fit, deskew
from .inputs.cloud import Cloud
from .kernels import so3
from .maps.interface import Insertion
from .maps.probation import MovingBody
from .trajectory import spline
from .trajectory.global_states import StateLayout
from .window import STATE_ROWS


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
    fit: Fit = field(default_factory=Fit)
    iterations: int = 0
    normal_spread: NormalSpread = field(default_factory=NormalSpread)
    velocity_correction: Vector = so3.ZERO  # m/s in the world: what the lidar changed of a sound prediction
    left_window: list[tuple[float, Array]] = field(default_factory=list)  # those scans' times and T_world_imu
    insertions: list[Insertion] = field(default_factory=list)  # of its keyframes, which may still be under way
    bodies: tuple[MovingBody, ...] = ()  # that are left out, in the order in which they were found
    elevation_rad: float = 0.0  # by which all its lidar's beams were raised; see factors/elevation.py
    added_keyframe: bool = False
    clock_is_changing: bool = False  # whether the time offset is being followed; see trajectory/clock_change.py
    imu_densities: tuple[float, float] = (0.0, 0.0)  # as learnt; see trajectory/trust.py
    biases_drift: tuple[bool, bool] = (False, False)  # likewise, of the gyro and the accelerometer

    @property
    def global_covariance(self) -> Array:
        return self.covariance[STATE_ROWS:, STATE_ROWS:]

    @property
    def is_carried(self) -> bool:
        """Whether a body that moves leaves one direction to the IMU alone."""
        return any(body.is_alone for body in self.bodies)

    def deskewed(self) -> Array:
        """(n, 6): the newest cloud in the world."""
        return deskew(self.spline, self.cloud, self.extrinsic, self.lidar_states)

    def extrinsic_covariance(self, lidar: int) -> Array | None:
        """(6, 6), or None if extrinsics are not estimated."""
        extrinsic = self.layout.extrinsic(lidar)
        return self.global_covariance[extrinsic, extrinsic] if self.layout.has_extrinsics else None
