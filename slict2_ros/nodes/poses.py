"""What is published with each scan and each IMU sample. It runs on the worker."""

import time
from typing import Any

import numpy as np
from nav_msgs.msg import Odometry
from rclpy.node import Node
from sensor_msgs.msg import PointCloud2

from ..common.arrays import Array
from ..common.geometry import hat
from ..core.trajectory import uncertainty
from ..estimate import LOST, Estimate
from ..runner.results import placed_scan
from ..runner.runner import Pipeline
from ..sensors.full_scan import FullScan
from ..tracking.predictor import Predictor
from .conversions import cloud_of, header_of, put_pose
from .frames import RobotFrames


class PosePublisher:
    def __init__(self, node: Node, odom_frame: str, frames: RobotFrames) -> None:
        self._odom_frame, self._frames = odom_frame, frames
        self._odometry = node.create_publisher(Odometry, "~/odometry", 100)
        self.imu_rate = node.create_publisher(Odometry, "~/odometry_imu_rate", 100)
        self._reused = Odometry()  # Making one takes longer than sending it.
        self.published_ns = 0  # when the newest odometry went out, on the monotonic clock
        self.scan = node.create_publisher(PointCloud2, "~/scan", 5)
        self.start_afresh()

    def start_afresh(self) -> None:
        self.newest: Estimate | None = None
        self.path: list[tuple[int, Array]] = []  # thinned as it grows
        self._poses, self._stride = 0, 1
        self._predictor = Predictor()
        self._covariances: tuple[Estimate, Array, Array] | None = None
        self._frames.start_afresh()

    def publish(self, pipeline: Pipeline, estimate: Estimate) -> None:
        """A lost pose is not published at all."""
        self.newest = estimate
        if estimate.state == LOST:
            return
        frames, header = self._frames, header_of(estimate.stamp_ns, self._odom_frame)
        frames.update(pipeline, estimate.pose)
        if self._odometry.get_subscription_count():
            self._odometry.publish(self._message(header, estimate, estimate.pose, estimate.twist))
        self.published_ns = time.monotonic_ns()
        frames.broadcast(header, estimate.stamp_ns, estimate.pose, estimate.T_map_world)
        if self._poses % self._stride == 0:
            self.path.append((estimate.stamp_ns, frames.T_odom_world @ estimate.pose @ frames.T_imu_child))
            if len(self.path) > 1000:
                self.path, self._stride = self.path[::2], 2 * self._stride
        self._poses += 1

    def publish_scan(self, pipeline: Pipeline, scan: FullScan) -> None:
        record = next((each for each in reversed(pipeline.tracker.records()) if each.arrival.tag is scan), None)
        if record is None:
            return
        if record.state != LOST and self.scan.get_subscription_count():
            points, T_odom_world = placed_scan(pipeline, record, scan), self._frames.T_odom_world
            points[:, :3] = points[:, :3] @ T_odom_world[:3, :3].T + T_odom_world[:3, 3]
            stamp_ns = (pipeline.tracker.epoch_ns or 0) + round(record.step.time_s * 1e9)
            self.scan.publish(cloud_of(header_of(stamp_ns, self._odom_frame), "x y z intensity", points))
        if not pipeline.config.outputs.dense_resolution_m:
            record.arrival.tag = None

    def publish_imu_rate(self, pipeline: Pipeline) -> None:
        if self.newest is not None and self.newest.state != LOST:
            for time_s, pose, twist in self._predictor.advance(pipeline.tracker):
                header = header_of((pipeline.tracker.epoch_ns or 0) + round(time_s * 1e9), self._odom_frame)
                self.imu_rate.publish(self._message(header, self.newest, pose, twist))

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
