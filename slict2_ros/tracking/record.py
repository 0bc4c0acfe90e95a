"""What became of one scan."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, replace

from ..common.arrays import Array
from ..core.estimator import Step
from ..core.trajectory.global_states import (
    ACCEL_BIAS,
    GRAVITY,
    GYRO_BIAS,
    INERTIAL_STATES,
    TIME_OFFSET,
    corrected_extrinsic,
)
from ..core.trajectory.spline import State
from ..core.window import STATE_ROWS
from ..sensors.scans import Scan
from .calibration import Calibration
from .states import LOST, TRACKING

_MOVING_RAD_S, _MOVING_M_S = 0.1, 0.3
_MOST_GYRO_BIAS, _MOST_ACCEL_BIAS, _MOST_TILT_M_S2 = 0.15, 1.5, 2.5
_POOR_INLIER_SHARE = 0.65


@dataclass
class Record:
    """Its time and pose are revised once, when the scan leaves the window.

    A lost scan has the last good step and pose. The step and the drift are in the estimator's own frame, which is only
    as level as its first guess was.
    """

    scan: Scan
    calibration: Calibration  # that its estimator started from
    step: Step
    time_s: float  # on the IMU's clock
    lidar_offset_s: float  # the first lidar's time offset, as it was estimated for this pose
    pose: Array  # T_saved_imu
    T_saved_own: Array
    state: str  # one of POSE_STATES
    doubted_because: str  # empty unless the scan fits and yet its pose is not called tracked; see doubt.py
    drift: Array  # (6, 6): the covariance of the map itself; see core/trajectory/uncertainty.py
    velocity_doubt: Array | None  # (3, 3), to add to the window's covariance

    @property
    def lidar(self) -> int:
        return self.scan.cloud.lidar

    @property
    def fits(self) -> bool:
        return self.state == TRACKING or (self.state != LOST and bool(self.doubted_because))

    @property
    def is_moving(self) -> bool:
        return self.state == LOST or in_motion(self.step.state)

    @property
    def is_implausible(self) -> bool:
        """Whether the biases are larger than any IMU's. That is the first sign of a wrong unit or extrinsic."""
        states = self.step.global_states.tolist()
        return (
            math.hypot(*states[GYRO_BIAS : GYRO_BIAS + 3]) > _MOST_GYRO_BIAS
            or math.hypot(*states[ACCEL_BIAS : ACCEL_BIAS + 3]) > _MOST_ACCEL_BIAS
            or math.hypot(*states[GRAVITY : GRAVITY + 2]) > _MOST_TILT_M_S2
        )

    @property
    def fits_poorly(self) -> bool:
        fit = self.step.fit
        return self.state == LOST or self.is_implausible or fit.inliers < _POOR_INLIER_SHARE * fit.matched

    def as_lost(self, scan: Scan, time_s: float) -> "Record":
        """The record of a later scan, for which this is the last good one."""
        return replace(self, scan=scan, time_s=time_s, state=LOST)

    def lidar_states(self) -> Array:
        """(lidars, 1 or 7): each lidar's global states."""
        return self.step.global_states[INERTIAL_STATES:].reshape(len(self.calibration.extrinsics), -1)

    def lidar_covariances(self) -> list[Array]:
        """Of each row of `lidar_states`."""
        covariance, size = self.step.covariance, self.lidar_states().shape[1]
        firsts = range(STATE_ROWS + INERTIAL_STATES, len(covariance), size)
        return [covariance[at : at + size, at : at + size] for at in firsts]

    def estimated_calibration(self) -> Calibration:
        """With the time offsets and extrinsics that the estimator had found by this scan."""
        states, extrinsics = self.lidar_states(), self.calibration.extrinsics.copy()
        for extrinsic, own in zip(extrinsics, states, strict=True):
            extrinsic[:3, :3], extrinsic[:3, 3] = corrected_extrinsic(extrinsic, own)
        return replace(self.calibration, extrinsics=extrinsics, time_offsets_s=tuple(states[:, TIME_OFFSET].tolist()))


def in_motion(state: State) -> bool:
    _, _, omega, velocity, _ = state
    return math.hypot(*omega) > _MOVING_RAD_S or math.hypot(*velocity) > _MOVING_M_S


def total_score(records: Iterable[Record]) -> float:
    """The sum of their fits' scores. A lost scan has none."""
    return sum(record.step.fit.score for record in records if record.state != LOST)
