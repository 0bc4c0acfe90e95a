"""What became of one scan."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..common.arrays import Array, Pose
from ..core.step import Step
from ..core.trajectory.global_states import (
    ACCEL_BIAS,
    ACCEL_SCALE,
    GRAVITY,
    GRAVITY_M_S2,
    GYRO_BIAS,
    GYRO_SCALE,
    INERTIAL_STATES,
    TIME_OFFSET,
    corrected_extrinsic,
    gravity_of,
    reseat,
)
from ..core.trajectory.spline import State
from ..sensors.scans import Scan
from .calibration import Calibration
from .doubt import CONTRADICTED
from .states import LOST, TRACKING

MOVING_RAD_S, _MOVING_M_S = 0.1, 0.3  # with room for a gyro's bias
_MOST_GYRO_BIAS, _MOST_ACCEL_BIAS, _MOST_TILT_M_S2 = 0.15, 1.5, 2.5
_MOST_AXIS_ERROR = 0.08  # rad
_STRAINED_SCALE, _STRAINED_ACCEL_BIAS = 0.035, 0.6
_POOR_INLIER_SHARE = 0.65


class Source(NamedTuple):
    """Which estimator a record comes from, and how that is tied to the past."""

    estimator_id: int = 0  # It rises with each takeover.
    map_id: int = 0  # that of the estimator which began after the last loss. Records that share it are aligned.
    unseen_s: float = 0.0  # For so long before this map began, the rig moved unseen.


@dataclass(eq=False)
class Record:
    """Its time and pose are revised once, when the scan leaves the window.

    A lost scan has the last good step and pose. The step and the drift are in the estimator's own frame, which is only
    as level as its first guess was.
    """

    scan: Scan
    calibration: Calibration  # that its estimator started from
    step: Step
    time_s: float  # on the IMU's clock
    global_states: Array  # as they were estimated for this pose
    pose: Pose  # T_track_imu
    T_track_own: Pose
    state: str  # one of POSE_STATES
    doubted_because: str  # empty unless the scan fits and yet its pose is not called tracked; see doubt.py
    drift: Array  # (6, 6): the covariance of the map itself; see core/trajectory/uncertainty.py
    velocity_doubt: Array | None  # (3, 3), to add to the window's covariance
    source: Source

    @property
    def lidar(self) -> int:
        return self.scan.cloud.lidar

    def time_offset_s(self, lidar: int) -> float:
        return float(self.global_states.item(self.step.layout.time_offset(lidar)))

    @property
    def fits(self) -> bool:
        return self.state == TRACKING or (self.state != LOST and bool(self.doubted_because))

    @property
    def is_moving(self) -> bool:
        return self.state == LOST or in_motion(self.step.state)

    @property
    def up(self) -> Array:
        """(3,): the vertical in the frame `track`, as the estimator has found it by now."""
        return np.asarray(self.T_track_own[:3, :3].dot(gravity_of(self.step.global_states)) / GRAVITY_M_S2)

    @property
    def tilt_sigma_rad(self) -> float:
        """How well the estimator knows the vertical, about both level axes together."""
        variances = self.step.global_covariance.diagonal()
        return math.sqrt(abs(variances[GRAVITY] + variances[GRAVITY + 1])) / GRAVITY_M_S2

    @cached_property
    def is_implausible(self) -> bool:
        """Whether the biases or the gyro's errors of axes are larger than any IMU's.

        That is the first sign of a wrong unit or extrinsic.
        """
        states = self.step.global_states.tolist()
        return (
            math.hypot(*states[GYRO_BIAS : GYRO_BIAS + 3]) > _MOST_GYRO_BIAS
            or math.hypot(*states[ACCEL_BIAS : ACCEL_BIAS + 3]) > _MOST_ACCEL_BIAS
            or math.hypot(*states[GRAVITY : GRAVITY + 2]) > _MOST_TILT_M_S2
            or max(abs(states[GYRO_SCALE + k]) for k in (1, 2, 3, 5, 6, 7)) > _MOST_AXIS_ERROR
        )

    @property
    def is_strained(self) -> bool:
        """Whether it takes larger errors of the IMU to explain the scans than a sound one has, or even that fails."""
        return self._has_large_imu_errors or self.doubted_because == CONTRADICTED

    @cached_property
    def _has_large_imu_errors(self) -> bool:
        states = self.step.global_states.tolist()
        scales = states[GYRO_SCALE : GYRO_SCALE + 9 : 4] + states[ACCEL_SCALE : ACCEL_SCALE + 9 : 4]
        return (
            max(map(abs, scales)) > _STRAINED_SCALE
            or math.hypot(*states[ACCEL_BIAS : ACCEL_BIAS + 3]) > _STRAINED_ACCEL_BIAS
        )

    @property
    def misses_map(self) -> bool:
        return self.state == LOST or self.step.fit.inliers < _POOR_INLIER_SHARE * self.step.fit.matched

    @property
    def fits_poorly(self) -> bool:
        return self.misses_map or self.is_implausible

    def as_lost(self, scan: Scan, time_s: float) -> "Record":
        """The record of a later scan, for which this is the last good one."""
        return replace(self, scan=scan, time_s=time_s, state=LOST)

    def lidar_states(self) -> Array:
        """(lidars, 1 or 7): each lidar's global states."""
        return self.step.global_states[INERTIAL_STATES:].reshape(-1, self.step.layout.per_lidar)

    def lidar_covariances(self) -> list[Array]:
        """Of each row of `lidar_states`."""
        covariance, layout = self.step.global_covariance, self.step.layout
        return [covariance[own, own] for own in map(layout.of_lidar, range(layout.lidars))]

    def estimated_calibration(self) -> Calibration:
        """To start another estimator from. A bounded extrinsic starts as it was given, so that it cannot creep away."""
        known, offsets_s = self.calibration, tuple(self.lidar_states()[:, TIME_OFFSET].tolist())
        is_bounded = np.array(known.extrinsic_is_bounded)[:, None, None]
        extrinsics = np.where(is_bounded, known.extrinsics, self.estimated_extrinsics())
        return replace(known, extrinsics=extrinsics, time_offsets_s=offsets_s)

    def estimated_extrinsics(self) -> Array:
        """(lidars, 4, 4): as the estimator had found them by this scan."""
        extrinsics = self.calibration.extrinsics.copy()
        for extrinsic, own in zip(extrinsics, self.lidar_states(), strict=True):
            extrinsic[:3, :3], extrinsic[:3, 3] = corrected_extrinsic(extrinsic, own)
        return extrinsics

    def pose_in_hindsight(self, later: "Record") -> Array:
        """The scans fixed the first lidar's pose, and any others follow that.

        A later record of the same calibration knows better where the IMU is from there.
        """
        if later.calibration is not self.calibration or not self.step.layout.has_extrinsics:
            return self.pose
        pose, first = self.pose.copy(), self.step.layout.of_lidar(0)
        reseat(pose, self.calibration.extrinsics[0], self.global_states[first], later.step.global_states[first])
        return pose


def in_motion(state: State) -> bool:
    _, _, omega, velocity, _ = state
    return math.hypot(*omega) > MOVING_RAD_S or math.hypot(*velocity) > _MOVING_M_S


def total_score(records: Iterable[Record]) -> float:
    """The sum of their fits' scores. A lost scan has none."""
    return sum(record.step.fit.score for record in records if record.state != LOST)
