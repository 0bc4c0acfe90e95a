"""A lidar's path, from its scans alone. It is what the IMU is checked against."""

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ...common.arrays import Array, Vector
from ...common.geometry import angle_of
from ...common.work import Work
from ...core.inputs.cloud import Bundle
from ...core.inputs.settings import Settings
from ...core.inputs.start import Start
from ...core.kernels import so3
from ...core.trajectory.global_states import GRAVITY_M_S2, TIME_OFFSET
from ...core.trajectory.imu_samples import COLUMNS
from ...sensors.bundles import ImuHistory
from ...sensors.scans import Scan
from .. import startup
from ..calibration import Calibration
from ..doubt import holds_every_way
from ..history import History
from ..hypothesis import FOUNDING_COST, Hypothesis
from ..record import Record
from ..states import LOST
from .kind import Evidence

LONG_PATH_SCANS = 25  # With fewer, a mirror may pass for a turn, and a factor is rough.
_FEWEST_SCANS, _MOST_SCANS, _RESTING_SCANS = 4, 40, 3
_SETTINGS = Settings(knot_length_s=0.05, accel_noise=1.0, max_iterations=6, convergence_m=0.005)
_GYRO_SIGMA_RAD_S, _TRACKED_SIGMA_M_S = 1.0, 0.2
_ENOUGH_TURNING_RAD = 1.0  # Until the scans show this much, those that come meanwhile are added.


@dataclass(frozen=True)
class _TurningStart(Start):
    rate_lidar: Vector = so3.ZERO  # rad/s, which stands in for the gyro during the first scan


class _LidarOnly(Hypothesis):
    """Lidar odometry.

    It ignores the real IMU, and makes up a very noisy one that expects most of the last turn to go on.
    """

    def _bundle(self, scan: Scan, imu: ImuHistory, offset_s: float) -> Bundle:
        cloud, period_s = self._cloud_of(scan), _SETTINGS.knot_length_s / 2
        after_s = self._imu_until_s or cloud.start_s - 2 * period_s
        times_s = np.arange(after_s + period_s, cloud.end_s + period_s, period_s)
        rows = np.zeros((len(times_s), COLUMNS))
        rows[:, 0], rows[:, 6], rows[:, 7] = times_s, GRAVITY_M_S2, _GYRO_SIGMA_RAD_S
        if self._imu_until_s is not None:
            last = self.estimator.last
            rows[:, 1:4] = 0.7 * np.array(last.spline.at(last.time_s - period_s)[2])
            rows[:, 4:7] = GRAVITY_M_S2 * np.array(last.state[0][2])
        elif isinstance(self.start, _TurningStart):
            rows[:, 1:4] = self.start.rate_lidar
        if len(rows):
            self._imu_until_s = float(times_s[-1])
        return Bundle(cloud, rows)


class LidarPath(NamedTuple):
    """At the middles of recent scans, on the lidar's clock."""

    times_s: Array
    poses: Array  # (n, 4, 4): the lidar's, in a frame of the path's own
    fits: Array  # (n,): whether the scan fitted
    is_held: Array  # (n,): whether it also held the position in every direction
    scans: int  # that were tried. Those after a loss of the fit have no pose.

    def rates(self) -> tuple[Array, Array, Array]:
        """Between scans that fit: from when (m,), to when (m,), and the mean rate (m, 3) along the lidar's axes."""
        at = np.flatnonzero(self.fits[:-1] & self.fits[1:])
        from_s, to_s, rotations = self.times_s[at], self.times_s[at + 1], self.poses[:, :3, :3]
        turns = [so3.log(so3.matrix_at(rotations[k].T @ rotations[k + 1], 0)) for k in at]
        return from_s, to_s, np.reshape(turns, (-1, 3)) / (to_s - from_s)[:, None]

    def mirrored(self, signs: Array) -> "LidarPath":
        """As it would be if the clouds' x, y and z were multiplied by these."""
        return self._replace(poses=self.poses * np.outer(*[np.append(signs, 1.0)] * 2))


def mean_readings(times_s: Array, readings: Array, from_s: Array, to_s: Array) -> Array:
    """(..., 3): the means of an IMU's (n, 3) readings over the same intervals as a path's, or any others."""
    sums = np.cumsum(
        np.diff(times_s, prepend=times_s[0])[:, None] * (readings + np.roll(readings, 1, axis=0)) / 2, axis=0
    )
    spans = np.stack([np.interp(to_s, times_s, each) - np.interp(from_s, times_s, each) for each in sums.T], axis=-1)
    means: Array = spans / (to_s - from_s)[..., None]
    return means


def lidar_path(evidence: Evidence) -> Work[LidarPath]:
    """It is costly, and so is worked out once for each examination."""
    if "path" not in evidence.worked_out:
        own = [each for each in evidence.records if each.lidar == evidence.lidar and each.scan.is_usable]
        own = own[-_MOST_SCANS:]
        # Scans at rest show no turn. A few are kept, because a start at rest is the surest.
        moves_at = next((k for k, each in enumerate(own) if each.is_moving), len(own))
        own = own[max(moves_at - _RESTING_SCANS, 0) :]
        records = (yield from _odometry(evidence, own)).records if len(own) >= _FEWEST_SCANS else ()
        evidence.worked_out["path"] = _path_of([each for each in records if each.state != LOST], len(records))
    path: LidarPath = evidence.worked_out["path"]
    return path


def _path_of(records: Sequence[Record], scans: int) -> LidarPath:
    times_s = [(each.step.cloud.start_s + each.step.cloud.end_s) / 2 for each in records]
    poses = np.reshape(
        [each.step.spline.pose(time_s) for each, time_s in zip(records, times_s, strict=True)], (-1, 4, 4)
    )
    fits = np.array([each.fits for each in records], bool)
    is_held = fits & np.array([holds_every_way(each.step) for each in records], bool)
    return LidarPath(np.array(times_s), poses, fits, is_held, scans)


def _with_newer(scans: Sequence[Scan], history: History) -> Iterator[Scan]:
    """These, and then those that have come meanwhile, as if all were of the first lidar."""
    scan: Scan | None = scans[0]
    for count in range(1, _MOST_SCANS + 1):
        if scan is None:
            return
        cloud = scan.cloud
        yield replace(scan, cloud=replace(cloud, lidar=0))
        own = (each.scan for each in history.provisional() if each.lidar == cloud.lidar and each.scan.is_usable)
        newer = (each for each in own if each.cloud.end_s > cloud.end_s)
        scan = scans[count] if count < len(scans) else next(newer, None)


def _as_tracked(start: Start, record: Record) -> Start:
    """With the lidar's motion during a scan that fitted the map, however wrong the IMU was.

    Without it, a first scan that was taken in a turn is smeared, and so is the map that the others are laid on.
    """
    step, T_imu_lidar = record.step, record.step.extrinsic
    middle_s = (step.cloud.start_s + step.cloud.end_s) / 2 + step.lidar_states[TIME_OFFSET]
    R_own_imu, _, rate_imu, velocity_own, _ = map(np.array, step.spline.at(middle_s))
    velocity_imu = velocity_own @ R_own_imu + np.cross(rate_imu, T_imu_lidar[:3, 3])
    velocity_lidar, rate_lidar = (tuple((each @ T_imu_lidar[:3, :3]).tolist()) for each in (velocity_imu, rate_imu))
    known = replace(start, velocity_imu=velocity_lidar, speed_sigma=_TRACKED_SIGMA_M_S, is_reviewed=True)
    return _TurningStart(**vars(known), rate_lidar=rate_lidar)


def _odometry(evidence: Evidence, records: Sequence[Record]) -> Work[Hypothesis]:
    history, known, lidar = evidence.history, evidence.calibration, evidence.lidar
    calibration = Calibration.of(np.eye(4)[None], (True,), (False,)).with_deskewed_to(0, known.deskewed_to[lidar])
    calibration = calibration.with_cloud_scale(0, known.cloud_scales[lidar]).with_sweep_share(
        0, known.sweep_shares[lidar]
    )
    start, first, scans = calibration.start(), records[0], [each.scan for each in records]
    if first.is_moving and not (first.misses_map or evidence.trigger.is_poor_fit):
        start = _as_tracked(start, first)
    settings = replace(_SETTINGS, map_memory_mb=history.live.settings.map_memory_mb)
    coming = _with_newer(scans, history)
    odometry: Hypothesis = _LidarOnly(settings, history.live.watch, calibration, start, next(coming), history.imu)
    yield FOUNDING_COST
    for scan in coming:
        odometry = yield from startup.advanced(odometry, [scan], history.imu)
        # A short path may do for the gyro. If a long one is to be had by now, it saves a second examination.
        waiting = sum(
            each.lidar == lidar and each.scan.cloud.end_s > scan.cloud.end_s for each in history.provisional()
        )
        is_enough = odometry.scans >= LONG_PATH_SCANS or odometry.scans + waiting < LONG_PATH_SCANS
        is_enough |= not evidence.doubts_signs_and_scales
        if odometry.scans >= len(scans) and is_enough and _turned_rad(odometry) > _ENOUGH_TURNING_RAD:
            break
    return odometry


def _turned_rad(odometry: Hypothesis) -> float:
    pairs = itertools.pairwise(odometry.records)
    return sum(angle_of(earlier.pose[:3, :3].T @ later.pose[:3, :3]) for earlier, later in pairs)
