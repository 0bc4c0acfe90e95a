"""The frames of REP 105: where the robot is in odom, and what may be published on TF."""

import math
import time
from collections import deque
from typing import Any

import numpy as np
from rclpy.node import Node
from tf2_msgs.msg import TFMessage
from tf2_ros import TransformBroadcaster

from ..core.arrays import Array
from ..findings import Findings
from ..geometry import inverse, pose_from
from ..parameters.config import Outputs
from ..sensors.frames import FrameTree
from .conversions import header_of, transform_of

_WATCH_S = 5.0  # /tf is busy on a robot, so it is heard only until this long after the first pose.


class RobotFrames:
    """With a base frame, odom is where that frame began. Without, odom is the estimator's world."""

    def __init__(self, node: Node, outputs: Outputs, findings: Findings) -> None:
        self._node, self._outputs, self._findings = node, outputs, findings
        self.child, self.T_imu_child, self.T_odom_world = "", np.eye(4), np.eye(4)
        self._root, self._T_imu_root = "", np.eye(4)
        self._placed_s = math.inf
        self._known = (-1, "")
        self._started = False
        self._parents: dict[str, str] = {}  # by other publishers on /tf
        self._sent: deque[Any] = deque(maxlen=200)
        self._broadcaster = TransformBroadcaster(node) if outputs.publish_tf else None
        self._watching = node.create_subscription(TFMessage, "/tf", self._on_tf, 100) if outputs.publish_tf else None

    def start_afresh(self) -> None:
        self._started = False

    def update(self, tree: FrameTree, imu_frame: str, T_world_imu: Array) -> None:
        if self._started and self._known == (tree.revision, imu_frame):
            return
        self._known = (tree.revision, imu_frame)
        T_imu_base = tree.between(imu_frame, self._outputs.base_frame)
        self.child, self.T_imu_child = (
            (imu_frame or self._outputs.base_frame, np.eye(4))
            if T_imu_base is None
            else (self._outputs.base_frame, T_imu_base)
        )
        self._root, T_root_child = tree.root_of(self.child)
        self._T_imu_root = self.T_imu_child @ inverse(T_root_child)
        if self._outputs.odom_frame != self.child and tree.between(self._outputs.odom_frame, self.child) is not None:
            self._root = self.child
            self._parents[self.child] = "given by /tf_static"
        if not self._started:
            self._started, self._placed_s = True, min(self._placed_s, time.monotonic())
            T_world_base = T_world_imu @ self.T_imu_child
            half_yaw = math.atan2(T_world_base[1, 0], T_world_base[0, 0]) / 2
            self.T_odom_world = (
                np.eye(4)
                if T_imu_base is None
                else inverse(pose_from(T_world_base[:3, 3], (0, 0, math.sin(half_yaw), math.cos(half_yaw))))
            )

    def broadcast(self, header: Any, stamp_ns: int, T_world_imu: Array, T_map_world: Array | None) -> None:
        if self._broadcaster is None:
            return
        odom, links = self._outputs.odom_frame, []
        if self._is_free(self._root, odom):
            links.append(transform_of(header, self._root, self.T_odom_world @ T_world_imu @ self._T_imu_root))
        if T_map_world is not None and self._is_free(odom, self._outputs.map_frame):
            links.append(
                transform_of(
                    header_of(stamp_ns, self._outputs.map_frame), odom, T_map_world @ inverse(self.T_odom_world)
                )
            )
        if links:
            self._sent += [(link.header.stamp, link.transform) for link in links]
            self._broadcaster.sendTransform(links)

    def stop_watching_if_due(self) -> None:
        if self._watching is not None and time.monotonic() > self._placed_s + _WATCH_S:
            self._node.destroy_subscription(self._watching)
            self._watching = None

    def _is_free(self, child: str, parent: str) -> bool:
        other = self._parents.get(child)
        if other is not None:
            self._findings.note("tf_shared" if other == parent else "tf_parent_taken", name=child, parent=other)
        return other in (None, parent)

    def _on_tf(self, message: Any) -> None:
        for link in message.transforms:
            if (link.header.stamp, link.transform) not in list(self._sent)[::-1]:
                self._parents[link.child_frame_id] = link.header.frame_id
