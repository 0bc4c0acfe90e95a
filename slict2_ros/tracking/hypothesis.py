"""One estimator, run over a series of scans under one calibration and one first guess."""

from collections import deque
from collections.abc import Iterator
from dataclasses import replace
from itertools import dropwhile, takewhile

import numpy as np

from ..common.arrays import Array, Surfels, as_pose
from ..common.geometry import identity, shift_by
from ..common.limits import WAITING_S
from ..common.stopwatch import Stopwatch
from ..core.estimator import Diverged, Estimator
from ..core.inputs.cloud import Bundle, Cloud
from ..core.inputs.settings import Settings
from ..core.inputs.start import Start
from ..core.maps.interface import transform_surfels
from ..core.step import Step
from ..core.trajectory import uncertainty
from ..core.trajectory.spline import pose_of
from ..sensors.bundles import ImuHistory
from ..sensors.scans import Scan
from .calibration import Calibration
from .doubt import CARRIED, Doubt
from .levelling import Levelling
from .record import Record, Source, total_score
from .states import BRIDGED_S, IMU_ONLY, TRACKING, FitMonitor

FOUNDING_COST = 2.0  # of making a hypothesis, in scans; see common/work.py
_ROUND_COST, _KEYFRAME_COST, _LOST_COST = 0.6, 0.6, 0.05
_LONGEST_STEP_S = 0.35  # between scans, beyond which the stamps may have jumped
_CLOSE_FIT = 0.8  # of the matched points


class Hypothesis:
    """Once lost, it stays lost and its estimator is stopped, so that bad poses cannot spoil its map."""

    def __init__(
        self, settings: Settings, watch: Stopwatch, calibration: Calibration, start: Start, first: Scan, imu: ImuHistory
    ) -> None:
        self.settings, self.watch, self.calibration, self.start = settings, watch, calibration, start
        self._first = first.cloud
        self._imu_until_s: float | None = None  # the last sample that the estimator was given
        bundle = self._bundle(first, imu, start.time_offsets_s[first.cloud.lidar])
        self.estimator: Estimator = Estimator(settings, start, bundle, watch)
        self.T_track_own = identity()
        self.is_level, self.source = start.is_known, Source()
        step = self.estimator.last
        self._levelling = Levelling(step)
        self._doubt = Doubt(step.time_s, knows_speed=start.is_known)
        self._monitor = FitMonitor(len(calibration.extrinsics), step.time_s)
        self.last_good = self._record_of(first, step, TRACKING, uncertainty.first_drift(np.array(step.state[1])))
        self.records = deque([self.last_good])  # The history takes the old ones away as they settle.
        self.scans = 1  # that it was given in all
        self._insertions, step.insertions = step.insertions, []  # A record must not keep a whole map alive.
        self.lost_because = ""  # empty unless it is lost
        self.was_cut = False  # whether it was lost to a gap in the data, which says nothing of the calibration
        self._in_window: deque[Record] = deque()

    @property
    def is_lost(self) -> bool:
        return bool(self.lost_because)

    @property
    def started_at_rest(self) -> bool:
        """As far as its scans have shown."""
        return self._levelling.is_at_rest

    @property
    def fits_squarely(self) -> bool:
        """Whether the newest scan lies closely on the map, and is held there in every direction."""
        fit, spread = self.last_good.step.fit, self.last_good.step.normal_spread
        is_close = all(off < (1 - _CLOSE_FIT) * on for on, off in zip(spread.support, spread.dissent, strict=True))
        return not self.is_lost and self._doubt.is_held and is_close and fit.inliers > _CLOSE_FIT * fit.matched

    @property
    def disputed(self) -> Array | None:
        """(3,), in its own frame: a direction along which something in the newest scan may be moving."""
        step = self.last_good.step
        if self.is_lost or not self.is_level or step.is_carried:
            return None
        return np.array(step.normal_spread.axes[2]) if self.last_good.misses_map else self._doubt.disputed(step)

    def another(self, calibration: Calibration, start: Start, first: Scan, imu: ImuHistory) -> "Hypothesis":
        """A new one of the same kind, with the same settings and what this one has learnt of sound wheels."""
        if not (wheels := self.estimator.wheels.model).is_faulty:
            start = replace(start, wheels=wheels)
        return type(self)(self.settings, self.watch, calibration, start, first, imu)

    def time_offsets_s(self) -> list[float]:
        """Each lidar's, as now estimated."""
        return [self.estimator.window.time_offset_s(lidar) for lidar in range(len(self.calibration.extrinsics))]

    def add(self, scan: Scan, imu: ImuHistory) -> float:
        """Appends the scan's record. Returns what that cost, in scans."""
        offset_s = self.estimator.window.time_offset_s(scan.cloud.lidar)
        end_s = scan.cloud.end_s + offset_s
        self.scans += 1
        if not self.is_lost and (cut := _cut(imu, self.estimator.last.time_s, end_s)):
            self.lost_because, self.was_cut = f"was cut by {cut}", True
        cost = _LOST_COST
        if not self.is_lost:
            self._step(scan, self._bundle(scan, imu, offset_s))
            step = self.estimator.last
            # Watching a body takes about as long as a round. One goes uncounted, since live poses err until it is left out.
            rounds = step.iterations + len(step.bodies[1:])
            cost = 1 + _ROUND_COST * (rounds - 1) + _KEYFRAME_COST * step.added_keyframe
        self.records.append(self.last_good.as_lost(scan, end_s) if self.is_lost else self.last_good)
        return cost

    def account_for(self, source: Source) -> None:
        """It has become the live hypothesis."""
        self.source = source
        for record in (*self.records, self.last_good):
            record.source = source

    def surfels(self) -> Iterator[Surfels]:
        """Its map, in the frame `track` and in pieces. Any thread may read them."""
        return (transform_surfels(self.T_track_own, piece) for piece in self.estimator.map.surfels())

    def finish_mapping(self) -> None:
        """Finish putting the newest keyframes in the map. The next scan would otherwise do so."""
        while self._insertions:
            self._insertions.pop(0).evicted()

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
        """Give the scans that are still in the window their latest poses, as level as they can be by now."""
        if not self.is_lost:
            for record, (time_s, pose) in zip(self._in_window, self.estimator.window_poses(), strict=True):
                self._revise(record, time_s, pose)
            if not self.is_level:
                self._level(self.last_good.step)

    def _step(self, scan: Scan, bundle: Bundle) -> None:
        """Either the scan becomes the last good one, or the hypothesis is lost."""
        try:
            step = self.estimator.step(bundle)
        except Diverged:
            self.lost_because = "diverged"
            return
        state, self.lost_because = self._monitor.judge(step)
        if self.is_lost:
            return
        start_ends = not self.is_level and self._levelling.has_settled(step)
        drift = self._drift_after(step, scan.cloud.lidar)
        if start_ends:
            self._level(step)
            self._doubt.end_start()
        self.last_good = self._record_of(scan, step, state, drift)
        self._in_window.append(self.last_good)
        for time_s, pose in step.left_window:
            before = (record := self._in_window.popleft()).pose
            self._revise(record, time_s, pose)
            if step.fit.has_matches and _is_blind_on_wheels(record):
                self._spread_back(record, (record.pose - before)[:3, 3])
        self._insertions, step.insertions = step.insertions, []

    def _drift_after(self, step: Step, lidar: int) -> Array:
        drift = self.last_good.drift
        if step.added_keyframe:
            drift = uncertainty.drifted(drift, step.covariance, step.state[1])
        is_still = self.started_at_rest and self.estimator.gyro_is_steady
        if (grown := self._doubt.note(step, lidar, is_still)) is not None:
            drift = drift.copy()
            drift[:3, :3] += grown
        return drift

    def _record_of(self, scan: Scan, step: Step, state: str, drift: Array) -> Record:
        pose = as_pose(self.T_track_own.dot(pose_of(step.state)))
        doubted_because = CARRIED if step.is_carried else self._doubt.cause if state == TRACKING else ""
        trust = (IMU_ONLY if doubted_because else state, doubted_because, drift, self._doubt.velocity_covariance)
        return Record(
            scan,
            self.calibration,
            step,
            step.time_s,
            self.estimator.window.global_states,
            pose,
            self.T_track_own,
            *trust,
            self.source,
        )

    def _revise(self, record: Record, time_s: float, T_own_imu: Array) -> None:
        record.time_s, record.pose = time_s, as_pose(self.T_track_own.dot(T_own_imu))
        record.global_states = self.estimator.window.global_states

    def _spread_back(self, last: Record, shift_m: Array) -> None:
        """The lidar sees again, and has moved the last blind pose. That error grew all the way, so the others share it."""
        blind = list(takewhile(_is_blind_on_wheels, dropwhile(lambda each: each is not last, reversed(self.records))))
        for age, record in enumerate(blind[1:], 1):
            record.pose = shift_by((1 - age / len(blind)) * shift_m) @ record.pose

    def _level(self, step: Step) -> None:
        """Fix the world, once, so that its z is the vertical that the estimator has found."""
        self.T_track_own, self.is_level = self._levelling.T_track_own(step), True
        for record in self.records:
            record.pose, record.T_track_own = self.T_track_own @ record.pose, self.T_track_own

    def _cloud_of(self, scan: Scan) -> Cloud:
        cloud, first = scan.cloud, self._first
        if cloud.lidar != first.lidar and cloud.end_s - first.end_s < 1.5 * (first.end_s - first.start_s):
            # The map is still one scan of one lidar. Another lidar overlaps it too little to find the first velocity.
            scan = replace(scan, cloud=replace(cloud, points=cloud.points[:0], bounds=0 * cloud.bounds))
        return self.calibration.applied_to(scan)

    def _bundle(self, scan: Scan, imu: ImuHistory, offset_s: float) -> Bundle:
        bundle = imu.bundle(self._cloud_of(scan), offset_s, self._imu_until_s, self.calibration.units)
        if len(bundle.imu):
            self._imu_until_s = float(bundle.imu[-1, 0])
        self.watch.lap("other")
        return bundle


def _is_blind_on_wheels(record: Record) -> bool:
    return record.step.wheels is not None and record.step.wheels.is_needed and not record.step.fit.has_matches


def _cut(imu: ImuHistory, from_s: float, to_s: float) -> str:
    """What makes the gap between two scans one that cannot be bridged, if anything does."""
    if to_s - from_s < _LONGEST_STEP_S:
        return ""
    if to_s - from_s > WAITING_S:
        return "a long pause"
    if imu.only_time_jumps(from_s, to_s):  # Coasting would carry the rig on through time that never passed.
        return "a jump in time"
    # The rig may have been moved meanwhile. The next scan could then fit a place that only looks the same.
    silent_s = np.diff(imu.between(from_s, to_s)[:, 0].clip(from_s, to_s)).max(initial=0.0)
    return "a silence of all sensors" if silent_s > BRIDGED_S else ""
