"""A lidar's path, from its scans alone. It is what the IMU is checked against."""

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ...common.arrays import Array
from ...common.geometry import angle_of
from ...common.work import Work
from ...core.inputs.cloud import Bundle
from ...core.inputs.settings import Settings
from ...core.kernels import so3
from ...core.trajectory.global_states import GRAVITY_M_S2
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
_GYRO_SIGMA_RAD_S = 1.0
_ENOUGH_TURNING_RAD = 1.0  # Until the scans show this much, those that come meanwhile are added.


class _LidarOnly(Hypothesis):
    """Lidar odometry.

    It ignores the real IMU, and makes up a very noisy one that expects most of the last turn to go on.
    """

    def _bundle(self, scan: Scan, imu: ImuHistory, offset_s: float) -> Bundle:
        cloud, period_s = self._cloud_of(scan), _SETTINGS.knot_length_s / 2
        after_s = self._imu_until_s or cloud.start_s - 2 * period_s
        times_s = np.arange(after_s + period_s, cloud.end_s + period_s, period_s)
        rows = np.zeros((len(times_s), 8))
        rows[:, 0], rows[:, 6], rows[:, 7] = times_s, GRAVITY_M_S2, _GYRO_SIGMA_RAD_S
        if self._imu_until_s is not None:
            last = self.estimator.last
            rows[:, 1:4] = 0.7 * np.array(last.spline.at(last.time_s - period_s)[2])
            rows[:, 4:7] = GRAVITY_M_S2 * np.array(last.state[0][2])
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
        scans = [each.scan for each in own[max(moves_at - _RESTING_SCANS, 0) :]]
        records = (yield from _odometry(evidence, scans)).records if len(scans) >= _FEWEST_SCANS else ()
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


def _odometry(evidence: Evidence, scans: Sequence[Scan]) -> Work[Hypothesis]:
    history, known, lidar = evidence.history, evidence.calibration, evidence.lidar
    calibration = Calibration.of(np.eye(4)[None], (True,), (False,))
    calibration = calibration.with_deskewed_to(0, known.deskewed_to[lidar]).with_cloud_scale(
        0, known.cloud_scales[lidar]
    )
    settings = replace(_SETTINGS, map_memory_mb=history.live.settings.map_memory_mb)
    coming = _with_newer(scans, history)
    odometry: Hypothesis = _LidarOnly(
        settings, history.live.watch, calibration, calibration.start(), next(coming), history.imu
    )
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
