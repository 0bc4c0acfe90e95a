"""A lidar's angular velocity, from its scans alone. It is what the gyro is checked against."""

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import replace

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
from ..history import History
from ..hypothesis import FOUNDING_COST, Hypothesis
from .kind import Evidence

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


def lidar_rates(evidence: Evidence) -> Work[tuple[Array, Array, Array]]:
    """Between the middles of recent scans that fit: from when (n,), to when (n,), and the mean rate (n, 3).

    Times are on the lidar's clock, and rates in rad/s along the lidar's axes.
    """
    own = [each for each in evidence.records if each.lidar == evidence.lidar and each.scan.is_usable][-_MOST_SCANS:]
    # Scans at rest show no turn. A few are kept, because a start at rest is the surest.
    moves_at = next((k for k, each in enumerate(own) if each.is_moving), len(own))
    scans = [each.scan for each in own[max(moves_at - _RESTING_SCANS, 0) :]]
    table = np.array((yield from _rows(evidence, scans)) if len(scans) >= _FEWEST_SCANS else []).reshape(-1, 5)
    return table[:, 0], table[:, 1], table[:, 2:]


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


def _rows(evidence: Evidence, scans: Sequence[Scan]) -> Work[list[tuple[float, ...]]]:
    history, is_deskewed = evidence.history, evidence.calibration.cloud_is_deskewed[evidence.lidar]
    calibration = replace(Calibration.of(np.eye(4)[None], (True,), (False,)), cloud_is_deskewed=(is_deskewed,))
    settings = replace(_SETTINGS, map_memory_mb=history.live.settings.map_memory_mb)
    coming = _with_newer(scans, history)
    odometry: Hypothesis = _LidarOnly(
        settings, history.live.watch, calibration, calibration.start(), next(coming), history.imu
    )
    yield FOUNDING_COST
    for scan in coming:
        odometry = yield from startup.advanced(odometry, [scan], history.imu)
        if odometry.scans >= len(scans) and _turned_rad(odometry) > _ENOUGH_TURNING_RAD:
            break
    rows = []
    for earlier, later in itertools.pairwise(odometry.records):
        if earlier.fits and later.fits:
            clouds = (earlier.scan.cloud, later.scan.cloud)
            from_s, to_s = (each.start_s if is_deskewed else (each.start_s + each.end_s) / 2 for each in clouds)
            turn = so3.matmul(so3.transpose(later.step.spline.at(from_s)[0]), later.step.spline.at(to_s)[0])
            rows.append((from_s, to_s, *so3.scale(1 / (to_s - from_s), so3.log(turn))))
    return rows


def _turned_rad(odometry: Hypothesis) -> float:
    pairs = itertools.pairwise(odometry.records)
    return sum(angle_of(earlier.pose[:3, :3].T @ later.pose[:3, :3]) for earlier, later in pairs)
