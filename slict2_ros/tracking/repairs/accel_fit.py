"""The accelerometer against the lidar's own path. It shows signs and scales that the turn rates cannot.

Over a short span, the path's second difference is a weighted mean of the acceleration. So for each span

    s * lidar + lever = mean(R (a * accel - b)) - g

where a holds the accelerometer's factors, s is the cloud's, b is the bias, and g is gravity's reaction.
"""

import math
from typing import NamedTuple

import numpy as np

from ...common.arrays import Array
from ...core.trajectory.global_states import GRAVITY_M_S2
from ...sensors.bundles import ImuHistory
from ..calibration import Calibration
from .lidar_path import LidarPath, mean_readings

ALL_AXES, CLOUD = 3, 4  # what one unknown factor may multiply, other than the accelerometer's axis 0, 1 or 2
_HALF_SPAN_S, _STEP_S = 0.3, 0.02
_FEWEST_SPANS = 3
_BIAS_SIGMA_M_S2, _GRAVITY_SIGMA_M_S2 = 0.15, 0.03
# Of a span's error, and beyond that as a share of the motion's own acceleration: the least, and the most that is sound.
_NOISE_M_S2, _NOISE_SHARE = 0.03, 0.02
_SOUND_M_S2, _SOUND_SHARE, _SOUND_BIAS_M_S2 = 0.2, 0.3, 1.0


class AccelFit(NamedTuple):
    misfit: float  # like a chi-square, but for a noise that is not known
    factor: float  # the unknown one, if there was one
    factor_sigma: float
    error_m_s2: float  # RMS
    gravity_m_s2: float
    is_sound: bool  # whether the two sensors agree


class AccelSpans(NamedTuple):
    """The terms of the equation above, in the frame of the lidar's path."""

    lidar: Array  # (n, 3)
    lever: Array  # (n, 3)
    by_axis: Array  # (n, 3, 3): what each of the accelerometer's axes adds
    rotations: Array  # (n, 3, 3): the mean R
    overlap: int  # How many spans share each stretch of time.

    @property
    def motion_m_s2(self) -> float:
        """How much the lidar's acceleration varies, RMS."""
        return float(_spread(self.lidar))

    @property
    def felt_m_s2(self) -> float:
        """Likewise the accelerometer's."""
        return float(_spread(self.by_axis.sum(axis=2)))

    def fit(
        self, unknown: int | None = None, accel: float = 1.0, cloud: float = 1.0, has_gravity: bool = True
    ) -> AccelFit:
        """With these known factors of the two sensors. Without `has_gravity`, g may have any size."""
        return self.fits(np.ones((1, 3)), unknown, accel, cloud, has_gravity)[0]

    def fits(
        self, signs: Array, unknown: int | None = None, accel: float = 1.0, cloud: float = 1.0, has_gravity: bool = True
    ) -> list[AccelFit]:
        """`fit` for each of (k, 3) signs of the accelerometer's axes. Together they take little longer than one."""
        signed = self.by_axis * signs[:, None, None]
        felt_m_s2 = _spread(signed.sum(axis=3))
        felt = accel * signed
        known = felt.sum(axis=3) - cloud * self.lidar - self.lever
        sigma = (_NOISE_M_S2 + _NOISE_SHARE * felt_m_s2) * math.sqrt(self.overlap)
        # The columns are for the bias, gravity and the factor less 1. The last rows are their priors.
        rows, targets = np.zeros((len(signs), self.lidar.size + 5, 7)), np.zeros((len(signs), self.lidar.size + 5))
        rows[:, :-5, :3], rows[:, :-5, 3:6] = self.rotations.reshape(-1, 3), np.tile(np.eye(3), (len(self.lidar), 1))
        if unknown == CLOUD:
            rows[:, :-5, 6] = cloud * self.lidar.ravel()
        elif unknown is not None:
            scaled = felt.sum(axis=3) if unknown == ALL_AXES else felt[..., unknown]
            rows[:, :-5, 6] = -scaled.reshape(len(signs), -1)
        rows /= sigma[:, None, None]
        targets[:, :-5] = known.reshape(len(signs), -1) / sigma[:, None]
        rows[:, -5:-2, :3], rows[:, -2, 6] = np.eye(3) / _BIAS_SIGMA_M_S2, 0.01
        gravity, columns = known.mean(axis=1), rows.swapaxes(1, 2)  # `columns` is a view, and follows `rows`.
        for _ in range(3):  # Gravity's size is known, and its direction is found in rounds.
            if has_gravity:
                up = gravity / (np.linalg.norm(gravity, axis=1, keepdims=True) + 1e-9)
                rows[:, -1, 3:6], targets[:, -1] = up / _GRAVITY_SIGMA_M_S2, GRAVITY_M_S2 / _GRAVITY_SIGMA_M_S2
            covariance = np.linalg.inv(columns @ rows + 1e-9 * np.eye(7))
            solution = covariance @ (columns @ targets[..., None])
            gravity = solution[:, 3:6, 0]
        squares = np.square((rows @ solution)[..., 0] - targets)
        error_m_s2 = sigma * np.sqrt(squares[:, :-5].sum(axis=1) / len(self.lidar))
        freedom, factor = self.lidar.size / self.overlap, 1 + solution[:, 6, 0]
        inflation = 1 + squares.sum(axis=1) / freedom
        is_sound = error_m_s2 < _SOUND_M_S2 + _SOUND_SHARE * felt_m_s2 * (1 if unknown == CLOUD else factor.clip(max=1))
        is_sound &= np.linalg.norm(solution[:, :3, 0], axis=1) < _SOUND_BIAS_M_S2
        factor_sigma, gravity_m_s2 = np.sqrt(np.abs(covariance[:, 6, 6]) * inflation), np.linalg.norm(gravity, axis=1)
        figures = (freedom * np.log(inflation), factor, factor_sigma, error_m_s2, gravity_m_s2, is_sound)
        return [AccelFit(*each) for each in zip(*(figure.tolist() for figure in figures), strict=True)]


def accel_spans(path: LidarPath, imu: ImuHistory, calibration: Calibration, lidar: int) -> AccelSpans | None:
    """None if the path is too short. The calibration must be right about the gyro, and the path be of its clouds."""
    times_s = path.times_s + calibration.time_offsets_s[lidar]
    if len(times_s) < 3:
        return None
    reach = max(round(_HALF_SPAN_S / np.median(np.diff(times_s))), 1)
    is_usable = path.is_held & (times_s >= imu.rows[0, 0]) & (times_s <= imu.rows[-1, 0])
    middles = np.flatnonzero(is_usable[: -2 * reach] & is_usable[reach:-reach] & is_usable[2 * reach :]) + reach
    middles = middles[times_s[middles + reach] - times_s[middles - reach] < 4 * _HALF_SPAN_S]
    if len(middles) < _FEWEST_SPANS:
        return None
    before_s, at_s, after_s = (times_s[middles + k][:, None] for k in (-reach, 0, reach))

    def second_difference(positions: Array) -> Array:
        before, at, after = (positions[middles + k] for k in (-reach, 0, reach))
        accelerations: Array = ((after - at) / (after_s - at_s) - (at - before) / (at_s - before_s)) / (
            after_s - before_s
        )
        return 2 * accelerations

    extrinsic = calibration.extrinsics[lidar]
    R_world_imu = path.poses[:, :3, :3] @ extrinsic[:3, :3].T
    grid_s = np.arange(before_s.min(), after_s.max(), _STEP_S)
    samples = calibration.units.to_si(imu.between(grid_s[0] - _STEP_S, grid_s[-1] + _STEP_S))
    accel = mean_readings(samples[:, 0], samples[:, 4:7], grid_s - _STEP_S / 2, grid_s + _STEP_S / 2)
    rotations = _carried_on(R_world_imu, times_s, samples, grid_s)
    weights = np.minimum((grid_s - before_s) / (at_s - before_s), (after_s - grid_s) / (after_s - at_s)).clip(min=0)
    weights /= weights.sum(axis=1, keepdims=True) + 1e-9
    return AccelSpans(
        second_difference(path.poses[:, :3, 3]),
        second_difference(-R_world_imu @ extrinsic[:3, 3]),
        np.tensordot(weights, rotations * accel[:, None], 1),
        np.tensordot(weights, rotations, 1),
        reach,
    )


def _spread(vectors: Array) -> Array:
    """(...): the RMS distance of (..., n, 3) vectors from their mean."""
    spread: Array = np.sqrt(vectors.var(axis=-2).sum(axis=-1))
    return spread


def _carried_on(rotations: Array, times_s: Array, samples: Array, wanted_s: Array) -> Array:
    """The rotation at each wanted time: the nearest known one, and the small turn that the gyro shows since."""
    nearest = np.interp(wanted_s, times_s, np.arange(len(times_s))).round().astype(int)
    since_s = times_s[nearest] + 1e-6
    turns = mean_readings(samples[:, 0], samples[:, 1:4], since_s, wanted_s) * (wanted_s - since_s)[:, None]
    hats = np.cross(np.eye(3), turns[:, None])
    carried: Array = rotations[nearest] @ (np.eye(3) + hats + hats @ hats / 2)
    return carried
