"""From messages to stamped arrays: IMU samples in batches, and scans with their point times, clock and extrinsic."""

from collections import deque
from collections.abc import Sequence
from time import perf_counter

import numpy as np

from ..common.arrays import Array
from ..common.errors import InputError
from ..common.findings import Findings
from ..common.geometry import from_seven
from ..parameters.config import LIDAR_NAMES, Config
from .aids import AidReader, Fix, WheelReading, decode_fix, decode_wheels
from .clocks import ImuClock, LidarClock
from .extrinsics import SCANS_TO_WAIT_FOR_TF, Extrinsic, compare_with_tf, find_extrinsic
from .frames import FrameTree, Link
from .livox_tags import without_tagged_noise
from .messages import FIX, TF, WHEELS, Message, RawCloud, decode_cloud, decode_imu
from .point_times import PointTimes
from .scans import RawScan
from .timeline import LONGEST_STEP_S, Timeline

_IMU, _WHEELS = "the IMU", "the wheel odometry"
_FAILURES_TO_REFUSE = 20
_NOTABLE_NOISE = 0.5  # of a scan's points
_INTENSITY_NAMES = ("intensity", "reflectivity", "signal", "i")


class LidarReader:
    """Reads one lidar's messages, and keeps what they have shown of it."""

    def __init__(self, index: int, config: Config, imu_clock: ImuClock, findings: Findings) -> None:
        self.index, self.name, self.setup = index, LIDAR_NAMES[index], config.lidars[index]
        self._findings = findings
        self.times = PointTimes(self.name, self.setup, findings)
        self.clock = LidarClock(self.name, self.setup.time_offset_s is not None, imu_clock, findings)
        self.topic, self.frame, self.layout = self.setup.topic, "", ""
        self.extrinsic_source = "" if self.setup.extrinsic is None else "the config"  # empty while it is unknown
        self.users_extrinsic = self.setup.extrinsic if config.bounds_extrinsic(index) else None
        self.compared_with: object = None  # what was known of TF when that was last compared with it
        self.links_on_tf: tuple[Link, ...] = ()  # that the extrinsic was taken from
        self.ready: deque[RawScan] = deque(maxlen=2 * SCANS_TO_WAIT_FOR_TF)  # once the extrinsic is known
        self.scans = self.failures = 0

    def add(self, message: Message, spent_s: float) -> int:
        """Returns the cloud's stamp."""
        cloud = decode_cloud(message)
        began_s = perf_counter()
        offsets_s = self.times.offsets_s(cloud)
        if self.setup.use_tag:
            cloud, noise = without_tagged_noise(cloud)
            if noise > _NOTABLE_NOISE:
                self._findings.note("tagged_noise", lidar=self.name, share=noise)
        self.frame, self.layout = cloud.frame, self.layout or layout_of(message, cloud)
        self.scans += 1
        intensities = next((cloud.fields[name] for name in _INTENSITY_NAMES if name in cloud.fields), None)
        scan = RawScan(self.index, cloud.stamp_ns, cloud.points, offsets_s, intensities, self.times.guessed)
        scan.cost_s = spent_s + perf_counter() - began_s
        last_s = self.times.last_s * (self.setup.stamp != "end") + (self.setup.time_offset_s or 0.0)
        self.ready += self.clock.add(scan, cloud.stamp_ns + round(last_s * 1e9), message.arrival_ns)
        return cloud.stamp_ns


class SensorReader:
    """`add` each message, and take the samples and scans when they are wanted."""

    def __init__(
        self, config: Config, findings: Findings, wait_for_tf: bool = True, assume_identity: bool = False
    ) -> None:
        """`wait_for_tf`: more of TF may yet come. `assume_identity`: an unknown extrinsic is guessed, not refused."""
        self._findings, self._wait_for_tf, self._assume_identity = findings, wait_for_tf, assume_identity
        self.frames = FrameTree((config.outputs.odom_frame, config.outputs.map_frame))
        self.imu_frame = ""
        self.timeline = Timeline()  # of the current pass
        self._imu_clock = ImuClock()
        self.lidars = [LidarReader(index, config, self._imu_clock, findings) for index in range(len(config.lidars))]
        self.set_topics(config.imu.imu_topic, [lidar.topic for lidar in config.lidars])
        self.wheels = AidReader(config.aids.wheel_topic, self._imu_clock, findings)
        self.gnss = AidReader(config.aids.gnss_topic, self._imu_clock, findings)
        self.unused_aids: list[str] = []  # sentences that suggest them
        self._wheel_readings: list[WheelReading] = []
        self._fixes: list[Fix] = []
        self._stamps_ns: list[int] = []
        self._readings: list[tuple[float, ...]] = []

    @property
    def needs_tf(self) -> bool:
        """Whether /tf may yet give an extrinsic, or show that one has changed."""
        lidars_do = any(not lidar.extrinsic_source or lidar.links_on_tf for lidar in self.lidars)
        return lidars_do or self.wheels.needs_tf or self.gnss.needs_tf

    @property
    def held_samples(self) -> int:
        return len(self._stamps_ns)

    @property
    def silent_end_s(self) -> float:
        """How long the recording has gone on without the IMU, or without any lidar."""
        return max(self.timeline.silence_s(_IMU), min(self.timeline.silence_s(lidar.name) for lidar in self.lidars))

    def set_topics(self, imu_topic: str, lidar_topics: Sequence[str]) -> None:
        self.imu_topic = imu_topic
        for lidar, topic in zip(self.lidars, lidar_topics, strict=True):
            lidar.topic = topic
        self._by_topic = {lidar.topic: lidar for lidar in self.lidars}

    def add(self, message: Message, spent_s: float = 0.0) -> None:
        """`spent_s` is added to a scan's processing time.

        Raises InputError if none of a lidar's messages can be read.
        """
        lidar = self._by_topic.get(message.topic)
        try:
            if message.type == TF:
                self._add_transforms(message)
            elif message.type in WHEELS or message.type == FIX:
                self._add_aid(message)
            elif lidar is None:
                self._add_imu(message)
            else:
                self.timeline.tick(lidar.name, lidar.add(message, spent_s))
        except InputError as error:
            if lidar is not None and not lidar.scans:
                lidar.failures += 1
                if lidar.failures >= _FAILURES_TO_REFUSE:
                    raise InputError(f"no message on {message.topic} can be used: {error}") from None
            self._findings.note("bad_message", topic=message.topic, why=error)

    def take_imu(self) -> tuple[Array, Array, Array]:
        """The n >= 1 held samples: (n,) stamps in ns, and (n, 3) gyro and accelerometer, in the sensor's units."""
        stamps_ns, readings = np.array(self._stamps_ns), np.array(self._readings)
        self._stamps_ns, self._readings = [], []
        return stamps_ns, readings[:, :3], readings[:, 3:]

    def take_aids(self) -> tuple[list[WheelReading], list[Fix]]:
        taken, self._wheel_readings, self._fixes = (self._wheel_readings, self._fixes), [], []
        return taken

    def take_scans(self, finished: bool) -> list[RawScan]:
        """Those whose clock and extrinsic are known. Raises InputError once an extrinsic is not worth waiting for."""
        now_ns = self._imu_clock.at(0)
        for lidar in self.lidars:
            lidar.ready += lidar.clock.release() if finished else lidar.clock.release_if_plausible(now_ns)
            if lidar.ready and not lidar.extrinsic_source and (found := self._find_extrinsic(lidar, finished)):
                lidar.ready[0].T_imu_lidar = found.T_imu_lidar
                lidar.extrinsic_source, lidar.links_on_tf = found.source, found.on_tf
            known = (self.frames.revision, self.imu_frame, lidar.frame)
            if lidar.users_extrinsic and known != lidar.compared_with:
                lidar.compared_with, given = known, from_seven(lidar.users_extrinsic)
                compare_with_tf(self.frames, self.imu_frame, lidar.frame, given, lidar.name, self._findings)
        scans = []
        for lidar in self.lidars:
            while lidar.ready and lidar.extrinsic_source:
                scans.append(lidar.ready.popleft())
                scans[-1].shift_ns = lidar.clock.shift_ns
        return scans

    def restart(self) -> None:
        """Time has jumped back, so earlier stamps say nothing about the next ones."""
        self.timeline = Timeline()
        for lidar in self.lidars:
            lidar.clock.restart()

    def note_stopped_sensors(self) -> None:
        """At the end of the input."""
        for name in (_IMU, *(lidar.name for lidar in self.lidars), *[_WHEELS] * bool(self.wheels.messages)):
            if (seconds := self.timeline.silence_s(name)) > LONGEST_STEP_S:
                self._findings.note("sensor_stopped", name=name, at_s=self.timeline.now_s - seconds, seconds=seconds)

    def _add_imu(self, message: Message) -> None:
        stamp_ns, self.imu_frame, reading = decode_imu(message)
        self._imu_clock.tick(stamp_ns, message.arrival_ns)
        self.timeline.tick(_IMU, stamp_ns)
        self._stamps_ns.append(stamp_ns)
        self._readings.append(reading)

    def _add_aid(self, message: Message) -> None:
        if not self._imu_clock.samples:  # Nothing is tracked yet, and there is no clock to put it on.
            return
        if message.type == FIX:
            self.gnss.frame, fix = decode_fix(message)
            self._fixes.append(fix._replace(stamp_ns=self.gnss.stamp_on_imu_clock(fix.stamp_ns, message.arrival_ns)))
        else:
            self.wheels.frame, reading = decode_wheels(message)
            stamp_ns = self.wheels.stamp_on_imu_clock(reading.stamp_ns, message.arrival_ns)
            self._wheel_readings.append(WheelReading(stamp_ns, *reading[1:]))
            self.timeline.tick(_WHEELS, self._imu_clock.at(message.arrival_ns))

    def _add_transforms(self, message: Message) -> None:
        self.frames.add(message)
        for lidar in self.lidars:
            for parent, child in self.frames.changed(lidar.links_on_tf):
                self._findings.note("extrinsic_moved", lidar=lidar.name, parent=parent, child=child)
                lidar.links_on_tf = ()

    def _find_extrinsic(self, lidar: LidarReader, finished: bool) -> Extrinsic | None:
        if not self._imu_clock.samples:
            return None
        waited = len(lidar.ready) if self._wait_for_tf and not finished else SCANS_TO_WAIT_FOR_TF
        try:
            return find_extrinsic(self.frames, self.imu_frame, lidar.frame, waited, lidar.name, self._findings)
        except InputError:
            if not self._assume_identity:
                raise
            return Extrinsic(np.eye(4), "calibration")


def layout_of(message: Message, cloud: RawCloud) -> str:
    """In words, for the report. An empty cloud has none."""
    if not len(cloud.points):
        return ""
    fields = ", ".join(["x, y, z", *(f"{name} {column.dtype.str[1:]}" for name, column in cloud.fields.items())])
    return f"{message.type.rsplit('/', 1)[-1]}, {cloud.height} x {len(cloud.points) // cloud.height} points of {fields}"
