"""What the odometry gives for each scan."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from .common.arrays import Array
from .common.earth import Datum
from .common.geometry import transform_points
from .core.step import Step
from .core.trajectory import uncertainty
from .core.trajectory.global_states import GRAVITY, GRAVITY_M_S2, gravity_of
from .mapping.graph import Anchor
from .tracking.odom import LivePose, Placement
from .tracking.states import LOST


class MapLink(NamedTuple):
    """Where odom lies in the map, and how well that is known."""

    T_map_odom: Array
    anchor: Anchor | None  # None until the back end has had a submap
    placement: Placement  # of the anchor's frame
    datum: Datum | None  # of the map, if the rig's place on the Earth is known


@dataclass(frozen=True, eq=False)
class Estimate:
    """Covariances are 6x6 in ROS's order: x, y, z, then rotation about fixed X, Y, Z."""

    stamp_ns: int  # on the IMU's clock, unless output_clock says otherwise
    pose: Array  # (4, 4): T_world_imu
    state: str  # "tracking", "imu_only" or "lost". A lost pose is the last good one.
    lidar: int
    T_map_world: Array | None  # None unless localised in a loaded map, or there are fixes, or a parameter asks for it
    _step: Step = field(repr=False)
    _drift: Array = field(repr=False)
    _velocity_doubt: Array | None = field(repr=False)
    _placement: Placement = field(repr=False)  # of the three above, which are in the estimator's own frame
    _tilt_variance: float = field(repr=False)
    _map_link: MapLink | None = field(repr=False)

    @property
    def datum(self) -> Datum | None:
        """From which `T_map_world @ pose` is east, north and up. None while the rig's place on the Earth is not known."""
        return self._map_link and self._map_link.datum

    @property
    def twist(self) -> Array:
        """(6,): velocity (m/s) then angular velocity (rad/s), along the IMU's axes."""
        R_own_imu, _, _, velocity, _ = self._step.state
        return np.concatenate((velocity @ np.array(R_own_imu), self._step.turn_rate[0]))

    @property
    def pose_covariance(self) -> Array:
        """Along the world's axes. It includes the map's drift since the start, and the world's lean."""
        if self.state == LOST:
            return np.eye(6) * 1e6
        window, drift = self._covariances()
        covariance = uncertainty.of_pose(window, drift + self._lean(), self.pose[:3, 3])
        if (extrinsic := self._step.extrinsic_covariance(0)) is not None:
            covariance += uncertainty.from_extrinsic(extrinsic, self.pose)
        return covariance

    @property
    def map_covariance(self) -> Array | None:
        """Of `T_map_world @ pose`, along the map's axes. None if there is no `T_map_world`."""
        if (link := self._map_link) is None:
            return None
        if link.anchor is None or self.state == LOST:
            return uncertainty.turned(self.pose_covariance, link.T_map_odom)
        (window, drift), position, T_odom_track = self._covariances(), self.pose[:3, 3], link.placement.T_odom_track
        at_anchor = link.placement.drift_offset + uncertainty.carried(link.anchor.drift, T_odom_track)
        drift = uncertainty.carried(link.anchor.covariance, T_odom_track) + uncertainty.growth(
            at_anchor, drift, position
        )
        return uncertainty.turned(uncertainty.of_pose(window, drift, position), link.T_map_odom)

    @property
    def twist_covariance(self) -> Array:
        if self.state == LOST:
            return np.eye(6) * 1e6
        step, R_own_imu = self._step, np.array(self._step.state[0])
        covariance = uncertainty.of_twist(
            step.covariance, R_own_imu, self.twist, step.turn_rate[1], step.extrinsic_covariance(0)
        )
        if self._velocity_doubt is not None:
            covariance[:3, :3] += R_own_imu.T @ self._velocity_doubt @ R_own_imu
        return covariance

    @property
    def degenerate_directions(self) -> Array:
        """(n, 3): unit vectors in the world along which the lidar barely constrains the position. Usually none."""
        directions: Array = self._step.normal_spread.degenerate_directions() @ self._placement.T_odom_own[:3, :3].T
        return directions

    @property
    def is_held_by_wheels(self) -> bool:
        """Whether the lidar needs their help, and has it."""
        return self.state != LOST and self._step.wheel_sigma_m_s is not None

    @property
    def points(self) -> Array:
        """(n, 3): the points that were used, deskewed, in the world."""
        return transform_points(self._placement.T_odom_own, self._step.deskewed()[:, :3])

    def motion_covariance(self, earlier: Estimate) -> Array:
        """Of the motion from `earlier` to this estimate, along the axes of the earlier pose."""
        position = self.pose[:3, 3]
        (window, drift), (earlier_window, earlier_drift) = self._covariances(), earlier._covariances()
        now = uncertainty.of_pose(window, uncertainty.growth(earlier_drift, drift, position), position)
        then = uncertainty.of_pose(earlier_window, np.zeros((6, 6)), position)
        covariance = now + uncertainty.moved(then, position - earlier.pose[:3, 3])
        extrinsic, earlier_extrinsic = self._step.extrinsic_covariance(0), earlier._step.extrinsic_covariance(0)
        if extrinsic is not None and earlier_extrinsic is not None:
            covariance += uncertainty.from_extrinsic(extrinsic, self.pose, (earlier_extrinsic, earlier.pose))
        return uncertainty.turned(covariance, earlier.pose[:3, :3].T)

    def _lean(self) -> Array:
        """(6, 6): the world's tilt from the true vertical, as a drift. It is left in, since turning would bend the path."""
        R_world_own, gravity = self._placement.T_odom_own[:3, :3], slice(GRAVITY, GRAVITY + 2)
        # A turn about one level axis tilts the vertical along the other.
        to_turn = np.array([-R_world_own[1], R_world_own[0]]) / GRAVITY_M_S2
        known, drift = to_turn.dot(gravity_of(self._step.global_states)), np.zeros((6, 6))
        drift[3:5, 3:5] = known * known[:, None] + uncertainty.through(
            to_turn[:, :2], self._step.global_covariance[gravity, gravity]
        )
        return drift

    def _covariances(self) -> tuple[Array, Array]:
        """The pose's in the window, and the drift, both in the world."""
        window = uncertainty.turned(self._step.covariance[:6, :6], self._placement.T_odom_own[:3, :3])
        window[3, 3] += self._tilt_variance
        window[4, 4] += self._tilt_variance
        return window, self._placement.drift_of(self._drift)


def estimate_of(live: LivePose, link: MapLink | None) -> Estimate:
    """The frame that tracking calls odom is an estimate's world."""
    record = live.record
    evidence = (record.step, record.drift, record.velocity_doubt, live.placement, live.tilt_variance, link)
    T_map_odom = None if link is None else link.T_map_odom
    return Estimate(live.stamp_ns, live.T_odom_imu.copy(), live.state, record.lidar, T_map_odom, *evidence)
