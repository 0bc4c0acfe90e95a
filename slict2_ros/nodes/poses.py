"""What is published with each scan and each IMU sample. It runs on the worker."""

import time
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
from nav_msgs.msg import Odometry
from rclpy.node import Node
from sensor_msgs.msg import PointCloud2

from ..common.arrays import Array
from ..common.geometry import hat
from ..core.trajectory import uncertainty
from ..estimate import Estimate
from ..pipeline.one_pass import Tracked
from ..sensors.reader import SensorReader
from .conversions import cloud_of, header_of, put_pose
from .frames import RobotFrames


class PathPose(NamedTuple):
    stamp_ns: int
    T_odom_child: Array
    T_saved_child: Array  # This and the rest are what loop closure needs to correct it.
    time_s: float
    segment: int


class PosePublisher:
    def __init__(self, node: Node, odom_frame: str, frames: RobotFrames) -> None:
        self._odom_frame, self._frames = odom_frame, frames
        self._odometry = node.create_publisher(Odometry, "~/odometry", 100)
        self._imu_rate = node.create_publisher(Odometry, "~/odometry_imu_rate", 100)
        self._reused = Odometry()  # Making a message takes longer than sending it.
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
        self._poses, self._stride = 0, 1
        self._covariances: tuple[Estimate, Array, Array] | None = None
        self._frames.start_afresh()

    def publish(self, tracked: Tracked, reader: SensorReader) -> None:
        """A pose that is lost, or that may yet jump, is not published at all."""
        estimate = self.newest = tracked.estimate
        if not tracked.pose.is_good:
            return
        frames, header = self._frames, header_of(estimate.stamp_ns, self._odom_frame)
        frames.update(reader, tracked.pose.record.calibration.extrinsics, estimate.pose)
        if self._odometry.get_subscription_count():
            self._odometry.publish(self._message(header, estimate, estimate.pose, estimate.twist))
        self.published_ns = time.monotonic_ns()
        frames.broadcast(header, estimate.stamp_ns, estimate.pose, estimate.T_map_world)
        if self._poses % self._stride == 0:
            record, T_odom_child = tracked.pose.record, frames.T_odom_world @ estimate.pose @ frames.T_imu_child
            in_saved = (record.pose @ frames.T_imu_child, record.time_s, record.part.segment)
            self.path.append(PathPose(estimate.stamp_ns, T_odom_child, *in_saved))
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
                self._imu_rate.publish(self._message(header_of(stamp_ns, self._odom_frame), self.newest, pose, twist))

    def _message(self, header: Any, estimate: Estimate, T_world_imu: Array, twist: Array) -> Any:
        """The child frame's pose in odom, and its twist along its own axes."""
        frames = self._frames
        R_child_imu, lever = frames.T_imu_child[:3, :3].T, frames.T_imu_child[:3, 3]
        if self._covariances is None or self._covariances[0] is not estimate:
            of_pose = uncertainty.turned(
                uncertainty.moved(estimate.pose_covariance, T_world_imu[:3, :3] @ lever), frames.T_odom_world[:3, :3]
            )
            of_twist = uncertainty.turned(uncertainty.moved(estimate.twist_covariance, lever), R_child_imu)
            self._covariances = (estimate, np.ravel(of_pose + of_pose.T) / 2, np.ravel(of_twist + of_twist.T) / 2)
        message = self._reused
        message.header, message.child_frame_id = header, frames.child
        put_pose(
            message.pose.pose.position,
            message.pose.pose.orientation,
            frames.T_odom_world @ T_world_imu @ frames.T_imu_child,
        )
        linear, angular = message.twist.twist.linear, message.twist.twist.angular
        linear.x, linear.y, linear.z = (R_child_imu @ (twist[:3] + hat(twist[3:]) @ lever)).tolist()
        angular.x, angular.y, angular.z = (R_child_imu @ twist[3:]).tolist()
        message.pose.covariance[:], message.twist.covariance[:] = self._covariances[1:]
        return message
