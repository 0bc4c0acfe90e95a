"""One unbroken stretch of time, from scans and samples to estimates. A new pass starts when time jumps back."""

from array import array
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from ..common.arrays import Array
from ..common.findings import Findings
from ..common.stopwatch import STAGES, Stopwatch
from ..core.estimator import STARTING_SCANS
from ..estimate import Estimate
from ..mapping.keyframe import Keyframe
from ..mapping.localiser import LocalisationState, Localiser
from ..parameters.config import Config
from ..registration.reference_map import ReferenceMap
from ..sensors.clocks import Epoch
from ..sensors.imu_stream import TimeJump
from ..sensors.scans import Scan
from ..sensors.synchronizer import Synchronizer
from ..tracking.calibration import Calibration
from ..tracking.predictor import Predictor
from ..tracking.record import Record
from ..tracking.states import LOST, TRACKING, State
from ..tracking.tracker import Tracker
from .journal import ROW, row_of, trajectory_of


class Tracked(NamedTuple):
    """A scan has its live pose."""

    estimate: Estimate
    record: Record
    cost_s: float  # the processing time, from the decoded message on


class Settled(NamedTuple):
    """A scan has its final pose, which no repair will change."""

    record: Record
    T_map_odom: Array | None


@dataclass(frozen=True)
class Summary:
    """A pass as it stands, with its provisional scans as if they had settled."""

    rows: Array  # one for each scan; see journal.py
    stamps_ns: Array  # (n,)
    poses: Array  # (n, 4, 4): the IMU's, in the loaded map if there is one, and otherwise in the world
    stage_seconds: Array  # (scans, STAGES), without the first scans, which load or compile the kernels
    segments: int
    calibration: Calibration  # as estimated
    lidar_covariances: list[Array]  # of each lidar's states; none before the first pose
    periods_s: tuple[float, ...]  # between each lidar's scans


class Pass:
    """Use it from one thread. Others may read the properties and the surfels."""

    def __init__(
        self, config: Config, findings: Findings, epoch: Epoch, extrinsics: Array, loaded_map: ReferenceMap | None
    ) -> None:
        self._epoch, self._watch = epoch, Stopwatch()
        self._synchronizer = Synchronizer(len(extrinsics), findings)
        self._tracker = Tracker(config, extrinsics, self._watch, findings)
        self._localiser = None if loaded_map is None else Localiser(loaded_map, config.localisation, findings)
        self._predictor = Predictor()
        self._T_map_odom: WeakKeyDictionary[Scan, Array] = WeakKeyDictionary()  # as it was at each provisional scan
        self._rows = bytearray()
        self._stage_s = array("f")

    @property
    def scans(self) -> int:
        """That have had an estimate."""
        return len(self._stage_s) // len(STAGES)

    @property
    def is_waiting(self) -> bool:
        """Whether more IMU samples may bring an estimate."""
        return self._synchronizer.is_waiting

    @property
    def extrinsics(self) -> Array:
        """(lidars, 4, 4): each T_imu_lidar, as given or as last repaired."""
        return self._tracker.calibration.extrinsics

    @property
    def map_revision(self) -> int:
        """Rises whenever the surfels change."""
        return self._tracker.map_revision

    @property
    def localisation(self) -> LocalisationState | None:
        """None without a loaded map."""
        return None if self._localiser is None else self._localiser.state

    def add_imu(self, rows: Array) -> TimeJump | None:
        return self._synchronizer.add_imu(rows)

    def add_scan(self, scan: Scan, T_imu_lidar: Array | None) -> None:
        """An extrinsic that was not configured comes with its lidar's first scan."""
        if T_imu_lidar is not None:
            self._tracker.set_extrinsic(scan.cloud.lidar, T_imu_lidar)
        self._synchronizer.add_scan(scan)

    def process(self, finished: bool) -> list[Tracked | Settled]:
        """Take each scan that the IMU covers through tracking and mapping."""
        synchronizer, tracker = self._synchronizer, self._tracker
        events: list[Tracked | Settled] = []
        synchronizer.bound_imu()
        while True:
            self._watch.resume()
            if (bundle := synchronizer.next_bundle(tracker.time_offsets_s(), finished)) is None:
                break
            if (outcome := tracker.track(bundle)) is None:
                continue
            synchronizer.postpone(outcome.postponed)
            synchronizer.forget_before(outcome.needed_from_s)
            events += map(self._settle, outcome.settled)
            if not bundle.is_repeat:
                events.append(self._give_out(outcome.record, bundle.scan.cost_s))
        if finished:
            events += map(self._settle, tracker.finish(synchronizer.periods_s))
        return events

    def predict(self) -> Iterator[tuple[int, Array, Array]]:
        """The stamp, T_world_imu and twist at each IMU sample since the last call. None while tracking is lost."""
        if self._tracker.state in (State.STARTING, State.TRACKING) and (newest := self._tracker.last_good):
            for time_s, pose, twist in self._predictor.advance(newest, self._synchronizer.imu):
                yield self._epoch.stamp_ns(time_s), pose, twist

    def suggest_pose(self, T_map_imu: Array, T_world_imu: Array | None) -> None:
        """Where the user says that the rig is in the loaded map, and its pose then, if it has one."""
        if self._localiser is not None:
            self._localiser.suggest(T_map_imu, T_world_imu)

    def surfels(self) -> Iterator[Array]:
        """The whole map, in the world frame and in pieces."""
        return self._tracker.surfels()

    def provisional(self) -> list[Settled]:
        """The scans that have not settled, as they would if the input ended now."""
        return [Settled(record, self._T_map_odom.get(record.scan)) for record in self._tracker.provisional()]

    def summary(self) -> Summary:
        tracker, newest = self._tracker, self._tracker.last_good
        unsettled = b"".join(row_of(each.record, each.T_map_odom) for each in self.provisional())
        rows = np.frombuffer(bytes(self._rows) + unsettled, ROW)
        stamps_ns, poses = trajectory_of(rows, self._epoch.stamp_ns(0.0), self._localiser is not None)
        seconds = np.array(self._stage_s, float).reshape(-1, len(STAGES))
        warming = STARTING_SCANS * len(self.extrinsics)
        return Summary(
            rows,
            stamps_ns,
            poses,
            seconds[warming:] if len(seconds) > warming else seconds,
            tracker.segments,
            newest.estimated_calibration() if newest else tracker.calibration,
            newest.lidar_covariances() if newest else [],
            tuple(self._synchronizer.periods_s),
        )

    def _settle(self, record: Record) -> Settled:
        T_map_odom = self._T_map_odom.get(record.scan)
        self._rows += row_of(record, T_map_odom)
        return Settled(record, T_map_odom)

    def _give_out(self, record: Record, earlier_cost_s: float) -> Tracked:
        localiser, step, T_map_odom = self._localiser, record.step, None
        if localiser is not None:
            keyframe = self._keyframe_of(record)
            if (T_map_odom := localiser.update(keyframe)) is not None:
                self._T_map_odom[record.scan] = T_map_odom
        stamp_ns = self._epoch.stamp_ns(record.time_s if record.state == LOST else step.time_s)
        estimate = Estimate(
            stamp_ns, record.pose.copy(), record.state, record.lidar, T_map_odom, step, record.drift, step.deskewed
        )
        self._watch.lap("other")
        seconds = self._watch.take()
        self._stage_s.extend(seconds)
        self._stage_s[-1] += earlier_cost_s
        if localiser is not None:
            localiser.search_if_due(keyframe)  # It is not part of the scan's time: live, it has a thread of its own.
        return Tracked(estimate, record, sum(seconds) + earlier_cost_s)

    def _keyframe_of(self, record: Record) -> Keyframe:
        tracker = self._tracker
        return Keyframe(
            record.time_s,
            record.pose,
            record.drift,
            record.step.deskewed[:, :3],
            is_tracked=record.state == TRACKING,
            is_settled=tracker.state is State.TRACKING,
            segment=tracker.segments,
            T_odom_first=tracker.provisional()[0].pose,
            local_map=tracker.local_map(),
        )
