"""The poses that are published with each scan and each IMU sample. It runs on the worker."""

import time
from typing import NamedTuple

import numpy as np
from geometry_msgs.msg import PoseWithCovarianceStamped
from nav_msgs.msg import Odometry
from rclpy.node import Node
from sensor_msgs.msg import NavSatFix, NavSatStatus
from std_msgs.msg import UInt32

from ..common.arrays import Array
from ..common.earth import Datum
from ..common.geometry import rotations_of
from ..core.trajectory import uncertainty
from ..estimate import Estimate
from ..parameters.config import Config
from ..pipeline.pipeline import Tracked
from ..runner.runner import Runner
from ..tracking.predictor import grown_covariances
from ..tracking.record import Source
from .conversions import header_of, odometry_of, put_pose
from .frames import RobotFrames
from .latched import LATCHED
from .tf_links import TfLinks

_TF_SPACING_S = 0.02  # between the predicted poses, if TF alone wants them
_TF_RESUMES_NS = 200 * 10**6  # After so long without, TF begins again at a scan's own pose.
_LONGEST_RESET_S = 1.0  # that the robot is taken to have kept its speed for


class PathPose(NamedTuple):
    stamp_ns: int
    T_odom_child: Array
    T_track_child: Array  # This and the rest are what the graph needs to correct it.
    scan: int
    source: Source


class PosePublisher:
    def __init__(self, node: Node, config: Config, frames: RobotFrames, links: TfLinks) -> None:
        self._map_frame, self._frames, self._links = config.outputs.map_frame, frames, links
        self._has_loaded_map = bool(config.localisation.map_path)
        self._odometry = node.create_publisher(Odometry, "~/odometry", 100)
        self._imu_rate = node.create_publisher(Odometry, "~/odometry_imu_rate", 100)
        self._in_map = node.create_publisher(PoseWithCovarianceStamped, "~/pose", LATCHED)
        self._on_earth = node.create_publisher(NavSatFix, "~/fix", 10)
        self._resets, self._passes = node.create_publisher(UInt32, "~/resets", LATCHED), 0
        self.published_ns = 0  # when the newest odometry went out, on the monotonic clock
        self.T_map_child: Array | None = None  # the newest that was known
        self._good: Estimate | None = None  # the newest that was published
        self._before: Estimate | None = None  # the same, before a reset
        self.start_afresh(carries_on=False)

    @property
    def is_imu_rate_wanted(self) -> bool:
        return bool(self._imu_rate.get_subscription_count())

    def start_afresh(self, carries_on: bool) -> None:
        """`carries_on`: the robot is where it was, so its pose in odom must not jump."""
        self._before = (self._good or self._before) if carries_on else None
        self._good = None
        self.newest: Estimate | None = None
        self.path: list[PathPose] = []  # thinned as it grows
        self._scans, self._poses, self._stride = 0, 0, 1
        self._covariances: tuple[Estimate, Array, Array] | None = None
        self._links.start_afresh()
        self._resets.publish(UInt32(data=self._passes))
        self._passes += 1

    def publish(self, tracked: Tracked, runner: Runner) -> None:
        """A pose that is lost, or that may yet jump, is not published at all."""
        estimate = self.newest = tracked.estimate
        self._scans += 1
        if not tracked.pose.is_good:
            return
        frames, record = self._frames, tracked.pose.record
        if self._good is None:
            self._place_odom(tracked, runner)
        frames.update(runner, record.calibration.extrinsics, estimate.pose)
        frames.tell_if_unlinked(runner.sensors, self._links.has_parent(frames.base))
        self._good = estimate
        if estimate.stamp_ns > self._links.stamp_ns + _TF_RESUMES_NS:
            self._links.send(estimate.stamp_ns, estimate.pose, estimate.T_map_world, runner.sensors.frames)
        if self._odometry.get_subscription_count():
            self._odometry.publish(self._message(estimate.stamp_ns, estimate, estimate.pose, estimate.twist))
        self.published_ns = time.monotonic_ns()
        if estimate.T_map_world is not None:
            self._publish_in_map(estimate, estimate.T_map_world @ estimate.pose)
        if self._poses % self._stride == 0:
            T_odom_child = frames.T_odom_world @ estimate.pose @ frames.T_imu_child
            in_track = (record.pose @ frames.T_imu_child, self._scans - 1, record.source)
            self.path.append(PathPose(estimate.stamp_ns, T_odom_child, *in_track))
            if len(self.path) > 1000:
                self.path, self._stride = self.path[::2], 2 * self._stride
        self._poses += 1

    def publish_predicted(self, runner: Runner, at_imu_rate: bool) -> None:
        """The poses since the last call, on TF and on request at the IMU's rate."""
        if (estimate := self._good) is not None and (at_imu_rate or self._links.is_on):
            for stamp_ns, pose, twist in runner.pipeline.predict(0.0 if at_imu_rate else _TF_SPACING_S):
                if at_imu_rate:
                    self._imu_rate.publish(self._message(stamp_ns, estimate, pose, twist))
                self._links.send(stamp_ns, pose, estimate.T_map_world, runner.sensors.frames)

    def _place_odom(self, tracked: Tracked, runner: Runner) -> None:
        """At a pass's first good pose. After a reset, its first scan is put where the last pose before it was heading."""
        frames, record, before = self._frames, tracked.pose.record, self._before
        if before is None:
            frames.update(runner, record.calibration.extrinsics, tracked.estimate.pose)
            frames.start_odom(tracked.estimate.pose)
            return
        first = next((each for each in runner.pipeline.tracker.provisional() if each.source == record.source), record)
        unseen_s = (tracked.estimate.stamp_ns - before.stamp_ns) / 1e9 - (record.time_s - first.time_s)
        step, T_before_first = before.twist * unseen_s * (0 < unseen_s < _LONGEST_RESET_S), np.eye(4)
        T_before_first[:3, :3], T_before_first[:3, 3] = rotations_of(step[None, 3:])[0], step[:3]
        T_odom_child = frames.T_odom_world @ before.pose @ T_before_first @ frames.T_imu_child
        frames.carry_on(T_odom_child, tracked.pose.placement.T_odom_track @ first.pose)

    def _publish_in_map(self, estimate: Estimate, T_map_imu: Array) -> None:
        self.T_map_child = T_map_imu @ self._frames.T_imu_child
        datum = estimate.datum if estimate.datum and self._on_earth.get_subscription_count() else None
        if (datum or self._in_map.get_subscription_count()) and (of_imu := estimate.map_covariance) is not None:
            covariance = _carried(of_imu, uncertainty.carrier(np.eye(3), (self.T_map_child - T_map_imu)[:3, 3]))
            message = PoseWithCovarianceStamped(header=header_of(estimate.stamp_ns, self._map_frame))
            put_pose(message.pose.pose.position, message.pose.pose.orientation, self.T_map_child)
            message.pose.covariance = covariance.ravel()
            self._in_map.publish(message)
            if datum:
                self._publish_on_earth(estimate.stamp_ns, datum, self.T_map_child[:3, 3], covariance[:3, :3])

    def _publish_on_earth(self, stamp_ns: int, datum: Datum, position: Array, covariance: Array) -> None:
        """A pose's covariance in a loaded map does not hold how well that map was placed."""
        message = NavSatFix(header=header_of(stamp_ns, self._frames.child))
        message.status.status, message.status.service = NavSatStatus.STATUS_FIX, NavSatStatus.SERVICE_GPS
        message.latitude, message.longitude, message.altitude = datum.places_of(position[None])[0].tolist()
        message.position_covariance = (covariance + self._has_loaded_map * datum.sigma_m**2 * np.eye(3)).ravel()
        message.position_covariance_type = NavSatFix.COVARIANCE_TYPE_KNOWN
        self._on_earth.publish(message)

    def _message(self, stamp_ns: int, estimate: Estimate, T_world_imu: Array, twist: Array) -> bytes:
        """The child frame's pose in odom, and its twist along its own axes, at or after the estimate's stamp."""
        frames = self._frames
        if self._covariances is None or self._covariances[0] is not estimate:
            carry = uncertainty.carrier(frames.T_odom_world, T_world_imu[:3, :3].dot(frames.T_imu_child[:3, 3]))
            of_twist = _carried(estimate.twist_covariance, frames.twist_child_imu)
            self._covariances = estimate, _carried(estimate.pose_covariance, carry), of_twist
        of_pose, of_twist = grown_covariances(*self._covariances[1:], max(stamp_ns - estimate.stamp_ns, 0) / 1e9)
        T_odom_child = frames.T_odom_world.dot(T_world_imu).dot(frames.T_imu_child)
        own_twist, names = frames.twist_child_imu.dot(twist).tolist(), (self._links.odom_frame, frames.child)
        return odometry_of(stamp_ns, names, T_odom_child, own_twist, (of_pose.tobytes(), of_twist.tobytes()))


def _carried(covariance: Array, jacobian: Array) -> Array:
    """Exactly symmetric."""
    result = uncertainty.through(jacobian, covariance)
    return np.asarray(0.5 * (result + result.T), "<f8")
