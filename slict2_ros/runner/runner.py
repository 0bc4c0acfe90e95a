"""From messages to estimates. Bags and live topics both come through here."""

from collections import deque
from collections.abc import Callable
from time import perf_counter

import numpy as np

from ..common.errors import InputError
from ..common.findings import Findings
from ..estimate import Estimate
from ..odometry import Odometry
from ..parameters.config import LIDAR_NAMES, Config
from ..sensors.clocks import ImuClock, LidarClock
from ..sensors.extrinsics import SCANS_TO_WAIT_FOR_TF, Extrinsic, find_extrinsic
from ..sensors.frames import FrameTree, Link
from ..sensors.full_scan import FullScan
from ..sensors.livox_tags import without_tagged_noise
from ..sensors.messages import TF, Message, decode_cloud, decode_imu
from ..sensors.point_times import PointTimes
from ..tracking.tracker import Tracker

_IMU_BATCH = 200
_FAILURES_TO_REFUSE = 20
_NOTABLE_NOISE = 0.5  # of a scan's points


class LidarInput:
    """What is known of one lidar's messages."""

    def __init__(self, index: int, config: Config, imu_clock: ImuClock, findings: Findings) -> None:
        self.index, self.name, self.setup = index, LIDAR_NAMES[index], config.lidars[index]
        self.times = PointTimes(self.name, self.setup, findings)
        self.clock: LidarClock[tuple[FullScan, float]] = LidarClock(
            self.name, self.setup.time_offset_s is not None, imu_clock, findings
        )
        self.topic, self.frame, self.layout = self.setup.topic, "", ""
        self.extrinsic_source = "" if self.setup.extrinsic is None else "the config"
        self.links_on_tf: tuple[Link, ...] = ()  # that the extrinsic was taken from
        self.waiting: deque[tuple[FullScan, float]] = deque(
            maxlen=2 * SCANS_TO_WAIT_FOR_TF
        )  # with the seconds spent on each
        self.scans = self.failures = 0


class Pipeline:
    """`add` each message, and `process` whenever estimates are wanted. Use it from one thread."""

    def __init__(self, config: Config, findings: Findings) -> None:
        self.config, self.findings = config, findings
        self.odometry = Odometry(config=config, _findings=findings)
        self.odometry._on_restart = self._restart
        self.on_restart: Callable[[], None] = lambda: None  # called while the pass that ends is still there
        self.frames = FrameTree((config.outputs.odom_frame, config.outputs.map_frame))
        self.frames_complete = False  # whether no more of /tf_static or /tf can come
        self.assume_identity = False  # as a first guess, where no extrinsic is known
        self.keep_full_scans = False
        self.imu_topic, self.imu_frame = config.imu.imu_topic, ""
        self.imu_clock = ImuClock()
        self.lidars = [LidarInput(index, config, self.imu_clock, findings) for index in range(len(config.lidars))]
        self._stamps_ns: list[int] = []
        self._readings: list[tuple[float, ...]] = []

    @property
    def tracker(self) -> Tracker:
        return self.odometry._tracker

    @property
    def waiting(self) -> bool:
        """Whether more IMU samples may bring an estimate."""
        return self.tracker.source.waiting

    @property
    def needs_tf(self) -> bool:
        """Whether /tf may yet give an extrinsic, or show that one has changed."""
        return any(not lidar.extrinsic_source or lidar.links_on_tf for lidar in self.lidars)

    def add(self, message: Message) -> None:
        """Raises InputError for what no later message can put right."""
        lidar = next((each for each in self.lidars if each.topic == message.topic), None)
        try:
            if message.type == TF:
                self._add_transforms(message)
            elif lidar is None:
                self._add_imu(message)
            else:
                self._read_scan(lidar, message)
        except InputError as error:
            if lidar is not None and not lidar.scans:
                lidar.failures += 1
                if lidar.failures >= _FAILURES_TO_REFUSE:
                    raise InputError(f"no message on {message.topic} can be used: {error}") from None
            self.findings.note("bad_message", topic=message.topic, why=error)
        if lidar is not None:
            self._hand_over(lidar)

    def process(self, finished: bool = False) -> list[tuple[Estimate, object]]:
        """Each estimate, with its FullScan if those are kept."""
        self.flush_imu()
        self.frames_complete |= finished
        for lidar in self.lidars:
            lidar.waiting += lidar.clock.release() if finished else lidar.clock.vindicated(self.imu_clock.at(0))
            self._hand_over(lidar)
        return self.odometry._process(finished)

    def flush_imu(self) -> None:
        if self._stamps_ns:
            stamps_ns, readings = np.array(self._stamps_ns), np.array(self._readings)
            self._stamps_ns, self._readings = [], []
            self.odometry.add_imu(stamps_ns, readings[:, :3], readings[:, 3:])

    def _restart(self) -> None:
        self.on_restart()
        for lidar in self.lidars:
            lidar.clock.restart()

    def _add_imu(self, message: Message) -> None:
        stamp_ns, self.imu_frame, reading = decode_imu(message)
        self.imu_clock.tick(stamp_ns, message.arrival_ns)
        self._stamps_ns.append(stamp_ns)
        self._readings.append(reading)
        if len(self._stamps_ns) >= _IMU_BATCH:
            self.flush_imu()

    def _read_scan(self, lidar: LidarInput, message: Message) -> None:
        raw = decode_cloud(message)
        began_s = perf_counter()
        self.flush_imu()
        offsets_s = lidar.times.offsets_s(raw)
        if lidar.setup.use_tag:
            raw, noise = without_tagged_noise(raw)
            if noise > _NOTABLE_NOISE:
                self.findings.note("tagged_noise", lidar=lidar.name, share=noise)
        scan = FullScan(raw, offsets_s)
        if not lidar.layout and len(raw.points):
            fields = ", ".join(["x, y, z", *(f"{name} {column.dtype.str[1:]}" for name, column in raw.fields.items())])
            lidar.layout = (
                f"{message.type.rsplit('/', 1)[-1]}, {raw.height} x {len(raw.points) // raw.height} points of {fields}"
            )
        lidar.frame = raw.frame
        lidar.scans += 1
        self.tracker.repairs.guessed_times[lidar.index] = lidar.times.guessed
        last_s = lidar.times.last_s * (lidar.setup.stamp != "end") + (lidar.setup.time_offset_s or 0.0)
        lidar.waiting += lidar.clock.add(
            (scan, perf_counter() - began_s), raw.stamp_ns + round(last_s * 1e9), message.arrival_ns
        )

    def _hand_over(self, lidar: LidarInput) -> None:
        if not lidar.waiting or not (lidar.extrinsic_source or self._find_extrinsic(lidar)):
            return
        while lidar.waiting:
            scan, spent_s = lidar.waiting.popleft()
            stamp_ns, tag = scan.raw.stamp_ns + lidar.clock.shift_ns, scan if self.keep_full_scans else None
            scan.stamp_s = self.odometry._add_scan(
                stamp_ns, scan.raw.points, scan.offsets_s, lidar.index, perf_counter() - spent_s, tag
            )

    def _find_extrinsic(self, lidar: LidarInput) -> bool:
        if not self.imu_clock.samples:
            return False
        waited = SCANS_TO_WAIT_FOR_TF if self.frames_complete else len(lidar.waiting)
        try:
            found = find_extrinsic(self.frames, self.imu_frame, lidar.frame, waited, lidar.name, self.findings)
        except InputError:
            if not self.assume_identity:
                raise
            found = Extrinsic(np.eye(4), "calibration")
        if found is not None:
            self.tracker.set_extrinsic(lidar.index, found.T_imu_lidar)
            lidar.extrinsic_source, lidar.links_on_tf = found.source, found.on_tf
        return found is not None

    def _add_transforms(self, message: Message) -> None:
        self.frames.add(message)
        for lidar in self.lidars:
            for parent, child in self.frames.changed(lidar.links_on_tf):
                self.findings.note("extrinsic_moved", lidar=lidar.name, parent=parent, child=child)
                lidar.links_on_tf = ()
