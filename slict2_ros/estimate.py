"""What the odometry gives for each scan."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from .common.arrays import Array
from .core.estimator import Step
from .core.trajectory import uncertainty
from .tracking.states import LOST


@dataclass(frozen=True, eq=False)
class Estimate:
    """Covariances are 6x6 in ROS's order: x, y, z, then rotation about fixed X, Y, Z."""

    stamp_ns: int  # on the IMU's clock
    pose: Array  # (4, 4): T_world_imu
    state: str  # "tracking", "imu_only" or "lost". A lost pose is the last good one.
    lidar: int
    T_map_world: Array | None  # None unless localised in a loaded map
    _step: Step = field(repr=False)
    _drift: Array = field(repr=False)
    _deskewed: Array = field(repr=False)

    @property
    def twist(self) -> Array:
        """(6,): velocity (m/s) then angular velocity (rad/s), along the IMU's axes."""
        return np.concatenate((self._step.state[3] @ self.pose[:3, :3], self._step.state[2]))

    @property
    def pose_covariance(self) -> Array:
        """Along the world's axes. It includes the map's drift since the start."""
        if self.state == LOST:
            return np.eye(6) * 1e6
        return uncertainty.of_pose(self._step.covariance, self._drift, self.pose[:3, 3])

    @property
    def twist_covariance(self) -> Array:
        return np.eye(6) * 1e6 if self.state == LOST else uncertainty.of_twist(self._step.covariance, self.pose[:3, :3])

    @property
    def degenerate_directions(self) -> Array:
        """(n, 3): unit vectors in the world along which the lidar barely constrains the position. Usually none."""
        return self._step.normal_spread.degenerate_directions()

    @property
    def points(self) -> Array:
        """(n, 3): the points that were used, deskewed, in the world."""
        return self._deskewed[:, :3]

    def motion_covariance(self, earlier: Estimate) -> Array:
        """Of the motion from `earlier` to this estimate, along the axes of the earlier pose."""
        position = self.pose[:3, 3]
        now = uncertainty.of_pose(self._step.covariance, self._drift - earlier._drift, position)
        then = uncertainty.of_pose(earlier._step.covariance, np.zeros((6, 6)), position)
        return uncertainty.turned(now + uncertainty.moved(then, position - earlier.pose[:3, 3]), earlier.pose[:3, :3].T)
