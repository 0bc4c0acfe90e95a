"""The paper's first step (section III-A.1): scans and IMU samples, gathered into bundles in the order of time."""

import bisect
import math
from collections import deque
from collections.abc import Sequence

import numpy as np

from ..common import limits
from ..common.arrays import Array
from ..common.findings import Findings
from ..core.inputs.cloud import Cloud
from ..core.inputs.wheels import COLUMNS, TIME, WheelReadings
from ..parameters.config import LIDAR_NAMES
from .bundles import ImuHistory, SensorBundle
from .imu_readings import ImuReadings
from .imu_stream import ImuStream, TimeJump
from .scans import Scan

_IMU_SPARE_S = 1.5  # of samples that are kept before the oldest scan, for time offsets that are yet to be found
_RAGGED_SCANS = 10  # A healthy recording starts and stops its topics this many scans apart, at most.
_MOST_BEHIND_S = 3.0  # that one lidar may be behind another, with room for their time offsets
_PATIENCE_S = 0.15  # to wait for another lidar's earlier scan
_AHEAD_S = 0.25  # of all its neighbours, at which a scan's stamp is a stray


class Synchronizer:
    def __init__(self, lidars: int, findings: Findings) -> None:
        self._findings = findings
        self._stream, self._readings = ImuStream(findings), ImuReadings(findings)
        self._waiting: list[list[Scan]] = [[] for _ in range(lidars)]
        self._latest: list[deque[Scan]] = [deque(maxlen=4) for _ in range(lidars)]  # in the order in which they came
        self._postponed: set[Scan] = set()
        self._newest: list[Cloud | None] = [None] * lidars  # of those bundled
        self.periods_s = [0.0] * lidars  # between each lidar's scans, or 0 until that is known
        self._wheels: WheelReadings | None = None

    @property
    def is_waiting(self) -> bool:
        """Whether a scan waits for more IMU samples."""
        return any(self._waiting)

    @property
    def imu(self) -> ImuHistory:
        return ImuHistory(self._stream.rows, self._readings, self._wheels)

    def add_imu(self, rows: Array) -> TimeJump | None:
        """(n, 7): time, gyro and accelerometer, in the sensor's own units."""
        return self._stream.add(rows)

    def add_wheels(self, new: WheelReadings) -> None:
        """In any order. No scan waits for them."""
        rows = np.concatenate((np.empty((0, COLUMNS)) if self._wheels is None else self._wheels.rows, new.rows))
        newest_s = rows[-len(new.rows) - 1 :, TIME]
        if (newest_s[1:] <= newest_s[:-1]).any():
            rows = rows[np.unique(rows[:, TIME], return_index=True)[1]]
        self._wheels = WheelReadings(rows, new.T_imu_base)

    def add_scan(self, scan: Scan) -> None:
        latest = self._latest[scan.cloud.lidar]
        latest.append(scan)
        self._queue(scan)
        if len(latest) == latest.maxlen:
            self._drop_if_ahead(latest[-3], [each for each in latest if each is not latest[-3]])

    def postpone(self, scans: Sequence[Scan]) -> None:
        """Bundle these scans again later. A new time offset has moved them past the newest sample."""
        for scan in scans:
            self._newest[scan.cloud.lidar] = None
            self._postponed.add(scan)
            self._queue(scan)

    def next_bundle(self, offsets_s: Sequence[float], finished: bool) -> SensorBundle | None:
        """With the earliest scan that the IMU covers, given each lidar's time offset.

        `finished`: no more input comes.
        """
        if finished:
            self._stream.flush()
        times_s = self._stream.rows[:, 0]
        while heads := [(queue[0].cloud.end_s + offsets_s[k], k) for k, queue in enumerate(self._waiting) if queue]:
            end_s, lidar = min(heads)
            if not len(times_s) or times_s[-1] < end_s - (0.02 if finished else 0.0):
                self._bound_waiting(finished)
                return None
            if not finished and times_s[-1] < end_s + _PATIENCE_S and self._expects_earlier(end_s, offsets_s):
                return None
            scan = self._waiting[lidar].pop(0)
            is_repeat = scan in self._postponed
            self._postponed.discard(scan)
            if end_s - 0.4 * (scan.cloud.end_s - scan.cloud.start_s) < times_s[0] - 0.001:
                if any(self._newest) or end_s < times_s[0] - _RAGGED_SCANS * 0.1:
                    self._findings.note("scans_uncovered")
            elif self._follows(scan.cloud):
                if not scan.is_usable and not is_repeat:
                    self._findings.note("few_points", lidar=LIDAR_NAMES[lidar])
                return SensorBundle(scan, self.imu, tuple(self.periods_s), is_repeat)
        return None

    def forget_before(self, time_s: float) -> None:
        """No scan from before this time will be replayed."""
        self._drop_before(time_s - _IMU_SPARE_S)

    def bound_imu(self) -> None:
        """Drop old samples while no scans come, which would otherwise pile up."""
        rows = self._stream.rows
        if len(rows) and not self.is_waiting:
            self._drop_before(rows[-1, 0] - 2 * (limits.HISTORY_S + limits.WAITING_S))

    def _drop_before(self, time_s: float) -> None:
        self._stream.drop_before(time_s)
        self._wheels = self._wheels and self._wheels.between(time_s, math.inf)

    def _queue(self, scan: Scan) -> None:
        bisect.insort(self._waiting[scan.cloud.lidar], scan, key=lambda each: each.cloud.end_s)

    def _drop_if_ahead(self, scan: Scan, neighbours: Sequence[Scan]) -> None:
        """It would otherwise wait until the IMU had reached its stamp, and be tracked as if it were taken then."""
        lidar = scan.cloud.lidar
        ahead_s = scan.cloud.end_s - max(each.cloud.end_s for each in neighbours)
        if ahead_s > _AHEAD_S and scan in self._waiting[lidar]:
            self._waiting[lidar].remove(scan)
            self._findings.note("scan_ahead", lidar=LIDAR_NAMES[lidar])

    def _expects_earlier(self, end_s: float, offsets_s: Sequence[float]) -> bool:
        """Whether another lidar's next scan should end before `end_s`, and has yet to arrive."""
        for newest, queue, period_s, offset_s in zip(
            self._newest, self._waiting, self.periods_s, offsets_s, strict=True
        ):
            if not queue and (newest is None or end_s - 1.0 < newest.end_s + 0.9 * period_s + offset_s < end_s):
                return True
        return False

    def _bound_waiting(self, finished: bool) -> None:
        for lidar, queue in enumerate(self._waiting):
            most = round(limits.WAITING_S / (self.periods_s[lidar] or 0.1))
            newest = self._newest[lidar]
            reach_s = limits.WAITING_S * (1 if finished else 1000)
            ahead = [each for each in queue if newest and each.cloud.end_s > newest.end_s + reach_s]
            are_strays = len(queue) <= _RAGGED_SCANS if finished else len(ahead) < len(queue)
            if ahead and are_strays:
                self._findings.note("scan_ahead", len(ahead), lidar=LIDAR_NAMES[lidar])
                del queue[-len(ahead) :]
            if len(queue) > (_RAGGED_SCANS if finished else most):
                self._findings.note("scans_uncovered", len(queue) - (0 if finished else most))
                del queue[: len(queue) if finished else -most]

    def _follows(self, cloud: Cloud) -> bool:
        """Whether the cloud is later than those already bundled. If so, it becomes its lidar's newest."""
        newest, period_s = self._newest[cloud.lidar], self.periods_s[cloud.lidar]
        if any(other is not None and cloud.end_s < other.end_s - _MOST_BEHIND_S for other in self._newest):
            self._findings.note("scan_backward", lidar=LIDAR_NAMES[cloud.lidar])
            return False
        if newest is not None:
            step_s = cloud.end_s - newest.end_s
            if step_s < 1e-3:
                self._findings.note("scan_backward", lidar=LIDAR_NAMES[cloud.lidar])
                return False
            if period_s and step_s > max(3.5 * period_s, 0.5):
                self._note_gap(newest, cloud, step_s - period_s)
            self.periods_s[cloud.lidar] = (
                period_s + 0.1 * (min(step_s, 2 * period_s) - period_s) if period_s else step_s
            )
        self._newest[cloud.lidar] = cloud
        return True

    def _note_gap(self, before: Cloud, after: Cloud, gap_s: float) -> None:
        """If the IMU has the same one, the fault is neither sensor's."""
        times_s = self.imu.between(before.start_s, after.end_s)[:, 0]
        steps_s = np.diff(times_s, append=times_s[-1])
        if abs(steps_s.max() - gap_s) < _AHEAD_S + 0.1 * gap_s:
            self._findings.note("time_jumped_ahead", seconds=steps_s.max())
            self._readings.expect_jump(times_s[steps_s.argmax()])
        else:
            self._findings.note("lidar_gap", lidar=LIDAR_NAMES[after.lidar], seconds=gap_s)
