"""What is published with each scan and each IMU sample. It runs on the worker."""

import time
from collections.abc import Iterable
from typing import NamedTuple

from nav_msgs.msg import Odometry
from rclpy.node import Node
from sensor_msgs.msg import PointCloud2

from ..common.arrays import Array
from ..core.trajectory import uncertainty
from ..estimate import Estimate
from ..pipeline.pipeline import Tracked
from ..sensors.reader import SensorReader
from ..tracking.record import Source
from .conversions import cloud_of, header_of, odometry_of
from .frames import RobotFrames


class PathPose(NamedTuple):
    stamp_ns: int
    T_odom_child: Array
    T_track_child: Array  # This and the rest are what the graph needs to correct it.
    scan: int
    source: Source


class PosePublisher:
    def __init__(self, node: Node, odom_frame: str, frames: RobotFrames) -> None:
        self._odom_frame, self._frames = odom_frame, frames
        self._odometry = node.create_publisher(Odometry, "~/odometry", 100)
        self._imu_rate = node.create_publisher(Odometry, "~/odometry_imu_rate", 100)
        self.published_ns = 0  # when the newest odometry went out, on the monotonic clock
        self._scan = node.create_publisher(PointCloud2, "~/scan", 5)
        self.start_afresh()

    @property
    def is_scan_wanted(self) -> bool:
        return bool(self._scan.get_subscription_count())

    @property
    def is_imu_rate_wanted(self) -> bool:
        return bool(self._imu_rate.get_subscription_count())

    def start_afresh(self) -> None:
        self.newest: Estimate | None = None
        self.path: list[PathPose] = []  # thinned as it grows
        self._scans, self._poses, self._stride = 0, 0, 1
        self._covariances: tuple[Estimate, tuple[bytes, bytes]] | None = None
        self._frames.start_afresh()

    def publish(self, tracked: Tracked, reader: SensorReader) -> None:
        """A pose that is lost, or that may yet jump, is not published at all."""
        estimate = self.newest = tracked.estimate
        self._scans += 1
        if not tracked.pose.is_good:
            return
        frames = self._frames
        frames.update(reader, tracked.pose.record.calibration.extrinsics, estimate.pose)
        if self._odometry.get_subscription_count():
            self._odometry.publish(self._message(estimate.stamp_ns, estimate, estimate.pose, estimate.twist))
        self.published_ns = time.monotonic_ns()
        frames.broadcast(estimate.stamp_ns, estimate.pose, estimate.T_map_world)
        if self._poses % self._stride == 0:
            record, T_odom_child = tracked.pose.record, frames.T_odom_world @ estimate.pose @ frames.T_imu_child
            in_track = (record.pose @ frames.T_imu_child, self._scans - 1, record.source)
            self.path.append(PathPose(estimate.stamp_ns, T_odom_child, *in_track))
            if len(self.path) > 1000:
                self.path, self._stride = self.path[::2], 2 * self._stride
        self._poses += 1

    def publish_scan(self, stamp_ns: int, points: Array) -> None:
        """(n, 4): position in odom, and intensity."""
        self._scan.publish(cloud_of(header_of(stamp_ns, self._odom_frame), "x y z intensity", points))

    def publish_imu_rate(self, predicted: Iterable[tuple[int, Array, Array]]) -> None:
        """Stamps, T_world_imu and twists. They take the newest estimate's covariances."""
        if self.newest is not None:
            for stamp_ns, pose, twist in predicted:
                self._imu_rate.publish(self._message(stamp_ns, self.newest, pose, twist))

    def _message(self, stamp_ns: int, estimate: Estimate, T_world_imu: Array, twist: Array) -> bytes:
        """The child frame's pose in odom, and its twist along its own axes."""
        frames = self._frames
        if self._covariances is None or self._covariances[0] is not estimate:
            carry = uncertainty.carrier(frames.T_odom_world, T_world_imu[:3, :3].dot(frames.T_imu_child[:3, 3]))
            self._covariances = (
                estimate,
                (
                    _carried(estimate.pose_covariance, carry),
                    _carried(estimate.twist_covariance, frames.twist_child_imu),
                ),
            )
        T_odom_child = frames.T_odom_world.dot(T_world_imu).dot(frames.T_imu_child)
        own_twist = frames.twist_child_imu.dot(twist).tolist()
        return odometry_of(stamp_ns, (self._odom_frame, frames.child), T_odom_child, own_twist, self._covariances[1])


def _carried(covariance: Array, jacobian: Array) -> bytes:
    """Exactly symmetric."""
    result = uncertainty.through(jacobian, covariance)
    return bytes((0.5 * (result + result.T)).astype("<f8", copy=False))
