"""The frames of REP 105: where the robot is in odom, and what may be published on TF. It runs on the worker."""

import math
import time
from collections import deque
from dataclasses import dataclass
from typing import Any

import numpy as np
from rclpy.node import Node
from tf2_ros import TransformBroadcaster

from ..common.arrays import Array
from ..common.findings import Findings
from ..common.geometry import inverse, pose_from, to_seven
from ..core.trajectory.uncertainty import carrier
from ..core.window import level_rotation
from ..parameters.config import Config
from ..sensors.frames import Chain
from ..sensors.messages import Transform
from ..sensors.reader import SensorReader
from .conversions import header_of, transform_of

_WATCH_S = 5.0  # after the first pose, for the rest of TF to arrive
_SAME_FRAME = np.eye(4)


@dataclass(frozen=True)
class Mount:
    """How a frame is reached from one of the sensors."""

    frame: str
    lidar: int | None  # None for the IMU
    chain: Chain  # from that sensor to the frame


class RobotFrames:
    """`child` is the frame whose poses are published: the base frame if TF links it to a sensor, or else the IMU's."""

    def __init__(self, node: Node, config: Config, findings: Findings) -> None:
        self._outputs, self._findings = config.outputs, findings
        self._base_was_set = "base_frame" in config.set_by_user
        self.child, self.T_imu_child, self.T_odom_world = "", np.eye(4), np.eye(4)
        self.twist_child_imu = np.eye(6)  # from a twist along the IMU's axes to the child's, along its own
        self._mount: Mount | None = None
        self._root, self._T_child_root = "", np.eye(4)
        self._placed_s = math.inf
        self._known: object = None  # the inputs of the last choice of mount
        self._started = False
        self._parents: dict[str, str] = {}  # by other publishers on /tf
        self._sent: deque[tuple[str, str, tuple[float, ...]]] = deque(maxlen=200)
        self._broadcaster = TransformBroadcaster(node) if self._outputs.publish_tf else None

    @property
    def needs_tf(self) -> bool:
        """For the first seconds, and for as long as the base hangs on a link on /tf, which may change."""
        return not self._watched_enough() or (self._mount is not None and bool(self._mount.chain.on_tf))

    def start_afresh(self) -> None:
        self._started = False

    def hear(self, transforms: list[Transform]) -> None:
        """Note which frames others give a parent on /tf. This node's own transforms come back too, and are ignored."""
        for transform in transforms:
            if (transform.parent, transform.child, transform.seven) not in self._sent:
                self._parents[transform.child] = transform.parent

    def update(self, reader: SensorReader, extrinsics: Array, T_world_imu: Array) -> None:
        """Before each pose is published.

        `extrinsics` is (lidars, 4, 4): each T_imu_lidar, which a repair may change.
        """
        sensors, earlier_child, T_imu_earlier = _sensor_frames(reader), self.child, self.T_imu_child
        known = (reader.frames.revision, sensors, self._watched_enough())
        if self._mount is None or known != self._known:
            self._known, self._mount = known, self._choose_mount(reader, sensors)
            self.child = self._mount.frame
            self._find_root(reader)
        lidar = self._mount.lidar
        T_imu_sensor = _SAME_FRAME if lidar is None else extrinsics[lidar]
        self.T_imu_child = T_imu_sensor.dot(self._mount.chain.T_target_source)
        has_moved = self.T_imu_child.tobytes() != T_imu_earlier.tobytes()
        if has_moved:
            self.twist_child_imu = carrier(self.T_imu_child[:3, :3].T, self.T_imu_child[:3, 3])
        if not self._started:
            self._started, self._placed_s = True, min(self._placed_s, time.monotonic())
            self._place_odom(T_world_imu @ self.T_imu_child)
        elif self.child == earlier_child and has_moved:
            self._hold_still(T_world_imu @ T_imu_earlier, T_world_imu @ self.T_imu_child)

    def broadcast(self, stamp_ns: int, T_world_imu: Array, T_map_world: Array | None) -> None:
        if self._broadcaster is None:
            return
        odom_frame, map_frame = self._outputs.odom_frame, self._outputs.map_frame
        links: list[tuple[Any, str, Array]] = []
        if self._is_free(self._root, odom_frame):
            links.append(
                (
                    header_of(stamp_ns, odom_frame),
                    self._root,
                    self.T_odom_world @ T_world_imu @ self.T_imu_child @ self._T_child_root,
                )
            )
        if T_map_world is not None and self._is_free(odom_frame, map_frame):
            links.append((header_of(stamp_ns, map_frame), odom_frame, T_map_world @ inverse(self.T_odom_world)))
        if links:
            self._sent += [(own.frame_id, child, to_seven(pose)) for own, child, pose in links]
            self._broadcaster.sendTransform([transform_of(*link) for link in links])

    def _watched_enough(self) -> bool:
        return time.monotonic() > self._placed_s + _WATCH_S

    def _choose_mount(self, reader: SensorReader, sensors: dict[str, int | None]) -> Mount:
        tree, base = reader.frames, self._outputs.base_frame
        mounts = [
            Mount(base, lidar, chain) for frame, lidar in sensors.items() if (chain := tree.rigid_chain(frame, base))
        ]
        if mounts:
            self._findings.retract("base_unlinked")
            return min(mounts, key=lambda mount: len(mount.chain.on_tf))
        child = reader.imu_frame or base
        if self._watched_enough() and (base in tree or base in self._parents or self._base_was_set):
            self._findings.note("base_unlinked", name=base, sensors=", ".join(sensors), child=child)
        return Mount(child, sensors.get(reader.imu_frame), Chain(np.eye(4), ()))

    def _find_root(self, reader: SensorReader) -> None:
        """A frame has one parent, so odom's child on TF is the top of the robot's static tree."""
        odom = self._outputs.odom_frame
        self._root, T_root_child = reader.frames.root_of(self.child)
        self._T_child_root = inverse(T_root_child)
        if odom != self.child and self._root == reader.frames.root_of(odom)[0]:
            self._root = self.child
            self._parents[self.child] = "given by /tf_static"

    def _place_odom(self, T_world_child: Array) -> None:
        """odom is level, and starts at the child's position.

        It takes the child's heading only if that is the base frame, whose x is forward.
        """
        has_heading = self.child == self._outputs.base_frame
        half_yaw = math.atan2(T_world_child[1, 0], T_world_child[0, 0]) / 2 * has_heading
        self.T_odom_world = inverse(pose_from(T_world_child[:3, 3], (0, 0, math.sin(half_yaw), math.cos(half_yaw))))

    def _hold_still(self, T_world_earlier: Array, T_world_child: Array) -> None:
        """A repaired extrinsic has moved the child. Move odom with it, as far as that leaves odom level."""
        T_odom_child = self.T_odom_world @ T_world_earlier
        T_odom_child[:3, :3] = level_rotation(T_world_child[2, :3], T_odom_child)
        self.T_odom_world = T_odom_child @ inverse(T_world_child)

    def _is_free(self, child: str, parent: str) -> bool:
        other = self._parents.get(child)
        if other is not None:
            self._findings.note("tf_shared" if other == parent else "tf_parent_taken", name=child, parent=other)
        return other in (None, parent)


def _sensor_frames(reader: SensorReader) -> dict[str, int | None]:
    """Each sensor's frame, and which lidar it is, with the IMU first.

    Livox, Hesai and RoboSense give their IMU the lidar's frame name. Such a name means the lidar, since the points are
    in it; where several lidars share it, the first.
    """
    sensors: dict[str, int | None] = {reader.imu_frame: None}
    for lidar in reader.lidars:
        if lidar.scans and lidar.extrinsic_source and sensors.get(lidar.frame) is None:
            sensors[lidar.frame] = lidar.index
    return {frame: lidar for frame, lidar in sensors.items() if frame}
