"""One pass of the estimator over a series of scans, under one belief about the rig."""

import math
from collections import deque
from dataclasses import dataclass, replace

import numpy as np

from ..common.arrays import Array
from ..common.limits import WAITING_S
from ..common.stopwatch import Stopwatch
from ..core.estimator import FEWEST_MATCHES, Diverged, Estimator, Step
from ..core.inputs.cloud import Bundle, Cloud
from ..core.inputs.settings import Settings
from ..core.maps.planes import Map
from ..core.start import Start
from ..core.trajectory import uncertainty
from ..core.trajectory.global_states import ACCEL_BIAS, GRAVITY, GYRO_BIAS, INERTIAL_STATES
from ..core.trajectory.spline import pose_of
from ..estimate import IMU_ONLY, LOST, TRACKING
from ..sensors.synchronizer import Arrival, Synchronizer

_MISFITS_TO_BE_LOST = 4
_LOST_SIGMA_M = 1.0
_OTHER_LIDAR_S = 0.3  # One lidar's good fit vouches for this long for the others.
_MOST_GYRO_BIAS, _MOST_ACCEL_BIAS, _MOST_TILT_M_S2 = 0.15, 1.5, 2.5
_NO_POINTS = np.empty((0, 6))


@dataclass(frozen=True)
class Rig:
    extrinsics: Array  # (lidars, 4, 4): T_imu_lidar
    time_offsets_s: tuple[float, ...]
    held_offsets: tuple[bool, ...]
    instant: tuple[bool, ...]  # whether each lidar's guessed point times are to be ignored
    gyro_unit: str = "rad/s"

    def start(self, anchor: Array | None = None) -> Start:
        return Start(self.extrinsics, self.time_offsets_s, self.held_offsets, anchor=anchor)


@dataclass
class Record:
    """What became of one scan. Its time and pose are revised once, when it leaves the window."""

    arrival: Arrival
    step: Step
    time_s: float
    pose: Array
    state: str
    drift: Array

    def lidar_states(self, lidars: int) -> Array:
        return self.step.border[INERTIAL_STATES:].reshape(lidars, -1)

    @property
    def moving(self) -> bool:
        return self.state == LOST or math.hypot(*self.step.state[2]) > 0.1 or math.hypot(*self.step.state[3]) > 0.3

    @property
    def implausible(self) -> bool:
        """A wrong unit or extrinsic first shows as biases that no IMU has."""
        states = self.step.border.tolist()
        return (
            math.hypot(*states[GYRO_BIAS : GYRO_BIAS + 3]) > _MOST_GYRO_BIAS
            or math.hypot(*states[ACCEL_BIAS : ACCEL_BIAS + 3]) > _MOST_ACCEL_BIAS
            or math.hypot(*states[GRAVITY : GRAVITY + 2]) > _MOST_TILT_M_S2
        )


def usable(arrival: Arrival) -> bool:
    return len(arrival.cloud.points) >= 2 * FEWEST_MATCHES


@dataclass(frozen=True)
class Bench:
    """What all runs share."""

    settings: Settings
    source: Synchronizer
    watch: Stopwatch


class Run:
    """Once lost, a run stays lost and its estimator rests, so that nothing more can spoil its map."""

    def __init__(self, bench: Bench, rig: Rig, start: Start, first: Arrival, known: Map | None = None) -> None:
        self.bench, self.rig, self.start = bench, rig, start
        self._after_s: float | None = None
        self._first = first.cloud
        self.estimator = Estimator(
            bench.settings, start, self._bundle(first, start.time_offsets_s[first.cloud.lidar]), bench.watch, known
        )
        step = self.estimator.last
        pose = pose_of(step.state)
        self.last_good = Record(first, step, step.time_s, pose, TRACKING, uncertainty.first_drift(pose[:3, 3]))
        self.records = deque([self.last_good])
        self.evicted = step.evicted
        self.lost = ""  # why, if it is
        self.scans = 1
        self._unsettled: deque[Record] = deque()
        self._fitted_s = step.time_s
        self._misfits = 0

    def feed(self, arrival: Arrival) -> Record:
        cloud, last = arrival.cloud, self.estimator.last
        offset_s = self.estimator.window.time_offset_s(cloud.lidar)
        self.scans += 1
        if cloud.end_s + offset_s - last.time_s > WAITING_S:
            self.lost = self.lost or "was cut by a long pause"
        record = None if self.lost else self._step(arrival, offset_s)
        if record is None:
            good = self.last_good
            record = Record(arrival, good.step, cloud.end_s + offset_s, good.pose, LOST, good.drift)
        self.records.append(record)
        return record

    def predicted(self, arrival: Arrival) -> Array:
        """Where the IMU alone puts a scan. The run cannot be fed afterwards."""
        window, last = self.estimator.window, self.estimator.last
        offset_s = window.time_offset_s(arrival.cloud.lidar)
        bundle = self._bundle(arrival, offset_s)
        window.imu.append(bundle.imu)
        window.propagate(last.state, last.time_s, bundle.cloud.end_s + offset_s)
        return window.deskew(bundle.cloud)

    def sharpness(self) -> float:
        return sum(record.step.sharpness for record in self.records if record.state != LOST)

    def settle(self) -> None:
        """Give the scans still in the window their latest poses."""
        if not self.lost:
            for record, (time_s, pose) in zip(self._unsettled, self.estimator.unsettled(), strict=True):
                record.time_s, record.pose = time_s, pose

    def _step(self, arrival: Arrival, offset_s: float) -> Record | None:
        earlier = self.estimator.last
        try:
            step = self.estimator.step(self._bundle(arrival, offset_s))
        except Diverged:
            self.lost = "diverged"
            return None
        earlier.placed = _NO_POINTS  # Records outlive their use for it by far.
        state = self._judge(step)
        if state == LOST:
            return None
        drift = self.last_good.drift
        if step.keyframe:
            drift = uncertainty.drifted(drift, step.covariance, step.state[1])
        self.last_good = Record(arrival, step, step.time_s, pose_of(step.state), state, drift)
        self._unsettled.append(self.last_good)
        for time_s, pose in step.settled:
            settled = self._unsettled.popleft()
            settled.time_s, settled.pose = time_s, pose
        self.evicted += [surfels for surfels in step.evicted if len(surfels)]
        step.evicted = []
        return self.last_good

    def _judge(self, step: Step) -> str:
        if step.seen and not step.misfit:
            self._fitted_s, self._misfits = step.time_s, 0
            return TRACKING
        unfitted_s = step.time_s - self._fitted_s
        self._misfits += step.misfit
        if self._misfits >= _MISFITS_TO_BE_LOST * len(self.rig.instant) or (step.misfit and unfitted_s > 1.0):
            self.lost = "no longer fitted the map"
        elif step.covariance[:3, :3].trace() > _LOST_SIGMA_M**2:
            self.lost = "went too long without the lidar"
        if self.lost:
            return LOST
        return TRACKING if len(self.rig.instant) > 1 and unfitted_s < _OTHER_LIDAR_S else IMU_ONLY

    def _cloud_of(self, arrival: Arrival) -> Cloud:
        cloud, first = arrival.cloud, self._first
        if cloud.lidar != first.lidar and cloud.end_s - first.end_s < 1.5 * (first.end_s - first.start_s):
            # Another lidar shares too little with one scan's map to find the first velocity.
            cloud = replace(cloud, points=cloud.points[:0], bounds=0 * cloud.bounds)
        return cloud.as_instant() if self.rig.instant[cloud.lidar] else cloud

    def _bundle(self, arrival: Arrival, offset_s: float) -> Bundle:
        bundle = self.bench.source.bundle(self._cloud_of(arrival), offset_s, self._after_s, self.rig.gyro_unit)
        if len(bundle.imu):
            self._after_s = float(bundle.imu[-1, 0])
        self.bench.watch.lap("other")
        return bundle
