"""Where the robot is on the rig, and where odom is in the tracker's world. It runs on the worker."""

import math
import time

import numpy as np

from ..common.arrays import Array
from ..common.findings import Findings
from ..common.geometry import flat_pose, heading_of, inverse, shift_by
from ..core.trajectory.uncertainty import carrier
from ..core.window import level_rotation
from ..parameters.config import Config
from ..runner.runner import Runner
from ..sensors.mount import Mount, sensor_frames
from ..sensors.reader import SensorReader

_WATCH_S = 5.0  # after the first pose, for the rest of TF to arrive


class RobotFrames:
    """`child` is the frame whose poses are published: the base frame if TF links it to a sensor, or else the IMU's.

    `root` is the top of the static tree that it hangs in. A frame has one parent, so that is odom's child on TF.
    """

    def __init__(self, config: Config, findings: Findings) -> None:
        self.base, self._findings = config.outputs.base_frame, findings
        self._base_was_set = "base_frame" in config.set_by_user
        self.child, self.T_imu_child, self.T_odom_world = "", np.eye(4), np.eye(4)
        self.root, self.T_imu_root, self._T_child_root = "", np.eye(4), np.eye(4)
        self.twist_child_imu = np.eye(6)  # from a twist along the IMU's axes to the child's, along its own
        self._mount: Mount | None = None
        self._placed_s = math.inf

    @property
    def needs_tf(self) -> bool:
        """For the first seconds, and for as long as the base hangs on a link on /tf, which may change."""
        return not self._watched_enough() or (self._mount is not None and bool(self._mount.chain.on_tf))

    def update(self, runner: Runner, extrinsics: Array, T_world_imu: Array) -> None:
        """Before each pose is published. `extrinsics` is (lidars, 4, 4): each T_imu_lidar, which a repair may change."""
        mount, earlier_child, T_imu_earlier = runner.mount(), self.child, self.T_imu_child
        if mount is not self._mount:
            self._mount, self.child = mount, mount.frame
            self.root, T_root_child = runner.sensors.frames.root_of(self.child)
            self._T_child_root = inverse(T_root_child)
            if mount.is_linked:
                self._findings.retract("base_unlinked")
        self.T_imu_child = mount.T_imu_robot(extrinsics)
        self.T_imu_root = self.T_imu_child.dot(self._T_child_root)
        if self.T_imu_child.tobytes() != T_imu_earlier.tobytes():
            self.twist_child_imu = carrier(self.T_imu_child[:3, :3].T, self.T_imu_child[:3, 3])
            if self.child == earlier_child:  # A repaired extrinsic has moved the child, though the robot has not moved.
                self.carry_on(self.T_odom_world @ T_world_imu @ T_imu_earlier, T_world_imu)

    def tell_if_unlinked(self, sensors: SensorReader, has_base_a_parent: bool) -> None:
        """A rig that has no base at all is no fault. `has_base_a_parent`: on /tf, from another node."""
        is_unlinked = self._mount is not None and not self._mount.is_linked and self._watched_enough()
        if is_unlinked and (has_base_a_parent or self._base_was_set or self.base in sensors.frames):
            names = ", ".join(sensor_frames(sensors))
            self._findings.note("base_unlinked", name=self.base, sensors=names, child=self.child)

    def start_odom(self, T_world_imu: Array) -> None:
        """odom is level, and starts at the child. It takes its heading only if it is the base frame, whose x is forward."""
        T_world_child, self._placed_s = T_world_imu @ self.T_imu_child, min(self._placed_s, time.monotonic())
        yaw_rad = heading_of(T_world_child) * (self.child == self.base)
        self.T_odom_world = inverse(shift_by(T_world_child[:3, 3]) @ flat_pose(0.0, 0.0, yaw_rad))

    def carry_on(self, T_odom_child: Array, T_world_imu: Array) -> None:
        """Move odom so that the child has this pose in it, as far as that leaves odom level."""
        T_world_child, T_odom_child = T_world_imu @ self.T_imu_child, T_odom_child.copy()
        T_odom_child[:3, :3] = level_rotation(T_world_child[2, :3], T_odom_child)
        self.T_odom_world = T_odom_child @ inverse(T_world_child)

    def _watched_enough(self) -> bool:
        return time.monotonic() > self._placed_s + _WATCH_S
