"""The one way from stamped arrays to estimates. What happens on the way is returned as events, in order."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from time import perf_counter
from typing import NamedTuple

import numpy as np

from ..common import limits
from ..common.arrays import Array, Pose
from ..common.earth import Datum
from ..common.errors import InputError
from ..common.findings import Finding, Findings, Occasions
from ..common.geometry import from_seven, identity, inverse, transform_points
from ..common.stopwatch import STAGES, Stopwatch
from ..core.factors.lidar import deskew
from ..core.inputs.wheels import WheelReadings
from ..core.step import Step
from ..estimate import Estimate, MapLink, estimate_of
from ..files.clouds import NO_NOTES
from ..files.maps import load_surfels, notes_of
from ..mapping.back_end import BackEnd, Localisation
from ..mapping.hints import Hint
from ..mapping.places import TRACKER_SHARE, with_memory
from ..mapping.submaps import Submap
from ..parameters.config import Config
from ..parameters.scale import UNSCALED, Factors, times
from ..registration.reference_map import ReferenceMap
from ..sensors.aids import Fix, WheelReading
from ..sensors.preprocessor import Preprocessor
from ..sensors.scans import RawScan, Scan
from ..sensors.synchronizer import Synchronizer
from ..store.log import Store
from ..tracking.calibration import Calibration
from ..tracking.odom import LivePose
from ..tracking.output_clock import OutputClock
from ..tracking.predictor import Predictor
from ..tracking.record import Record
from ..tracking.tracker import Tracker
from .compiling import import_for_back_end, kernels
from .recorder import Recorder
from .result import Result
from .surveyor import Surveyor

_FEWEST_LOADED_SURFELS = 100
_SURFELS_PER_MB = 2000  # of a loaded map. With its tree and a search, they take up to a quarter of map_memory_mb.
_UNLOCALISED_S = 8.0  # After so long the user is told that the search goes on.


class Tracked(NamedTuple):
    """A scan has its live pose."""

    estimate: Estimate
    pose: LivePose
    cost_s: float  # the processing time, from the decoded message on


@dataclass(frozen=True)
class Summary:
    """What a pass has learnt of the rig."""

    calibration: Calibration  # as estimated
    last_step: Step | None  # the newest that fitted
    imu_delay_s: float
    lidar_covariances: list[Array]  # of each lidar's states; none before the first pose
    periods_s: tuple[float, ...]  # between each lidar's scans
    cloud_scales: list[Factors]  # all that each lidar's points are multiplied by
    instants_s: list[float]  # after its stamps, to which a lidar's clouds were found to be deskewed; or 0
    clocks_changed: bool  # whether a time offset has stepped or drifted
    has_sides: bool  # whether the saved map's normals all face the lidar. Those of a cloud that it extends do not.
    map_datum: Datum | None  # the loaded map's
    wheel_held_scans: int
    occasions: Occasions


class Restarted(NamedTuple):
    """A pass has ended. Later events are of the next."""

    result: Result
    summary: Summary


Event = Tracked | Restarted | Finding


class Pipeline:
    """Add samples and scans in any interleaving, and call `process`.

    A *pass* is one unbroken stretch of time, with a tracker, a store and a back end of its own. A new one starts when
    time jumps back. Use it from one thread. Others may read its attributes.
    """

    def __init__(self, config: Config, findings: Findings, may_pause: bool = False) -> None:
        """`may_pause`: nobody waits for the poses, or all is loaded already. So what is seldom needed is put off."""
        self.config, self._findings, self._may_pause = config, findings, may_pause
        self._preprocessor = Preprocessor(config, findings)
        self.scan_spans_s = self._preprocessor.spans_s  # how long each lidar's scans last, or 0 until that is known
        path = config.localisation.map_path
        # A map that is extended is saved again, so it must be whole.
        most = (
            limits.MAP_POINTS if config.localisation.loop_closure else _SURFELS_PER_MB * config.settings.map_memory_mb
        )
        surfels, notes = (load_surfels(path, most), notes_of(path)) if path else (None, NO_NOTES)
        self._map_datum = notes.datum
        self.loaded_map = None if surfels is None else ReferenceMap(surfels, notes.has_sides, may_be_thinned=True)
        if self.loaded_map is not None and len(self.loaded_map.positions) < _FEWEST_LOADED_SURFELS:
            raise InputError(f"the map {path} has almost no flat surfaces; it must be a dense cloud, in metres")
        self._extended_map = surfels if config.localisation.loop_closure else None
        extrinsics = [np.eye(4) if each.extrinsic is None else from_seven(each.extrinsic) for each in config.lidars]
        self._begin_pass(np.array(extrinsics), None)

    def _begin_pass(self, extrinsics: Array, folder: Path | None) -> None:
        config, findings = self.config, self._findings
        clock = OutputClock(self._preprocessor.epoch, config.outputs.output_clock == "lidar", config.imu.imu_delay_s)
        self._clock, self._watch = clock, Stopwatch()
        self._synchronizer = Synchronizer(len(extrinsics), findings)
        tracking = config.with_values(map_memory_mb=with_memory(config.settings, TRACKER_SHARE).map_memory_mb)
        self.tracker = Tracker(tracking, extrinsics, clock, self._watch, findings)
        self.store = Store(findings, folder, config.outputs.scratch_mb * 10**6)
        self._recorder = Recorder(config, self.store, clock, self._extended_map)
        self.back_end = BackEnd(config, self.store, self.loaded_map, findings)
        self._predictor, self._predicted_ns = Predictor(), -math.inf
        self._newest_scans: list[Scan | None] = [None] * len(extrinsics)
        self._newest: LivePose | None = None
        self._localised: tuple[int, MapLink | None] = 0, None  # a map_id, and its last link
        self._localised_s = 0.0  # when there was last no search
        self.T_odom_track = identity()
        self.scans = 0  # that have had an estimate
        self._wheel_held_scans = 0
        self._surveyor = Surveyor(
            self._recorder, self.back_end, self._map_datum, bool(config.aids.gnss_topic), findings
        )

    @property
    def is_waiting(self) -> bool:
        """Whether more IMU samples may bring an estimate."""
        return self._synchronizer.is_waiting

    @property
    def datum(self) -> Datum | None:
        """Of the frame `map`, once that is on the Earth."""
        placement = self.back_end.graph.placement
        return placement.datum if placement else self._map_datum

    @property
    def submaps(self) -> tuple[Submap, ...]:
        """Up to the newest keyframe, which the back end may not have yet."""
        return self._recorder.submapper.submaps

    def add_imu(self, stamps_ns: Array, gyro: Array, accel: Array) -> list[Event]:
        """(n,), (n, 3) and (n, 3), in the sensor's own units. There are events only if time has jumped back."""
        events: list[Event] = []
        rows = self._preprocessor.imu_rows(stamps_ns, gyro, accel)
        while (jump := self._synchronizer.add_imu(rows)) is not None:
            self._findings.note("time_jumped_back", seconds=jump.seconds)
            self._recorder.add_imu(rows[: max(len(rows) - len(jump.rows), 0)])
            events += self.restart()
            rows = jump.rows
        self._recorder.add_imu(rows)
        return events

    def add_wheels(self, readings: Sequence[WheelReading], T_imu_base: Array) -> None:
        self._synchronizer.add_wheels(WheelReadings(self._preprocessor.wheel_rows(readings), T_imu_base))

    def add_fixes(self, fixes: Sequence[Fix], antenna_imu: Sequence[float] | None) -> None:
        """Without the antenna's place, that is estimated."""
        self._surveyor.add(self._preprocessor.fix_rows(fixes, antenna_imu))

    def add_scan(self, raw: RawScan, keep_points: bool = False) -> None:
        """`keep_points`: `whole_scan` will be asked for it. An extrinsic that was not set comes with the first scan."""
        kernels.before_scan()
        self.back_end.note_scan()
        scan = self._newest_scans[raw.lidar] = self._preprocessor.scan(raw)
        if raw.T_imu_lidar is not None:
            self.tracker.set_extrinsic(raw.lidar, raw.T_imu_lidar)
        if keep_points or self.config.outputs.dense_resolution_m:
            self._recorder.raw_scans[scan] = raw
        self._clock.note(scan)
        self._synchronizer.add_scan(scan)

    def process(self, finished: bool = False, should_stop: Callable[[], bool] = lambda: False) -> list[Event]:
        """Take each scan that the IMU covers through the tracker and the back end.

        `finished`: the input has ended, so the last scans are tracked even if the IMU does not quite cover them. Once
        `should_stop` says so, the scans that are left wait for the next call.
        """
        synchronizer, tracker, events = self._synchronizer, self.tracker, list[Event]()
        if self.scans and not self._may_pause:
            import_for_back_end()
        synchronizer.bound_imu()
        while not should_stop():
            self._watch.resume()
            if (bundle := synchronizer.next_bundle(tracker.time_offsets_s(), finished)) is None:
                if finished:
                    self._map(tracker.finish(synchronizer.periods_s), is_last=True)
                break
            if (outcome := tracker.track(bundle)) is not None:
                synchronizer.postpone(outcome.postponed)
                synchronizer.forget_before(outcome.needed_from_s)
                events += [] if outcome.pose is None else [self._give_out(outcome.pose, bundle.scan.cost_s)]
                self._map(outcome.settled, is_last=False)
        return [*events, *self._findings.take_new()]

    def restart(self) -> list[Event]:
        """Finish the pass, and start another with its extrinsics."""
        events = [*self.process(finished=True), Restarted(self.result(), self.summary())]
        self._findings.begin_pass()
        self._begin_pass(self.tracker.calibration.extrinsics.copy(), self.store.folder)
        return events

    def finish_mapping(self) -> float:
        """Wait for the map to take in the newest scan. Returns the time that this took, which counts as that scan's."""
        began_s = perf_counter()
        self.tracker.finish_mapping()
        elapsed_s = perf_counter() - began_s
        if seconds := self._recorder.stage_seconds:
            seconds[STAGES.index("map") - len(STAGES)] += elapsed_s
        return elapsed_s

    def predict(self, spacing_s: float = 0.0) -> Iterator[tuple[int, Array, Array]]:
        """The stamp, T_odom_imu and twist at each IMU sample since the last call, or at one in each spacing.

        There are none while poses are not good, and those are not made up for later.
        """
        if (newest := self._newest) is not None:
            for time_s, pose, twist in self._predictor.advance(newest, self._synchronizer.imu, spacing_s):
                # On the lidar's clock, a change of the time offset can take the stamps back a little.
                if (stamp_ns := self._clock.stamp_ns(time_s, newest.record)) > self._predicted_ns:
                    self._predicted_ns = stamp_ns
                    yield stamp_ns, pose, twist

    def suggest_pose(self, T_map_robot: Pose, is_last_place: bool = False) -> None:
        """Where the robot is now in the loaded map, or if it has no pose yet, where it starts."""
        record = None if self.tracker.hypothesis is None else self.tracker.hypothesis.last_good
        now = (record.source.map_id, record.pose) if record else ()
        if self.loaded_map is not None:
            self.back_end.suggest(Hint(T_map_robot, True, is_last_place, *now))

    def whole_scan(self, record: Record, T_wanted_own: Array) -> Array | None:
        """(n, 4): all of a scan's points, deskewed, with their intensity. None if it is lost or was not kept.

        The raw points take much memory, so unless the dense cloud needs them too, they can be asked for only once.
        """
        if (whole := self._recorder.whole_scan(record)) is None:
            return None
        if not self.config.outputs.dense_resolution_m:
            del self._recorder.raw_scans[record.scan]
        points = deskew(record.step.spline, whole[0], record.step.extrinsic, record.step.lidar_states)
        return np.column_stack((transform_points(T_wanted_own, points[:, :3]), whole[1]))

    def result(self) -> Result:
        """The pass as it stands, with its provisional scans as if they had settled."""
        live = self.tracker.hypothesis
        tables = self._recorder.tables(
            self.tracker.provisional(), live.last_good if live else None, self.back_end.graph
        )
        return Result(tables, self.store, self.config, self._extended_map)

    def summary(self) -> Summary:
        known, scans = self.tracker.calibration, self._newest_scans
        newest = None if self.tracker.hypothesis is None else self.tracker.hypothesis.last_good
        return Summary(
            replace(newest.estimated_calibration(), extrinsics=newest.estimated_extrinsics()) if newest else known,
            newest.step if newest else None,
            self._clock.imu_delay_s(newest) if newest else 0.0,
            newest.lidar_covariances() if newest else [],
            tuple(self._synchronizer.periods_s),
            [times(UNSCALED if scan is None else scan.scale, known.cloud_scales[k]) for k, scan in enumerate(scans)],
            [0.0 if scan is None else known.instant_s(scan) for scan in scans],
            any(finding.code in ("clock_stepped", "clock_drifts") for finding in self._findings),
            self.loaded_map is None or self.loaded_map.has_sides or self._extended_map is None,
            self._map_datum,
            self._wheel_held_scans,
            self._findings.occasions,
        )

    def _give_out(self, pose: LivePose, earlier_cost_s: float) -> Tracked:
        self._newest, self.scans = pose, self.scans + 1
        if not pose.is_good:
            self._predictor.forget()
        self._wheel_held_scans += pose.is_good and pose.record.step.wheel_sigma_m_s is not None
        estimate = estimate_of(pose, self._map_link(pose) if self.config.gives_map_frame or self.datum else None)
        self._watch.lap("other")
        *seconds, other_s = self._watch.take()
        self._recorder.stage_seconds.extend((*seconds, other_s + earlier_cost_s))
        return Tracked(estimate, pose, sum(seconds) + other_s + earlier_cost_s)

    def _map_link(self, pose: LivePose) -> MapLink | None:
        graph, source = self.back_end.graph, pose.record.source
        T_map_odom = graph.newest_T_map_track() @ inverse(pose.placement.T_odom_track)
        link = MapLink(T_map_odom, graph.anchor, pose.placement, graph.datum_for(source.map_id) or self._map_datum)
        if self.loaded_map is None:
            return link
        # A repair moves `track`, and not odom. So the last link holds until the graph has caught up.
        if graph.submaps and graph.submaps[-1].estimator_id == source.estimator_id:
            self._localised = source.map_id, None if graph.groups[-1] else link
        return self._localised[1] if self._localised[0] == source.map_id else None

    def _tell_if_unlocalised(self, is_last: bool) -> None:
        now_s, localiser = self._findings.occasions.now_s, self.back_end.localiser
        if (
            localiser is None
            or not self.back_end.graph.submaps
            or self.back_end.localisation is not Localisation.SEARCHING
        ):
            self._localised_s = now_s
        elif is_last or now_s > self._localised_s + _UNLOCALISED_S:
            self._findings.note(localiser.obstacle)
            self._localised_s = math.inf  # One reason is enough.

    def _map(self, settled: list[Record], is_last: bool) -> None:
        """The store's and the back end's work. It is not part of a scan's time, since no pose waits for it."""
        if (live := self.tracker.hypothesis) is None:
            return
        self.T_odom_track = self.tracker.T_odom_track()
        self._recorder.follow(settled, self.tracker.provisional(), live.last_good)
        if live.is_level or live.is_lost or is_last:  # Until then its keyframes are about to be replaced.
            self._surveyor.prepare(self.tracker.provisional, live.last_good, is_last)
            self.back_end.follow(self.submaps, is_last)
        self._surveyor.tell(is_last)
        self._tell_if_unlocalised(is_last)
        self._recorder.keep_new_ground(self.back_end.graph)
        self.tracker.tell_segments(self.back_end.graph.is_joined, is_last)
