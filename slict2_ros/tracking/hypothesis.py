"""One estimator, run over a series of scans under one calibration and one first guess."""

from collections import deque
from dataclasses import replace

import numpy as np

from ..common.arrays import Array
from ..common.limits import WAITING_S
from ..common.stopwatch import Stopwatch
from ..core.estimator import Diverged, Estimator
from ..core.inputs.cloud import Bundle, Cloud
from ..core.inputs.settings import Settings
from ..core.inputs.start import Start
from ..core.maps.interface import Map
from ..core.trajectory import uncertainty
from ..core.trajectory.spline import pose_of
from ..sensors.bundles import ImuHistory
from ..sensors.scans import Scan
from .calibration import Calibration
from .record import Record, total_score
from .states import LOST, TRACKING, FitMonitor

_NO_POINTS = np.empty((0, 6))


class Hypothesis:
    """Once lost, it stays lost and its estimator is stopped, so that bad poses cannot spoil its map."""

    def __init__(
        self, settings: Settings, watch: Stopwatch, calibration: Calibration, start: Start, first: Scan, imu: ImuHistory,
        known: Map | None = None,
    ) -> None:  # fmt: skip
        self._settings, self.watch, self.calibration, self.start = settings, watch, calibration, start
        self._first = first.cloud
        self._imu_until_s: float | None = None  # the last sample that the estimator was given
        bundle = self._bundle(first, imu, start.time_offsets_s[first.cloud.lidar])
        self.estimator = Estimator(settings, start, bundle, watch, known)
        step = self.estimator.last
        pose = pose_of(step.state)
        drift = uncertainty.first_drift(pose[:3, 3])
        self.last_good = Record(first, calibration, step, step.time_s, pose, TRACKING, drift)
        self.records = deque([self.last_good])  # The tracker takes the old ones away as they settle.
        self.scans = 1  # that it was given in all
        self.evicted = step.evicted  # surfels that have left its map
        self.lost_because = ""  # empty unless it is lost
        self._monitor = FitMonitor(len(calibration.extrinsics), step.time_s)
        self._in_window: deque[Record] = deque()

    @property
    def is_lost(self) -> bool:
        return bool(self.lost_because)

    def another(
        self, calibration: Calibration, start: Start, first: Scan, imu: ImuHistory, known: Map | None = None
    ) -> "Hypothesis":
        """A new one of the same kind, with the same settings."""
        return type(self)(self._settings, self.watch, calibration, start, first, imu, known)

    def add(self, scan: Scan, imu: ImuHistory) -> None:
        """Appends the scan's record."""
        offset_s = self.estimator.window.time_offset_s(scan.cloud.lidar)
        end_s = scan.cloud.end_s + offset_s
        self.scans += 1
        if not self.is_lost and end_s - self.estimator.last.time_s > WAITING_S:
            self.lost_because = "was cut by a long pause"
        if not self.is_lost:
            self._step(scan, self._bundle(scan, imu, offset_s))
        good = self.last_good
        self.records.append(replace(good, scan=scan, time_s=end_s, state=LOST) if self.is_lost else good)

    def predicted(self, scan: Scan, imu: ImuHistory) -> Array:
        """(n, 6): a scan, deskewed by the IMU alone. No scan can be added afterwards."""
        window, last = self.estimator.window, self.estimator.last
        offset_s = window.time_offset_s(scan.cloud.lidar)
        bundle = self._bundle(scan, imu, offset_s)
        window.imu.append(bundle.imu)
        window.propagate(last.state, last.time_s, bundle.cloud.end_s + offset_s)
        return window.deskew(bundle.cloud)

    def score(self) -> float:
        """How well its scans fit its map. It is comparable only between hypotheses over the same scans."""
        return total_score(self.records)

    def finish(self) -> None:
        """Give the scans that are still in the window their latest poses."""
        if not self.is_lost:
            for record, (time_s, pose) in zip(self._in_window, self.estimator.window_poses(), strict=True):
                record.time_s, record.pose = time_s, pose

    def _step(self, scan: Scan, bundle: Bundle) -> None:
        """Either the scan becomes the last good one, or the hypothesis is lost."""
        earlier = self.estimator.last
        try:
            step = self.estimator.step(bundle)
        except Diverged:
            self.lost_because = "diverged"
            return
        earlier.deskewed = _NO_POINTS  # Its record is kept for seconds more, and has no use for the points.
        state, self.lost_because = self._monitor.judge(step)
        if self.is_lost:
            return
        drift = self.last_good.drift
        if step.added_keyframe:
            drift = uncertainty.drifted(drift, step.covariance, step.state[1])
        self.last_good = Record(scan, self.calibration, step, step.time_s, pose_of(step.state), state, drift)
        self._in_window.append(self.last_good)
        for time_s, pose in step.left_window:
            record = self._in_window.popleft()
            record.time_s, record.pose = time_s, pose
        self.evicted += [surfels for surfels in step.evicted if len(surfels)]
        step.evicted = []

    def _cloud_of(self, scan: Scan) -> Cloud:
        cloud, first = scan.cloud, self._first
        if cloud.lidar != first.lidar and cloud.end_s - first.end_s < 1.5 * (first.end_s - first.start_s):
            # The map is still one scan of one lidar. Another lidar overlaps it too little to find the first velocity.
            cloud = replace(cloud, points=cloud.points[:0], bounds=0 * cloud.bounds)
        return self.calibration.applied_to(cloud)

    def _bundle(self, scan: Scan, imu: ImuHistory, offset_s: float) -> Bundle:
        bundle = imu.bundle(self._cloud_of(scan), offset_s, self._imu_until_s, self.calibration.units)
        if len(bundle.imu):
            self._imu_until_s = float(bundle.imu[-1, 0])
        self.watch.lap("other")
        return bundle
