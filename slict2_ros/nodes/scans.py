"""Each scan, whole and deskewed. It runs on the worker."""

import numpy as np
from rclpy.node import Node
from sensor_msgs.msg import PointCloud2

from ..common.geometry import inverse, transform_points
from ..parameters.config import GridSettings
from ..runner.runner import Runner
from ..tracking.odom import LivePose
from .conversions import cloud_of, header_of
from .frames import RobotFrames

_FIELDS = "x y z intensity"


class ScanPublisher:
    def __init__(self, node: Node, robot: GridSettings, frames: RobotFrames) -> None:
        self._robot, self._frames = robot, frames
        self._in_odom, self._in_lidar, self._obstacles = self._publishers = [
            node.create_publisher(PointCloud2, f"~/{name}", 5) for name in ("scan", "scan_local", "obstacles")
        ]

    @property
    def is_wanted(self) -> bool:
        return any(each.get_subscription_count() for each in self._publishers)

    def publish(self, runner: Runner, pose: LivePose, odom_frame: str) -> None:
        """A costmap clears along rays from the origin of a cloud's frame, so it needs the points in the lidar's."""
        lidar = pose.record.lidar
        T_imu_lidar = pose.record.calibration.extrinsics[lidar]
        T_world_lidar = pose.T_odom_imu @ T_imu_lidar
        if (
            points := runner.pipeline.whole_scan(pose.record, inverse(T_world_lidar) @ pose.placement.T_odom_own)
        ) is None:
            return
        header = header_of(pose.stamp_ns, runner.sensors.lidars[lidar].frame)
        if self._obstacles.get_subscription_count():
            # Nav2 filters by the height in its own frame, which on a ramp or another floor is not that above the ground.
            up = (inverse(self._frames.T_imu_root) @ T_imu_lidar)[2]
            heights_m = points[:, :3] @ up[:3] + up[3]
            is_in_the_way = (self._robot.step_height_m < heights_m) & (heights_m < self._robot.robot_height_m)
            self._obstacles.publish(cloud_of(header, _FIELDS, points[is_in_the_way]))
        if self._in_lidar.get_subscription_count():
            self._in_lidar.publish(cloud_of(header, _FIELDS, points))
        if self._in_odom.get_subscription_count():
            in_odom = transform_points(self._frames.T_odom_world @ T_world_lidar, points[:, :3])
            rows = np.column_stack((in_odom, points[:, 3]))
            self._in_odom.publish(cloud_of(header_of(pose.stamp_ns, odom_frame), _FIELDS, rows))
