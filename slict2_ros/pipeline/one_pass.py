"""One unbroken stretch of time, from scans and samples to estimates. A new pass starts when time jumps back."""

import math
from array import array
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from time import perf_counter
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from ..common.arrays import Array
from ..common.findings import Findings, Occasions
from ..common.geometry import inverse, transform_points
from ..common.stopwatch import STAGES, Stopwatch
from ..core.estimator import STARTING_SCANS
from ..core.maps.interface import transform_surfels
from ..core.step import Step
from ..estimate import Estimate, estimate_of
from ..mapping.keyframe import Keyframe
from ..mapping.localiser import LocalisationState, Localiser
from ..mapping.loops.closure import Closure
from ..parameters.config import Config
from ..parameters.scale import UNSCALED, Factors, times
from ..registration.reference_map import ReferenceMap
from ..sensors.clocks import Epoch
from ..sensors.imu_stream import TimeJump
from ..sensors.scans import Scan
from ..sensors.synchronizer import Synchronizer
from ..tracking.calibration import Calibration
from ..tracking.odom import LivePose
from ..tracking.output_clock import OutputClock
from ..tracking.predictor import Predictor
from ..tracking.record import Record
from ..tracking.states import State
from ..tracking.tracker import Tracker
from .journal import ROW, corrected, row_of, trajectory_of
from .loop_closing import TRACKER_SHARE, LoopClosing
from .sightings import Sightings, Sweeper


class Tracked(NamedTuple):
    """A scan has its live pose."""

    estimate: Estimate
    pose: LivePose
    cost_s: float  # the processing time, from the decoded message on


class Settled(NamedTuple):
    """A scan has its final pose, which no repair will change."""

    record: Record
    T_map_saved: Array | None


@dataclass(frozen=True)
class Summary:
    """A pass as it stands, with its provisional scans as if they had settled."""

    rows: Array  # one for each scan; see journal.py
    stamps_ns: Array  # (n,)
    poses: Array  # (n, 4, 4): the IMU's, in the loaded map or the corrected one, if there is either, or else the saved frame
    stage_seconds: Array  # (scans, STAGES), without the first scans, which load or compile the kernels
    segments: int  # that are not aligned with each other
    calibration: Calibration  # as estimated
    last_step: Step | None  # the newest that fitted
    imu_delay_s: float
    lidar_covariances: list[Array]  # of each lidar's states; none before the first pose
    periods_s: tuple[float, ...]  # between each lidar's scans
    cloud_scales: list[Factors]  # all that each lidar's points are multiplied by
    instants_s: list[float]  # after its stamps, to which a lidar's clouds were found to be deskewed; or 0
    clocks_changed: bool  # whether a time offset has stepped or drifted
    closure: Closure | None  # None unless loop closure has corrected the poses
    occasions: Occasions


class Pass:
    """Use it from one thread. Others may read the properties and the surfels."""

    def __init__(
        self, config: Config, findings: Findings, epoch: Epoch, extrinsics: Array, loaded_map: ReferenceMap | None
    ) -> None:
        self._clock = OutputClock(epoch, config.outputs.output_clock == "lidar", config.imu.imu_delay_s)
        self._watch, self._findings, self._occasions = Stopwatch(), findings, findings.occasions
        self._newest_scans: list[Scan | None] = [None] * len(extrinsics)
        self._synchronizer = Synchronizer(len(extrinsics), findings)
        self.loop_closing: LoopClosing | None = None
        if config.localisation.loop_closure:
            self.loop_closing = LoopClosing(config, len(extrinsics), loaded_map, findings)
            config = config.with_values(map_memory_mb=int(TRACKER_SHARE * config.settings.map_memory_mb))
        self._tracker = Tracker(config, extrinsics, self._clock, self._watch, findings)
        self._localiser = None if loaded_map is None else Localiser(loaded_map, config.localisation, findings)
        self._predictor = Predictor()
        self._predicted_ns: float = -math.inf
        self._newest: LivePose | None = None
        self._has_own_map_frame = config.outputs.own_map_frame
        self._T_map_saved: WeakKeyDictionary[Scan, Array] = WeakKeyDictionary()  # as it was at each provisional scan
        self._localised_frame: Array | None = None  # the T_saved_own of the newest of those
        self.T_odom_saved = np.eye(4)  # from the frame of the surfels and the summary to that of the live poses
        self._rows = bytearray()
        self._sightings = Sightings(findings)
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
    def fits_poorly(self) -> bool:
        """Whether the newest scan did, so that a repair or a recovery may follow."""
        return self._newest is not None and self._newest.record.misses_map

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
        if self.loop_closing is not None:
            self.loop_closing.note_scan()
        self._clock.note(scan)
        self._newest_scans[scan.cloud.lidar] = scan
        self._synchronizer.add_scan(scan)

    def process(self, finished: bool, should_stop: Callable[[], bool]) -> list[Tracked | Settled]:
        """Take each scan that the IMU covers through tracking and mapping."""
        synchronizer, tracker = self._synchronizer, self._tracker
        events: list[Tracked | Settled] = []
        synchronizer.bound_imu()
        while True:
            if should_stop():
                return events
            self._watch.resume()
            if (bundle := synchronizer.next_bundle(tracker.time_offsets_s(), finished)) is None:
                break
            if (outcome := tracker.track(bundle)) is None:
                continue
            synchronizer.postpone(outcome.postponed)
            synchronizer.forget_before(outcome.needed_from_s)
            events += map(self._settle, outcome.settled)
            self.T_odom_saved = tracker.T_odom_saved()
            if outcome.pose is not None:
                events.append(self._give_out(outcome.pose, bundle.scan.cost_s))
            self._close_loops(outcome.settled, is_last=False)
        if finished:
            events += map(self._settle, last := tracker.finish(synchronizer.periods_s))
            self._close_loops(last, is_last=True)
            self.T_odom_saved = tracker.T_odom_saved()
        return events

    def finish_mapping(self) -> float:
        """Wait for the map to take in the newest scan. Returns the time that this took, which counts as that scan's."""
        began_s = perf_counter()
        self._tracker.finish_mapping()
        elapsed_s = perf_counter() - began_s
        if self._stage_s:
            self._stage_s[STAGES.index("map") - len(STAGES)] += elapsed_s
        return elapsed_s

    def predict(self) -> Iterator[tuple[int, Array, Array]]:
        """The stamp, T_odom_imu and twist at each IMU sample since the last call. None while poses are not good."""
        if (newest := self._newest) is not None and newest.is_good:
            for time_s, pose, twist in self._predictor.advance(self._synchronizer.imu):
                # On the lidar's clock, a change of the time offset can take the stamps back a little.
                if (stamp_ns := self._clock.stamp_ns(time_s, newest.record)) > self._predicted_ns:
                    self._predicted_ns = stamp_ns
                    yield stamp_ns, pose, twist

    def suggest_pose(self, T_map_imu: Array, T_odom_imu: Array | None) -> None:
        """Where the user says that the rig is in the loaded map, and its pose then, if it has one."""
        if self._localiser is not None:
            self._localiser.suggest(T_map_imu, T_odom_imu)

    def surfels(self) -> Iterator[Array]:
        """The whole map, in the saved frame and in pieces."""
        return self._tracker.surfels()

    def sweeper(self) -> Sweeper:
        """To clear the map of what has moved on.

        Segments that are not aligned would clear each other, so they do not.
        """
        return self._sightings.sweeper(self._tracker.provisional()) if self._segments() == 1 else Sweeper([])

    def provisional(self) -> list[Settled]:
        """The scans that have not settled, as they would if the input ended now."""
        return [Settled(record, self._T_map_saved.get(record.scan)) for record in self._tracker.provisional()]

    def summary(self) -> Summary:
        tracker = self._tracker
        newest = None if tracker.hypothesis is None else tracker.hypothesis.last_good
        unsettled = b"".join(map(self._row_of, self.provisional()))
        rows = np.frombuffer(bytes(self._rows) + unsettled, ROW)
        closure = None if self.loop_closing is None else self.loop_closing.closure()
        rows = rows if closure is None else corrected(rows, closure.correction)
        stamps_ns, poses = trajectory_of(rows, self._localiser is not None or closure is not None)
        seconds = np.array(self._stage_s, float).reshape(-1, len(STAGES))
        known, scans = tracker.calibration, self._newest_scans
        warming = STARTING_SCANS * len(self.extrinsics)
        return Summary(
            rows,
            stamps_ns,
            poses,
            seconds[warming:] if len(seconds) > warming else seconds,
            self._segments(),
            replace(newest.estimated_calibration(), extrinsics=newest.estimated_extrinsics())
            if newest
            else tracker.calibration,
            newest.step if newest else None,
            self._clock.imu_delay_s(newest) if newest else 0.0,
            newest.lidar_covariances() if newest else [],
            tuple(self._synchronizer.periods_s),
            [times(UNSCALED if scan is None else scan.scale, known.cloud_scales[k]) for k, scan in enumerate(scans)],
            [0.0 if scan is None else known.instant_s(scan) for scan in scans],
            any(finding.code in ("clock_stepped", "clock_drifts") for finding in self._findings),
            closure,
            self._occasions,
        )

    def _segments(self) -> int:
        joined = 0 if self.loop_closing is None else self.loop_closing.correction.joined_segments
        return max(self._tracker.segments - joined, min(self._tracker.segments, 1))

    def _close_loops(self, settled: list[Record], is_last: bool) -> None:
        """Like the search of a loaded map, it is not part of the scan's time: live, most of it has a thread."""
        if self.loop_closing is not None:
            self.loop_closing.follow(settled, self._tracker.provisional(), self._T_map_saved, is_last)

    def _settle(self, record: Record) -> Settled:
        settled = Settled(record, self._T_map_saved.get(record.scan))
        self._rows += self._row_of(settled)
        self._sightings.add(record)
        return settled

    def _row_of(self, settled: Settled) -> bytes:
        record, live = settled.record, self._tracker.hypothesis
        pose = record.pose if live is None else record.pose_in_hindsight(live.last_good)
        return row_of(record, self._clock.stamp_ns(record.time_s, record), pose, settled.T_map_saved)

    def _give_out(self, pose: LivePose, earlier_cost_s: float) -> Tracked:
        localiser, T_map_odom = self._localiser, None
        if localiser is not None:
            keyframe = self._keyframe_of(pose)
            self._note_localisation(pose, T_map_odom := localiser.update(keyframe))
        elif self._has_own_map_frame:
            T_map_odom = inverse(pose.placement.T_odom_saved)
        if (T_map_saved := self._closed_map_frame(pose)) is not None:
            T_map_odom = T_map_saved @ inverse(pose.placement.T_odom_saved)
        if pose.is_good:
            self._predictor.add(pose)
        else:
            self._predictor = Predictor()
        self._newest = pose
        estimate = estimate_of(pose, T_map_odom)
        self._watch.lap("other")
        seconds = self._watch.take()
        self._stage_s.extend(seconds)
        self._stage_s[-1] += earlier_cost_s
        if localiser is not None:
            localiser.search_if_due(keyframe)  # It is not part of the scan's time: live, it has a thread of its own.
        return Tracked(estimate, pose, sum(seconds) + earlier_cost_s)

    def _closed_map_frame(self, pose: LivePose) -> Array | None:
        """T_map_saved by loop closure. In a loaded map the localiser knows better, for as long as the scans fit that."""
        if self.loop_closing is None:
            return None
        correction, segment = self.loop_closing.correction, pose.record.part.segment
        is_outside = self.localisation is LocalisationState.OUTSIDE and correction.places(segment)
        return correction.newest(segment) if self._localiser is None or is_outside else None

    def _note_localisation(self, pose: LivePose, T_map_odom: Array | None) -> None:
        """Keep where the saved frame lay in the loaded map. A takeover outdates that for the scans it replaces."""
        if not pose.is_good:
            return
        record, scans = pose.record, [pose.record.scan]
        if self._localised_frame is not record.T_saved_own:
            self._localised_frame = record.T_saved_own
            replaced = (each for each in self._tracker.provisional() if each.T_saved_own is record.T_saved_own)
            scans += [each.scan for each in replaced if self._T_map_saved.pop(each.scan, None) is not None]
        if T_map_odom is not None:
            self._T_map_saved.update(dict.fromkeys(scans, T_map_odom @ pose.placement.T_odom_saved))

    def _keyframe_of(self, pose: LivePose) -> Keyframe:
        tracker, record, placement = self._tracker, pose.record, pose.placement
        read_surfels, T_odom_saved = tracker.local_map(), self.T_odom_saved
        return Keyframe(
            record.time_s,
            pose.T_odom_imu,
            placement.drift_of(record.drift),
            transform_points(placement.T_odom_own, record.step.deskewed()[:, :3]),
            is_tracked=pose.is_good and record.fits,
            is_settled=tracker.state is State.TRACKING and pose.is_good,
            segment=tracker.odom_gaps,
            T_odom_first=T_odom_saved @ tracker.provisional()[0].pose,
            local_map=lambda: (transform_surfels(T_odom_saved, piece) for piece in read_surfels()),
        )
