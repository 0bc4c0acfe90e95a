"""Messages in, events and snapshots out. The commands and the node both run this."""

from dataclasses import dataclass
from time import perf_counter
from weakref import WeakKeyDictionary

from ..common.arrays import Array
from ..common.findings import Finding, Findings
from ..common.geometry import transform_points
from ..core.factors.lidar import deskew
from ..files.clouds import check_format
from ..files.dense import DenseMap
from ..parameters.config import Config
from ..pipeline.one_pass import Pass, Settled, Tracked
from ..pipeline.pipeline import Event, Pipeline, Restarted
from ..sensors.messages import LIDARS, Message
from ..sensors.reader import SensorReader
from ..sensors.scans import RawScan, Scan, unthinned
from ..tracking.record import Record
from ..tracking.states import LOST, TRACKING
from .dense_log import DenseLog
from .report import make_report
from .results import Snapshot

_IMU_BATCH = 200


@dataclass(frozen=True)
class PassEnded:
    """Time has jumped back, or a restart was asked for."""

    snapshot: Snapshot | None  # of the pass that ended, or None if it had no pose


RunEvent = Tracked | PassEnded | Finding


class Runner:
    """`add` each message, and `process` after each scan. Use it from one thread."""

    def __init__(self, config: Config, findings: Findings, sensors: SensorReader, dense: bool = True) -> None:
        """`dense` is False where no dense map is wanted, whatever the config says."""
        self.config, self.findings, self.sensors = config, findings, sensors
        check_format(config.outputs.cloud_format)
        self._pipeline = Pipeline(config, findings, may_pause=True)  # The node has warmed up before.
        self.loaded_map = self._pipeline.loaded_map
        self._resolution_m = config.outputs.dense_resolution_m if dense else 0.0
        self._dense = self._new_dense_map()
        self._raw_scans: WeakKeyDictionary[Scan, RawScan] = WeakKeyDictionary()
        self._not_yet_dense: list[Settled] = []
        self._events: list[RunEvent] = []

    @property
    def current(self) -> Pass:
        return self._pipeline.current

    @property
    def scan_spans_s(self) -> list[float]:
        return self._pipeline.scan_spans_s

    def add(self, message: Message) -> None:
        """Raises InputError if none of a lidar's messages can be read."""
        spent_s = 0.0
        # The samples go on before a scan is read, since they show whether time has jumped back.
        if message.type in LIDARS or self.sensors.held_samples >= _IMU_BATCH:
            began_s = perf_counter()
            self._pass_on_imu()
            spent_s = perf_counter() - began_s
        self.sensors.add(message, spent_s)

    def process(self, finished: bool = False, keep_points: bool = False) -> list[RunEvent]:
        """All that has happened since the last call. `keep_points`: `whole_scan` will be asked for the new scans."""
        self._pass_on_imu()
        for raw in self.sensors.take_scans(finished):
            scan = self._pipeline.add_scan(raw)
            if keep_points or self._dense is not None:
                self._raw_scans[scan] = raw
        if finished:
            self.sensors.note_stopped_sensors()
        self._take(self._pipeline.process(finished))
        events, self._events = self._events, []
        return events

    def restart(self) -> None:
        """End the pass. Its last events come with the next `process`."""
        self._take(self._pipeline.restart())

    def whole_scan(self, record: Record, T_wanted_own: Array) -> Array | None:
        """(n, 4): all of a scan's points, deskewed, with their intensity.

        `T_wanted_own` takes them from the estimator's own frame to the one that is wanted. None if the scan is lost or
        was not kept. The raw points take much memory, so unless the dense map needs them too, they can be asked for
        only once.
        """
        raw = self._raw_scans.pop(record.scan, None) if self._dense is None else self._raw_scans.get(record.scan)
        if raw is None or record.state == LOST:
            return None
        thinned, lidar = record.calibration.applied_to(record.scan.cloud), record.lidar
        cloud, intensities = unthinned(raw, record.scan, thinned, self.config.settings)
        cloud = record.calibration.rescaled(cloud)
        points = deskew(record.step.spline, cloud, record.calibration.extrinsics[lidar], record.lidar_states()[lidar])
        points[:, :3], points[:, 3] = transform_points(T_wanted_own, points[:, :3]), intensities
        return points[:, :4]

    def update_maps(self) -> float:
        """Call it once the poses are out. Returns the seconds that the surfels took, which are a part of a scan's time."""
        mapping_s = self.current.finish_mapping()
        self._update_dense_map()
        return mapping_s

    def snapshot(self) -> Snapshot:
        """The results so far, to be saved."""
        return self._snapshot_of(self.current)

    def _pass_on_imu(self) -> None:
        if self.sensors.held_samples:
            self._take(self._pipeline.add_imu(*self.sensors.take_imu()))

    def _take(self, events: list[Event]) -> None:
        for event in events:
            if isinstance(event, Settled):
                self._not_yet_dense += [event] if self._dense is not None else []
            elif isinstance(event, Restarted):
                self._events.append(PassEnded(self._snapshot_of(event.ended) if event.ended.scans else None))
                self._dense = self._new_dense_map()
                self.sensors.restart()
            else:
                self._events.append(event)

    def _snapshot_of(self, one_pass: Pass) -> Snapshot:
        self._update_dense_map()
        self._add_to_dense_map(one_pass.provisional())
        summary = one_pass.summary()
        report = make_report(summary, self.sensors, self.config, self.findings)
        correction = None if summary.closure is None else summary.closure.correction
        dense = self._dense.placed(correction) if isinstance(self._dense, DenseLog) else self._dense
        return Snapshot(summary, report, self._pipeline.saved_map(one_pass, summary), dense, self.config)

    def _new_dense_map(self) -> DenseMap | DenseLog | None:
        if self._resolution_m and self.config.localisation.loop_closure:
            return DenseLog(self._resolution_m, self.loaded_map is not None)
        return DenseMap(self._resolution_m) if self._resolution_m else None

    def _update_dense_map(self) -> None:
        settled, self._not_yet_dense = self._not_yet_dense, []
        self._add_to_dense_map(settled)

    def _add_to_dense_map(self, scans: list[Settled]) -> None:
        for each in scans:
            record, dense = each.record, self._dense
            if dense is None or record.state != TRACKING:
                continue
            if isinstance(dense, DenseLog):
                if (points := self.whole_scan(record, record.T_saved_own)) is not None:
                    dense.add(each, points)
            elif each.T_map_saved is not None or self.loaded_map is None:
                T_file_own = record.T_saved_own if each.T_map_saved is None else each.T_map_saved @ record.T_saved_own
                if (points := self.whole_scan(record, T_file_own)) is not None:
                    dense.add(points)
