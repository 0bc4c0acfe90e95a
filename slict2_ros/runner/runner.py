"""Messages in, events and snapshots out. The commands and the node both run this."""

import json
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from time import perf_counter
from typing import Any

import numpy as np

from ..common.arrays import Pose
from ..common.findings import Finding, Findings
from ..common.geometry import from_seven, shift_by
from ..files.clouds import check_format
from ..parameters.config import Config
from ..pipeline.pipeline import Event, Pipeline, Restarted, Summary, Tracked
from ..pipeline.result import Result
from ..sensors.aids import AidReader
from ..sensors.messages import LIDARS, Message
from ..sensors.mount import Mount, mount_of, sensor_frames
from ..sensors.reader import SensorReader
from .report import status_of
from .results import Snapshot

_IMU_BATCH = 200
_MOST_MOUNTS = 8
_TF_PATIENCE_S = 3.0  # of the run, after which a link that is missing is named
_FIRST_COMMIT_S, _COMMIT_S = 2.0, 5.0  # of the recording's time. A crash loses what came after the last commit.


@dataclass(frozen=True)
class PassEnded:
    """Time has jumped back, or a restart was asked for."""

    snapshot: Snapshot | None  # of the pass that ended, or None if it had no pose


RunEvent = Tracked | PassEnded | Finding


class Runner:
    """`add` each message, and after each scan `process` and `update_maps`. Use it from one thread."""

    def __init__(self, config: Config, findings: Findings, sensors: SensorReader) -> None:
        self.config, self.findings, self.sensors = config, findings, sensors
        self.pipeline = Pipeline(config, findings, may_pause=True)  # The node has warmed up before.
        may_be_placed = bool(config.aids.gnss_topic or self.pipeline.datum)
        check_format(config.outputs.cloud_format, config.outputs.crs, may_be_placed)
        self._events: list[RunEvent] = []
        self._commit_due_s = _FIRST_COMMIT_S
        self._mounts: dict[str, Mount] = {}
        self._mounted_by: object = None  # what they rest on

    def store_in(self, folder: Path | None) -> None:
        """From now on the run survives a crash."""
        if folder is not None and folder != self.pipeline.store.folder:
            self.pipeline.store.change_folder(folder)

    def add(self, message: Message) -> None:
        """Raises InputError if none of a lidar's messages can be read."""
        spent_s = 0.0
        # The samples go on before a scan is read, since they show whether time has jumped back.
        if message.type in LIDARS or self.sensors.held_samples >= _IMU_BATCH:
            began_s = perf_counter()
            self._pass_on_imu()
            self._pass_on_aids()
            spent_s = perf_counter() - began_s
        self.sensors.add(message, spent_s)

    def process(self, finished: bool = False, keep_points: bool = False) -> list[RunEvent]:
        """All that has happened since the last call. `keep_points`: `whole_scan` will be asked for the new scans."""
        self._pass_on_imu()
        self._pass_on_aids()
        for raw in self.sensors.take_scans(finished):
            self.pipeline.add_scan(raw, keep_points)
        if finished:
            self.sensors.note_stopped_sensors()
        back_end, extrinsics = self.pipeline.back_end, self.pipeline.tracker.calibration.extrinsics
        if back_end.localiser is not None:  # A hint may be the robot's pose, and TF may come late.
            back_end.localiser.T_imu_robot = self.mount().T_imu_robot(extrinsics)
        self._take(self.pipeline.process(finished))
        events, self._events = self._events, []
        return events

    def mount(self, frame: str = "") -> Mount:
        """Where a frame is on the rig, as TF has it so far. By default that is the robot's."""
        frame, known = (
            frame or self.config.outputs.base_frame,
            (self.sensors.frames.revision, sensor_frames(self.sensors)),
        )
        if known != self._mounted_by or len(self._mounts) > _MOST_MOUNTS:
            self._mounted_by, self._mounts = known, {}
        if frame not in self._mounts:
            self._mounts[frame] = mount_of(self.sensors, frame)
        return self._mounts[frame]

    def restart(self) -> None:
        """End the pass. Its last events come with the next `process`."""
        self._take(self.pipeline.restart())

    def update_maps(self) -> float:
        """Call it once the poses are out. Returns the seconds that the surfels took, which are a part of a scan's time."""
        mapping_s, now_s = self.pipeline.finish_mapping(), self.findings.occasions.now_s
        if now_s >= self._commit_due_s and self.pipeline.store.folder is not None:
            self._commit_due_s = now_s + _COMMIT_S
            self._committed(self.pipeline.result(), self.pipeline.summary(), is_saved=False)
        return mapping_s

    def snapshot(self) -> Snapshot:
        """The results so far, to be saved."""
        return self._committed(self.pipeline.result(), self.pipeline.summary(), is_saved=True)

    def _pass_on_imu(self) -> None:
        if self.sensors.held_samples:
            self._take(self.pipeline.add_imu(*self.sensors.take_imu()))

    def _pass_on_aids(self) -> None:
        (readings, fixes), aids = self.sensors.take_aids(), self.config.aids
        if readings:
            # A twist may come with the name of a world frame, or of none. The lidar will show if the base's is wrong.
            given, frames = aids.wheel_extrinsic and from_seven(aids.wheel_extrinsic), (self.sensors.wheels.frame, "")
            if (T_imu_base := self._placed(self.sensors.wheels, given, frames, "wheels_unlinked")) is not None:
                self.pipeline.add_wheels(readings, T_imu_base)
        if fixes:
            given, frame = aids.gnss_antenna and shift_by(np.array(aids.gnss_antenna)), self.sensors.gnss.frame
            T_imu_antenna = self._placed(self.sensors.gnss, given, [frame] * bool(frame), "antenna_unlinked")
            self.pipeline.add_fixes(fixes, None if T_imu_antenna is None else T_imu_antenna[:3, 3].tolist())

    def _placed(self, aid: AidReader, given: Any, frames: Sequence[str], otherwise: str) -> Pose | None:
        """T_imu_aid: as given, or of the first of these frames that TF links to a sensor. Else that finding is noted."""
        pose: Pose | None = given
        if pose is None and (mount := next((each for each in map(self.mount, frames) if each.is_linked), None)):
            pose = mount.T_imu_robot(self.pipeline.tracker.calibration.extrinsics)
        aid.needs_tf = pose is None
        if pose is None and self.findings.occasions.now_s > _TF_PATIENCE_S:
            self.findings.note(otherwise, frame=aid.frame)
        return pose

    def _take(self, events: list[Event]) -> None:
        for event in events:
            if isinstance(event, Restarted):
                self._events.append(
                    PassEnded(self._committed(*event, is_saved=True) if len(event.result.rows) else None)
                )
                self._commit_due_s = _FIRST_COMMIT_S
                self.sensors.restart()
            else:
                self._events.append(event)

    def _committed(self, result: Result, summary: Summary, is_saved: bool) -> Snapshot:
        status = status_of(summary, self.sensors, self.config, self.findings)
        result.store.commit(result.tables, status, is_saved)
        # It goes through JSON here too, so that the files are the same as those that are made from the store.
        return Snapshot(result, json.loads(json.dumps(status)), self.findings)
