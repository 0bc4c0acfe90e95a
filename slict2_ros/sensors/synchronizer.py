"""The paper's first step: scans and IMU samples, gathered into bundles.

The recent samples are kept, so that they can be bundled again once something better is known about the rig.
"""

import bisect
from collections.abc import Sequence
from dataclasses import dataclass

from ..common import limits
from ..common.arrays import Array
from ..common.findings import Findings
from ..core.inputs.cloud import Bundle, Cloud
from ..parameters.config import LIDAR_NAMES, Config
from .imu_readings import ImuReadings
from .imu_stream import ImuStream

_IMU_LEAD_S = 0.05  # of samples before the first scan
_IMU_SPARE_S = 1.5  # of samples before the oldest scan, for time offsets that are yet to be found
_REACH_S = 2 * limits.WAITING_S
_RAGGED_SCANS = 10  # A healthy recording starts and stops its topics a moment apart.
_MOST_BEHIND_S = 3.0  # another lidar, with room for their time offsets
_CONTEXT = 6  # samples
_PATIENCE_S = 0.15  # for another lidar's earlier scan


@dataclass
class Arrival:
    cloud: Cloud
    cost_s: float  # the time spent on it so far
    tag: object = None  # comes back with its estimate
    reported: bool = False
    T_map_odom: Array | None = None  # if localised


class Synchronizer:
    def __init__(self, config: Config, lidars: int, findings: Findings) -> None:
        self._findings = findings
        self.imu, self.readings = ImuStream(findings), ImuReadings(config, findings)
        self._waiting: list[list[Arrival]] = [[] for _ in range(lidars)]
        self._newest: list[Cloud | None] = [None] * lidars  # of those bundled
        self.periods_s = [0.0] * lidars

    @property
    def waiting(self) -> bool:
        return any(self._waiting)

    def add_scan(self, arrival: Arrival) -> None:
        cloud = arrival.cloud
        bisect.insort(self._waiting[cloud.lidar], arrival, key=lambda each: each.cloud.end_s)

    def next_scan(self, offsets_s: Sequence[float], finished: bool) -> Arrival | None:
        """The earliest scan that the IMU covers, on the IMU's clock."""
        times_s = self.imu.rows[:, 0]
        while heads := [(queue[0].cloud.end_s + offsets_s[k], k) for k, queue in enumerate(self._waiting) if queue]:
            end_s, lidar = min(heads)
            queue = self._waiting[lidar]
            if not len(times_s) or times_s[-1] < end_s - (0.02 if finished else 0.0):
                self._bound_waiting(finished)
                return None
            if not finished and times_s[-1] < end_s + _PATIENCE_S and self._expects_earlier(end_s, offsets_s):
                return None
            arrival = queue.pop(0)
            if end_s - 0.4 * (arrival.cloud.end_s - arrival.cloud.start_s) < times_s[0] - 0.001:
                if any(self._newest) or end_s < times_s[0] - _RAGGED_SCANS * 0.1:
                    self._findings.note("scans_uncovered")
            elif self._follows(arrival.cloud):
                return arrival
        return None

    def bundle(self, cloud: Cloud, offset_s: float, after_s: float | None, gyro_unit: str) -> Bundle:
        """With the samples later than `after_s`, or None for a first bundle."""
        rows = self.imu.rows
        times_s = rows[:, 0]
        stop = min(int(times_s.searchsorted(cloud.end_s + offset_s)) + 1, len(rows))
        if after_s is None:
            first = max(int(times_s.searchsorted(cloud.start_s + offset_s - _IMU_LEAD_S)) - 1, 0)
        else:
            first = int(times_s.searchsorted(after_s, "right"))
        context = min(first, _CONTEXT) if after_s is not None else 0
        samples = self.readings.convert(rows[first - context : max(stop, first)], context, gyro_unit)
        if len(samples) and not cloud.end_s - _REACH_S < samples[0, 0] <= samples[-1, 0] < cloud.end_s + _REACH_S:
            # The estimator fills a gap knot by knot, so the far side of a long one is drawn near.
            samples[:, 0] = samples[:, 0].clip(cloud.end_s - _REACH_S, cloud.end_s + _REACH_S)
            samples = samples if after_s is None else samples[samples[:, 0] > after_s]
        return Bundle(cloud, samples)

    def samples(self, from_s: float, to_s: float) -> Array:
        """In the sensor's own units, with one more on each side."""
        rows = self.imu.rows
        first, last = rows[:, 0].searchsorted((from_s, to_s)).tolist()
        return rows[max(first - 1, 0) : last + 1]

    def put_back(self, arrivals: list[Arrival]) -> None:
        """A new time offset has moved these scans past the newest sample."""
        for arrival in arrivals:
            self._newest[arrival.cloud.lidar] = None
            self.add_scan(arrival)

    def forget_before(self, time_s: float) -> None:
        self.imu.drop_before(time_s - _IMU_SPARE_S)

    def bound_imu(self) -> None:
        """Without scans, nothing else would drop samples."""
        rows = self.imu.rows
        if len(rows) and not self.waiting:
            self.imu.drop_before(rows[-1, 0] - 2 * (limits.HISTORY_S + limits.WAITING_S))

    def _expects_earlier(self, end_s: float, offsets_s: Sequence[float]) -> bool:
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
            ahead = [each for each in queue if newest and each.cloud.end_s > newest.end_s + 1000 * limits.WAITING_S]
            if ahead and len(ahead) < len(queue):
                self._findings.note("scan_ahead", len(ahead), lidar=LIDAR_NAMES[lidar])
                del queue[-len(ahead) :]
            if len(queue) > (_RAGGED_SCANS if finished else most):
                self._findings.note("scans_uncovered", len(queue) - (0 if finished else most))
                del queue[: len(queue) if finished else -most]

    def _follows(self, cloud: Cloud) -> bool:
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
                self._findings.note("lidar_gap", lidar=LIDAR_NAMES[cloud.lidar], seconds=step_s - period_s)
            self.periods_s[cloud.lidar] = (
                period_s + 0.1 * (min(step_s, 2 * period_s) - period_s) if period_s else step_s
            )
        self._newest[cloud.lidar] = cloud
        return True
